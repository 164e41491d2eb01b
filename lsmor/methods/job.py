"""What a method is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.dense.statespace import StateSpace
from lsmor.operators.realization import PencilSystem
from lsmor.projection.projector import Projector
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Bases
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem
from lsmor.verification.verdict import Verdict, Verified, judge


@dataclass(frozen=True)
class Reduced:
    """A method's model. It claims nothing: the verifier judges it. All but `bases` is replicated."""

    model: StateSpace
    """The model of the surrogate's stable part. The parts that are kept exactly are added to it."""
    against: Verified | None
    """The surrogate that it is to be measured against. Operators without a transpose have none."""
    hsv: Array = field(default_factory=lambda: np.zeros(0))
    bases: Bases | None = None
    """The maps in the states of the system as given, with the columns of the kept poles last."""
    failure: str | None = None
    """A promise of the method that it could not keep, such as passivity."""
    structured: System | SecondOrderSystem | None = None
    """The same model with its kept modes, in the form that the user gets."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The method's own figures: numbers, strings, booleans and arrays."""
    explained: bool = False
    """Whether the method has said why its order is not the one asked for."""
    goal: Goal | None = None
    """What the model is to be held to, if the method has replaced the user's goal."""
    method: str | None = None
    """The method that `auto` chose."""

    @classmethod
    def uncut(cls, surrogate: Verified) -> "Reduced":
        """Return the surrogate itself as the model, in its own coordinates."""
        bases = surrogate.lift(*[np.eye(surrogate.model.order)] * 2)
        return cls(surrogate.model, surrogate, bases=surrogate.with_kept(bases))

    @property
    def whole(self) -> StateSpace:
        """The model with the poles that are kept, and without the decay under which it was judged."""
        whole = self.model + self.against.kept if self.against and self.against.kept else self.model
        decay = self.goal.decay if self.goal else 0.0
        return replace(whole, A=whole.A + decay * np.eye(whole.order)) if decay else whole

    @property
    def order(self) -> int:
        """The order of the model that the user gets, without any term that grows with the frequency."""
        return self.structured.order if self.structured else self.whole.order


@dataclass(frozen=True)
class Job:
    """One call of `reduce`. A method runs on every rank."""

    system: LinearSystem
    projector: Projector
    goal: Goal
    accuracy: Goal | None = None
    """What the surrogate is built for, where the goal does not say."""
    is_passive: bool | None = None
    """For a system that is itself a reduced model, whether it was kept passive."""
    earlier_decay: float = 0.0
    """For such a system without damping, the decay under which its own error was measured."""

    @property
    def realization(self) -> PencilSystem:
        """The system after its transforms."""
        return self.projector.prepared.system

    def with_surrogate_accuracy(self, atol: float) -> "Job":
        """Return the job whose surrogate is built for this absolute error."""
        return replace(self, accuracy=replace(self.goal, atol=atol))

    def with_order(self, order: int) -> "Job":
        return replace(self, goal=replace(self.goal, order=order))

    def unsized(self) -> "Job":
        """Return the job without the default tolerance, for a method whose options set the size."""
        return replace(self, goal=replace(self.goal, tol=None))

    def checked_states(self, name: str, given: Any) -> Tall:
        """Return this rank's rows of a user's block of states, or raise InputError."""
        return coerce.ports(name, given, self.projector.prepared.given.space)

    def surrogate(self, solver: str = "auto", goal: Goal | None = None) -> Verified:
        """Return a dense stand-in that is accurate enough for the goal. It is built once."""
        return self.projector.surrogate(goal or self.accuracy or self.goal, solver)

    def verdict(self, reduced: Reduced) -> Verdict:
        """Return the verifier's judgement of a model. Collective."""
        verifier, goal = self.projector.verifier, reduced.goal or self.goal
        if reduced.against is None:
            return verifier.judge_by_samples(reduced.model, goal)
        return verifier.agree(judge, reduced.against, reduced.model, goal)
