"""The companion pencil of a second-order system, solved at size n."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsmor.arrays import Tall
from lsmor.backends.choice import Backend
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.operators.pencil import Inverse, Inverses, Pencil, shift_text
from lsmor.parallel.matrix import RowMatrix


class CompanionPencil(Pencil):
    """E = [I 0; 0 M], A = [0 I; -K -D]. Each rank stacks its own positions over its own velocities."""

    def __init__(self, M: RowMatrix, damping: RowMatrix | None, K: RowMatrix, backend: Backend) -> None:
        self.M, self.damping, self.K = M, damping or 0.0 * RowMatrix.identity(M.space), K
        self.space = M.space.like(2 * M.space.local_size)
        self.family = MatrixFamily([self.M, self.damping, self.K], backend)
        self.concurrency = self.family.concurrency

    def apply_A(self, X: Tall, transpose: bool = False) -> Tall:
        (q, v), (_, D, K) = np.vsplit(X, 2), self._matrices(transpose)
        return np.vstack([-(K @ v), q - D @ v] if transpose else [v, -(K @ q) - D @ v])

    def apply_E(self, X: Tall, transpose: bool = False) -> Tall:
        q, v = np.vsplit(X, 2)
        return np.vstack([q, (self.M.T if transpose else self.M) @ v])

    def factor_dynamic_stiffness(self, shifts: Sequence[complex]) -> Inverses:
        """Invert s^2 M + s D + K at each shift."""
        name = "s^2 M + s D + K at s = {}"
        combinations = [Combination((s * s, s, 1), name.format(shift_text(s))) for s in shifts]
        return Inverses.of(self.family, self.family.factor_all(combinations))

    def factor_all(self, shifts: Sequence[complex]) -> Inverses:
        inverses = self.factor_dynamic_stiffness(shifts)
        points = [s.real if s.imag == 0 else s for s in shifts]

        # Each half gets a solve of its own: v = s q - f would cancel at large s.
        def solve(blocks: Sequence[Tall], transpose: bool) -> list[Tall]:
            M, D, K = self._matrices(transpose)
            halves = zip(points, (np.vsplit(block, 2) for block in blocks), strict=True)
            if not transpose:
                sides = [np.hstack([g + s * (M @ f) + D @ f, s * g - K @ f]) for s, (f, g) in halves]
                return [np.vstack(np.hsplit(X, 2)) for X in inverses.solve(sides)]
            solved = (np.hsplit(X, 2) for X in inverses.solve([np.hstack(fg) for _, fg in halves], True))
            pairs = zip(points, solved, strict=True)
            return [np.vstack([s * (M @ f) + D @ f - K @ g, f + s * g]) for s, (f, g) in pairs]

        return replace(inverses, apply=solve)

    def factor_E(self) -> Inverse:
        mass = Inverses.of(self.family, [self.family.factor(Combination((1, 0, 0), "M"))])

        def solve(blocks: Sequence[Tall], transpose: bool) -> list[Tall]:
            f, g = np.vsplit(blocks[0], 2)
            return [np.vstack([f, *mass.solve([g], transpose)])]

        return Inverse(replace(mass, apply=solve))

    def close(self) -> None:
        self.family.close()

    def _matrices(self, transpose: bool) -> list[RowMatrix]:
        return [matrix.T if transpose else matrix for matrix in (self.M, self.damping, self.K)]
