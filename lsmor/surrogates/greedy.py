"""A surrogate from a space that grows where its last models differ most. Its error is an estimate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.dense.response import gains, on_axis, spectral_norms, telling_frequencies, transfer
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.dense.structural import Structure
from lsmor.operators.realization import Realization
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.sampling import Samples, highest_peaks
from lsmor.surrogates.surrogate import Bases, ModalForm, Surrogate

_GROWTH, _SAFETY, _PATIENCE = 0.25, 1.5, 12
# Beyond this many states, a more accurate surrogate costs more than the states that it saves.
_MANY_STATES, _WIDER_SHARE = 200, 6.0


@dataclass(frozen=True)
class Draft:
    stable: Projected
    kept: Projected
    probes: tuple[StateSpace, ...] = ()
    """For a Galerkin model: from B to B', from C' to C, and likewise for the velocity outputs.

    A weak resonance that a draft lumps with others shows in these, where no signs can cancel.
    """
    structure: Structure | None = None
    modes: Any = None
    """The structure's modes, in terms of the basis."""

    @property
    def whole(self) -> StateSpace:
        return self.stable.model + self.kept.model if self.kept.model.order else self.stable.model

    def doubt(self, earlier: "Draft", frequencies: Array) -> Array:
        """A guess at the earlier draft's error, and so more than this one's."""
        points = on_axis(frequencies, self.stable.model.dt)
        pairs = zip((self.whole, *self.probes), (earlier.whole, *earlier.probes), strict=True)
        direct, *sides = (spectral_norms(transfer(new, points) - transfer(old, points)) for new, old in pairs)
        direct[(frequencies == 0) & np.isinf(direct)] = 0
        if not sides:
            return direct
        speeds = np.where(np.isfinite(frequencies), frequencies, 0)
        return np.maximum(
            direct, np.sqrt(sides[0] * (sides[1] + sum(speeds**2 * side for side in sides[2:])))
        )


class GrowingSpace(ABC):
    """Collective."""

    system: Realization
    most_states: int = 1400
    checks: int = 6
    """How many solves with the full model the final check may make."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def grow(self, frequency: float | None, columns: int) -> None:
        """By about so many columns, for this frequency. The first call has none."""

    @abstractmethod
    def draft(self) -> Draft: ...

    @abstractmethod
    def lift(self, draft: Draft, right: Array, left: Array) -> Bases:
        """For maps in the coordinates that the draft's parts are projections of."""


def greedy_surrogate(grown: GrowingSpace, goal: Goal) -> Surrogate:
    space, samples = grown.system.space, Samples(grown.system, goal.band)
    grown.grow(None, 8)
    drafts, errors = [grown.draft()], list[float]()
    frequency = space.agree(_middle, drafts[0], goal)
    while True:
        known = grown.size
        grown.grow(frequency, max(8, int(_GROWTH * known)))
        drafts = [*drafts[-1:], draft := grown.draft()]
        whole = draft.whole
        with telemetry.phase("certify"):
            error, frequency, target, suspects = space.agree(_judged, drafts, goal, grown.checks)
        errors.append(error)
        telemetry.progress(
            f"projection: {grown.size} columns, error {error:.1e}, aim {target:.1e}",
            error=error,
            target=target,
        )
        is_last = whole.order >= grown.most_states or _is_hopeless(errors, target, whole.order, goal)
        if error > target and not is_last:
            continue
        samples.add(suspects, optional=True)
        missed = samples.errors(whole)
        error = max(error, 2 * missed.max(initial=0))
        if error <= max(target, 1e-11 * samples.gain()) or is_last or grown.size == known:
            break
        frequency = float(samples.frequencies[np.argmax(missed)])
    lift = partial(grown.lift, draft)
    surrogate = Surrogate(
        draft.stable.model,
        error,
        "estimate",
        lambda right, left: lift(draft.stable.maps[0] @ right, draft.stable.maps[1] @ left),
        converged=error <= target or not is_last,
        structure=ModalForm(draft.structure, lift) if draft.structure else None,
    )
    return (
        surrogate.keeping(draft.kept.model, lift(*draft.kept.maps)) if draft.kept.model.order else surrogate
    )


def _is_hopeless(errors: list[float], target: float, order: int, goal: Goal) -> bool:
    """In a band the error stays high until the last resonance is in, so only the whole axis is given up early."""
    has_stalled = len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.7 * min(errors[:-_PATIENCE])
    crawls = order > 2 * _MANY_STATES and len(errors) > 4 and errors[-1] > max(errors[-5] / 4, 300 * target)
    return (
        (has_stalled and errors[-1] < 1e3 * target)
        or (crawls and goal.band[1] == np.inf)
        or len(errors) > 8 * _PATIENCE
    )


def _middle(draft: Draft, goal: Goal) -> float:
    frequencies = telling_frequencies(draft.stable.model, goal.band)
    inside = frequencies[(frequencies > 0) & (frequencies < np.inf)]
    return float(np.sqrt(inside[0] * inside[-1])) if len(inside) else goal.band[0]


def _judged(drafts: list[Draft], goal: Goal, checks: int) -> tuple[float, float, float, Array]:
    """The estimate, where it is largest, what it should be, and the frequencies at which to check it."""
    new, old = drafts[-1], drafts[0]
    model = new.stable.model
    frequencies = np.union1d(*(telling_frequencies(draft.stable.model, goal.band) for draft in drafts))
    doubt, heights = new.doubt(old, frequencies), gains(model, frequencies)
    target = goal.surrogate_target(model, heights.max()) * (_WIDER_SHARE if model.order > _MANY_STATES else 1)
    inside = (frequencies > 0) & (frequencies < np.inf)
    relevant = frequencies[inside & (heights > 1e-3 * heights.max())]
    spread = np.geomspace(relevant[0], relevant[-1], checks // 3 + 2)[1:-1] if len(relevant) else relevant
    peaks = (
        highest_peaks(frequencies[inside], values[inside], count)
        for values, count in ((doubt, checks // 2), (heights, checks // 6))
    )
    rounding = 1e-13 * heights.max()
    return (
        float(_SAFETY * doubt.max() + rounding),
        float(frequencies[np.argmax(doubt)]),
        max(target, 100 * rounding),
        np.concatenate([*peaks, spread]),
    )
