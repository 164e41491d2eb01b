"""Guaranteed peaks of a frequency response, for the whole system and for each channel, from samples alone.

A rational function cannot vary faster than the Blaschke product that has its poles. If F is real and
rational, and phi is the phase of that product, then F >= max|F| cos(phi - phi0) around the peak phi0. This is
the Bernstein-Szego inequality (Borwein and Erdelyi, "Sharp extensions of Bernstein's inequality to rational
spaces", 1996). Between two samples whose phases differ by delta, the peak is therefore at most the larger
sample over cos(delta / 2). Intervals that may still hold the peak are subdivided.

Unlike level sets, this solves no eigenproblem of the error system, whose small poles would drown in the
rounding of its large ones.
"""

from collections.abc import Callable

import numpy as np

from lsmor.arrays import Array, Band
from lsmor.dense.bilinear import unwarp, warp
from lsmor.dense.response import channel_norms, on_axis, pole_frequency_grid, transfer
from lsmor.dense.statespace import StateSpace

Measure = Callable[[Array], Array]
"""Maps responses of the shape (points, outputs, inputs) to a row of seminorms for each point."""

# The phase rises by 2 pi for each pole, so this many samples a pole resolve even a flat response to 1 %.
_MOST_SAMPLES_PER_POLE = 24
_MOST_SAMPLES_ANYWAY = 8000
_MOST_PARTS = 6
_CHUNK = 256


def peak_bounds(
    model: StateSpace,
    band: Band,
    *,
    minus: StateSpace | None = None,
    measure: Measure = channel_norms,
    rtol: Array | float = 1e-2,
    atol: Array | float = 0.0,
) -> Array:
    """Return upper bounds on the peaks over the band of a model's response, or of its distance to `minus`.

    Each bound exceeds its peak by about `rtol` of it, plus `atol`. The models may be unstable. With a pole
    on the axis inside the band, the bounds are infinite.
    """
    models, dt = [model, *([minus] if minus else [])], model.dt
    poles = np.concatenate([part.poles for part in models])
    frequencies = np.unique(np.concatenate([pole_frequency_grid(part, band, 3) for part in models]))
    if dt:
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = (poles - 1) / (poles + 1)
        frequencies = np.unique(warp(frequencies, dt))

    def sample(at: Array) -> Array:
        points = on_axis(unwarp(at, dt) if dt else at, dt)
        with np.errstate(invalid="ignore"):
            return measure(transfer(model, points) - (transfer(minus, points) if minus else 0))

    def in_chunks(function: Callable[[Array], Array], at: Array) -> Array:
        return np.concatenate([function(chunk) for chunk in np.array_split(at, 1 + len(at) // _CHUNK)])

    values = in_chunks(sample, frequencies)
    if len(frequencies) == 1:
        return values[0]
    if (phase := _blaschke_phase(poles, frequencies[0], frequencies[-1])) is None:
        return np.full(values.shape[1], np.inf)
    phases, most = in_chunks(phase, frequencies), _MOST_SAMPLES_ANYWAY + _MOST_SAMPLES_PER_POLE * len(poles)
    while True:
        steps = np.diff(phases)
        bounds = np.maximum(values[1:], values[:-1]) / np.cos(np.minimum(steps, np.pi) / 2)[:, None]
        is_open = steps > np.pi / 2
        if len(frequencies) < most:
            is_open |= (bounds > values.max(axis=0) * (1 + rtol) + atol).any(axis=1)
        ends = frequencies[:-1][is_open], frequencies[1:][is_open]
        new = np.setdiff1d(_subdivided(*ends, steps[is_open]), frequencies)
        if not len(new):  # an interval between neighbouring floats has no frequency left to bound
            return np.where(is_open[:, None], values[1:], bounds).max(axis=0).clip(values.max(axis=0))
        order = np.argsort(frequencies := np.append(frequencies, new))
        frequencies, phases = frequencies[order], np.append(phases, in_chunks(phase, new))[order]
        values = np.concatenate([values, in_chunks(sample, new)])[order]


def _blaschke_phase(poles: Array, low: float, high: float) -> Callable[[Array], Array] | None:
    """The phase as a function of frequency, or None if a pole lies in the band.

    The substitution u^2 = (w - low) / (1 - w / high) maps the real line of u onto the band.
    """

    def squared(frequencies: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (frequencies - low) / (1 - frequencies / high if high < np.inf else 1)

    places = squared(-1j * poles)
    sizes, depths = abs(places), abs(np.sqrt(places).imag)
    if not (np.isfinite(sizes) & (depths > 0)).all():
        return None

    def phase(frequencies: Array) -> Array:
        squares = np.minimum(squared(frequencies), 1e300)[:, None]
        return 2 * np.arctan2(2 * np.sqrt(squares) * depths, sizes - squares).sum(axis=1)

    return phase


def _subdivided(left: Array, right: Array, steps: Array) -> Array:
    """Points inside these intervals, more of them where the phase turns faster."""
    parts = np.clip(np.ceil(steps / (np.pi / 3)), 2, _MOST_PARTS)[:, None]
    shares = np.arange(1, _MOST_PARTS) / parts
    left, right = left[:, None], right[:, None]
    left, right = np.where(left > 0, left, right * 1e-3), np.where(right < np.inf, right, left * 1e3)
    return (left * (right / left) ** shares)[shares < 1]
