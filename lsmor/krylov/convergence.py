"""How an iteration ended."""

from dataclasses import dataclass

from lsmor.arrays import Array


@dataclass(frozen=True, eq=False)
class Convergence:
    converged: bool
    iterations: int
    residuals: Array
    """The history of the relative quantity that the iteration drives down, ending with its final value."""


def has_stalled(errors: list[float], patience: int, ratio: float) -> bool:
    """Whether so many rounds have failed to bring the least error down by this ratio."""
    return len(errors) > patience and min(errors[-patience:]) > ratio * min(errors[:-patience])
