"""Seeded random models, as dicts of the arguments of System."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies

seeds = strategies.integers(0, 2**31)


def _ports(rng, n, inputs, outputs):
    return {"B": rng.standard_normal((n, inputs)), "C": rng.standard_normal((outputs, n))}


def stable(seed, n=12, inputs=2, outputs=2, dt=None):
    """Dense and nonnormal, with complex poles."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    poles = np.linalg.eigvals(A)
    A = A / (1.1 * abs(poles).max()) if dt else A - (poles.real.max() + 0.3) * np.eye(n)
    return {"A": A, **_ports(rng, n, inputs, outputs), "dt": dt}


def dissipative(seed, n=60, inputs=2, outputs=3, skew=1.0, decades=3):
    """E = E' > 0 and A + A' < 0, sparse, with time constants spread over some decades."""
    rng = np.random.default_rng(seed)

    def sparse():
        return sp.random_array((n, n), density=2 / n, random_state=rng)

    rates, (L, M, J) = sp.diags_array(10 ** rng.uniform(0, decades / 2, n)), (sparse() for _ in range(3))
    S, E = rates @ (L @ L.T + 0.3 * sp.eye_array(n)) @ rates, M @ M.T + 0.3 * sp.eye_array(n)
    A = skew * rates @ (J - J.T) @ rates - (S + S.T) / 2
    return {"A": sp.csr_array(A), "E": sp.csr_array((E + E.T) / 2), **_ports(rng, n, inputs, outputs)}


def nonsymmetric(seed, n=60, inputs=2, outputs=3):
    """Stable and sparse. Neither A nor E is symmetric, so no proof applies and a missed transpose shows."""
    model = dissipative(seed, n, inputs, outputs, decades=2)
    mixing = sp.eye_array(n) + 0.6 * sp.eye_array(n, k=1) - 0.2 * sp.eye_array(n, k=-2)
    return model | {name: mixing @ model[name] for name in "AEB"}
