"""The error figure of a small family at one point or over its box, from small matrices alone."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from lsmor.arrays import Array
from lsmor.checkpoints.stages import State, nested, part_of
from lsmor.dense.response import channel_norms
from lsmor.parallel.space import Space
from lsmor.parametric.box import Box, Monomials
from lsmor.parametric.layout import Coercivity, Layout
from lsmor.parametric.small import SmallFamily, Sweep
from lsmor.parametric.subdivision import Subdivision
from lsmor.records.figure import ErrorFigure, ErrorKind

FINE_GRID = 8
"""Frequencies per decade."""

BETWEEN_SAMPLES = 1.3
"""An estimate is this multiple of the largest sample."""

# At one point the proof aims at these multiples of the largest sample in turn, and each output at twice that.
_SLACKS, _MOST_CELLS = (1.3, 2.0, 10.0), 20_000


@dataclass(frozen=True)
class Errors:
    """The largest errors of the whole response, and then of each output."""

    relative: Array
    """The errors over the small model's own gain."""
    absolute: Array
    is_proved: bool = False
    is_compared: bool = False
    """Whether they come from a comparison with a larger projection, and are over the full model's gain."""

    @classmethod
    def largest(cls, errors: list[Self]) -> Self:
        relative, absolute = zip(*((own.relative, own.absolute) for own in errors), strict=True)
        return cls(np.max(relative, axis=0), np.max(absolute, axis=0))


@dataclass(frozen=True)
class ErrorModel:
    """What a result keeps in order to give its error anywhere in its box."""

    model: SmallFamily
    is_relative: bool
    gain_factor: float
    kind: ErrorKind
    """The strongest kind of figure that the verifier allows."""
    calibration: float = 1.0
    """By how much direct solves have exceeded the small model's own estimates."""

    @property
    def can_prove(self) -> bool:
        """Whether the bound on cells applies to this family."""
        layout = self.model.layout
        has_bounded_ports = layout.band[1] < np.inf or not layout.port_terms.degrees.any()
        return self.model.coercivity.is_known(layout.degree) and not layout.loss and has_bounded_ports

    def figure_at(self, point: Array) -> ErrorFigure:
        """Return the figure for one member."""
        sweep = self.model.sweep(point, per_decade=FINE_GRID)
        sampled, peaks = self.of_sweep(sweep), np.unique(self.peak_frequencies(sweep))
        for slack in _SLACKS if self.can_prove and np.isfinite(sampled.relative[0]) else ():
            shares = slack * sampled.relative * np.where(np.arange(len(sampled.relative)), 2, 1)

            def limits(gains: Array, shares: Array = shares) -> Array:
                return np.where(shares < np.inf, np.nan_to_num(shares, posinf=0) * gains, np.inf)

            at_peaks = None if self.is_relative else lambda points: np.tile(peaks, (len(points), 1))
            found = Subdivision(self.model, limits, at_peaks, Space(0)).cover(Box(point, point), _MOST_CELLS)
            if found.is_complete:
                return self.figure(Errors(found.relative, found.absolute, is_proved=True))
        return self.figure(sampled)

    def sampled(self, point: Array) -> Errors:
        """Return the largest errors on a fine grid of frequencies."""
        return self.of_sweep(self.model.sweep(point, per_decade=FINE_GRID))

    def compared(self, whole: SmallFamily, point: Array) -> Errors:
        """Return the largest distance from a larger projection, plus that one's own error."""
        sweep = whole.sweep(point, per_decade=FINE_GRID)
        frequencies = np.union1d(sweep.frequencies, self.model.sweep(point).frequencies)
        larger, own = (model.sweep(point, frequencies) for model in (whole, self.model))
        distances = channel_norms((larger.responses - own.responses)[..., : len(whole.layout.inputs)])
        errors = self.of_sweep(replace(larger, errors=larger.errors[:, : distances.shape[1]] + distances))
        return replace(errors, relative=_over_least_gain(errors.relative, self.of_sweep(larger).relative))

    def sampled_value(self, point: Array) -> float:
        """Return a quick estimate of the figure's value, for pictures."""
        errors = self.of_sweep(self.model.sweep(point, per_decade=FINE_GRID / 2))
        return self.calibration * float(errors.relative[0]) / self.gain_factor

    def peak_frequencies(self, sweep: Sweep) -> Array:
        """Return where the whole response and each output peak."""
        return sweep.frequencies[self._gains(sweep).argmax(axis=0)]

    def figure(self, errors: Errors) -> ErrorFigure:
        """Return the errors as users see them. The full model's gain may be less than the small one's."""
        is_bound = errors.is_proved and self.kind == "bound"
        scale = self.calibration * (1 if errors.is_proved else BETWEEN_SAMPLES)
        shares, band = scale * errors.relative, self.model.layout.band
        shares = (shares if errors.is_compared else _over_least_gain(shares, shares)) / self.gain_factor
        return ErrorFigure(
            value=float(shares[0]),
            absolute=float(scale * errors.absolute[0]),
            kind="bound" if is_bound else "sampled" if self.kind == "sampled" else "estimate",
            band=None if band == (0, np.inf) else band,
            per_output=tuple(shares[1:].tolist()),
        )

    def state(self) -> State:
        """Return all fields as arrays and numbers under flat names, which are part of the file format."""
        return _flattened(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        restored = _restored(cls, dict(state))
        layout = replace(restored.model.layout, band=tuple(map(float, restored.model.layout.band)))
        return replace(restored, model=replace(restored.model, layout=layout))

    def _gains(self, sweep: Sweep) -> Array:
        layout = self.model.layout
        return channel_norms(sweep.responses[..., : len(layout.inputs)])[:, : 1 + len(layout.outputs)]

    def of_sweep(self, sweep: Sweep) -> Errors:
        """Return the largest errors of a sweep."""
        gains = self._gains(sweep)
        errors = sweep.errors[:, : gains.shape[1]]
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.where(errors == 0, 0, errors / (gains if self.is_relative else gains.max(axis=0)))
        return Errors(relative.max(axis=0), errors.max(axis=0))


def _over_least_gain(shares: Array, doubts: Array) -> Array:
    """Turn shares of a gain into shares of the true one, which may be less by these shares of it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(doubts < 1, shares / (1 - doubts), np.inf)


_PARTS: dict[str, Any] = {
    "model": SmallFamily,
    "layout": Layout,
    "coercivity": Coercivity,
    "box": Box,
    "terms": Monomials,
    "port_terms": Monomials,
}


def _flattened(record: Any) -> State:
    state: State = {}
    for name in (field.name for field in fields(record)):
        part = getattr(record, name)
        state |= (
            nested(name, _flattened(part))
            if name in _PARTS
            else {name: part if np.isscalar(part) else np.asarray(part)}
        )
    return state


def _restored(kind: Any, state: State) -> Any:
    names = (field.name for field in fields(kind))
    return kind(
        **{
            name: _restored(_PARTS[name], part_of(state, name)) if name in _PARTS else state[name]
            for name in names
        }
    )
