"""Families without any damping, and their judge.

Such a model's error figure refers to a little added damping. So the judge adds the same to the full and to
the reduced model, by dense eigenvectors or by a shift of s, and hands both to the oracle.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tests.campaign import families, oracle
from tests.campaign.families import incidence, log_uniform, membrane, ports
from tests.campaign.oracle import dense

NOMINAL_DAMPING = 0.01
# The tolerance refers to this share of the highest peak.
BETWEEN_RESONANCES = 2 * NOMINAL_DAMPING


@dataclass
class Case(families.Case):
    """A model whose poles all lie on the imaginary axis."""


def lossless_case(terms, B, C, frequencies, info):
    lowest = np.sort(frequencies)[:40]
    return Case(terms, B, C, (lowest[0] / 30, lowest[-1]), info, lowest, stable=False, needs_band=True)


def undamped_structure(rng):
    """A membrane in any unit of time, of second order or written in first."""
    (M, K), speed = membrane(rng, int(rng.integers(12, 22))), log_uniform(rng, 1e-3, 1e4)
    K, (B, C), is_first_order = speed**2 * K, ports(rng, K.shape[0]), rng.random() < 0.3
    w, terms = np.sqrt(la.eigvalsh(K.toarray(), M.toarray())), [K, 0 * K, M]
    if is_first_order:
        one = sp.eye_array(len(B))
        terms = [sp.block_array([[None, -one], [K, None]]), sp.block_diag([one, M])]
        B, C = np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    return lossless_case(terms, B, C, w, {"speed": speed, "first_order": is_first_order})


def undamped_rotor(rng):
    """Two membranes are coupled by a skew-symmetric matrix, as the two planes of a spinning shaft are."""
    (M, K), stiffer = membrane(rng, int(rng.integers(9, 15))), rng.choice([1, rng.uniform(1, 3)])
    spin = log_uniform(rng, 0.1, 30)
    G = sp.kron([[0, spin], [-spin, 0]], M)
    M, K = sp.block_diag([M, M]), sp.block_diag([K, stiffer * K])
    one = np.eye(M.shape[0])
    poles = la.eigvals(np.block([[0 * one, one], [-K.toarray(), -G.toarray()]]), la.block_diag(one, dense(M)))
    info = {"spin": spin, "stiffer": stiffer}
    return lossless_case([K, G, M], *ports(rng, len(one)), poles.imag[poles.imag > 0], info)


def lc_network(rng):
    """A line of uneven inductors and capacitors in SI units, shorted at one end and driven by currents."""
    n, spread = int(rng.integers(150, 400)), log_uniform(rng, 1.1, 30)
    capacitances, inductances = (unit * log_uniform(rng, 1, spread, n) for unit in (1e-13, 1e-9))
    branches = incidence(n + 1)[:, 1:]
    squares = la.eigvalsh(dense(branches.T @ (branches / inductances[:, None])), np.diag(capacitances))
    terms = [
        sp.block_array([[None, branches.T], [-branches, None]]),
        sp.diags_array(np.append(capacitances, inductances)),
    ]
    return lossless_case(terms, *ports(rng, 2 * n, n), np.sqrt(squares), {"n": n, "spread": spread})


FAMILIES = {family.__name__: family for family in (undamped_structure, undamped_rotor, lc_network)}
SECOND_ORDER_METHODS = ("second-order-modal", "second-order-krylov", "second-order-balanced")


def draw_request(rng, family, case):
    """Return the keywords of `reduce` as for the basic families, or with a method of second order."""
    request = families.draw_request(rng, family, case)
    if len(case.terms) == 3 and rng.random() < 0.3:
        request["method"] = str(rng.choice(SECOND_ORDER_METHODS))
    return request


def _nominal_damping(M, K):
    """Return M times the root of M^-1 K. A Newton step in long double restores the slow modes' digits."""
    M, K = dense(M), dense(K)
    squares, modes = la.eig(K, M)
    roots, inverse = np.sqrt(squares), la.inv(modes)
    root = ((modes * roots) @ inverse).real.astype(np.longdouble)
    residual = inverse @ la.solve(M, (K - M @ root @ root).astype(float)) @ modes
    root += (modes @ (residual / (roots[:, None] + roots)) @ inverse).real
    return (2 * NOMINAL_DAMPING * M @ root).astype(float)


def _under_decay(terms, decay):
    """Return the coefficients of the same polynomial at s + decay."""
    if len(terms) == 2:
        return [terms[0] + decay * terms[1], terms[1]]
    K, G, M = terms
    return [K + decay * G + decay**2 * M, G + 2 * decay * M, M]


def judge(case, request, result):
    """Return the oracle's verdict under the added damping. A model that grows is a flaw too."""
    reduced = oracle.Response.of_model(result.model)
    poles = reduced.poles()
    if decay := result.details.get("decay"):
        terms, (minus_A, E) = _under_decay(case.terms, decay), _under_decay(reduced.terms, decay)
        model = SimpleNamespace(A=-minus_A, E=E, B=reduced.B, C=reduced.C.astype(float), D=reduced.D, dt=None)
    else:
        (K, _, M), small = case.terms, result.structure or result.model
        terms, damping = [K, _nominal_damping(M, K), M], _nominal_damping(small.M, small.K)
        model = SimpleNamespace(M=small.M, K=small.K, damping=damping, B=small.B, C=small.C, D=small.D)
    figure = replace(result.error, per_output=BETWEEN_RESONANCES * np.asarray(result.error.per_output))
    held = request | ({"tol": BETWEEN_RESONANCES * request["tol"]} if "tol" in request else {})
    claims = {
        name: getattr(result, name) for name in ("met", "stable", "order", "details", "notes", "summary")
    }
    record = oracle.judge(
        replace(case, terms=terms), held, SimpleNamespace(model=model, error=figure, **claims)
    )
    if result.met and "method" not in request and (poles.real > 1e-6 * abs(poles)).any():
        return record | {"outcome": "false", "flaws": [*record["flaws"], "grows"]}
    return record
