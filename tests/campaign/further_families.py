"""Families aimed at the repairs, the verdict on stability and the weak channels of a model.

Each is built so that its stability is known exactly, whatever the rounding of its entries.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tests.campaign import families
from tests.campaign.families import Case, incidence, laplacian, log_uniform, plate, point_ports, ports


def bilinear_square(side):
    """Return the consistent mass and the conductance matrix of bilinear elements of unit size."""
    line = laplacian(incidence(side), 1.0)
    mass = (abs(line) + sp.diags_array(line.diagonal())) / 6
    return sp.kron(mass, mass, format="csr"), sp.csr_array(sp.kron(mass, line) + sp.kron(line, mass))


def free_grid(rng, side, contrast):
    """Return the Laplacian of a square grid. Its weights are whole numbers, so it is exactly singular."""
    edges = incidence(side, side)
    return laplacian(edges, np.round(log_uniform(rng, 1, contrast, edges.shape[0])))


def alone_or_beside_a_plate(rng, A, B, C, span, info, **known):
    """Return the case of a small system, to which a heat model is added in parallel half of the time."""
    K = -sp.csr_array(A)
    if beside := bool(rng.integers(2)):
        heat = plate(rng, 10, side=24)
        K, n = sp.block_diag([K, heat]), heat.shape[0]
        B, C = np.vstack([B, point_ports(rng, n, B.shape[1])]), np.hstack([C, point_ports(rng, n, len(C)).T])
        span = (min(span[0], 1e-4), max(span[1], 1e3))
    return Case([K, sp.eye_array(K.shape[0])], B, C, span, info | {"beside": beside}, **known)


def boundary_rows(rng):
    """Two edges of a plate are held by penalties or by replaced rows. One may be driven, the other read."""
    side, kind = rng.choice([18, 26]), rng.choice(["penalty", "penalty", "unit", "massless"])
    penalty, (lumped, driven, read) = log_uniform(rng, 1e6, 1e30), rng.random(3) < 0.5
    (E, K), n = bilinear_square(side), side**2
    if lumped:
        E = sp.diags_array(E.sum(axis=1))
    hot, cold = 1.0 * (np.arange(n) < side), 1.0 * (np.arange(n) >= n - side)
    held, free = sp.diags_array(hot + cold), sp.diags_array(1 - hot - cold)
    B, C = ports(rng, n - 2 * side)
    B, C = np.pad(B, [(side, side), (0, 0)]), np.pad(C, [(0, 0), (side, side)])
    if kind == "penalty":
        K, drive, reaction = K + penalty * held, penalty * hot, penalty * cold
    else:
        penalty, drive, reaction = 1.0, hot, -(cold @ K)
        K, E = free @ K + held, free @ E + float(kind == "unit") * held
    B, C = np.column_stack([B, drive]) if driven else B, np.vstack([C, reaction]) if read else C
    info = {"side": side, "kind": kind, "penalty": penalty, "lumped": lumped, "driven": driven, "read": read}
    return Case([K, E], B, C, (1e-4, 1e3 * penalty), info)


def floating(rng):
    """A body exchanges no heat with its surroundings, so its mean temperature integrates the input."""
    side, contrast, spread = rng.choice([18, 26]), log_uniform(rng, 2, 1e6), log_uniform(rng, 1, 1e6)
    K, E = free_grid(rng, side, contrast), sp.diags_array(log_uniform(rng, 1 / spread, 1, side**2))
    span, info = (1e-4, 100 * contrast * spread), {"side": side, "contrast": contrast, "spread": spread}
    return Case([K, E], *ports(rng, side**2), span, info, stable=False, has_pole_at_zero=True)


def free_structure(rng):
    """A membrane has no support. Its rigid motion is a double pole at zero, or a single one with drag."""
    side, beta = rng.choice([14, 20]), 2.0 ** -rng.integers(9, 18)
    drag = log_uniform(rng, 1e-3, 1) * rng.integers(2)
    K, M = 4096 * free_grid(rng, side, 10), sp.diags_array(rng.uniform(0.5, 2, side**2))
    w = families.natural_frequencies(M, K)[1:]
    span, info = (w[0] / 100, w[-1] * 10), {"side": side, "beta": beta, "drag": drag}
    known = {"stable": False, "needs_band": True, "has_pole_at_zero": True}
    return Case([K, drag * M + beta * K, M], *ports(rng, side**2), span, info, w[:60], **known)


def random_units(rng):
    """Time, every state and every equation of another family's model each have a unit of their own."""
    family = [families.methods, families.convection, families.nonnormal, families.dashpots][rng.integers(4)]
    case, decades, time = family(rng), rng.uniform(2, 20), log_uniform(rng, 1e-10, 1e10)
    equations, states = 10 ** rng.uniform(-decades / 2, decades / 2, (2, len(case.B)))
    left, right = sp.diags_array(equations), sp.diags_array(states)
    return Case(
        [time**power * (left @ term @ right) for power, term in enumerate(case.terms)],
        left @ case.B,
        case.C @ right,
        (case.span[0] / time, case.span[1] / time),
        case.info | {"model": family.__name__, "decades": decades, "time": time},
        case.peaks / time,
        needs_band=case.needs_band,
        equation_units=equations,
    )


def mixed_ports(rng):
    """Every port has a unit of its own, and one channel is zero, either plainly or by symmetry."""
    side, decades, wind = rng.choice([19, 25]), rng.uniform(2, 18), rng.choice([0, 0.25])
    n, zero = side**2, rng.choice(["input", "output", "symmetry"])
    across = families.second_difference(side)
    along = across + wind * sp.diags_array([-1.0, 1], offsets=[-1, 0], shape=(side, side))
    # The model and its inputs are symmetric under this reflection across the wind.
    mirror = np.arange(n).reshape(side, side)[::-1].ravel()
    B, C = point_ports(rng, n, 3), point_ports(rng, n, 4, side * (side // 2)).T
    B = B + B[mirror]
    if zero == "input":
        B[:, -1] = 0
    else:
        C[-1] -= C[-1, mirror] if zero == "symmetry" else C[-1]
    input_units, output_units = (10 ** rng.uniform(-decades / 2, decades / 2, count) for count in (3, 4))
    # The last output gets the smallest unit, or the rounding of a zero would drown the others.
    B, C = B * input_units, C * np.sort(output_units)[::-1, None]
    info = {"side": side, "decades": decades, "wind": wind, "zero": zero}
    return Case([sp.kronsum(along, across), sp.eye_array(n)], B, C, (1e-4, 1e3), info)


def wide_poles(rng):
    """A control model is a cascade of lags and resonators over 12 decades, of which one may be unstable."""
    count, slowest, stable = rng.integers(3, 13), log_uniform(rng, 1e-8, 1), bool(rng.random() < 0.7)
    rates = slowest * rng.permutation(np.append([1, 1e12], log_uniform(rng, 1, 1e12, count - 2)))
    blocks = [
        np.array([[0, 1], [-1, -2 * log_uniform(rng, 1e-3, 0.7)]]) if rng.random() < 0.4 else -np.eye(1)
        for _ in rates
    ]
    if not stable:
        blocks[rng.integers(count)] *= -1
    section = np.repeat(np.arange(count), [len(block) for block in blocks])
    n, row_rates = len(section), rates[section, None]
    # Each section feeds only later ones, so the poles are exactly those of the blocks.
    coupling = (section[:, None] > section) * (rng.random((n, n)) < 0.3) * rng.uniform(-1, 1, (n, n))
    A = row_rates * (la.block_diag(*blocks) + coupling)
    B, C = (
        row_rates * rng.standard_normal((n, rng.integers(1, 3))),
        rng.standard_normal((rng.integers(1, 3), n)),
    )
    span, info = (slowest / 100, slowest * 1e14), {"states": n, "slowest": slowest, "stable": stable}
    return alone_or_beside_a_plate(rng, A, B, C, span, info, peaks=rates, stable=stable)


def defective(rng):
    """A Jordan block or a companion form has a well-determined response, but no usable eigenvectors."""
    kind, rate = rng.choice(["jordan", "companion", "repeated companion"]), log_uniform(rng, 1e-3, 1e3)
    if kind == "jordan":
        n = rng.choice([4, 12, 40, 320])
        A, B = rate * (np.eye(n, k=-1) - np.eye(n)), rate * np.eye(n, 1)
        C = np.eye(n)[[n // 2, -1]]
    else:
        n = rng.integers(4, 17)
        poles = -rate * (np.geomspace(0.03, 1, n) if kind == "companion" else np.ones(n))
        coefficients = np.poly(poles)[1:]
        A, B = np.vstack([-coefficients, np.eye(n - 1, n)]), np.eye(n, 1)
        C = np.diag(coefficients)[[n // 2, -1]]
    span, info = (1e-2 * rate / n, 1e3 * rate), {"kind": kind, "states": n, "rate": rate}
    return alone_or_beside_a_plate(rng, A, B, C, span, info, peaks=rate * np.geomspace(0.01, 1, 20))


def unstable_transport(rng):
    """A barely excited unstable pole or pair hides among the ill-conditioned poles of a flow."""
    flow, w = families.convection(rng), log_uniform(rng, 1e-1, 1e3) * rng.integers(2)
    growth, weight = log_uniform(rng, 1e-3, 10), log_uniform(rng, 1e-10, 1e-2)
    block = np.array([[growth, w], [-w, growth if w else -1]])
    model = families.with_block(rng, flow.terms[0], flow.B, flow.C, block, weight)
    info = flow.info | {"w": w, "growth": growth, "weight": weight}
    return Case(*model, (1e-4, flow.span[1]), info, np.append(flow.peaks, w), stable=False)


def negative_damping(rng):
    """A dashpot of negative strength feeds a membrane, either too weakly to make it flutter or enough."""
    (M, K), beta = families.membrane(rng), log_uniform(rng, 1e-6, 1e-4)
    strength = rng.choice([0.5, 1.5, 3, 10])
    place = point_ports(rng, K.shape[0], 1)[:, 0]
    squares, modes = la.eigh(K.toarray(), M.toarray())
    # To first order, this dashpot cancels the damping of the mode that it feeds most.
    neutral = 1 / np.max((place @ modes) ** 2 / (beta * squares))
    damping = beta * K - sp.diags_array(strength * neutral * place)
    w = np.diag(np.sqrt(squares))
    poles = la.eigvals(np.block([[0 * w, w], [-w, -modes.T @ (damping @ modes)]]))
    info = {"beta": beta, "strength": strength, "growth": poles.real.max()}
    case = families.structure(M, damping, K, *ports(rng, K.shape[0]), info)
    case.stable = bool(poles.real.max() < 0)
    return case


def unstable_discrete(rng):
    """A pole or a pair lies just outside the unit circle, beside an explicitly stepped heat model."""
    K, dt = plate(rng, 10, side=rng.choice([18, 26])), log_uniform(rng, 1e-5, 1e2)
    n, angle = K.shape[0], rng.choice([0, np.pi, rng.uniform(0.01, 3)])
    growth, weight = log_uniform(rng, 1e-5, 0.5), log_uniform(rng, 1e-10, 1e-1)
    step = sp.eye_array(n) - K / K.diagonal().max() / 2
    cos, sin = np.cos(angle), np.sin(angle)
    block = (1 + growth) * np.array([[cos, sin], [-sin, cos]] if 0 < angle < np.pi else [[cos]])
    model = families.with_block(rng, -step, *ports(rng, n), block, weight)
    info = {"dt": dt, "angle": angle, "growth": growth, "weight": weight}
    return Case(*model, (1e-7 / dt, np.pi / dt), info, [angle / dt], dt=dt, stable=False)


def fine_beam(rng):
    """A lightly damped cantilever has so fine a mesh that a plain solve loses half of its digits.

    The outputs are a deflection in metres and the bending moment near the root in newton metres.
    """
    count, length, zeta = (
        rng.choice([200, 350, 500]),
        log_uniform(rng, 1e-2, 10),
        log_uniform(rng, 1e-3, 2e-2),
    )
    M, K, w = families.cantilever(count, length)
    EI, h, n = 2e11 * (length / 50) ** 4 / 12, length / count, 2 * count
    moment = EI / h * (np.eye(1, n, 3) - np.eye(1, n, 1))
    B, C = np.eye(n, 1, 2 - n), np.vstack([np.eye(1, n, 2 * rng.integers(count // 3, count)), moment])
    info = {"elements": count, "length": length, "zeta": zeta}
    peaks = np.concatenate([w[:12], w[:12] * (1 - zeta), w[:12] * (1 + zeta)])
    terms = [K, zeta * (w[0] * M + K / w[9]), M]
    return Case(terms, B, C, (w[0] / 100, w[0] * 1e4), info, peaks, needs_band=True)


def tank(rng):
    """A weakly coupled resonator hides in a heat model. Only one of its two states loses energy."""
    w, zeta, height = log_uniform(rng, 1e-2, 30), log_uniform(rng, 1e-8, 1e-3), log_uniform(rng, 1e-4, 1)
    block, peaks = w * np.array([[0, 1], [-1, -2 * zeta]]), w * (1 + zeta * np.array([-1, 0, 1]))
    info = {"w": w, "zeta": zeta, "height": height}
    return Case(*families.plate_with_block(rng, block, height * zeta * w), (1e-4, 1e3), info, peaks)


FAMILIES = {
    family.__name__: family
    for family in (
        *(boundary_rows, floating, free_structure, random_units, mixed_ports, wide_poles, defective),
        *(unstable_transport, negative_damping, unstable_discrete, fine_beam, tank),
    )
}


def draw_request(rng, family, case):
    """Return the keywords of `reduce` as for the basic families, but sometimes with per="output"."""
    request = families.draw_request(rng, family, case)
    if case.has_pole_at_zero and "band" in request:
        # A band that reaches the pole has no finite peak for the tolerance to refer to.
        low, high = request["band"]
        request["band"] = (max(low, case.span[0]), high)
    if "tol" in request and rng.random() < 0.3:
        request["per"] = "output"
    return request
