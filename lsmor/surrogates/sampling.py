"""Checking a small model against the full one, at frequencies where it may be wrong."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Band
from lsmor.dense.response import gains, on_axis, spectral_norms, telling_frequencies, transfer
from lsmor.dense.statespace import StateSpace
from lsmor.operators.realization import Realization


class Samples:
    """The full response at the frequencies tried so far. Each costs a factorization. Collective."""

    def __init__(self, system: Realization, band: Band) -> None:
        self._system, self._band = system, band
        self.frequencies = np.zeros(0)
        self.values = np.zeros((0, *system.D.shape), dtype=complex)

    def add(self, frequencies: Array) -> None:
        new = np.setdiff1d(frequencies[np.isfinite(frequencies)], self.frequencies)
        with telemetry.phase("check"):
            self.values = np.concatenate([self.values, self._system.transfer(on_axis(new, self._system.dt))])
        self.frequencies = np.concatenate([self.frequencies, new])

    def add_suspects(self, model: StateSpace, doubt: StateSpace | None, count: int) -> None:
        """Sample over the model's range, at its highest peaks, and at the peaks of a guess at its error."""
        self.add(self._system.space.agree(_suspects, model, doubt, self._band, count))

    def error(self, model: StateSpace) -> float:
        """The largest absolute error at the samples."""
        points = on_axis(self.frequencies, model.dt)
        return self._system.space.agree(lambda: _largest(self.values - transfer(model, points)))

    def gain(self) -> float:
        return self._system.space.agree(_largest, self.values)


def _largest(matrices: Array) -> float:
    return float(spectral_norms(matrices).max(initial=0))


def _suspects(model: StateSpace, doubt: StateSpace | None, band: Band, count: int) -> Array:
    grid = telling_frequencies(model, band)
    grid = grid[(grid > 0) & (grid < np.inf)]
    guides = [model] if doubt is None else [model, doubt, doubt]
    share = max(count // (len(guides) + 1), 1)
    peaks = [_highest_peaks(guide, band, share * guides.count(guide)) for guide in guides]
    found = np.unique(np.concatenate(peaks))
    return np.concatenate([found, np.geomspace(grid[0], grid[-1], max(count - len(found), 2))])


def _highest_peaks(model: StateSpace, band: Band, count: int) -> Array:
    grid = telling_frequencies(model, band)
    grid = grid[(grid > 0) & (grid < np.inf)]
    heights = np.pad(gains(model, grid), 1)
    tops = np.flatnonzero(
        (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]) & (heights[1:-1] < np.inf)
    )
    return grid[tops[np.argsort(-heights[tops + 1])[:count]]]
