"""A descriptor system of index 1 as an ordinary one, whose algebraic unknowns are solved for at each product.

Its matrix is a Schur complement, which is dense and never formed: a shifted solve is one with the whole
sparse pencil (Freitas, Rommes and Martins, "Gramian-based reduction method applied to large sparse power
system descriptor models", 2008). So no norm sees the algebraic unknowns, whose units are arbitrary, and
a system with few states is small, however large its network or its static field.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Tall
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.errors import SingularError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import Inverse, Inverses, Pencil
from lsmor.operators.realization import Realization
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.renumbering import Renumbering
from lsmor.parallel.space import Space
from lsmor.transforms.transform import Transform

# Nothing bounds the rounding of the solves, so the step does not count as exact.
_CHARGE = float(np.sqrt(EPS))


def without_algebraic_unknowns(system: Realization) -> Transform | None:
    """Eliminate the unknowns whose rows and columns of E are empty, if that leaves E regular. Collective."""
    whole, space = system.pencil, system.space
    if not isinstance(whole, MatrixPencil) or whole.backend.is_iterative:
        return None
    is_algebraic = (whole.E.row_maxima() == 0) & (whole.E.T.row_maxima() == 0)
    if not space.any(is_algebraic) or space.all(is_algebraic):
        return None
    pencil = CondensedPencil(whole, is_algebraic)
    try:
        with telemetry.phase("diagnose"):
            pencil.factor_E().close()
            of_B, of_C = pencil.settled(system.B), pencil.settled(system.Ct, True)
    except SingularError:
        pencil.close()
        return None
    condensed = replace(
        system,
        pencil=pencil,
        inputs=pencil.states.select(system.B + whole.apply_A(of_B)),
        outputs=pencil.states.select(system.Ct + whole.apply_A(of_C, True)),
        D=system.D + space.gram(system.Ct, of_B),
    )
    return Transform(
        condensed, pencil.states.embed, pencil.states.select, complete=pencil.completed, charge=_CHARGE
    )


class CondensedPencil(Pencil):
    """s E11 - (A11 - A12 A22^-1 A21), where 2 marks the algebraic unknowns."""

    def __init__(self, whole: MatrixPencil, is_algebraic: Array) -> None:
        self.states, self._algebraic = _Rows(whole.space, ~is_algebraic), _Rows(whole.space, is_algebraic)
        self._whole, self._open, self.space = whole, ExitStack(), self.states.space
        self.symmetric, self.concurrency = whole.symmetric, whole.concurrency
        self._E = self.states.block(whole.E)
        self._masses = MatrixFamily([self._E], whole.backend)

    def apply_A(self, X: Tall, transpose: bool = False) -> Tall:
        X = self.completed(self.states.embed(X), transpose)
        return self.states.select(self._whole.apply_A(X, transpose))

    def apply_E(self, X: Tall, transpose: bool = False) -> Tall:
        return (self._E.T if transpose else self._E) @ X

    def completed(self, X: Tall, transpose: bool) -> Tall:
        """Fill in the algebraic unknowns of whole states, or of adjoint ones."""
        return X + self.settled(self._whole.apply_A(X, transpose), transpose)

    def settled(self, sources: Tall, transpose: bool = False) -> Tall:
        """Return the whole state that these sources cause at once, while the other unknowns are zero."""
        return -self._algebraic.embed(self._network.solve(self._algebraic.select(sources), transpose))

    def factor_all(self, shifts: Sequence[complex]) -> Inverses:
        inverses, states = self._whole.factor_all(shifts), self.states

        def solve(blocks: Sequence[Tall], transpose: bool) -> list[Tall]:
            return list(map(states.select, inverses.solve(list(map(states.embed, blocks)), transpose)))

        return replace(inverses, apply=solve)

    def factor_E(self) -> Inverse:
        return Inverse.of(self._masses, [self._masses.factor(Combination((1,), "E"))])

    def close(self) -> None:
        vars(self).pop("_network", None)
        self._open.close()
        self._masses.close()
        self._whole.close()

    @cached_property
    def _network(self) -> Inverse:
        family = MatrixFamily([self._algebraic.block(self._whole.A)], self._whole.backend)
        self._open.callback(family.close)
        return Inverse.of(family, [family.factor(Combination((1,), "the algebraic equations' matrix"))])


class _Rows:
    """Some of a space's rows, as a space of their own. Collective."""

    def __init__(self, whole: Space, mask: Array) -> None:
        self._mask, self.space = mask, whole.like(int(mask.sum()))
        if whole.comm:  # they are counted in the order of the labels, which no repartition changes
            sorting = Renumbering(whole.labels, whole, whole)
            marks = sorting.forward(mask.astype(np.int64))
            self.space.labels = sorting.back(whole.like(marks.sum()).start + np.cumsum(marks) - 1)[mask]

    def select(self, X: Tall) -> Tall:
        return X[self._mask]

    def embed(self, X: Tall) -> Tall:
        whole = np.zeros((len(self._mask), X.shape[1]), X.dtype)
        whole[self._mask] = X
        return whole

    def block(self, matrix: RowMatrix) -> RowMatrix:
        return matrix.select(self._mask, self.space, self._mask, self.space)
