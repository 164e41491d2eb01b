"""Frequency response."""

from typing import Any

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.response import on_axis
from lsmor.errors import InputError
from lsmor.operators.realization import realize
from lsmor.systems.base import LinearSystem


def frequency_response(system: LinearSystem, frequencies: Any, *, backend: str = "auto") -> Array:
    """H(iw), or H(exp(iw dt)), for each w in rad/s; shape (frequencies, outputs, inputs). Collective."""
    with realize(system, backend) as realization:
        return realization.transfer(on_axis(checked_frequencies(frequencies), realization.dt))


def checked_frequencies(frequencies: Any) -> Array:
    values = np.atleast_1d(frequencies)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError("frequencies must be a sequence of finite real numbers, in rad/s")
    return values.astype(float)
