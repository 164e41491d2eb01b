"""Handing out the rows of a matrix that the root has read."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor.parallel.space import Space


def own_rows(whole: Any, space: Space) -> Any:
    """This rank's rows. Only the root passes the matrix, as CSR or dense. Collective."""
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
