"""The exact response of a small model to an input that is linear between samples.

The model is joined with its input's value and slope, so that a step is one matrix exponential (Van Loan,
1978). Uneven steps share their exponentials: each is the shortest step, then some powers of two, and then a
rest so short that a few terms of the Taylor series give it to rounding.
"""

import math
from functools import cache

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.normalization import nonzero
from lsmor.dense.statespace import StateSpace

# Where the step times the norm of A is below this, the series is exact to rounding after so many terms.
_TAYLOR_REACH, _TAYLOR_TERMS = 1 / 64, 8
# A smaller share of a step is the rounding of the times.
_NEGLIGIBLE_REST = 1e-11


def ramp_response(model: StateSpace, start: Array, steps: Array, ramps: Array) -> Array:
    """Return the state at the start and after each step, as rows.

    Args:
        model: A model in continuous time.
        start: The first state.
        steps: The length of each step.
        ramps: For each step, the inputs at its beginning and then their slopes.
    """
    order, ports = model.B.shape
    states = np.tile(start, (len(steps) + 1, 1))
    if not len(steps):
        return states

    # The inputs and slopes get units in which their blocks are at most 1 over a step. A large block adds
    # squarings to the exponential and draws its pivots, and either loses digits.
    longest = steps.max()
    gains = nonzero(abs(model.B).sum(axis=0) * longest)
    joined = np.eye(order + 2 * ports, k=ports) / longest
    joined[:order] = np.hstack([model.A, model.B / gains, 0 * model.B])
    ramps = ramps * np.concatenate([gains, gains * longest])

    @cache
    def flow(step: float) -> Array:
        return scipy.linalg.expm(step * joined)

    rate = max(abs(model.A).sum(axis=0).max(initial=0), 1 / longest)
    shortest, unit = float(steps.min()), 2.0 ** math.floor(math.log2(_TAYLOR_REACH / rate))
    for index, (step, ramp) in enumerate(zip(steps.tolist(), ramps, strict=True)):
        x, rest = flow(shortest) @ np.concatenate([states[index], ramp]), step - shortest
        while rest >= max(unit, _NEGLIGIBLE_REST * step):
            piece = math.ldexp(0.5, math.frexp(rest)[1])
            x, rest = flow(piece) @ x, rest - piece
        if rest >= _NEGLIGIBLE_REST * step:
            term = x
            for power in range(1, _TAYLOR_TERMS + 1):
                term = joined @ term * (rest / power)
                x = x + term
        states[index + 1] = x[:order]
    return states
