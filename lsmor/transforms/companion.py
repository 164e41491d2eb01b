"""A structure that was saved in first-order form: E = [I 0; 0 M], A = [0 I; -K -D], B = [0; B]."""

from dataclasses import dataclass, replace

import numpy as np

from lsmor.arrays import Tall
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import Realization
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.ports import touched_rows
from lsmor.parallel.space import Space


@dataclass(frozen=True)
class Companion:
    system: Realization
    half: Space
    sources: tuple[Space, Space]
    """How the positions, and the velocities, are spread in the first-order form."""

    def restored(self, block: Tall) -> Tall:
        return np.vstack(
            [self.half.move(X, to) for X, to in zip(np.vsplit(block, 2), self.sources, strict=True)]
        )


def has_companion_form(system: Realization) -> bool:
    """As far as the upper half of the rows shows. Collective."""
    pencil, space = system.pencil, system.space
    if not isinstance(pencil, MatrixPencil) or space.size % 2 or system.dt:
        return False
    rows = np.arange(space.start, min(space.stop, space.size // 2))

    def has_only_ones(matrix: RowMatrix, offset: int) -> bool:
        stored, count = matrix.local, len(rows)
        is_single = (np.diff(stored.indptr[: count + 1]) == 1).all()
        is_placed = is_single and (stored.indices[:count] == rows + offset).all()
        return space.all(is_placed and (stored.data[:count] == 1).all())

    is_driven = space.any(touched_rows(system.inputs)[: len(rows)])
    return not is_driven and has_only_ones(pencil.A, space.size // 2) and has_only_ones(pencil.E, 0)


def as_companion(system: Realization) -> Companion | None:
    """Collective."""
    if not has_companion_form(system):
        return None
    pencil, space, size = system.pencil, system.space, system.space.size // 2
    assert isinstance(pencil, MatrixPencil)
    upper = np.arange(space.start, space.stop) < size
    half, sources = (
        Space.split(size, space.comm),
        (space.like(int(upper.sum())), space.like(int(np.sum(~upper)))),
    )

    def lower_block(matrix: RowMatrix, column: int) -> RowMatrix:
        at, indices = matrix.entry_rows() + space.start - size, matrix.local.indices - column * size
        inside = (at >= 0) & (indices >= 0) & (indices < size)
        return matrix.from_entries(at[inside], indices[inside], matrix.local.data[inside], half)

    def stacked(block: Tall) -> Tall:
        return np.vstack(
            [source.move(block[part], half) for source, part in zip(sources, (upper, ~upper), strict=True)]
        )

    if lower_block(pencil.E, 0).nnz:
        return None
    second = CompanionPencil(
        lower_block(pencil.E, 1),
        -lower_block(pencil.A, 1),
        -lower_block(pencil.A, 0),
        replace(pencil.backend, near_null=None),
    )
    return Companion(
        replace(system, pencil=second, inputs=stacked(system.B), outputs=stacked(system.Ct)), half, sources
    )
