"""Spreading test models over ranks in the least convenient way: unevenly, with rank 1 empty."""

import numpy as np
import scipy.sparse as sp

import lsmor
from lsmor.parallel.space import Space


def uneven_space(size, comm, empty=1):
    if comm is None:
        return Space(size)
    weights = np.array([0 if rank == empty else rank + 1 for rank in range(comm.size)])
    ends = np.r_[0, np.cumsum(weights) * size // weights.sum()]
    return Space(ends[comm.rank + 1] - ends[comm.rank], comm)


def spread(model, comm):
    """A System or SecondOrderSystem from a dict of its arguments, each rank passing its own rows."""
    space = uneven_space(len(model["B"]), comm)
    squares = {
        name: space.take(sp.csr_array(model[name]))
        for name in ("A", "E", "M", "K", "damping")
        if sp.issparse(model.get(name)) or isinstance(model.get(name), np.ndarray)
    }
    kind = lsmor.SecondOrderSystem if "K" in model else lsmor.System
    return kind(**model | squares, comm=comm)


def whole(block, comm):
    """All rows of a tall block."""
    return block if comm is None else np.concatenate(comm.allgather(block))
