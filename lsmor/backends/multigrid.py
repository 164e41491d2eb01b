"""Iterative solves, preconditioned by algebraic multigrid through PETSc, on any number of ranks."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Tall, on_real_parts
from lsmor.backends import petsc
from lsmor.backends.contract import Structure
from lsmor.backends.iterative import seems_definite, solve_iteratively
from lsmor.backends.petsc import PETSc
from lsmor.errors import IndefiniteError, InputError
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.unwinding import Disposal

# hypre's own defaults suit 2-D. In 3-D their coarse matrices outgrow the fine one.
_DEFAULTS = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
}
_MOST_ITERATIONS = 600
# Enough for a mass matrix, which needs no hierarchy.
_PLAIN_ITERATIONS = 100


class Multigrid:
    def __init__(self, rtol: float) -> None:
        self._rtol = rtol

    def factor(self, matrix: RowMatrix, structure: Structure) -> "_Iteration":
        space, diagonal = matrix.space, matrix.diagonal()[:, None]
        if structure == "definite" and not space.all(diagonal > 0):
            raise IndefiniteError
        if not space.all(diagonal):
            raise InputError(
                "multigrid needs a diagonal with no zeros, which constraints and circuits lack: "
                "use the backend 'petsc', on ranks with enough memory"
            )
        iteration = _Iteration(matrix, structure != "general", self._rtol)
        if structure == "definite" and not (
            seems_definite(space, matrix.__matmul__, lambda X: X / diagonal, _PLAIN_ITERATIONS)
            or seems_definite(space, matrix.__matmul__, iteration.cycle, _MOST_ITERATIONS)
        ):
            iteration.close()
            raise IndefiniteError
        return iteration

    def close(self) -> None:
        pass


class _Iteration:
    negative_pivots: int | None = None

    def __init__(self, matrix: RowMatrix, symmetric: bool, rtol: float) -> None:
        self._matrix, self._symmetric, self._rtol = matrix, symmetric, rtol
        self._disposal = Disposal()
        self.entries = 6 * matrix.space.size  # a new hierarchy costs no more than two solves

    def solve(self, B: Tall, transpose: bool) -> Tall:
        transpose = transpose and not self._symmetric
        matrix = self._matrix.T if transpose else self._matrix
        precondition = partial(on_real_parts, partial(self.cycle, transpose=transpose))
        return solve_iteratively(
            matrix.space,
            matrix.__matmul__,
            precondition,
            B,
            self._rtol,
            self._symmetric,
            "multigrid",
            _MOST_ITERATIONS,
        )

    def cycle(self, B: Tall, transpose: bool = False) -> Tall:
        telemetry.count("multigrid cycles", B.shape[1])
        return petsc.solve_columns(self._of_transpose if transpose else self._hierarchy, B)

    def close(self) -> None:
        for name in ("_hierarchy", "_of_transpose"):
            if name in vars(self):
                self._disposal.destroy(vars(self).pop(name))

    @cached_property
    def _hierarchy(self) -> Any:
        return _new_hierarchy(self._matrix)

    @cached_property
    def _of_transpose(self) -> Any:
        return _new_hierarchy(self._matrix.T)


def _new_hierarchy(matrix: RowMatrix) -> Any:
    space = matrix.space
    if np.iscomplexobj(matrix.local):
        # (a + |b|) E - A is as good a preconditioner for (a + ib) E - A at one frequency as at another.
        sign = np.sign(space.sum(matrix.diagonal().imag.sum()))
        matrix = matrix.with_values(matrix.local.data.real + sign * matrix.local.data.imag)
    with telemetry.phase("factor"), petsc.default_options(_DEFAULTS):
        ksp = petsc.direct_ksp(matrix.local, space)
        has_hypre = PETSc.Sys.hasExternalPackage("hypre") and not petsc.IS_COMPLEX
        ksp.getPC().setType("hypre" if has_hypre else "gamg")
        petsc.take_options(ksp)
        ksp.setUp()
    return ksp
