"""The error of models that a method builds on a large pencil."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.dense.norms import peak_gain
from lsmor.dense.response import on_axis, spectral_norms, telling_frequencies, transfer
from lsmor.dense.statespace import StateSpace
from lsmor.methods.job import Job, Reduced
from lsmor.operators.realization import Realization, realize
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.sampling import Samples
from lsmor.systems.convert import as_system

_SAMPLES, _APART = 16, 4.0


@dataclass(frozen=True)
class Misfit:
    """The largest error at a judge's frequencies."""

    size: float
    frequency: float
    matrix: Array


class Judge(ABC):
    """Collective."""

    system: Realization
    """What the method is to project: the full system, or a stand-in for its stable part."""
    kept_order: int = 0
    """The states that will be added to each model of `system`."""

    @abstractmethod
    def misfits(self, model: StateSpace, count: int = 1) -> list[Misfit]:
        """The largest first, and all well apart. Cheap, and at most the error that `assess` finds."""

    @abstractmethod
    def assess(self, model: StateSpace) -> Reduced: ...

    @abstractmethod
    def budget(self) -> float:
        """The misfit below which a model may meet the tolerance."""

    @abstractmethod
    def is_final(self, reduced: Reduced) -> bool:
        """Whether it meets the tolerance or, if that is out of reach, comes as near as can be told."""


def judge_for(job: Job, goal: Goal) -> Judge:
    return BySurrogate(job, goal) if "transpose" in job.realization.pencil.capabilities else BySampling(job)


class BySurrogate(Judge):
    """The distance to the surrogate plus the surrogate's error: a bound if the latter is one."""

    def __init__(self, job: Job, goal: Goal) -> None:
        self._goal, self._space = goal, job.realization.space
        self.surrogate = surrogate = job.surrogate(goal=goal)
        self.system, self.kept_order = surrogate.proper or job.realization, surrogate.fixed_order
        if surrogate.kept and surrogate.model.order:
            # A projection would only come near a pole on the axis, which makes its error infinite.
            self.system = job.cleanup.enter_context(
                realize(as_system(surrogate.model), "dense", self._space.comm)
            )
        self._gain = self._space.agree(surrogate.gain, goal.band)
        self._frequencies = self._space.agree(telling_frequencies, surrogate.model, goal.band)
        self._values = transfer(surrogate.model, on_axis(self._frequencies, surrogate.model.dt))

    def misfits(self, model: StateSpace, count: int = 1) -> list[Misfit]:
        with telemetry.phase("dense"):
            return self._space.agree(_misfits, self._frequencies, self._values, model, count)

    def budget(self) -> float:
        return self.surrogate.budget(self._goal.allowed_error(self._gain))

    def is_final(self, reduced: Reduced) -> bool:
        return reduced.error - self.surrogate.error <= self.budget()

    def assess(self, model: StateSpace) -> Reduced:
        surrogate, kept = self.surrogate, self.surrogate.kept

        def measured() -> Reduced:
            error = surrogate.error + peak_gain(surrogate.model - model, self._goal.band).upper
            whole, stable = model + kept if kept else model, model.is_stable and not kept
            return Reduced(
                whole,
                error,
                self._gain,
                surrogate.kind,
                stable,
                shortfall=surrogate.shortfall,
                slope=surrogate.slope,
            )

        with telemetry.phase("dense"):
            return self._space.agree(measured)


class BySampling(Judge):
    """The largest error at a few frequencies, which the true error may exceed."""

    def __init__(self, job: Job) -> None:
        self.system, self._goal = job.realization, job.goal
        self._samples = Samples(job.realization, job.goal.band)

    def misfits(self, model: StateSpace, count: int = 1) -> list[Misfit]:
        if not len(self._samples.frequencies):
            self._samples.add_suspects(model, None, _SAMPLES // 2)
        return self.system.space.agree(
            _misfits, self._samples.frequencies, self._samples.values, model, count
        )

    def budget(self) -> float:
        return self._goal.allowed_error(self._samples.gain())

    def is_final(self, reduced: Reduced) -> bool:
        return reduced.error <= self.budget()

    def assess(self, model: StateSpace) -> Reduced:
        """At new frequencies too, since a method may have fitted the old ones."""
        self._samples.add_suspects(model, None, _SAMPLES)
        stable = self.system.space.agree(lambda: model.is_stable)
        return Reduced(model, self._samples.error(model), self._samples.gain(), "sampled", stable)


def _misfits(frequencies: Array, values: Array, model: StateSpace, count: int) -> list[Misfit]:
    errors = values - transfer(model, on_axis(frequencies, model.dt))
    sizes, found = spectral_norms(errors), list[Misfit]()
    while len(found) < count and (sizes >= 0).any():
        worst = int(np.argmax(sizes))
        found.append(Misfit(float(sizes[worst]), float(frequencies[worst]), np.nan_to_num(errors[worst])))
        sizes[
            (frequencies >= frequencies[worst] / _APART) & (frequencies <= frequencies[worst] * _APART)
        ] = -1
    return found
