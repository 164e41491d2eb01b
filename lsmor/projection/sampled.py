"""A surrogate whose error is estimated from its last two drafts, and confirmed by direct solves.

Where the space has a proof that meets the target, the proof takes the place of both.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array
from lsmor.checkpoints.stages import CheckpointStage
from lsmor.dense.response import gains, pole_frequency_grid
from lsmor.krylov.convergence import has_stalled
from lsmor.projection.drafts import Draft, DraftingSpace, Shortfall
from lsmor.projection.growth import Estimate, Estimator, grow
from lsmor.projection.task import Task
from lsmor.surrogates.goal import excess
from lsmor.surrogates.surrogate import ModalForm, Surrogate
from lsmor.verification.frequencies import highest_peaks
from lsmor.verification.samples import SAMPLE_MARGIN

# If a round takes the error to 0.6 of itself or less, what is left is within this multiple of the change.
_SAFETY = 1.5
_PATIENCE, _PATIENCE_IN_ROUNDING, _MOST_ROUNDS, _ROUNDS_FOR_PROOF = 12, 3, 96, 8
# Beyond this many states, a more accurate surrogate costs more than the states that it saves.
_MANY_STATES, _WIDE_SHARE = 200, 0.3
# Two drafts differ by this many times their rounding even where both have converged.
_NOISE_OF_DRAFTS = 20.0


def sampled_surrogate(space: DraftingSpace, task: Task) -> Surrogate:
    """Grow a space where its last two drafts differ most, or where the verifier finds it wrong."""
    estimator = _BySamples(space, task)
    has_stalled_in_rounding = grow(space, estimator).excess > 1 and estimator.is_in_rounding
    surrogate = estimator.surrogate()
    return replace(surrogate, rounding=surrogate.errors) if has_stalled_in_rounding else surrogate


class _BySamples(Estimator[Shortfall]):
    """This estimator compares successive drafts, and confirms by a proof or by direct solves."""

    def __init__(self, space: DraftingSpace, task: Task) -> None:
        self._space, self._task, self._agree = space, task, space.system.space.agree
        self._stage = CheckpointStage(f"{space.name} estimate", space.system.space, space.system.signature)
        self._draft: Draft | None = None
        self._saved = self._stage.restored() if space.start() else None
        self._targets: Array | None = None
        self._is_settled = self._is_proved = False
        self._unproved: list[float] = []

    def estimate(self) -> Estimate:
        earlier, self._draft = self._draft, self._space.draft()
        with telemetry.phase("certify"):
            if earlier or not self._saved:
                found = self._agree(_estimate_from_change, self._draft, earlier, self._task.goal.band)
                self._errors, self._indicators, self._frequencies = found
                self._update_aims(self._draft)
                self._worst, self._suspects = self._agree(self._ranked, self._draft)
            else:
                self._errors, self._worst, self._suspects = (
                    self._saved[k] for k in ("errors", "worst", "suspects")
                )
                self._update_aims(self._draft)
            proof = self._space.try_proof(self._draft, self._task.goal.band, self._aims - self._rounding)
        certified = Estimate(proof.errors + self._rounding, self._aims) if proof else None
        self._is_proved = False
        if proof and certified and proof.is_bound and certified.excess <= 1:
            self._errors, self._is_proved = certified.errors, True
            return certified
        if earlier:
            self._stage.save(
                lambda: {"errors": self._errors, "worst": self._worst, "suspects": self._suspects}
            )
        if certified and self._waits_for_proof(certified):
            return certified
        return Estimate(self._errors, self._aims)

    def _waits_for_proof(self, certified: Estimate) -> bool:
        """Return True if the estimate is met, but the bound still gains with each round.

        A proof needs a larger space than the estimate, and is worth a few more rounds.
        """
        if excess(self._errors, self._aims) > 1 or excess(self._rounding, self._aims) >= 1:
            return False
        self._unproved.append(certified.excess)
        return len(self._unproved) <= _ROUNDS_FOR_PROOF and not has_stalled(self._unproved, 3, 0.5)

    def confirm(self) -> Estimate:
        if self._is_proved:
            return Estimate(self._errors, self._aims)
        mismatch = self._task.mismatch(self.surrogate())
        assert self._draft
        distortion = self._agree(self._space.distortion, self._draft)
        self._errors = np.maximum(self._errors, SAMPLE_MARGIN * mismatch.errors.max(axis=0))
        self._errors = np.maximum(self._errors, _SAFETY * distortion)
        self._worst = mismatch.frequencies[np.argsort(-excess(mismatch.errors, self._aims))]
        return Estimate(self._errors, self._aims)

    def advice(self) -> Shortfall:
        return Shortfall(list(map(float, self._worst)), float(excess(self._errors, self._aims)))

    def has_stagnated(self, estimated: list[float], confirmed: list[float]) -> bool:
        """Return True if the error has stopped falling, or the space is full.

        In a band the error stays high until the last resonance is in, so a high one never counts as stalled.
        """
        return (
            self._is_exhausted(estimated)
            or (self.is_in_rounding and has_stalled(estimated, _PATIENCE_IN_ROUNDING, 0.5))
            or (estimated[-1] < 1e3 and has_stalled(estimated, _PATIENCE, 0.7))
            or has_stalled(confirmed, 2, 0.7)
            or len(estimated) > _MOST_ROUNDS
        )

    @property
    def is_in_rounding(self) -> bool:
        """Whether the error is so small that rounding is the likely cause if it stops falling."""
        return bool(self._errors[0] <= np.sqrt(EPS) * self._gains.norms[0])

    def describe(self) -> str:
        return f"projection: {self._space.size} columns,"

    def surrogate(self) -> Surrogate:
        """Return the latest draft as a surrogate."""
        draft = self._draft
        assert draft
        lift, (right, left) = partial(self._space.lift, draft), draft.stable.maps
        surrogate = Surrogate(
            model=draft.stable.model,
            errors=self._errors,
            lift=lambda inner_right, inner_left: lift(right @ inner_right, left @ inner_left),
            route=self._space.name,
            is_proved=self._is_proved,
            rounding=self._rounding,
            structure=ModalForm(draft.structure, lift) if draft.structure else None,
            suspects=self._suspects,
            is_singular=draft.is_singular,
            is_exhausted=draft.whole.order > 2 * _MANY_STATES or self._space.is_short_of_memory,
        )
        return (
            surrogate.keeping(draft.kept.model, lift(*draft.kept.maps))
            if draft.kept.model.order
            else surrogate
        )

    def _is_exhausted(self, estimated: list[float]) -> bool:
        """Return True if the space is at its largest, or large and still far from its aim."""
        order = self._draft.whole.order if self._draft else 0
        crawls = (
            order > 2 * _MANY_STATES and len(estimated) > 4 and estimated[-1] > max(estimated[-5] / 4, 300)
        )
        return order >= self._space.most_states or (crawls and self._task.goal.band[1] == np.inf)

    def _update_aims(self, draft: Draft) -> None:
        """Update the gains, the rounding and the errors to aim at for a new draft."""
        task, model, kept = (
            self._task,
            draft.stable.model,
            draft.kept.model if draft.kept.model.order else None,
        )
        self._gains = self._agree(task.verifier.gains, model, kept, task.goal, 0.0)
        self._rounding = self._agree(self._space.rounding, draft, task.goal.band)
        # For an order, the target costs a balancing, and hardly changes once the error is near it.
        may_be_near = self._targets is None or self._errors[0] < 300 * self._targets[0]
        may_be_near |= model.order <= 2 * (task.goal.order or 0)
        if self._targets is None or task.goal.has_tolerance or (may_be_near and not self._is_settled):
            self._targets, _ = self._agree(task.targets, model, kept, self._rounding)
            self._is_settled = self._errors[0] < 100 * self._targets[0]
        widening = max(_WIDE_SHARE / task.goal.share, 1) if draft.whole.order > _MANY_STATES else 1
        floor = self._gains.rounding * np.append(_NOISE_OF_DRAFTS, np.full(len(self._errors) - 1, 2))
        self._aims = np.maximum(self._targets * widening, floor)

    def _ranked(self, draft: Draft) -> tuple[Array, Array]:
        """Return the frequencies at which to grow, and those at which the verifier should check.

        They are the peaks of the indicator and, for the check, the sharpest resonances too.
        """
        frequencies, (low, high), model = self._frequencies, self._task.goal.band, draft.stable.model
        inside = frequencies[(frequencies > 0) & (frequencies < np.inf)]
        if self._indicators is None:
            return np.array([np.sqrt(inside[0] * inside[-1]) if len(inside) else low]), inside[:0]
        heights = excess(self._indicators, self._aims)
        worst = np.append(
            frequencies[np.argmax(heights)], highest_peaks(frequencies, heights, _MANY_STATES)[1:]
        )
        # A sharp resonance is where the least flaw of the projection does the most harm, whatever its height.
        poles = model.poles if not model.dt else np.zeros(0, complex)
        sharp = poles[(poles.imag > -10 * poles.real) & (poles.imag >= low) & (poles.imag <= high)]
        exposed = sharp.imag[np.argsort(gains(model, sharp.imag) * sharp.imag / sharp.real)]
        lists = worst[worst < np.inf], exposed
        turns = np.concatenate([np.arange(len(part)) for part in lists])
        return worst, np.concatenate(lists)[np.argsort(turns, kind="stable")]


def _estimate_from_change(
    new: Draft, old: Draft | None, band: tuple[float, float]
) -> tuple[Array, Array | None, Array]:
    """Return the estimate by channel, the indicator at each frequency, and those frequencies."""
    frequencies = pole_frequency_grid(new.stable.model, band)
    if old is None:
        return np.full(1 + sum(new.whole.D.shape), np.inf), None, frequencies
    frequencies = np.union1d(frequencies, pole_frequency_grid(old.stable.model, band))
    indicators = new.error_indicator(old, frequencies)
    return _SAFETY * indicators.max(axis=0), indicators, frequencies
