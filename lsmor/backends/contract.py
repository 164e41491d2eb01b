"""What a solver library must offer."""

from typing import Literal, Protocol

from lsmor.arrays import Tall
from lsmor.parallel.matrix import RowMatrix

Structure = Literal["general", "symmetric", "definite"]
"""What is known of a matrix. "definite" is a claim that the solver must prove, or raise IndefiniteError."""


class Factorization(Protocol):
    entries: int
    """How many numbers a solve reads."""

    def solve(self, B: Tall, transpose: bool) -> Tall:
        """M^-1 B or M^-T B, never conjugated. B has the dtype of M."""

    def close(self) -> None: ...


class Solver(Protocol):
    """Factors matrices that share one sparsity pattern, and reuses its analysis where it can."""

    def factor(self, matrix: RowMatrix, structure: Structure) -> Factorization:
        """Raises SingularError on a zero pivot. Rounding may hide one: the caller checks."""

    def close(self) -> None: ...
