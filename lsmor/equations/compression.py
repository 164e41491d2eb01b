"""Column compression of low-rank factors."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Tall
from lsmor.parallel.space import Space


def compressed(space: Space, Z: Tall, rtol: float = EPS) -> Tall:
    """A factor of Z Z' without the singular values of Z below `rtol` times the largest. Collective."""
    with telemetry.phase("orthogonalize"):
        _, values, right = space.agree(np.linalg.svd, space.qr(Z)[1], full_matrices=False)
        # Z times its right singular vectors keeps small rows accurate, which Q U S would not.
        return Z @ right[values > rtol * values.max(initial=0)].T
