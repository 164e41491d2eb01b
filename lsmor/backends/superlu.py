"""SciPy's SuperLU, with an ordering and a pivoting rule that fit the matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lsmor.arrays import Array, Tall
from lsmor.backends.contract import Structure
from lsmor.errors import IndefiniteError, SingularError
from lsmor.parallel.matrix import RowMatrix

_PIVOT_THRESHOLD = 0.01


class SuperLU:
    def factor(self, matrix: RowMatrix, structure: Structure) -> "_SparseLU":
        # SuperLU compares raw magnitudes when it pivots, so it gets an equilibrated matrix.
        diagonal = abs(matrix.diagonal())
        if diagonal.all():
            left = right = 1 / np.sqrt(diagonal)
            scaled = matrix.scaled(left, right)
            if structure == "definite":
                return _SparseLU(_definite_lu(scaled), left, right)
            if scaled.row_maxima().max() < 0.1 / _PIVOT_THRESHOLD:
                return _SparseLU(_lu(scaled, **_diagonal_pivots(_PIVOT_THRESHOLD)), left, right)
        if structure == "definite":
            raise IndefiniteError
        # Saddle-point and circuit matrices need row exchanges, which would ruin a symmetric ordering.
        left = _inverse(matrix.row_maxima())
        right = _inverse(matrix.scaled(left, np.ones_like(left)).transposed().row_maxima())
        return _SparseLU(_lu(matrix.scaled(left, right)), left, right)

    def close(self) -> None:
        pass


class _SparseLU:
    def __init__(self, lu: Any, left: Array, right: Array) -> None:
        self._lu, self._left, self._right = lu, left[:, None], right[:, None]
        self.entries: int = lu.nnz

    def solve(self, B: Tall, transpose: bool) -> Tall:
        before, after = (self._right, self._left) if transpose else (self._left, self._right)
        X = self._lu.solve(before * B, trans="T" if transpose else "N")
        X *= after
        return X

    def close(self) -> None:
        self._lu = None


def _inverse(maxima: Array) -> Array:
    if not maxima.all():
        raise SingularError
    return 1 / maxima


def _diagonal_pivots(threshold: float) -> dict[str, Any]:
    return {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": threshold, "options": {"SymmetricMode": True}}


def _lu(matrix: RowMatrix, **options: Any) -> Any:
    try:
        return splu(sp.csc_array(matrix.local), **options)
    except RuntimeError as failure:
        if "singular" in str(failure):
            raise SingularError from None
        raise


def _definite_lu(matrix: RowMatrix) -> Any:
    """Without row exchanges the LU of a symmetric matrix is L D L', and the signs of D are its inertia."""
    try:
        lu = _lu(matrix, **_diagonal_pivots(0.0))
    except SingularError:
        raise IndefiniteError from None
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all()):
        raise IndefiniteError
    return lu
