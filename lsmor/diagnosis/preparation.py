"""From a user's system to the one that is reduced. It has the same transfer function."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import SMALL, Array, Tall
from lsmor.backends.choice import Backend
from lsmor.diagnosis.ordering import on_each_part, repartitioned
from lsmor.diagnosis.rows import FixedRows, fixed_rows
from lsmor.diagnosis.scaling import row_signs, symmetrizing_scales
from lsmor.diagnosis.slips import lone_triangle, wrong_sign
from lsmor.errors import InputError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import Realization, realize
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.renumbering import Renumbering
from lsmor.parallel.space import Space
from lsmor.systems.base import LinearSystem


@dataclass(frozen=True)
class Prepared:
    system: Realization
    space: Space
    """Of the user's states."""
    free: Array
    """Which of this rank's states are still there."""
    refusals: tuple[str, ...] = ()
    renumbering: Renumbering | None = None

    def checked(self) -> Realization:
        if self.refusals:
            raise InputError(self.refusals[0])
        return self.system

    def restricted(self, block: Tall) -> Tall:
        """A block of the user's states as one of the prepared system's. Collective."""
        block = block[self.free]
        return on_each_part(self.renumbering.forward, block, self._parts) if self.renumbering else block

    def expanded(self, block: Tall) -> Tall:
        """The other way, with zero rows for the states that were removed. Collective."""
        block = on_each_part(self.renumbering.back, block, self._parts) if self.renumbering else block
        if self.free.all():
            return block
        whole = np.zeros((len(self.free), block.shape[1]))
        whole[self.free] = block
        return whole

    @property
    def _parts(self) -> int:
        return 2 if isinstance(self.system.pencil, CompanionPencil) else 1


def prepare(
    system: LinearSystem, backend: Backend | str = "auto", comm: Any = None, any_sign: bool = False
) -> Prepared:
    """Each repair leaves a note. Collective."""
    whole = realize(system, backend, comm)
    pencil, free = whole.pencil, np.ones(whole.space.local_size, bool)
    if not isinstance(pencil, MatrixPencil | CompanionPencil):
        return Prepared(whole, whole.space, free)
    with telemetry.phase("diagnose"):
        second_order = isinstance(pencil, CompanionPencil)
        leading, *others = pencil.matrices
        rows = fixed_rows(leading, others, whole.B[-leading.space.local_size :] if second_order else whole.B)
        repaired = _without(_with_boundary_values(whole, rows), rows)
        assert isinstance(repaired.pencil, MatrixPencil | CompanionPencil)
        leading, mass, *_ = repaired.pencil.matrices
        triangle, is_certain = (
            (None, False) if system._triangles_settled else lone_triangle(leading, mass, second_order)
        )
        if triangle and not is_certain:
            telemetry.note(triangle)
        if second_order and (massless := leading.space.sum(int(np.sum(mass.row_maxima() == 0)))):
            telemetry.note(f"{massless} unknowns have no mass, and so no modes of their own")
        sign = None if whole.dt or any_sign else wrong_sign(leading, mass, second_order)
        refusals = tuple(filter(None, (triangle if is_certain else None, sign)))
        repaired, renumbering = repartitioned(repaired)
        if isinstance(repaired.pencil, MatrixPencil) and not (refusals or whole.dt):
            repaired = _rescaled(repaired, repaired.pencil)
    return Prepared(repaired, whole.space, np.tile(~rows.fixed, 1 + second_order), refusals, renumbering)


def _without(system: Realization, rows: FixedRows) -> Realization:
    pencil, space = system.pencil, system.space
    assert isinstance(pencil, MatrixPencil | CompanionPencil)
    if not (count := space.sum(int(rows.fixed.sum()))):
        return system
    kind = "penalty" if space.any(rows.fixed & rows.penalized) else "Dirichlet"
    telemetry.note(f"{count} {kind} rows hold their unknowns at zero, and were removed")
    free, smaller = ~rows.fixed, space.like(int(np.sum(~rows.fixed)))
    states = np.tile(free, len(pencil.matrices) - 1)
    parts = [matrix.select(free, smaller, free, smaller) for matrix in pencil.matrices]
    return replace(system, pencil=pencil.with_matrices(*parts), B=system.B[states], Ct=system.Ct[states])


def _with_boundary_values(system: Realization, rows: FixedRows) -> Realization:
    """A penalty row that B drives becomes the equation that it stands for."""
    pencil, space = system.pencil, system.space
    assert isinstance(pencil, MatrixPencil | CompanionPencil)
    if not (count := space.sum(int(rows.driven.sum()))):
        return system
    lagging = space.any(rows.driven & ~rows.penalized & (pencil.matrices[1].row_maxima() > 0))
    warning = ". They have a mass, so the boundary lags behind the input: if that is not meant, make it zero"
    telemetry.note(f"B drives {count} boundary rows, which stay in the model{warning * lagging}")
    if not space.any(imposed := rows.driven & rows.penalized):
        return system
    leading, ones = pencil.matrices[0], np.ones(len(imposed))
    penalties = np.where(imposed, abs(leading.diagonal()), 1)
    parts = [matrix.scaled(1.0 * ~imposed, ones) for matrix in pencil.matrices]
    parts[0] = parts[0] + RowMatrix.from_diagonal(imposed * np.sign(leading.diagonal()), leading.space)
    B = system.B / np.tile(penalties, len(parts) - 1)[:, None]
    return replace(system, pencil=pencil.with_matrices(*parts), B=B)


def _rescaled(system: Realization, pencil: MatrixPencil) -> Realization:
    def scaled(scales: Array) -> tuple[Realization, MatrixPencil]:
        new = pencil.with_matrices(
            *(matrix.scaled(scales, np.ones_like(scales)) for matrix in pencil.matrices)
        )
        return replace(system, pencil=new, B=scales[:, None] * system.B), new

    if system.space.any((signs := row_signs(pencil)) < 0):
        system, pencil = scaled(signs)
    if system.space.size > SMALL and (scales := symmetrizing_scales(pencil)) is not None:
        telemetry.progress("the equations were scaled, which makes A symmetric")
        return scaled(scales)[0]
    return system
