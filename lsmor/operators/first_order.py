"""The pencil of two sparse matrices."""

from collections.abc import Sequence

import numpy as np

from lsmor.arrays import EPS, Tall
from lsmor.backends.choice import Backend
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.errors import IndefiniteError
from lsmor.operators.pencil import Energy, Inverse, Inverses, Pencil, shift_text
from lsmor.parallel.matrix import RowMatrix

# E counts as semidefinite if this relative change of its diagonal makes it definite.
_SEMIDEFINITE_SLACK = 1e-12


class MatrixPencil(Pencil):
    def __init__(self, A: RowMatrix, E: RowMatrix | None, backend: Backend) -> None:
        self.A, self.E, self.backend = A, E or RowMatrix.identity(A.space), backend
        self.space = A.space
        self.symmetric = self.A.is_symmetric and self.E.is_symmetric
        self._family = self._energy_family = MatrixFamily([self.E, self.A], backend)
        self.concurrency = self._family.concurrency

    def apply_A(self, X: Tall, transpose: bool = False) -> Tall:
        return (self.A.T if transpose else self.A) @ X

    def apply_E(self, X: Tall, transpose: bool = False) -> Tall:
        return (self.E.T if transpose else self.E) @ X

    def factor_all(self, shifts: Sequence[complex]) -> Inverses:
        combinations = [Combination((s, -1), f"sE - A at s = {shift_text(s)}") for s in shifts]
        return Inverses.of(self._family, self._family.factor_all(combinations))

    def factor_E(self) -> Inverse:
        return Inverse(Inverses.of(self._family, [self._family.factor(Combination((1, 0), "E"))]))

    def energy(self) -> Energy | None:
        space, mass = self.space, self.E.diagonal()
        massless = self.E.row_maxima() == 0
        if not (self.E.is_symmetric and space.all((self.A.diagonal() < 0) & ((mass > 0) | massless))):
            return None
        if not self.symmetric and self._energy_family is self._family:
            self._energy_family = MatrixFamily([self.E, self.A.symmetric_part()], self.backend)
        family, ones = self._energy_family, np.ones((space.local_size, 1))
        slack = _SEMIDEFINITE_SLACK * mass + massless
        try:
            if not space.all((abs(self.E) @ ones)[:, 0] <= 2 * mass + slack):  # else Gershgorin proves it
                family.factor(Combination((1, 0), "E", diagonal=slack, definite=True)).close()
            dissipation = family.factor(Combination((0, -1), "-(A + A')/2", definite=True))
        except IndefiniteError:
            return None
        S, inverse = -family.matrices[1], Inverse(Inverses.of(family, [dissipation]))
        return Energy(S.__matmul__, inverse, abs(self.A) @ ones, diagonal_floor(S, inverse))

    def close(self) -> None:
        self._family.close()
        self._energy_family.close()


def diagonal_floor(S: RowMatrix, inverse: Inverse) -> Tall | None:
    """g > 0 with S >= diag(g), by Gershgorin's theorem for S scaled with a positive u (Barta's inequality).

    With u = S^-1 diag(S) it succeeds where S has no positive entry off its diagonal, or only small ones.
    """
    space, diagonal = S.space, S.diagonal()[:, None]
    u = inverse.solve(diagonal)
    terms = abs(S) @ u
    margin = 2 * diagonal * u - terms - EPS * (np.diff(S.local.indptr)[:, None] + 2) * terms
    return margin / u if space.all((u > 0) & (margin > 0)) else None
