"""Seeded families for the bound of structures, and for the methods that keep an interface."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tests.campaign.families import Case, incidence, log_uniform


def _plate(rng):
    """Masses and springs on a grid, held along an edge or free, in units that differ from node to node."""
    nx, ny, is_free = int(rng.integers(12, 30)), int(rng.integers(8, 16)), rng.random() < 0.4
    edges, n = incidence(nx, ny), nx * ny
    held = sp.diags_array(1.0 * (np.arange(n) < nx) * (not is_free))
    K = log_uniform(rng, 1e-3, 1e9) * (
        edges.T @ sp.diags_array(log_uniform(rng, 0.3, 3, edges.shape[0])) @ edges + held
    )
    M = log_uniform(rng, 1e-6, 1e2) * sp.diags_array(log_uniform(rng, 0.3, 3, n))
    natural = np.sqrt(la.eigvalsh(K.toarray(), M.toarray())[int(is_free) :][:40])
    ratio, kind = log_uniform(rng, 1e-3, 0.1), str(rng.choice(["rayleigh", "mass", "stiffness", "dashpots"]))
    damping = ratio * (natural[0] * M * (kind != "stiffness") + K / natural[10] * (kind != "mass"))
    if kind == "dashpots":
        some = sp.csr_array(edges)[rng.choice(edges.shape[0], 3)]
        damping = damping + M.diagonal().mean() * natural[5] * some.T @ some
    units = sp.diags_array(log_uniform(rng, 1e-5, 1e5, n) ** (rng.random() < 0.3))
    B, Ct = (units @ np.eye(n)[:, rng.choice(n, int(rng.integers(1, 4)))] for _ in range(2))
    info = {"damping": kind, "ratio": ratio, "is_free": is_free}
    terms, span = [units @ term @ units for term in (K, damping, M)], (natural[0] / 3, natural[-1])
    return Case(terms, B, Ct.T, span, info, natural, stable=not is_free, has_pole_at_zero=is_free)


def rc_tree(rng):
    """A tree of resistors with coupling capacitors, grounded or not. Some nodes may have no capacitor."""
    n, is_floating = int(rng.integers(100, 900)), rng.random() < 0.4

    def laplacian(first, second, values):
        places = np.tile(np.arange(len(values)), 2), np.append(first, second)
        edges = sp.csr_array((np.repeat([1.0, -1.0], len(values)), places), shape=(len(values), n))
        return edges.T @ sp.diags_array(values) @ edges

    nodes, has_capacitor = np.arange(1, n), rng.random(n) >= rng.choice([0, 0.3])
    G = laplacian(nodes, np.maximum(nodes - rng.integers(1, 9, n - 1), 0), log_uniform(rng, 1e-3, 1, n - 1))
    G += sp.diags_array(0.01 * (np.arange(n) % 70 == 7) * (not is_floating))
    E = sp.diags_array(has_capacitor * log_uniform(rng, 1e-16, 1e-13, n))
    E += laplacian(
        *rng.choice(np.flatnonzero(has_capacitor), (2, n // 5)), log_uniform(rng, 1e-16, 1e-14, n // 5)
    )
    B = np.eye(n)[:, rng.choice(n, int(rng.integers(1, 12)), replace=False)]
    info = {"is_floating": is_floating, "is_singular": not has_capacitor.all()}
    return Case([G, E], B, B.T, (1e7, 1e15), info, stable=not is_floating, has_pole_at_zero=is_floating)


FAMILIES = {"proved_structure": _plate, "substructure": _plate, "pact": rc_tree}


def draw_request(rng, family, case):
    """Return the keywords of `reduce`. The band keeps clear of a pole at zero, where no peak is finite."""
    request = {"tol": float(10.0 ** -rng.integers(2, 7)), "backend": str(rng.choice(case.backends))}
    low = case.span[0] * case.has_pole_at_zero
    if family == "pact":
        top = float(rng.choice([log_uniform(rng, 1e8, 1e13), np.inf], p=[0.8, 0.2]))
        return request | {"method": "pact"} | ({"band": (low, top)} if low or top < np.inf else {})
    request["band"] = (float(low), float(case.peaks[rng.integers(2, 25)] * rng.uniform(1, 1.1)))
    if family == "substructure":
        rows = rng.choice(len(case.B), int(rng.integers(1, 20)), replace=False)
        request |= {"method": "craig-bampton", "interface": rows.tolist()}
    return request
