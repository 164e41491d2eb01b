"""B and C' as tall blocks that may be sparse. A thousand ports on a million unknowns would be 8 GB dense."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from lsmor.arrays import Array, Tall
from lsmor.parallel.budget import limit
from lsmor.parallel.space import Space

Ports: TypeAlias = Any
"""This rank's rows, as a 2-D array or as a sparse array."""

LARGEST_DENSE_PORTS = 2**20
"""Up to this many entries, users and files get B and C dense, which is the handier form."""

# Below this share of nonzeros, sparse products are the faster ones.
_THIN = 0.1
# Sparse products and solves gain little beyond the widest strip, and lose much below the narrowest.
_STRIP_BYTES, _NARROWEST_STRIP, _WIDEST_STRIP = 2**25, 8, 128
_STRIPS_IN_MEMORY = 64


def as_dense(ports: Ports) -> Tall:
    return ports.toarray() if sp.issparse(ports) else ports


def side_by_side(*blocks: Ports) -> Ports:
    """Return the columns of all blocks, in CSC form if few of the entries are nonzero."""
    count = sum(block.nnz if sp.issparse(block) else np.count_nonzero(block) for block in blocks)
    if count > _THIN * blocks[0].shape[0] * sum(block.shape[1] for block in blocks):
        return np.hstack(list(map(as_dense, blocks)))
    return sp.hstack(list(map(sp.csc_array, blocks)), format="csc")


def with_scaled_rows(scales: Array, ports: Ports) -> Ports:
    return sp.diags_array(scales, format="csr") @ ports if sp.issparse(ports) else scales[:, None] * ports


def touched_rows(ports: Ports) -> Array:
    """Mark the rows that hold a nonzero."""
    return abs(ports) @ np.ones(ports.shape[1]) > 0


def are_equal(first: Ports, second: Ports) -> bool:
    """Compare this rank's rows."""
    if first.shape != second.shape:
        return False
    if sp.issparse(first) or sp.issparse(second):
        return not (sp.csr_array(first) != sp.csr_array(second)).nnz
    return np.array_equal(first, second)


def strip_width(space: Space) -> int:
    room = min(_STRIP_BYTES, limit() / _STRIPS_IN_MEMORY) * space.ranks
    return int(np.clip(room // (8 * space.size + 1), _NARROWEST_STRIP, _WIDEST_STRIP))


def column_strips(space: Space, columns: int) -> list[slice]:
    """Split the columns of a dense tall block, so that the copies of one strip take little memory."""
    width = strip_width(space)
    ends = np.linspace(0, columns, 1 + -(-columns // width)).astype(int)
    return list(map(slice, ends[:-1], ends[1:]))
