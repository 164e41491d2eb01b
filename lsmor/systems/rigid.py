"""The rigid-body motions of a meshed solid, which multigrid needs to coarsen elasticity."""

from itertools import combinations
from typing import Any

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.errors import InputError
from lsmor.options import whole_number
from lsmor.parallel.space import Space
from lsmor.systems import coerce


def near_null_space(space: Space, block_size: Any, coordinates: Any, rigid_modes: Any) -> Tall | None:
    """Return this rank's rows of a column that marks each node's first unknown, followed by the motions.

    Raises InputError if the arguments do not fit the unknowns, which go node by node. Collective.
    """
    if block_size is None and coordinates is None and rigid_modes is None:
        return None
    if coordinates is not None and rigid_modes is not None:
        raise InputError("give coordinates or rigid_modes, and not both")
    size = None if block_size is None else whole_number("block_size", block_size)
    if size and space.size % size:
        raise InputError(f"block_size is {size}, which does not divide the {space.size} unknowns")
    rows = np.arange(space.start, space.stop)
    if coordinates is None:
        modes = (
            np.eye(size or 1)[rows % (size or 1)]
            if rigid_modes is None
            else coerce.ports("rigid_modes", rigid_modes, space)
        )
    else:
        points, size = _own_points(space, coordinates, size)
        centre = space.sum(points.sum(axis=0)) / space.size
        modes = _motions((points - centre) / (space.max(abs(points - centre)) or 1), rows % size, size)
    return np.column_stack([rows % (size or 1) == 0, modes])


def _own_points(space: Space, coordinates: Any, size: int | None) -> tuple[Array, int]:
    """The place of each local unknown, from those of all nodes or of this rank's; and the unknowns a node."""
    points = space.each(lambda: coerce.small_matrix("coordinates", coordinates))
    count, dimension = points.shape
    if not space.all(dimension in (2, 3)):
        raise InputError(
            f"coordinates must have a row for each node and 2 or 3 columns, but is {count} x {dimension}"
        )
    for block in [size] if size else [dimension, dimension * (dimension + 1) // 2]:
        if space.all(count * block == space.size):
            return points[np.arange(space.start, space.stop) // block], block
        if space.all(count * block == space.local_size):
            return np.repeat(points, block, axis=0), block
    raise InputError(
        f"the nodes in coordinates do not fit {space.size} unknowns at {size or dimension} a node: "
        "leave out the nodes that have no unknowns, or give rigid_modes"
    )


def _motions(points: Array, components: Array, size: int) -> Tall:
    """Translations and rotations. A node with 6 unknowns, or 3 in the plane, has its rotations last."""
    dimension = points.shape[1]
    planes = list(combinations(range(dimension), 2))
    if size not in (dimension, dimension + len(planes)):
        raise InputError(
            f"a node in {dimension}-D has {dimension} or {dimension + len(planes)} unknowns, not {size}"
        )
    rotations = [(components == b) * points[:, a] - (components == a) * points[:, b] for a, b in planes]
    # The rotations of a shell's own nodes stay apart, so that their sign convention does not matter.
    return np.column_stack([np.eye(size)[components], *rotations])
