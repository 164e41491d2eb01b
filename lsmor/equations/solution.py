"""What a solver returns, and the true residual of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Tall
from lsmor.krylov.convergence import Convergence
from lsmor.operators.pencil import Pencil
from lsmor.parallel.space import Space


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """X = factor @ right_factor.T. Tall factors hold this rank's rows."""

    factor: Tall = field(repr=False)
    right_factor: Tall = field(repr=False)
    """The same array as `factor` where X is symmetric."""
    residual: float
    """Computed afresh from the factors: its spectral norm over that of the equation's constant term."""
    convergence: Convergence
    factorizations: int = 0
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)


def lyapunov_residual(pencil: Pencil, Z: Tall, B: Tall, G: Tall | None = None) -> float:
    """Of A X E' + E X A' + B B' at X = Z Z'; with G, less E X G G' X E'. Collective."""
    space = pencil.space
    with telemetry.phase("check"):
        A, E, constant = triangles(space, [pencil.apply_A(Z), pencil.apply_E(Z), B])
    feedback = E[:, :0] if G is None else E @ space.gram(Z, G)
    return relative(space, A @ E.T + E @ A.T - feedback @ feedback.T, constant @ constant.T)


def triangles(space: Space, blocks: Sequence[Tall]) -> list[Array]:
    """The blocks in one orthonormal basis of their joint span."""
    return np.hsplit(space.triangle(*blocks), np.cumsum([block.shape[1] for block in blocks[:-1]]))


def relative(space: Space, terms: Array, constant: Array) -> float:
    if not np.isfinite(terms).all():
        return np.inf
    return space.agree(
        lambda: float(np.linalg.norm(terms + constant, 2) / (np.linalg.norm(constant, 2) or 1))
    )
