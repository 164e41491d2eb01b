"""Models like those that engineers bring, in SI units, as dicts of a system's arguments."""

import itertools

import numpy as np
import scipy.sparse as sp

_GAUSS_POINTS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))

# The layers of the package, from the bottom: copper, a thermal interface, mould with the dies, and mould.
_THICKNESSES = np.array([2e-3, 1e-4, 3e-4, 1.5e-3])
_CONDUCTIVITIES = np.array([390, 3, 0.7, 0.7])
_HEAT_CAPACITIES = np.array([3.45e6, 2e6, 1.7e6, 1.7e6])
_SHARES_OF_CELLS = (0.35, 0.1, 0.2, 0.35)
_INTERFACES = np.append(0, np.cumsum(_THICKNESSES))
_DIE_LAYER, _PACKAGE_WIDTH = 2, 0.02


class BrickGrid:
    """Trilinear bricks fill the tensor grid of three axes. A weight has one value for each brick."""

    def __init__(self, *axes):
        shape = tuple(map(len, axes))
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        self.size = len(self.points)
        first_corners = np.indices([count - 1 for count in shape]).reshape(3, -1, 1)
        self.cells = np.ravel_multi_index(first_corners + _CORNERS.T[:, None], shape)
        self.sides = self.points[self.cells[:, -1]] - self.points[self.cells[:, 0]]
        self.centres, self.volumes = self.points[self.cells].mean(axis=1), self.sides.prod(axis=1)
        quadrature = np.array(list(itertools.product(_GAUSS_POINTS, repeat=3)))[:, None, :]
        factors = np.where(_CORNERS, quadrature, 1 - quadrature)
        values = factors.prod(axis=2)
        slopes = values[:, :, None] / factors * (2 * _CORNERS - 1)
        self._mass, self._slopes = values.T @ values / 8, np.einsum("qia,qjb->abij", slopes, slopes) / 8

    def mass(self, weights):
        return self._assembled((weights * self.volumes)[:, None, None] * self._mass)

    def slopes(self, weights, a, b):
        """Return the matrix of the weighted integral of dv/dx_a du/dx_b, with v the test function."""
        scale = weights * self.volumes / self.sides[:, a] / self.sides[:, b]
        return self._assembled(scale[:, None, None] * self._slopes[a, b])

    def laplace(self, weights):
        return sum(self.slopes(weights, a, a) for a in range(3))

    def face(self, axis, end):
        """Return the lumped mass matrix of the low (0) or the high (1) face across an axis."""
        edge = self.points[:, axis].max() if end else self.points[:, axis].min()
        on_face = self.points[self.cells, axis] == edge
        areas = on_face * (self.volumes / self.sides[:, axis] / 4)[:, None]
        return sp.diags_array(np.bincount(self.cells.ravel(), areas.ravel(), self.size), format="csr")

    def _assembled(self, blocks):
        rows, columns = np.repeat(self.cells, 8, axis=1), np.tile(self.cells, 8)
        return sp.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (self.size,) * 2).tocsr()


def package_grid(k):
    """Return the grid of `package`, whose points are its unknowns."""
    cuts = [
        np.linspace(bottom, top, max(2, round(share * k / 2)), endpoint=False)
        for (bottom, top), share in zip(itertools.pairwise(_INTERFACES), _SHARES_OF_CELLS, strict=True)
    ]
    across = np.linspace(0, _PACKAGE_WIDTH, k + 1)
    return BrickGrid(across, across, np.concatenate([*cuts, _INTERFACES[-1:]]))


def package(k=40, dies=4, films=(10.0, 2000.0, 10.0)):
    """Return the heat model of a power module, 20 mm square, with about k^3 / 2 unknowns.

    The inputs are the powers of the silicon dies, and the outputs their mean temperatures above ambient.
    `films` are the heat transfer coefficients of the top, the bottom and the sides.
    """
    grid = package_grid(k)
    layer = np.searchsorted(_INTERFACES, grid.centres[:, 2]) - 1
    across = int(np.ceil(np.sqrt(dies)))
    place = grid.centres[:, :2] / _PACKAGE_WIDTH * across
    half_widths = np.random.default_rng(0).uniform(0.25, 0.4, across**2)
    tile = (place.astype(int) * [across, 1]).sum(axis=1)
    in_die = (layer == _DIE_LAYER) & (tile < dies) & (abs(place % 1 - 0.5).max(axis=1) < half_widths[tile])
    conductivity = np.where(in_die, 130, _CONDUCTIVITIES[layer])
    capacity = np.where(in_die, 1.65e6, _HEAT_CAPACITIES[layer])
    B = np.zeros((grid.size, dies))
    np.add.at(B, (grid.cells[in_die], tile[in_die, None]), grid.volumes[in_die, None])
    B /= B.sum(axis=0)
    cooling = sum(film * surface for film, surface in zip(films, package_surfaces(k).values(), strict=True))
    return {"A": -(grid.laplace(conductivity) + cooling), "E": grid.mass(capacity), "B": B, "C": B.T}


def package_surfaces(k):
    """Return the lumped mass matrices of the faces of `package`, which its film coefficients multiply."""
    grid = package_grid(k)
    sides = sum(grid.face(axis, end) for axis in (0, 1) for end in (0, 1))
    return {"top": grid.face(2, 1), "bottom": grid.face(2, 0), "sides": sides}


def block(k=12, ports=3, ratio=0.01, is_free=False):
    """Return a steel beam of 0.4 x 0.1 x 0.07 m that is clamped at one end, with about 9 k^3 unknowns.

    Its Rayleigh damping is `ratio` of critical at 2,000 and at 50,000 rad/s. The inputs are forces at nodes,
    and the outputs are displacements of other nodes. If it `is_free`, nothing holds it.
    """
    grid = _block_grid(k)
    K, M = _steel(grid, np.ones(len(grid.cells)))
    nodes = np.flatnonzero((grid.points[:, 0] > 0) | is_free)
    free = (nodes[:, None] + grid.size * np.arange(3)).ravel()
    K, M = K[free][:, free], M[free][:, free]
    K = (K + K.T) / 2
    rng = np.random.default_rng(1)
    forces, sensors = np.zeros((2, len(free), ports))
    for columns in (forces, sensors):
        for port, spot in enumerate(rng.uniform([0.1, 0, 0], [0.4, 0.1, 0.07], (ports, 3))):
            nearest = np.linalg.norm(grid.points[nodes] - spot, axis=1).argmin()
            columns[3 * nearest + port % 3, port] = 1
    alpha, beta = block_rayleigh(ratio)
    return {"M": M, "K": K, "damping": alpha * M + beta * K, "B": forces, "C": sensors.T}


def block_halves(k):
    """Return `block`, and its two halves with their rows in it. Each half has one force and one sensor."""
    grid, beam, points = _block_grid(k), block(k), block_nodes(k)
    unknowns = (np.flatnonzero(grid.points[:, 0] > 0)[:, None] + grid.size * np.arange(3)).ravel()
    (alpha, beta), one, halves, ports = block_rayleigh(0.01), sp.eye_array(len(unknowns)).tocsc(), {}, []
    for name, side in (("root", -1), ("tip", 1)):
        rows = np.flatnonzero(np.repeat(side * (points[:, 0] - 0.2) > -1e-9, 3))
        K, M = (
            X[unknowns[rows]][:, unknowns[rows]] for X in _steel(grid, side * (grid.centres[:, 0] - 0.2) > 0)
        )
        ports.append(one[:, rows[[3 * (len(rows) // 6) + 1, 3 * (len(rows) // 9) + 2]]].toarray())
        B, C = ports[-1][rows, :1], ports[-1][rows, 1:].T
        halves[name] = {"M": M, "K": (K + K.T) / 2, "damping": alpha * M + beta * K, "B": B, "C": C}, rows
    forces, sensors = np.transpose(ports)
    return beam | {"B": forces, "C": sensors.T}, halves


def _steel(grid, present):
    """K and M of the bricks that are present, with all the unknowns of one direction together."""
    lame, shear, density = 1.21e11, 8.08e10, 7850.0
    slopes = [[grid.slopes(present, a, b) for b in range(3)] for a in range(3)]
    laplace = sum(slopes[a][a] for a in range(3))
    K = sp.block_array(
        [
            [lame * slopes[a][b] + shear * (slopes[b][a] + (a == b) * laplace) for b in range(3)]
            for a in range(3)
        ],
        format="csr",
    )
    return K, sp.block_diag([grid.mass(density * present)] * 3, format="csr")


def block_rayleigh(ratio):
    """Return the coefficients of M and of K in the damping of `block`."""
    low, high = 2e3, 5e4
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


def block_nodes(k, is_free=False):
    """Return the coordinates of the nodes of `block` that have unknowns."""
    points = _block_grid(k).points
    return points[(points[:, 0] > 0) | is_free]


def _block_grid(k):
    return BrickGrid(
        np.linspace(0, 0.4, 4 * k + 1), np.linspace(0, 0.1, k + 1), np.linspace(0, 0.07, round(0.7 * k) + 1)
    )


def power_grid(k=200, ports=200):
    """Return an RC mesh of k x k nodes that is tied to ground at pads, seen from the nodes of its loads."""
    rng, nodes = np.random.default_rng(2), np.arange(k * k).reshape(k, k)
    ends = np.hstack([[nodes[1:].ravel(), nodes[:-1].ravel()], [nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]])
    wires = ends.shape[1]
    places = np.tile(np.arange(wires), 2), ends.ravel()
    incidence = sp.coo_array((np.repeat([1.0, -1.0], wires), places), (wires, k * k))
    pads = np.zeros((k, k))
    pads[10::25, 10::25] = 20.0
    G = incidence.T @ sp.diags_array(1 / rng.uniform(0.05, 0.5, wires)) @ incidence + sp.diags_array(
        pads.ravel()
    )
    loads = rng.choice(k * k, ports, replace=False), np.arange(ports)
    B = sp.coo_array((np.ones(ports), loads), (k * k, ports)).tocsc()
    E = sp.diags_array(rng.uniform(0.5e-13, 2e-13, k * k), format="csr")
    return {"A": -G.tocsr(), "E": E, "B": B, "C": B.T}


def rc_netlist(name, model):
    """Return a network with a diagonal E, such as `power_grid`, as a SPICE subcircuit."""
    wires, grounds = sp.coo_array(sp.triu(model["A"], 1)), -model["A"].sum(axis=1)
    pins = sp.coo_array(model["B"].T).tocsr().indices
    lines = [f".subckt {name} {' '.join(f'n{pin}' for pin in pins)}"]
    lines += [
        f"R{k} n{i} n{j} {1 / g:.17g}"
        for k, (i, j, g) in enumerate(zip(*wires.coords, wires.data, strict=True))
    ]
    lines += [f"Rp{i} n{i} 0 {1 / g:.17g}" for i, g in enumerate(grounds) if g > 1e-9 * wires.data.max()]
    lines += [f"C{i} n{i} 0 {c:.17g}" for i, c in enumerate(model["E"].diagonal())]
    return "\n".join([*lines, ".ends", ""])
