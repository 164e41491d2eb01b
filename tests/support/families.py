"""Parametric models, and an oracle for them that shares no code with lsmor."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lsmor
from benchmarks import field_models

FILMS = ("top", "bottom", "sides")


def package(k=6, films=FILMS, low=1.0, high=1e4, dies=4):
    """A power module. The films that are no parameters keep the value 10."""
    model = field_models.package(k, dies, [10.0 * (name not in films) for name in FILMS])
    A, surfaces = model["A"], field_models.package_surfaces(k)
    base = lsmor.System(A, model["B"], model["C"], E=model["E"])
    terms = {name: {"A": -surfaces[name]} for name in films}
    return lsmor.ParametricSystem(base, terms, dict.fromkeys(films, (low, high)))


def channel(k=16, speeds=(0.0, 30.0), diffusivities=None, is_upwind=False):
    """Heat in a square, carried by a shear flow from a source to two sensors."""
    h, one = 1 / (k + 1), sp.eye_array(k)
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(k, k)) / h**2
    stencil = [-1.0, 1, 0] if is_upwind else [-0.5, 0, 0.5]
    first, y = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(k, k)) / h, h * np.arange(1, k + 1)
    laplace, flow = (
        sp.kron(second, one) + sp.kron(one, second),
        sp.kron(first, sp.diags_array(4 * y * (1 - y))),
    )

    def spot(x0, y0):
        return np.kron(np.exp(-(((y - x0) / 0.1) ** 2)), np.exp(-(((y - y0) / 0.1) ** 2)))

    terms, ranges = {"speed": {"A": -flow}}, {"speed": speeds}
    if diffusivities:
        terms["diffusivity"], ranges["diffusivity"] = {"A": laplace}, diffusivities
    C = h**2 * np.array([spot(0.7, 0.5), spot(0.5, 0.3)])
    return lsmor.ParametricSystem(
        lsmor.System((not diffusivities) * laplace, spot(0.3, 0.5), C), terms, ranges
    )


def beam(k=2, moduli=(0.7, 1.3), densities=(0.8, 1.2), ratio=0.01, **damping):
    """A steel beam. Its modulus and density are multiples of steel's, and Rayleigh damping follows them."""
    model = field_models.block(k, ratio=ratio)
    M, K, (alpha, beta) = model["M"], model["K"], field_models.block_rayleigh(ratio)
    terms = {"modulus": {"K": K}, "density": {"M": M}}
    if ratio:
        terms["modulus"]["damping"], terms["density"]["damping"] = beta * K, alpha * M
    base = lsmor.SecondOrderSystem(0 * M, 0 * K, model["B"], model["C"], **damping)
    return lsmor.ParametricSystem(base, terms, {"modulus": moduli, "density": densities})


def points(family, count, seed=0):
    """The corners of the ranges, and random points, which are spread logarithmically where they can be."""
    random, ranges = np.random.default_rng(seed), family.ranges.values()

    def draw(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high))) if low > 0 else random.uniform(low, high)

    rows = [*itertools.product(*ranges), *([draw(*ends) for ends in ranges] for _ in range(count))]
    return [dict(zip(family.ranges, row, strict=True)) for row in rows]


def matrix(family, role, values):
    """One matrix of a member, summed here and not by `at`."""
    total = getattr(family.base, role, None)
    if total is None:
        total = sp.eye_array(family.order) * (role == "E")
    total = sp.csr_array(total)
    for name, terms in family.terms.items():
        total = total + values[name] * sp.csr_array(terms[role]) if role in terms else total
    return total


def states(family, values, frequencies, loss=0.0):
    """The unknowns for unit inputs, by one sparse solve at each frequency."""
    B = matrix(family, "B", values).toarray().astype(complex)
    if isinstance(family.base, lsmor.System):
        A, E = (matrix(family, role, values) for role in "AE")
        pencils = (1j * w * E - A for w in frequencies)
    else:
        M, D, K = (matrix(family, role, values) for role in ("M", "damping", "K"))
        pencils = ((1 + 1j * loss * (w > 0)) * K + 1j * w * D - w**2 * M for w in frequencies)
    return np.array([splu(sp.csc_array(P), permc_spec="MMD_AT_PLUS_A").solve(B) for P in pencils])


def response(family, values, frequencies, loss=0.0):
    X, velocity = states(family, values, frequencies, loss), getattr(family.base, "C_velocity", None)
    H = matrix(family, "C", values).toarray() @ X + family.base.D
    return H if velocity is None else H + 1j * np.asarray(frequencies)[:, None, None] * (velocity @ X)


def resonances(model, values, top):
    """Those of a small structure, below a frequency."""
    M, K = (matrix(model, role, values).toarray() for role in "MK")
    found = np.sqrt(abs(np.linalg.eigvals(np.linalg.solve(M, K))))
    return found[found < top]


def true_errors(family, result, values, frequencies, loss=0.0):
    """The error and the gain at each frequency."""
    full, reduced = (response(model, values, frequencies, loss) for model in (family, result.model))
    return np.linalg.norm(full - reduced, 2, axis=(1, 2)), np.linalg.norm(full, 2, axis=(1, 2))
