"""Frequency response."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsmor.analysis.norms import of_surrogate
from lsmor.arrays import Array
from lsmor.backends.choice import Backend
from lsmor.dense.response import on_axis
from lsmor.errors import ConvergenceError, InputError
from lsmor.operators.realization import realize
from lsmor.options import positive
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem
from lsmor.verification.verdict import Verified

# A certified projection may end at 1.5 times its aim.
_SHARE = 0.6


def frequency_response(
    system: LinearSystem,
    frequencies: Any,
    *,
    tol: float | None = None,
    backend: str = "auto",
    groups: int | None = None,
) -> Array:
    """H(iw), or H(exp(iw dt)), for each w in rad/s; shape (frequencies, outputs, inputs). Collective.

    Each frequency costs a factorization. With `tol`, a few serve them all, and the error is at most `tol`
    times the peak gain between the lowest frequency and the highest. `groups` is as in `reduce`.
    """
    frequencies = checked_frequencies(frequencies)
    low, high = abs(frequencies).min(initial=np.inf), abs(frequencies).max(initial=0)
    solvers = Backend(backend, groups, None if tol is None else positive("tol", tol))
    if tol is None or low >= high:
        with realize(system, solvers) as realization:
            return realization.transfer(on_axis(frequencies, realization.dt))
    goal = replace(Goal.checked(tol, band=(low, high)), share=_SHARE)

    def swept(surrogate: Verified) -> Array:
        values = surrogate.response(on_axis(frequencies, surrogate.model.dt))
        if surrogate.error > goal.limits(surrogate.gains)[0]:
            raise ConvergenceError(f"the sweep's error is {surrogate.error:.1e}: leave out tol", values)
        return values

    return of_surrogate(swept, system, goal, solvers)


def checked_frequencies(frequencies: Any) -> Array:
    values = np.atleast_1d(frequencies)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError("frequencies must be a sequence of finite real numbers, in rad/s")
    return values.astype(float)
