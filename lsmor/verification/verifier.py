"""The verifier. It holds the user's matrices, untouched, and trusts no other step.

A proof is accepted if the transforms before it reproduce the given matrices. Every other claim is compared
with direct solves of the given system. docs/error-figures.md says what each kind of figure rests on.
"""

from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Band
from lsmor.dense.response import channel_norms
from lsmor.dense.statespace import StateSpace
from lsmor.errors import InputError
from lsmor.operators.pencil import shift_text
from lsmor.surrogates.gains import Gains
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Bases, Surrogate
from lsmor.transforms.preparation import Prepared
from lsmor.units import frequency_text
from lsmor.verification.assumptions import evaluation_error, reproduces_given
from lsmor.verification.frequencies import check_frequencies, is_clear, own_scales, suspect_frequencies
from lsmor.verification.samples import SAMPLE_MARGIN, Samples
from lsmor.verification.stability import PoleSearch, search_poles
from lsmor.verification.verdict import Verdict, Verified

# A factor of e entries costs about e^1.5, so their number falls as they get dearer.
_FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_TIMES_ROOT_OF_ENTRIES = 4, 40, 8e3
_SAMPLES_WITHOUT_SURROGATE = 16
# Two computed poles within this share of their size are taken for the same one.
_SAME_POLE = 1e-3


@dataclass(frozen=True)
class Mismatch:
    """The errors by channel that direct solves have shown, one row for each frequency."""

    frequencies: Array
    errors: Array


class Verifier(AbstractContextManager["Verifier"]):
    """The verifier examines surrogates against the system as given. Its methods are collective."""

    def __init__(self, prepared: Prepared) -> None:
        self._given, self._open, self._samples = prepared.given, ExitStack(), dict[bool, Samples]()
        system, self.agree = prepared.system, prepared.given.space.agree
        self._port_sizes = system.space.column_norms(system.outputs), system.space.column_norms(system.inputs)

    def gains(
        self, stable: StateSpace, kept: StateSpace | None, goal: Goal, rounding: Array | float
    ) -> Gains:
        """Return the gains that a tolerance refers to. This is not collective."""
        peaks = Gains.of(stable, kept, goal.band, self._port_sizes, rounding)
        return (
            peaks.with_least_norms(stable + kept if kept else stable, goal.band)
            if goal.is_relative
            else peaks
        )

    def examine(
        self, surrogate: Surrogate, prepared: Prepared, goal: Goal, poles: PoleSearch | None
    ) -> Verified:
        """Return the surrogate with the errors and the kind that the given system bears out.

        `poles` is the search for unstable poles, or None where the system's structure rules them out.
        """
        band, has_proof = goal.band, surrogate.is_proved and reproduces_given(prepared)
        errors = surrogate.errors + self.agree(evaluation_error, surrogate.model, band)
        if not has_proof or surrogate.is_split:
            found = self.mismatch(surrogate, band, poles).errors.max(axis=0)
            has_proof = has_proof and bool((found <= errors + self._noise(surrogate)).all())
            errors = errors if has_proof else np.maximum(errors, SAMPLE_MARGIN * found)
        errors = np.minimum(errors, errors[0])
        gains = self.agree(self.gains, surrogate.model, surrogate.kept, goal, surrogate.rounding)
        is_indirect = any(samples.is_off_axis for samples in self._samples.values())
        return Verified(
            **{field.name: getattr(surrogate, field.name) for field in fields(Surrogate)}
            | {"errors": errors},
            kind="bound" if has_proof else "sampled" if is_indirect else "estimate",
            band=band,
            is_relative=goal.is_relative,
            gains=replace(gains, norms=np.maximum(gains.norms - errors, 0)),
            objection=self.agree(_wrong_poles, surrogate.kept, poles) if poles else None,
        )

    def mismatch(self, surrogate: Surrogate, band: Band, poles: PoleSearch | None = None) -> Mismatch:
        """Compare a surrogate with the given system where either may have something that the other lacks."""
        samples = self._sampler(surrogate)
        for _ in range(2):  # the first solve shows how many can be afforded
            count = int(_SAMPLES_TIMES_ROOT_OF_ENTRIES / np.sqrt(samples.entries or np.inf))
            count = int(np.clip(count, _FEWEST_SAMPLES, _MOST_SAMPLES))
            wanted = self.agree(check_frequencies, surrogate, band, self._scales, count)
            samples.add(wanted if samples.entries else wanted[:2])
        resonances = poles.resonances if poles else np.zeros(0)
        samples.add(resonances[(resonances >= band[0]) & (resonances <= band[1])])
        return self.agree(_compared, samples, surrogate, band)

    def judge_by_samples(self, model: StateSpace, goal: Goal) -> Verdict:
        """Judge a model of a system that has no surrogate, because its operators have no transpose."""
        if goal.is_relative:
            raise InputError("per='frequency' needs the operators' transpose, which was not given")
        samples = self.sampled_around(model, goal.band, _SAMPLES_WITHOUT_SURROGATE)
        errors = self.agree(samples.errors, self._as_surrogate(model)).max(axis=0, initial=0)
        stable = self.agree(lambda: model.is_stable)
        objection = self.agree(_missed_pole, model, self._own_poles.stranded, np.zeros(0))
        if not len(samples.frequencies):
            objection = "the full model could not be solved at any frequency"
        return Verdict(goal, errors, self.sampled_gains(), "sampled", stable, objection)

    def sampled_around(self, model: StateSpace, band: Band, count: int) -> Samples:
        """Return the given system's samples, with further ones over a model's range and at its peaks."""
        samples = self._sampler(None)
        if count:
            samples.add(self.agree(suspect_frequencies, model, band, count))
        return samples

    def sampled_gains(self) -> Gains:
        """Return the peaks of the samples so far."""
        values = self._sampler(None).values
        return self.agree(Gains.of_samples, values, self._port_sizes)

    def __exit__(self, *failure: object) -> None:
        self._open.close()

    @cached_property
    def _scales(self) -> Band:
        return own_scales(self._given)

    @cached_property
    def _own_poles(self) -> PoleSearch:
        return search_poles(self._given, is_dissipative=False, is_descriptor=False)

    def _sampler(self, surrogate: Surrogate | None) -> Samples:
        """Return the samples to compare with, which are hysteretic for a structure with modal damping."""
        is_modal = bool(
            surrogate and surrogate.structure and getattr(self._given.pencil, "modal_damping", None)
        )
        if is_modal not in self._samples:
            self._samples[is_modal] = self._open.enter_context(Samples(self._given, is_modal))
        return self._samples[is_modal]

    def _noise(self, surrogate: Surrogate) -> Array:
        """Return what rounding leaves of a comparison, where the kept parts dwarf the rest."""
        samples = self._sampler(surrogate)
        return 16 * EPS * channel_norms(samples.values).max(axis=0, initial=0)

    def _as_surrogate(self, model: StateSpace) -> Surrogate:
        def lift(right: Array, left: Array) -> Bases:
            return Bases(self._given.space, right, left)

        return Surrogate(model=model, errors=np.zeros(1), lift=lift, route="")


def _compared(samples: Samples, surrogate: Surrogate, band: Band) -> Mismatch:
    """Return a surrogate's errors at the samples. Where a solve failed, the whole response is error."""
    solved, unsolved = (is_clear(known, surrogate, band) for known in (samples.frequencies, samples.unsolved))
    frequencies = np.append(samples.frequencies[solved], samples.unsolved[unsolved])
    lost = channel_norms(surrogate.response(samples.points(samples.unsolved[unsolved])))
    if unsolved.any():
        telemetry.note(
            f"at {frequency_text(frequencies[-1])} the full model is singular to working precision, "
            "so the whole response there counts as error: leave that frequency out of the band"
        )
    errors = np.vstack([samples.errors(surrogate)[solved], lost])
    if not solved.any():
        return Mismatch(np.array([band[0]]), np.full((1, errors.shape[1]), np.inf))
    return Mismatch(frequencies, errors)


def _wrong_poles(kept: StateSpace | None, search: PoleSearch) -> str | None:
    """Return an objection if the small model lacks a growing mode, or has one that the system lacks."""
    found = np.concatenate([np.zeros(0), *(np.linalg.eigvals(group.poles) for group, _ in search.unstable)])
    # Rounding scatters poles on the axis to both sides, so beside those alone a count would mislead.
    is_countable = search.is_conclusive and not search.stranded and (_growing(found).size or not found.size)
    if kept and not kept.dt and is_countable and len(growing := _growing(kept.poles)) > len(found):
        stray = growing[np.argmax(abs(growing[:, None] - found).min(axis=1, initial=np.inf))]
        return f"the projection has an unstable pole, at s = {shift_text(stray)}, that the system lacks"
    return _missed_pole(kept, search.stranded, found)


def _growing(poles: Array) -> Array:
    return poles[poles.real > _SAME_POLE**3 * abs(poles)]


def _missed_pole(kept: StateSpace | None, stranded: tuple[complex, ...], found: Array) -> str | None:
    """Return an objection if the system has a growing mode that the small model lacks."""
    known = kept.poles if kept else np.zeros(0, complex)
    if kept and kept.dt:  # the search works on the Cayley transform
        known = (known - 1) / (known + 1)
    for pole in (*stranded, *_growing(found)):
        if not (abs(known - pole) <= _SAME_POLE * abs(pole)).any():
            return f"the system has an unstable pole, at s = {shift_text(pole)}, that this route cannot keep"
    return None
