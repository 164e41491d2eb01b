"""Families of descriptor systems: coupled fields in mixed units, wide-band circuits and power networks.

Each family draws the parameters of a builder, which tests may also call with their own.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.campaign import families
from tests.campaign.families import Case, incidence, laplacian, log_uniform, plate, point_ports

COUPLINGS = ("static", "two-way", "creeping")
DRIVES = ("voltage", "current")


def in_units(case, equations, unknowns):
    """Return the case with each equation and each unknown in a unit of its own."""
    L, R = sp.diags_array(equations), sp.diags_array(unknowns)
    terms = [L @ term @ R for term in case.terms]
    known = {"stable": case.stable, "equation_units": equations}
    return Case(terms, L @ case.B, case.C @ R, case.span, case.info, case.peaks, **known)


def heated_solid(rng, side, coupling, equation_unit, unknown_unit, time=1.0):
    """Heat strains a solid. The solid follows at once, or heats in turn as it is strained, or creeps."""
    n, one = side**2, sp.eye_array(side)
    conduction, capacity = plate(rng, log_uniform(rng, 1, 1e3), side=side), rng.uniform(0.5, 2, n) * time
    slope = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(side, side))
    strain = sp.vstack([sp.kron(one, slope), sp.kron(slope, one)])
    clamped = laplacian(incidence(side, side), 1.0) + sp.diags_array(1.0 * (np.arange(n) % side == 0))
    stiffness = sp.kron(sp.eye_array(2), clamped) + strain @ strain.T
    K = sp.block_array([[conduction, None], [-strain, stiffness]])
    heating = time * rng.uniform(0.01, 1) * (coupling == "two-way") * strain.T
    viscosity = time * log_uniform(rng, 1e-2, 1e2) * (coupling == "creeping") * stiffness
    E = sp.block_array([[sp.diags_array(capacity), heating], [None, viscosity]], format="csr")
    E.eliminate_zeros()
    B = np.pad(point_ports(rng, n, rng.integers(1, 4)), [(0, 2 * n), (0, 0)])
    C = np.pad(point_ports(rng, 2 * n, rng.integers(1, 4)).T, [(0, 0), (n, 0)]) * unknown_unit**-1
    C = np.vstack([C, B.T[: rng.integers(2)]])
    info = {"side": side, "coupling": coupling, "units": (equation_unit, unknown_unit), "time": time}
    case = Case([K, E], B, C, (1e-5 / time, 1e5 / time), info)
    return in_units(case, *(np.repeat([1, unit], [n, 2 * n]) for unit in (equation_unit, unknown_unit)))


def coupled_lines(rng, lines, sections, resistance, drive, both_ends):
    """Nodal analysis of coupled RLC lines in SI units, with a node between each resistor and its inductor.

    Large capacitors at the far ends give poles many decades below the resonances. With `drive` "voltage" the
    ports are voltage sources, and otherwise current sources. Either way C = B'.
    """
    taps, coils = lines * (sections + 1), lines * sections
    each, across = sp.eye_array(lines), laplacian(incidence(lines), 1.0)
    starts, ends = (sp.kron(each, sp.eye_array(sections, sections + 1, k=k)) for k in (0, 1))
    first, last = (sp.kron(each, np.eye(1, sections + 1, k)) for k in (0, sections))
    # The nodes are the taps, those inside the sections, and one behind each far end's resistor.
    inner, behind, none = sp.eye_array(coils), sp.eye_array(lines), sp.csr_array((coils, lines))
    resistors = sp.block_array([[starts, -inner, None], [last, None, -behind], [first, None, None]])
    ohms = [resistance * rng.uniform(0.5, 2, coils), log_uniform(rng, 1e2, 1e6, lines), [1e7] * lines]
    G, inductors = laplacian(resistors, 1 / np.concatenate(ohms)), sp.hstack([-ends, inner, none])
    mutual = sp.kron(0.3 * across, sp.eye_array(sections + 1))
    farads = 1e-13 * (sp.diags_array(rng.uniform(0.7, 1.3, taps)) + mutual)
    henries = 1e-10 * sp.kron(la.toeplitz(0.3 ** np.arange(lines)), sp.eye_array(sections))
    storage = sp.diags_array(log_uniform(rng, 1e-12, 1e-7, lines))
    pins = sp.vstack([first, last] if both_ends else [first])
    pins = sp.hstack([pins, sp.csr_array((pins.shape[0], coils + lines))])
    K = sp.block_array([[G, inductors.T], [-inductors, None]])
    E = sp.block_diag([farads, 0 * inner, storage, henries])
    B, count = sp.hstack([pins, sp.csr_array((pins.shape[0], coils))]).T, pins.shape[0]
    if drive == "voltage":
        K, E = sp.block_array([[K, -B], [B.T, None]]), sp.block_diag([E, sp.csr_array((count, count))])
        B = sp.vstack([0 * B, sp.eye_array(count)])
    poles = _finite_poles(K, E, 1e11 / sections)
    resonances = np.sort(poles.imag[(poles.imag > -poles.real) & (abs(poles) < 1e13)])
    info = {"lines": lines, "sections": sections, "R": resistance, "drive": drive, "ports": count}
    return Case([K, E], B.toarray(), B.toarray().T, (1e-2, 1e13), info, resonances[:120])


def power_grid(rng, machines, buses, instability):
    """Machines with an angle, a speed, a flux and an exciter swing against a network that has no dynamics.

    One more state is a slow controller that drifts, or one machine is negatively damped and flutters.
    """
    ends = rng.integers(buses, size=(2, buses // 3))
    ties = sp.eye_array(buses).tocsr()
    branches = sp.vstack([incidence(buses), ties[ends[0]] - ties[(ends[0] + 2 + ends[1] % 30) % buses]])
    network = laplacian(branches, log_uniform(rng, 10, 300, branches.shape[0]))
    network += sp.diags_array(rng.uniform(0.3, 1, buses))
    at = sp.csr_array(point_ports(rng, buses, machines))

    def diagonal(low, high):
        return sp.diags_array(rng.uniform(low, high, machines))

    one, pull, damping = sp.eye_array(machines), diagonal(1, 3), rng.uniform(0.02, 0.08, machines)
    damping[0] *= -1 if instability == "flutter" else 1
    K = sp.block_array(
        [
            [None, -one, None, None, None, None],
            [pull, sp.diags_array(damping), diagonal(0.1, 0.3), None, -pull @ at.T, None],
            [diagonal(0.05, 0.2), None, one, -one, None, -diagonal(0.1, 0.5) @ at.T],
            [None, None, None, one, None, diagonal(10, 50) @ at.T],
            [-at @ pull, None, None, None, network + at @ pull @ at.T, 0.05 * network],
            [None, None, -at, None, -0.1 * network, network + at @ at.T],
        ]
    )
    lags = [rng.uniform(*limits, machines) for limits in ((1, 1), (0.02, 0.08), (4, 9), (0.01, 0.1))]
    n, growth = K.shape[0], log_uniform(rng, 1e-3, 3e-2) * (1 if instability == "drift" else -1)
    reads, drives = 1e-3 * np.eye(1, n, machines), np.eye(n, 1, -machines - 1)
    K = sp.block_array([[K, drives], [-reads, [[-growth]]]])
    E = sp.diags_array(np.concatenate([*lags, np.zeros(2 * buses), [1]]))
    chosen, states = rng.choice(machines, rng.integers(1, 5), replace=False), sp.eye_array(n + 1).tocsr()
    B, C = states[3 * machines + chosen].T.toarray(), states[[*machines + chosen, n - 1]].toarray()
    poles = _finite_poles(K, E, 1.0)
    resonances = poles.imag[np.argsort(abs(poles.real) / abs(poles))][:120]
    info = {"machines": machines, "buses": buses, "instability": instability, "growth": poles.real.max()}
    return Case([K, E], B, C, (1e-4, 1e4), info, resonances[resonances > 0], stable=poles.real.max() < 0)


def _finite_poles(K, E, shift):
    """From the resolvent in the rows that E has."""
    E = sp.csr_array(E)
    rows = np.flatnonzero(E.diagonal())
    inverted = la.eigvals(splu(sp.csc_array(shift * E + K)).solve(E[:, rows].toarray())[rows])
    return shift - 1 / inverted[abs(inverted) > 1e-10 * abs(inverted).max()]


def mixed_fields(rng):
    """The second field's equations and unknowns are in units up to ten decades from the first's."""
    units, time = log_uniform(rng, 1e-10, 1e10, 2), log_uniform(rng, 1e-6, 1e6)
    return heated_solid(rng, rng.choice([10, 16, 26]), rng.choice(COUPLINGS), *units, time)


def wide_circuit(rng):
    """Up to 16 ports, and from a lossy line to resonances with a damping ratio of 1e-6."""
    lines, sections, resistance = rng.integers(2, 9), rng.choice([15, 30, 50]), log_uniform(rng, 1e-5, 1)
    return coupled_lines(rng, lines, sections, resistance, rng.choice(DRIVES), bool(rng.integers(2)))


def power_network(rng):
    """Most of the unknowns are algebraic, each kind of them has its own unit, and a pole is unstable."""
    machines = rng.choice([20, 60, 150])
    case = power_grid(rng, machines, machines * rng.integers(3, 15), rng.choice(["drift", "flutter"]))
    counts = [machines] * 4 + [case.info["buses"]] * 2 + [1]
    return in_units(case, *(np.repeat(log_uniform(rng, 1e-4, 1e4, 7), counts) for _ in range(2)))


FAMILIES = {family.__name__: family for family in (mixed_fields, wide_circuit, power_network)}


def draw_request(rng, family, case):
    """Return the keywords of `reduce`. A circuit gets a wide band that ends among its resonances."""
    request = families.draw_request(rng, family, case)
    if family == "wide_circuit":
        top = 1.02 * case.peaks[min(rng.integers(1, 25), len(case.peaks) - 1)]
        request["band"] = (float(top * 10.0 ** -rng.choice([3, 6, 10, np.inf])), float(top))
        # The heights of the sharpest resonances are not determined more closely by the entries.
        request |= {"tol": max(request["tol"], 1e-6)} if "tol" in request else {}
    return request
