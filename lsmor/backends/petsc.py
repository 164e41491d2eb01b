"""The one boundary between NumPy and PETSc. Importing it starts PETSc and MPI."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from lsmor.arrays import Tall
from lsmor.errors import InputError
from lsmor.parallel.space import Space
from lsmor.parallel.unwinding import Disposal

OPTIONS_PREFIX = "lsmor_"
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def communicator(space: Space) -> Any:
    return space.comm or MPI.COMM_SELF


def make_mat(local: Any, space: Space) -> Any:
    """An AIJ matrix from this rank's CSR rows, which hold no duplicates."""
    rows = local.shape[0], local.shape[1]
    return PETSc.Mat().createAIJ((rows, rows), csr=csr_arrays(local, space), comm=communicator(space))


def csr_arrays(local: Any, space: Space) -> tuple[Any, Any, Any]:
    if space.any(max(local.nnz, local.shape[1]) > np.iinfo(PETSc.IntType).max):
        raise InputError("the matrix outgrows PETSc's 32-bit indices: use more ranks, or a 64-bit PETSc")
    indptr, indices = (index.astype(PETSc.IntType, copy=False) for index in (local.indptr, local.indices))
    return indptr, indices, _scalars(local.data)


def solve_block(ksp: Any, B: Tall, transpose: bool) -> Tall:
    sizes = ksp.getOperators()[0].getSizes()[0], (PETSc.DECIDE, B.shape[1])
    # PETSc shares only Fortran-ordered memory. It would copy anything else, and the result be lost.
    given = np.asfortranarray(_scalars(B))
    X = np.zeros_like(given, order="F")
    blocks = [PETSc.Mat().createDense(sizes, array=array, comm=ksp.comm) for array in (given, X)]
    disposal = Disposal()
    try:
        (ksp.matSolveTranspose if transpose else ksp.matSolve)(*blocks)
    finally:
        disposal.destroy(*blocks)
    return X if np.iscomplexobj(B) else X.real


def _scalars(values: Tall) -> Tall:
    # A real PETSc would drop an imaginary part with no more than a warning.
    return values.astype(PETSc.ScalarType, casting="same_kind", copy=False)


class RealForm:
    """A complex matrix R + iS as a real one of twice the size, with each unknown's parts interleaved.

    A general matrix has the blocks [r -s; s r], whose transpose is the conjugate transpose of R + iS.
    A symmetric one has [r s; s -r], which stays symmetric and acts on the conjugate of the unknown.
    """

    def __init__(self, symmetric: bool) -> None:
        self._symmetric = symmetric

    def matrix(self, local: Any) -> Any:
        r, s = local.data.real, local.data.imag
        blocks = np.stack([r, s, s, -r] if self._symmetric else [r, -s, s, r], axis=1).reshape(-1, 2, 2)
        shape = 2 * local.shape[0], 2 * local.shape[1]
        return sp.bsr_array((blocks, local.indices, local.indptr), shape=shape).tocsr()

    def solve(self, ksp: Any, B: Tall, transpose: bool) -> Tall:
        transpose = transpose and not self._symmetric
        parts = np.empty((2 * len(B), B.shape[1]), order="F")
        parts[::2], parts[1::2] = B.real, -B.imag if transpose else B.imag
        parts = solve_block(ksp, parts, transpose)
        return parts[::2] + (-1j if transpose or self._symmetric else 1j) * parts[1::2]
