"""Families of coupled fields in second order, in SI units or in random ones, and in any order.

Each is passive by construction. A pole at zero is either absent, or hidden from the inputs, or declared.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tests.campaign import families
from tests.campaign.families import Case, incidence, laplacian, log_uniform, point_ports
from tests.campaign.further_families import bilinear_square


def solid(rng, side, is_free=False):
    """Return M and K of a ceramic sheet in shear, its cell size, and the differences along its edges."""
    h, edges = log_uniform(rng, 1e-5, 1e-2), incidence(side, side)
    mass, _ = bilinear_square(side)
    held = 1.0 * (np.arange(side**2) < side) * (not is_free)
    K = 2.0**35 * (laplacian(edges, rng.integers(2, 5, edges.shape[0])) + sp.diags_array(held))
    return 7500 * h**2 * mass, K, h, edges


def resonances(M, K, count=40):
    """Return the lowest frequencies above zero of a model whose mass is regular."""
    roots = abs(K.diagonal()) ** -0.5
    squares = la.eigvals(*(roots[:, None] * sp.csr_array(X).toarray() * roots for X in (K, M))).real
    return np.sqrt(np.sort(squares[squares > 1e-9 * np.median(squares)])[:count])


def disguised(rng, sizes, terms, B, C, w, info, **known):
    """Return the case with other units for each field or each unknown, and perhaps in another order."""
    n, units = len(B), str(rng.choice(["SI", "fields", "unknowns"]))
    spread = {"SI": 0, "fields": 10, "unknowns": 4}[units]
    rows, columns = (
        10 ** rng.uniform(-spread, spread, n)
        if units == "unknowns"
        else np.repeat(
            rng.choice([-1, 1], len(sizes)) * 10 ** rng.uniform(-spread, spread, len(sizes)), sizes
        )
        for _ in range(2)
    )
    order = rng.permutation(n) if rng.integers(2) else np.arange(n)
    left, right = (sp.diags_array(scales).tocsr()[order] for scales in (rows, columns))
    # The oracle pivots on rows that have been evened out.
    evened = abs(rows) * np.sqrt(abs(terms[0].diagonal()))
    return Case(
        [left @ term @ right.T for term in terms],
        left @ B,
        C @ right.T,
        (w[0] / 30, w[-1] * 10),
        info | {"units": units},
        w,
        needs_band=True,
        equation_units=evened[order],
        **known,
    )


def two_field_ports(rng, sizes, inputs=None):
    """Return B and C, each with one or two ports on either field or on both."""
    first, n = sizes[0], sum(sizes)
    places = [range(first), range(first, n)]
    sides = [[0], [1], [0, 1], [0, 0]]
    chosen = inputs or sides[rng.integers(4)], sides[rng.integers(4)]
    B, Ct = (np.hstack([point_ports(rng, n, 1, places[field]) for field in side]) for side in chosen)
    return B, Ct.T, {"ports": str(chosen)}


def piezoelectric(rng, side=None):
    """K = [Kuu G; G' -Kpp] on a sheet of which a part is poled. The potentials have no mass."""
    side, is_free = side or int(rng.integers(12, 20)), rng.random() < 0.2
    Mu, Ku, _, edges = solid(rng, side, is_free)
    poled = rng.uniform(5, 25) * (np.arange(edges.shape[0]) % side > side // 3)
    G, Kp = laplacian(edges, np.round(poled))[:, side:], 1.3e-8 * laplacian(edges, 1.0)[side:, side:]
    K, M = sp.block_array([[Ku, G], [G.T, -Kp]]), sp.block_diag([Mu, 0 * Kp])
    w = resonances(Mu, Ku + sp.csr_array(G @ la.solve(Kp.toarray(), G.T.toarray())))
    zeta, kind = log_uniform(rng, 1e-3, 3e-2), str(rng.choice(["solid", "rayleigh"]))
    damping = zeta * (
        w[0] * M * (not is_free) + (K if kind == "rayleigh" else sp.block_diag([Ku, 0 * Kp])) / w[9]
    )
    B, C, info = two_field_ports(rng, sizes := (side**2, Kp.shape[0]), [0] if is_free else None)
    info |= {"side": side, "zeta": zeta, "damping": kind, "free": is_free}
    return disguised(rng, sizes, [K, damping, M], B, C, w, info, stable=not is_free, has_pole_at_zero=is_free)


def cavity_matrices(rng, side):
    """Return M, K and the mass of the far wall of a taut band on a square of air or of water."""
    density, speed = [(1.2, 343.0), (1000.0, 1480.0)][rng.integers(2)]
    h, (mass, stiffness), n = log_uniform(rng, 1e-3, 0.1), bilinear_square(side), side**2
    heavy = log_uniform(rng, 1, 300) * density * h**2
    Ku = heavy * (rng.uniform(0.3, 1.5) * speed / h) ** 2 * families.second_difference(side)
    R = h * sp.eye_array(side, n)
    K = sp.block_array([[Ku, R], [None, stiffness]])
    M = sp.block_array([[heavy * sp.eye_array(side), None], [-density * R.T, (h / speed) ** 2 * mass]])
    return M.tocsr(), K.tocsr(), h / speed * sp.diags_array(1.0 * (np.arange(n) >= n - side))


def structure_and_fluid(rng, side=None):
    """Displacements and pressures, so M and K are not symmetric. The cavity is closed."""
    side = side or int(rng.integers(16, 26))
    M, K, wall = cavity_matrices(rng, side)
    w, zeta, absorption = resonances(M, K), log_uniform(rng, 2e-3, 3e-2), rng.choice([0.01, 0.1])
    damping = sp.block_diag([zeta * (w[0] * M + K / w[9])[:side, :side], absorption * wall])
    B, C, info = two_field_ports(rng, sizes := (side, side**2))
    is_pumped = bool(B[side:].any())
    info |= {"side": side, "zeta": zeta, "absorption": absorption}
    return disguised(rng, sizes, [K, damping, M], B, C, w, info, stable=not is_pumped, has_pole_at_zero=True)


def thermoelastic(rng, side=None):
    """Displacements of second order and temperatures of first, coupled both ways or only one."""
    side, is_two_way = side or int(rng.integers(12, 20)), rng.random() < 0.7
    Mu, Ku, h, edges = solid(rng, side)
    n, w = side**2, resonances(Mu, Ku)
    G = log_uniform(rng, 1e6, 1e7) * h * (abs(edges).T @ edges).T / 2
    Kt, Ct = 150 * (laplacian(edges, 1.0) + sp.diags_array(1.0 * (np.arange(n) % side == 0))), 300 * Mu
    zeta = log_uniform(rng, 1e-3, 3e-2)
    damping = sp.block_array([[zeta * (w[0] * Mu + Ku / w[9]), None], [300 * is_two_way * G.T, Ct]])
    terms = [sp.block_array([[Ku, -G], [None, Kt]]), damping, sp.block_diag([Mu, 0 * Ct])]
    B, C, info = two_field_ports(rng, (n, n))
    case = disguised(rng, (n, n), terms, B, C, w, info | {"side": side, "zeta": zeta, "two_way": is_two_way})
    return replace(case, span=(150 / (300 * 7500 * h**2 * n) / 30, case.span[1]))


FAMILIES = {family.__name__: family for family in (piezoelectric, structure_and_fluid, thermoelastic)}


def draw_request(rng, family, case):
    """Return the keywords of `reduce` as for the basic families, with a band that avoids a pole at zero."""
    request = families.draw_request(rng, family, case)
    if not case.stable:
        request["band"] = (case.span[0], request["band"][1])
    return request
