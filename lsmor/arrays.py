"""Names for the kinds of array that the library passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A small array, the same on every rank."""

Tall: TypeAlias = NDArray[Any]
"""A 2-D array that holds this rank's rows of a block with one row per unknown."""

Band: TypeAlias = tuple[float, float]
"""A range of frequencies in rad/s."""

WHOLE_AXIS: Band = (0.0, np.inf)
EPS = float(np.finfo(float).eps)


def real_and_imaginary(block: Array) -> Array:
    """Real columns that span a block and its conjugate."""
    return np.hstack([block.real, block.imag]) if np.iscomplexobj(block) else block
