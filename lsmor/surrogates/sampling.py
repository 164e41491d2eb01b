"""Checking a small model against the full one, at frequencies where it may be wrong."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Band
from lsmor.checkpoints.stages import Stage
from lsmor.dense.response import gains, on_axis, spectral_norms, telling_frequencies, transfer
from lsmor.dense.statespace import StateSpace
from lsmor.errors import SingularError
from lsmor.operators.realization import Realization


class Samples:
    """The full response at the frequencies tried so far. Each costs a factorization. Collective."""

    def __init__(self, system: Realization, band: Band) -> None:
        self._system, self._band = system, band
        self.frequencies, self.unsolved = np.zeros(0), list[float]()
        self.values = np.zeros((0, *system.D.shape), dtype=complex)
        self._stage = Stage("samples", system.space, system.signature)
        if state := self._stage.restored():
            self.frequencies, self.values = state["frequencies"], state["values"]

    def add(self, frequencies: Array, optional: bool = False) -> None:
        """With `optional`, a frequency that cannot be told from a pole is put among the `unsolved`."""
        new = np.unique(frequencies[np.isfinite(frequencies)])
        # After a restart the same frequencies come again, rounded differently.
        new = new[~np.isclose(new[:, None], self.frequencies, rtol=1e-8, atol=0).any(axis=1)]
        try:
            with telemetry.phase("check"):
                values = self._system.transfer(on_axis(new, self._system.dt))
        except SingularError:
            if not optional:
                raise
            self.unsolved += list(new) if len(new) == 1 else []
            for single in np.split(new, len(new)) if len(new) > 1 else []:
                self.add(single, optional)
            return
        self.frequencies, self.values = (
            np.append(self.frequencies, new),
            np.concatenate([self.values, values]),
        )
        if len(new):
            self._stage.save(lambda: {"frequencies": self.frequencies, "values": self.values})

    def add_suspects(self, model: StateSpace, doubt: StateSpace | None, count: int) -> None:
        """Sample over the model's range, at its highest peaks, and at the peaks of a guess at its error."""
        self.add(self._system.space.agree(suspect_frequencies, model, doubt, self._band, count))

    def errors(self, model: StateSpace) -> Array:
        """Absolute, at each sample."""
        points = on_axis(self.frequencies, model.dt)
        return self._system.space.agree(lambda: spectral_norms(self.values - transfer(model, points)))

    def error(self, model: StateSpace) -> float:
        return float(self.errors(model).max(initial=0))

    def gain(self) -> float:
        return self._system.space.agree(_largest, self.values)


def _largest(matrices: Array) -> float:
    return float(spectral_norms(matrices).max(initial=0))


def suspect_frequencies(model: StateSpace, doubt: StateSpace | None, band: Band, count: int) -> Array:
    grid = telling_frequencies(model, band)
    grid = grid[(grid > 0) & (grid < np.inf)]
    guides = [model] if doubt is None else [model, doubt, doubt]
    share = max(count // (len(guides) + 1), 1)
    peaks = [_peaks_of(guide, band, share * guides.count(guide)) for guide in guides]
    found = np.unique(np.concatenate(peaks))
    return np.concatenate([found, np.geomspace(grid[0], grid[-1], max(count - len(found), 2))])


def _peaks_of(model: StateSpace, band: Band, count: int) -> Array:
    grid = telling_frequencies(model, band)
    grid = grid[(grid > 0) & (grid < np.inf)]
    return highest_peaks(grid, gains(model, grid), count)


def highest_peaks(frequencies: Array, heights: Array, count: int) -> Array:
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]) & (heights < np.inf))
    return frequencies[tops[np.argsort(-heights[tops])[:count]]]
