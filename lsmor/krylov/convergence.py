"""How an iteration ended."""

from dataclasses import dataclass

from lsmor.arrays import Array


@dataclass(frozen=True, eq=False)
class Convergence:
    converged: bool
    iterations: int
    residuals: Array
    """The history of the relative quantity that the iteration drives down, ending with its final value."""
