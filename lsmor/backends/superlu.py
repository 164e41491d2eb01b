"""SciPy's SuperLU, with an ordering and a pivoting rule that fit the matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lsmor.arrays import Array, Tall
from lsmor.backends.contract import MatrixKind
from lsmor.errors import IndefiniteError, InputError, SingularError
from lsmor.parallel.matrix import RowMatrix

_WEAK_DIAGONAL, _ACCEPTED_ERROR = 10.0, 1e-10
# Narrower than the default, which is a sixth slower on 2-D and on 3-D meshes.
_PANEL = 4

MAX_ENTRIES = (2**31 - 1) // 30
"""SuperLU reserves 30 times the matrix's entries for its factors, and counts them in 32 bits."""
_ADVICE = "use the backend 'petsc' or 'multigrid', which need petsc4py"


class SuperLU:
    def __init__(self) -> None:
        self._ordering: Array | None = None

    def factor(self, matrix: RowMatrix, structure: MatrixKind) -> "_SparseLU":
        if matrix.nnz > MAX_ENTRIES:
            raise InputError(
                f"the matrix has {matrix.nnz} entries, but SciPy's SuperLU takes at most {MAX_ENTRIES}, "
                f"whatever the memory: {_ADVICE}"
            )
        try:
            factors = self._on_diagonal(matrix, structure) or _with_row_exchanges(matrix, structure)
        except SingularError:
            raise (IndefiniteError if structure == "definite" else SingularError) from None
        if structure == "definite" and factors.negative_pivots != 0:
            raise IndefiniteError
        return factors

    def _on_diagonal(self, matrix: RowMatrix, structure: MatrixKind) -> "_SparseLU | None":
        """Factor with diagonal pivots and a symmetric ordering, or return None.

        That halves the fill, but needs a strong diagonal.
        """
        diagonal, counting = abs(matrix.diagonal()), structure in ("inertia", "definite")
        if not diagonal.all():
            return None
        # SuperLU compares raw magnitudes when it pivots, so it gets an equilibrated matrix.
        scales = 1 / np.sqrt(diagonal)
        scaled, ordering = matrix.scaled(scales, scales).local, self._ordering
        if not counting and abs(scaled.data).max() > _WEAK_DIAGONAL:
            return None
        scaled = scaled if ordering is None else scaled[ordering][:, ordering]
        try:
            # An exchange of rows would wreck this ordering, and can fill the factors without limit.
            lu = _lu(
                scaled,
                permc_spec="MMD_AT_PLUS_A" if ordering is None else "NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except SingularError:  # after a tiny pivot, even a regular matrix can cancel to zero
            return None
        if ordering is None:
            self._ordering = np.argsort(lu.perm_c)
        if not (counting or _is_accurate(lu, scaled)):
            return None
        factors = _SparseLU(lu, scales, scales, structure, ordering)
        if counting and np.array_equal(lu.perm_r, lu.perm_c):
            # Without row exchanges this is L D L', and the signs of D are those of the eigenvalues.
            factors.negative_pivots = int(np.sum(lu.U.diagonal() < 0))
        return factors

    def close(self) -> None:
        pass


class _SparseLU:
    negative_pivots: int | None = None

    def __init__(
        self, lu: Any, left: Array, right: Array, structure: MatrixKind, ordering: Array | None = None
    ):
        self._lu, self._left, self._right = lu, left[:, None], right[:, None]
        self._symmetric, self._ordering = structure != "general", ordering
        self._back = None if ordering is None else np.argsort(ordering)
        self.entries: int = lu.nnz

    def solve(self, B: Tall, transpose: bool) -> Tall:
        transpose = transpose and not self._symmetric  # the transposed solve is twice as slow
        before, after = (self._right, self._left) if transpose else (self._left, self._right)
        X = before * B
        X = X if self._ordering is None else X.take(self._ordering, axis=0)
        X = self._lu.solve(X, trans="T" if transpose else "N")
        X = X if self._back is None else X.T.take(self._back, axis=1).T
        X *= after
        return X

    def close(self) -> None:
        self._lu = None


def _with_row_exchanges(matrix: RowMatrix, structure: MatrixKind) -> _SparseLU:
    """Factor with partial pivoting, as saddle-point and circuit matrices need."""
    if structure == "definite":
        raise IndefiniteError
    left = _inverse(matrix.row_maxima())
    right = _inverse(matrix.scaled(left, np.ones_like(left)).transposed().row_maxima())
    return _SparseLU(_lu(matrix.scaled(left, right).local), left, right, structure)


def _is_accurate(lu: Any, matrix: Any) -> bool:
    b = np.cos(np.arange(matrix.shape[0])).astype(matrix.dtype)
    x = lu.solve(b)
    return bool(abs(b - matrix @ x).max() <= _ACCEPTED_ERROR * (abs(x).max() + 1))


def _inverse(maxima: Array) -> Array:
    if not maxima.all():
        raise SingularError
    return 1 / maxima


def _lu(matrix: Any, **options: Any) -> Any:
    try:
        return splu(sp.csc_array(matrix), panel_size=_PANEL, relax=_PANEL, **options)
    except MemoryError:
        raise MemoryError(f"the factor outgrows the memory or SuperLU's 32-bit indices: {_ADVICE}") from None
    except RuntimeError as failure:
        if "singular" in str(failure):
            raise SingularError from None
        raise
