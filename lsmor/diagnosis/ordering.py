"""Rows in an order that keeps neighbours on the same rank."""

from dataclasses import replace

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, BlockMap, Tall
from lsmor.diagnosis.companion import has_companion_form
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import Realization
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.levels import swept_order
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.renumbering import Renumbering
from lsmor.parallel.space import Space

_FEW_UNKNOWNS, _MANY_CROSSINGS = 2000, 0.25


def repartitioned(system: Realization) -> tuple[Realization, Renumbering | None]:
    """If many entries couple different ranks, and a sweep through the mesh halves them. Collective."""
    pencil = system.pencil
    assert isinstance(pencil, MatrixPencil | CompanionPencil)
    leading, space = pencil.matrices[0], pencil.matrices[0].space
    if not space.comm or space.size < _FEW_UNKNOWNS or has_companion_form(system):
        return system, None
    columns = leading.local.indices
    before = _share(leading, (columns < space.start) | (columns >= space.stop))
    if before < _MANY_CROSSINGS:
        return system, None
    numbers, target = swept_order(leading), Space.split(space.size, space.comm)
    owners = target.owners(numbers)
    after = _share(leading, owners[leading.entry_rows()] != leading.at_columns(owners))
    if after > before / 2:
        return system, None
    telemetry.progress(f"rows repartitioned: {after:.1%} of the entries couple two ranks, not {before:.0%}")
    renumbering = Renumbering(numbers, space, target)
    target.labels = renumbering.forward(space.labels)
    parts = len(pencil.matrices) - 1
    B, Ct = (on_each_part(renumbering.forward, block, parts) for block in (system.B, system.Ct))
    moved = pencil.with_matrices(*map(renumbering.matrix, pencil.matrices))
    return replace(system, pencil=moved, B=B, Ct=Ct), renumbering


def on_each_part(move: BlockMap, states: Tall, parts: int) -> Tall:
    """A second-order state has two parts: positions and velocities."""
    return np.vstack([move(part) for part in np.vsplit(states, parts)])


def _share(matrix: RowMatrix, marked: Array) -> float:
    return float(matrix.space.sum(int(marked.sum()))) / max(matrix.nnz, 1)
