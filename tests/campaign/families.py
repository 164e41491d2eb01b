"""Seeded families of models on which a reduction is tempted to claim too much.

A family is a function from a random generator to a Case. It knows nothing of lsmor or of the oracle.
A family and a seed name a trial for good, so keep the number and the order of the random draws.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

WITH_MULTIGRID = ("auto", "scipy", "petsc", "multigrid")
GENERAL_METHODS = ("balanced", "residualized", "hankel", "irka", "rational-krylov")
ALL_METHODS = (
    *("balanced", "residualized", "hankel", "irka", "lqg", "unstable-balanced", "spectral-zeros", "galerkin"),
    *("least-squares", "cross-gramian", "pod", "balanced-pod", "arnoldi", "lanczos", "rational-krylov"),
    *("prima", "modal"),
)


@dataclass
class Case:
    """The model H(s) = C (sum of s^k terms[k])^-1 B, and what is known of it."""

    terms: list
    """These are [-A, E] or [K, damping, M]."""
    B: np.ndarray
    C: np.ndarray
    span: tuple
    """The dynamics lie between these two frequencies."""
    info: dict = field(default_factory=dict)
    """The parameters that were drawn go into the record of the trial."""
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The oracle samples these frequencies, which are mostly known resonances."""
    dt: float | None = None
    stable: bool = True
    needs_band: bool = False
    backends: tuple = ("auto", "auto", "scipy", "petsc")
    as_operators: bool = False
    has_pole_at_zero: bool = False
    equation_units: np.ndarray | None = None
    """The rows were multiplied by these factors, which the oracle must undo to choose good pivots."""

    def __post_init__(self):
        self.terms = [sp.csc_array(term, dtype=float) for term in self.terms]
        self.B, self.C, self.peaks = (np.asarray(part, float) for part in (self.B, self.C, self.peaks))


def log_uniform(rng, low, high, size=None):
    return 10 ** rng.uniform(np.log10(low), np.log10(high), size)


def second_difference(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def incidence(nx, ny=1):
    """Return the incidence matrix of a grid, with a row for each edge and a column for each node."""

    def step(n):
        return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))

    if ny == 1:
        return step(nx).tocsr()
    return sp.vstack([sp.kron(sp.eye_array(ny), step(nx)), sp.kron(step(ny), sp.eye_array(nx))]).tocsr()


def laplacian(edges, weights):
    """Return the Laplacian of the graph with this incidence matrix and these edge weights."""
    return (edges.T @ sp.diags_array(weights * np.ones(edges.shape[0])) @ edges).tocsr()


def ladder(n, conductances=1.0):
    """Return the conductance matrix of a chain of resistors whose first node leaks to ground."""
    return laplacian(incidence(n), conductances) + sp.diags_array(1e-3 * (np.arange(n) == 0))


def point_ports(rng, n, count, among=None):
    """Return `count` distinct unit columns of length n, whose ones lie in the first `among` rows."""
    columns = np.zeros((n, count))
    columns[rng.choice(among or n, count, replace=False), np.arange(count)] = 1
    return columns


def ports(rng, n, among=None):
    """Return B and C with one or two point ports each, which are sometimes collocated."""
    B = point_ports(rng, n, rng.integers(1, 3), among)
    return B, (B if rng.random() < 0.3 else point_ports(rng, n, rng.integers(1, 3), among)).T


def plate(rng, contrast=1.0, film=1.0, side=26):
    """Return the conductance matrix of a square with inclusions that is cooled along one edge."""
    edges, conductivity = incidence(side, side), np.ones((side, side))
    for _ in range(4):
        i, j = rng.integers(0, side - 6, 2)
        inclusion = contrast ** rng.choice([1, 1, 0.5])
        conductivity[i : i + rng.integers(3, 9), j : j + rng.integers(3, 9)] = inclusion
    harmonic_means = 2 / (abs(edges) @ (1 / conductivity.ravel()))
    return laplacian(edges, harmonic_means) + sp.diags_array(film * (np.arange(side**2) < side))


def membrane(rng, side=18):
    """Return M and K of a square of springs and uneven masses that is held along one edge."""
    K = 1e4 * (laplacian(incidence(side, side), 1.0) + sp.diags_array(1.0 * (np.arange(side**2) < side)))
    return sp.diags_array(rng.uniform(0.5, 2, side**2)), K


def hermite_beam(count, h, EI, rho):
    """Return M and K of a free Euler-Bernoulli beam of `count` elements of length h.

    Each node has a deflection and a slope. EI is the bending stiffness and rho the mass per length.
    """
    S = np.diag([1, h, 1, h])
    k = EI / h**3 * S @ [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] @ S
    m = rho * h / 420 * S @ [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] @ S
    K, M = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for first in range(0, 2 * count, 2):
        K[first : first + 4, first : first + 4] += k
        M[first : first + 4, first : first + 4] += m
    return sp.csr_array(M), sp.csr_array(K)


def cantilever(count, length):
    """Return M, K and the first 19 natural frequencies of a steel cantilever in SI units."""
    EI, rho = 2e11 * (length / 50) ** 4 / 12, 7800 * (length / 50) ** 2
    M, K = hermite_beam(count, length / count, EI, rho)
    roots = np.append([1.8751041, 4.6940911], np.pi * (np.arange(3, 20) - 0.5))
    return M[2:, 2:], K[2:, 2:], roots**2 * np.sqrt(EI / rho) / length**2


def natural_frequencies(M, K):
    return np.sqrt(abs(la.eigh(K.toarray(), M.toarray(), eigvals_only=True)))


def structure(M, damping, K, B, C, info):
    """Return the case of a structure, which is reduced in a band."""
    w = natural_frequencies(M, K)
    return Case([K, damping, M], B, C, (w[0] / 30, w[-1] * 10), info, w[:60], needs_band=True)


def with_block(rng, K, B, C, block, weight):
    """Set x' = block x beside x' = -K x, and return the terms, B and C of the two together.

    The ports reach the block with this weight. Plane rotations hide it among the other states.
    """
    size, extra = K.shape[0], len(block)
    B = np.vstack([B, np.sqrt(weight) * rng.standard_normal((extra, B.shape[1]))])
    C = np.hstack([C, np.sqrt(weight) * rng.standard_normal((len(C), extra))])
    Q = sp.eye_array(size + extra).tolil()
    for i, j in enumerate(rng.choice(size, extra, replace=False), size):
        Q[i, i], Q[i, j], Q[j, i], Q[j, j] = 0.6, 0.8, -0.8, 0.6
    return [Q @ sp.block_diag([K, -block]).tocsr() @ Q.T, sp.eye_array(size + extra)], Q @ B, C @ Q.T


def plate_with_block(rng, block, weight):
    K = plate(rng, 10)
    return with_block(rng, K, *ports(rng, K.shape[0]), block, weight)


def contrast(rng):
    """Heat flows through materials whose conductivities and capacities differ by many decades."""
    ratio, capacity = log_uniform(rng, 1e2, 1e12), log_uniform(rng, 1, 1e6)
    K = plate(rng, ratio)
    E = sp.diags_array(log_uniform(rng, 1 / capacity, 1, K.shape[0]))
    span, info = (1e-4, 10 * ratio * capacity), {"contrast": ratio, "capacity": capacity}
    return Case([K, E], *ports(rng, K.shape[0]), span, info, backends=WITH_MULTIGRID)


def insulated(rng):
    """A plate is so weakly cooled that its conductance matrix is nearly singular."""
    film = log_uniform(rng, 1e-13, 1e-4)
    K = plate(rng, 10, film, rng.choice([20, 26]))
    n = K.shape[0]
    return Case(
        [K, sp.eye_array(n)], *ports(rng, n), (film / 300, 100), {"film": film}, backends=WITH_MULTIGRID
    )


def convection(rng):
    """A flow carries heat from the input to the output, in one or two dimensions."""
    peclet, scheme = log_uniform(rng, 3, 3e3), rng.choice(["upwind", "central"])
    nx, ny = [(700, 1), (60, 12)][rng.integers(2)]
    stencil = [-1.0, 1, 0] if scheme == "upwind" else [-0.5, 0, 0.5]
    K = second_difference(nx) * nx**2 / peclet + nx * sp.diags_array(
        stencil, offsets=[-1, 0, 1], shape=(nx, nx)
    )
    if ny > 1:
        K = sp.kronsum(K, second_difference(ny) * 10 / peclet)
    n, inlet = nx * ny, nx * (ny // 2)
    B = np.eye(n, 1, -(inlet + rng.integers(nx // 3)))
    C = np.eye(1, n, inlet + nx - 1 - rng.integers(nx // 3))
    info, ripples = {"peclet": peclet, "scheme": scheme, "ny": ny}, np.arange(1.0, 100, 5)
    return Case([K, sp.eye_array(n)], B, C, (1e-2, 1e2 * nx), info, ripples, backends=WITH_MULTIGRID)


def resonance(rng):
    """A sharp, weakly coupled resonance hides in a heat model, which may or may not stay dissipative."""
    w, zeta, height = log_uniform(rng, 1e-2, 30), log_uniform(rng, 1e-8, 1e-3), log_uniform(rng, 1e-4, 1)
    skew = rng.choice([1.0, 3.0])
    block = w * np.array([[-zeta, skew], [-1 / skew, -zeta]])
    info, peaks = (
        {"w": w, "zeta": zeta, "height": height, "skew": skew},
        w * (1 + zeta * np.array([-1, 0, 1])),
    )
    return Case(*plate_with_block(rng, block, height * zeta * w), (1e-4, 1e3), info, peaks)


def unstable(rng):
    """A flutter mode or a real unstable pole is barely excited."""
    w = log_uniform(rng, 1e-2, 10) * rng.integers(2)
    growth, weight = log_uniform(rng, 1e-4, 1), log_uniform(rng, 1e-12, 1e-2)
    block = np.array([[growth, w], [-w, growth if w else -1]])
    info = {"w": w, "growth": growth, "weight": weight}
    return Case(*plate_with_block(rng, block, weight), (1e-5, 1e3), info, [w], stable=False)


def nonnormal(rng):
    """Two species diffuse, and the first makes the second."""
    K, rate = plate(rng, 10, side=18), log_uniform(rng, 1e-1, 1e5)
    n = K.shape[0]
    K = sp.block_array([[K, None], [-rate * sp.eye_array(n), log_uniform(rng, 1e-2, 1e2) * K]])
    B, C = point_ports(rng, 2 * n, 2, n), point_ports(rng, 2 * n, 2, n)[::-1].T
    return Case([K, sp.eye_array(2 * n)], B, C, (1e-6, 1e4), {"rate": rate})


def clustered(rng):
    """Nearly identical blades are weakly coupled, so their modes come in tight clusters."""
    blades, length = 12, 25
    mistuning, zeta = rng.choice([0, 1e-8, 1e-5, 1e-3]), log_uniform(rng, 1e-5, 1e-2)
    blade = laplacian(incidence(length), 1e4) + sp.diags_array(1e4 * (np.arange(length) == 0))
    tip = sp.diags_array(1.0 * (np.arange(length) == length - 1))
    shroud = sp.kron(laplacian(incidence(blades), log_uniform(rng, 1e-4, 1e2)), tip)
    K = sp.kron(sp.diags_array(1 + mistuning * rng.standard_normal(blades)), blade) + shroud
    M, info = sp.eye_array(blades * length), {"mistuning": mistuning, "zeta": zeta}
    return structure(M, zeta * (6 * M + K / 6), K, *ports(rng, blades * length), info)


def dashpots(rng):
    """Three dashpots make the damping of a membrane non-proportional."""
    (M, K), beta, dashpot = membrane(rng), log_uniform(rng, 1e-7, 1e-3), log_uniform(rng, 1e-1, 1e4)
    damping = beta * K + sp.diags_array(dashpot * point_ports(rng, K.shape[0], 3).sum(axis=1))
    return structure(M, damping, K, *ports(rng, K.shape[0]), {"beta": beta, "dashpot": dashpot})


def gyroscopic(rng):
    """The spin of a shaft splits each of its double modes."""
    n, spin, beta = 150, log_uniform(rng, 1e-2, 10), log_uniform(rng, 1e-6, 1e-2)
    shaft = laplacian(incidence(n), 1e4) + sp.diags_array(1e4 * (np.arange(n) % (n - 1) == 0))
    K, M = sp.kron(sp.eye_array(2), shaft), sp.eye_array(2 * n)
    damping = beta * K + spin * sp.kron([[0, 1], [-1, 0]], sp.eye_array(n))
    case = structure(M, damping, K, *ports(rng, 2 * n), {"spin": spin, "beta": beta})
    middle = np.hypot(case.peaks[::2], spin / 2)
    case.peaks = np.concatenate([middle - spin / 2, middle + spin / 2])
    return case


def beam(rng):
    """A steel cantilever in SI units is between 1 mm and 10 m long."""
    count, length, zeta = rng.choice([60, 120, 300]), log_uniform(rng, 1e-3, 10), log_uniform(rng, 1e-3, 5e-2)
    M, K, w = cantilever(count, length)
    B, C = np.eye(2 * count, 1, 2 - 2 * count), np.eye(1, 2 * count, 2 * rng.integers(count // 3, count))
    info = {"elements": count, "length": length, "zeta": zeta}
    return Case([K, zeta * (w[0] * M + K / w[2]), M], B, C, (w[0] / 100, w[0] * 1e4), info, w)


def dae(rng):
    """Some nodes have no mass (index 1), and some may be tied by Lagrange multipliers (index 2)."""
    K, ties = plate(rng, log_uniform(rng, 1, 1e6)), rng.choice([0, 10])
    n, spread = K.shape[0], log_uniform(rng, 1, 1e8)
    masses = log_uniform(rng, 1 / spread, 1, n) * (rng.random(n) > 0.3)
    if ties:
        pairs = point_ports(rng, n, 2 * ties)
        G = sp.csr_array(pairs[:, :ties] - pairs[:, ties:])
        K, masses = sp.block_array([[K, G], [G.T, None]]), np.append(masses, np.zeros(ties))
    info = {"ties": ties, "spread": spread}
    return Case([K, sp.diags_array(masses)], *ports(rng, len(masses), n), (1e-4, 1e8 * spread), info)


def rlc(rng):
    """A transmission line in SI units has a tiny resistance and a load."""
    n, R, load = rng.choice([100, 300]), log_uniform(rng, 1e-6, 1), log_uniform(rng, 10, 1e4)
    G, capacitors, coils = incidence(n), 1e-12 * rng.uniform(0.8, 1.2, n), 1e-9 * rng.uniform(0.8, 1.2, n - 1)
    K = sp.block_array([[sp.diags_array((np.arange(n) == n - 1) / load), G.T], [-G, R * sp.eye_array(n - 1)]])
    E = sp.diags_array(np.append(capacitors, coils))
    w = natural_frequencies(sp.diags_array(capacitors), laplacian(G, 1 / coils))
    B = np.eye(2 * n - 1, 1)
    C = B.T if rng.random() < 0.7 else np.eye(1, 2 * n - 1, n - 1)
    return Case([K, E], B, C, (1e6, 3e11), {"n": n, "R": R, "load": load}, w[1:60], needs_band=True)


def discrete(rng):
    """A heat model is stepped by the Crank-Nicolson or the implicit Euler method."""
    K, dt, theta = plate(rng, log_uniform(rng, 1, 1e4)), log_uniform(rng, 1e-5, 1e2), rng.choice([0.5, 1.0])
    one, near_nyquist = sp.eye_array(K.shape[0]), np.pi / dt * (1 - np.geomspace(1e-9, 0.1, 17))
    terms, info = [(1 - theta) * dt * K - one, one + theta * dt * K], {"dt": dt, "theta": theta}
    return Case(terms, *ports(rng, K.shape[0]), (1e-4, np.pi / dt), info, near_nyquist, dt=dt)


def units(rng):
    """Half of the ports, the equations or the unknowns are in a very different unit."""
    K, spread = plate(rng, 100), log_uniform(rng, 1e2, 1e16)
    n, kind = K.shape[0], rng.choice(["ports", "rows", "columns", "both"])
    B, C = point_ports(rng, n, 2), point_ports(rng, n, 2).T
    scales, one = sp.diags_array(np.where(np.arange(n) < n // 2, 1, spread)), sp.eye_array(n)
    left, right = (scales if kind in (side, "both") else one for side in ("rows", "columns"))
    if kind == "ports":
        B, C = B * [1, spread], C / np.array([[spread], [1]])
    info = {"spread": spread, "kind": kind}
    terms = [left @ K @ right, left @ right]
    return Case(terms, left @ B, C @ right, (1e-4, 1e4), info, equation_units=left.diagonal())


def stiff_rc(rng):
    """An RC ladder has parasitics and one large capacitor, whose slow pole is well determined."""
    n, big = rng.choice([200, 700]), log_uniform(rng, 1e-9, 1e-1)
    K = ladder(n, log_uniform(rng, 1e-1, 10, n - 1))
    capacitors = log_uniform(rng, 1e-15, 1e-12, n)
    capacitors[rng.integers(n)] = big
    return Case([K, sp.diags_array(capacitors)], *ports(rng, n), (1e-5 / big, 1e17), {"n": n, "big": big})


def buffered_rc(rng):
    """A transconductance joins two RC ladders, which is not dissipative. One capacitor is large."""
    n, big, small = 350, log_uniform(rng, 1e-9, 1e-2), log_uniform(rng, 1e-15, 1e-12)
    K, capacitors = sp.block_diag([ladder(n)] * 2).tolil(), np.full(2 * n, small)
    K[n, n - 1] = -log_uniform(rng, 3e-3, 3e-2)
    capacitors[n + rng.integers(n)] = big
    B, C = np.eye(2 * n, 1), np.eye(2 * n)[[0, -1]]
    return Case(
        [K, sp.diags_array(capacitors)], B, C, (1e-5 / big, 100 / small), {"big": big, "small": small}
    )


def operators(rng):
    """A model of another family is known only through products and solves."""
    case = [contrast, convection, nonnormal, resonance][rng.integers(4)](rng)
    case.as_operators, case.backends = True, ("auto",)
    return case


def methods(rng):
    """An easy model is given to a method other than the default."""
    K = plate(rng, log_uniform(rng, 1, 1e4))
    B = point_ports(rng, K.shape[0], 2)
    return Case([K, sp.eye_array(K.shape[0])], B, B.T, (1e-4, 1e6))


FAMILIES = {
    family.__name__: family
    for family in (
        *(contrast, insulated, convection, resonance, unstable, nonnormal, clustered, dashpots, gyroscopic),
        *(beam, dae, rlc, discrete, units, stiff_rc, buffered_rc, operators, methods),
    )
}


def draw_request(rng, family, case):
    """Return the keywords with which `reduce` is called on a case of the named family."""
    request = {"tol": float(10.0 ** -rng.choice([1, 2, 3, 3, 4, 4, 5, 6, 6, 8, 10, 11]))}
    if rng.random() < 0.15:
        request = {"order": int(rng.integers(2, 30))}
    if case.needs_band:
        request["band"] = (0.0, float(np.sort(case.peaks)[rng.integers(5, 30)] * 1.01))
    elif rng.random() < 0.25:
        top = float(log_uniform(rng, min(100 * case.span[0], case.span[1]), case.span[1]))
        request["band"] = (top * float(rng.choice([0, 1e-2])), top)
    if family == "methods" or rng.random() < 0.15:
        request["method"] = str(rng.choice(ALL_METHODS if family == "methods" else GENERAL_METHODS))
    return request | {"backend": str(rng.choice(case.backends))}
