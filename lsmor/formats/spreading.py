"""Handing out the rows of a matrix that the root has read, or has only found on disk."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor.formats.sliced import Sliced
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.space import Space


def own_rows(whole: Any, space: Space) -> Any:
    """This rank's rows. Only the root passes the matrix, as CSR, dense or Sliced. Collective."""
    if sliced := space.agree(lambda: whole if isinstance(whole, Sliced) else None):
        return _read_own_rows(sliced, space)
    if not space.comm:
        return whole
    is_sparse, columns = space.agree(lambda: (sp.issparse(whole), whole.shape[1]))
    root = space.like(space.size if space.is_root else 0)
    if not is_sparse:
        return root.move(whole if space.is_root else np.empty((0, columns)), space)
    whole = whole if space.is_root else sp.csr_array((0, columns))
    lengths = root.move(np.diff(whole.indptr).astype(np.int64), space)
    stored, wanted = space.like(whole.nnz), space.like(lengths.sum())
    values, indices = (stored.move(part, wanted) for part in (whole.data, whole.indices.astype(np.int64)))
    return sp.csr_array((values, indices, np.r_[0, lengths.cumsum()]), shape=(space.local_size, columns))


def _read_own_rows(matrix: Sliced, space: Space) -> Any:
    if read := matrix.rows:
        return space.each(lambda: read(space.start, space.stop))
    across = Space.split(matrix.shape[1], space.comm)
    return RowMatrix(_read_own_rows(matrix.T, across), across, space).transposed().local
