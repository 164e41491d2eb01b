"""The peaks of a model's response that a tolerance refers to."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lsmor.arrays import EPS, WHOLE_AXIS, Array, Band
from lsmor.dense.norms import sampled_peak
from lsmor.dense.response import channel_norms, on_axis, pole_frequency_grid, transfer
from lsmor.dense.statespace import StateSpace, axis_distances

DENSE_ROUNDING = 2048 * EPS
"""What a few factorizations of some hundred states leave of a response, relative to its strongest channel."""

_AT_POLE = 1e-9


@dataclass(frozen=True)
class Gains:
    """Lower bounds of the peaks over a band. The vectors are by channel, as in `channel_norms`."""

    norms: Array
    entries: Array
    """The peak from each input to each output."""
    floor: Array
    """The rounding of the dense steps."""
    rounding: Array
    """That or the route's own, whichever is larger: the level below which a channel is zero."""

    @classmethod
    def of(
        cls,
        stable: StateSpace,
        kept: StateSpace | None,
        band: Band,
        port_sizes: tuple[Array, Array],
        rounding: Array | float = 0.0,
    ) -> Self:
        """Measure a model with the poles that are `kept`, or without them where they would hide the rest.

        `port_sizes` are the norms of the rows of C and the columns of B, which carry the ports' units.
        """
        values = _responses(stable, band)
        # A band far above the poles sees little of the response, but all of its rounding.
        gains = cls.of_samples(values, _responses(stable, (0.0, band[1])) if band[0] else values, port_sizes)
        gains.norms[0] = max(gains.norms[0], sampled_peak(stable, band)[0])
        if kept and len(whole := _responses(stable + kept, band, away_from=kept)):
            distances, on_edge = axis_distances(kept, band)
            is_bounded = not (on_edge & (distances <= _AT_POLE * abs(kept.poles))).any()
            if (is_bounded and band != WHOLE_AXIS) or gains.norms[0] <= DENSE_ROUNDING * abs(whole).min():
                gains = cls.of_samples(whole, whole, port_sizes)
            elif is_bounded:  # the unstable part may cancel some of the stable one
                gains = replace(gains, norms=np.minimum(gains.norms, channel_norms(whole).max(axis=0)))
        return replace(gains, rounding=np.maximum(gains.rounding, rounding))

    @classmethod
    def of_samples(cls, values: Array, strongest: Array, port_sizes: tuple[Array, Array]) -> Self:
        """Measure samples of a response, whose rounding is that of the `strongest` ones."""
        units = np.outer(*port_sizes)
        level = (abs(strongest).max(axis=0, initial=0) / np.where(units > 0, units, np.inf)).max()
        floor = DENSE_ROUNDING * level * np.concatenate([[units.max()], units.max(axis=1), units.max(axis=0)])
        norms, entries = channel_norms(values).max(axis=0, initial=0), abs(values).max(axis=0, initial=0)
        return cls(norms, entries, floor, floor)


def _responses(model: StateSpace, band: Band, away_from: StateSpace | None = None) -> Array:
    points = on_axis(pole_frequency_grid(model, band), model.dt)
    if away_from:
        poles = away_from.poles
        points = points[(abs(points[:, None] - poles) > _AT_POLE * abs(poles)).all(axis=1)]
    return transfer(model, points)
