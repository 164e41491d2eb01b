"""A pencil with a few of its poles moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from lsmor.arrays import Array, Tall
from lsmor.backends.family import Combination
from lsmor.errors import SingularError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import Energy, Inverse, Inverses, Pencil

# The shift that stands in for zero, as a share of the slowest stable pole.
_NEAR_ZERO = 1e-4


class DeflatedPencil(Pencil):
    """A pencil in which some poles are moved to -rate, by putting A - E X (poles + rate I) Y' E for A.

    X and Y are the right and left invariant subspaces of those poles, with Y' E X = I. If the pencil is a
    deflated one already, they join its own, so that a solve costs the same however the poles were found.
    """

    def __init__(self, pencil: Pencil, X: Tall, Y: Tall, poles: Array, rate: float) -> None:
        rates, change = np.full((len(poles), 1), rate), poles + rate * np.eye(len(poles))
        if isinstance(pencil, DeflatedPencil):
            X, Y = (np.hstack(pair) for pair in zip(pencil._bases, (X, Y), strict=True))
            rates, change = np.vstack([pencil._rates, rates]), scipy.linalg.block_diag(pencil._change, change)
            pencil = pencil._pencil
        self._pencil: Pencil = pencil
        self._rates: Array = rates
        self._change: Array = change
        self._bases: tuple[Tall, Tall] = X, Y
        self._images = pencil.apply_E(X), pencil.apply_E(Y, True)
        self._near_zero = _NEAR_ZERO * float(rates.min())
        self.space, self.symmetric, self.concurrency = pencil.space, pencil.symmetric, pencil.concurrency
        self.rounding, self.capabilities = pencil.rounding, pencil.capabilities

    def apply_A(self, X: Tall, transpose: bool = False) -> Tall:
        moved = (self._change.T if transpose else self._change) @ self.space.gram(
            self._images[not transpose], X
        )
        return self._pencil.apply_A(X, transpose) - self._images[transpose] @ moved

    def apply_E(self, X: Tall, transpose: bool = False) -> Tall:
        return self._pencil.apply_E(X, transpose)

    def outside(self, B: Tall, transpose: bool = False) -> Tall:
        """Return the part of a right-hand side that does not excite the moved poles."""
        return B - self._images[transpose] @ self.space.gram(self._bases[not transpose], B)

    def factor_all(self, shifts: Sequence[complex]) -> Inverses:
        if np.isin(np.negative(shifts), self._rates).any():
            raise SingularError("sE - A is singular at the place to which poles were moved")
        if all(shifts):
            return self._deflated_inverses(self._pencil.factor_all(shifts), shifts)
        near = [s or self._near_zero for s in shifts]
        return self._refined(self._deflated_inverses(self._pencil.factor_all(near), near), shifts, near)

    def factor_E(self) -> Inverse:
        return self._pencil.factor_E()

    def energy(self) -> Energy | None:
        """Return -A of a symmetric pencil, if an inertia count shows that all other poles are stable."""
        pencil, shift = self._pencil, -self._near_zero
        if not (isinstance(pencil, MatrixPencil) and pencil.symmetric and pencil.has_semidefinite_E):
            return None
        try:
            factor = pencil.family.factor(Combination((shift, -1), "sE - A near s = 0", inertia=True))
        except SingularError:
            return None
        if factor.negative_pivots != len(self._change):
            factor.close()
            return None
        inverse = self._refined(
            self._deflated_inverses(Inverses.of(pencil.family, [factor]), [shift]), [0.0], [shift]
        )
        return Energy(lambda X: -self.apply_A(X), Inverse(inverse), pencil.magnitudes())

    def close(self) -> None:
        self._pencil.close()

    def _deflated_inverses(self, inverses: Inverses, shifts: Sequence[complex]) -> Inverses:
        """Turn inverses of the original pencil into those of the deflated one, at the same shifts."""

        def solve(blocks: Sequence[Tall], transpose: bool) -> list[Tall]:
            gram, basis, image = self.space.gram, self._bases[transpose], self._images[not transpose]
            solved = inverses.solve([self.outside(B, transpose) for B in blocks], transpose)
            rates = [(s if s.imag else s.real) + self._rates for s in shifts]
            return [
                X + basis @ (gram(self._bases[not transpose], B) / rate - gram(image, X))
                for X, B, rate in zip(solved, blocks, rates, strict=True)
            ]

        return replace(inverses, apply=solve)

    def _refined(
        self, inverses: Inverses, shifts: Sequence[complex], factored: Sequence[complex]
    ) -> Inverses:
        """Solve at `shifts` with inverses at the nearby points `factored`.

        Each refinement gains the factor _NEAR_ZERO.
        """

        def solve(blocks: Sequence[Tall], transpose: bool) -> list[Tall]:
            solved = inverses.solve(blocks, transpose)
            for _ in range(2):
                gaps = zip(blocks, solved, shifts, factored, strict=True)
                sides = [B + (near - s).real * self.apply_E(X, transpose) for B, X, s, near in gaps]
                solved = inverses.solve(sides, transpose)
            return solved

        return replace(inverses, apply=solve)
