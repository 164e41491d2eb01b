"""What a method is given, and what it returns."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.dense.statespace import StateSpace
from lsmor.diagnosis.preparation import Prepared
from lsmor.operators.realization import Realization
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.routes import build_surrogate
from lsmor.surrogates.surrogate import Bases, ErrorKind, Surrogate
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem


@dataclass
class Job:
    """One call of `reduce`. A method runs on every rank."""

    system: LinearSystem
    realization: Realization
    goal: Goal
    _surrogates: dict[tuple[str, Goal], Surrogate] = field(default_factory=dict)
    cleanup: ExitStack = field(default_factory=ExitStack)
    prepared: Prepared | None = None
    accuracy: Goal | None = None
    """What the surrogate is built for, where the goal does not say."""

    def with_surrogate_accuracy(self, atol: float) -> "Job":
        return replace(self, accuracy=replace(self.goal, atol=atol))

    def checked_states(self, name: str, given: Any) -> Tall:
        """A user's block of states, in the rows of the realization."""
        assert self.prepared
        return self.prepared.restricted(coerce.ports(name, given, self.prepared.space))

    def with_order(self, order: int) -> "Job":
        return replace(self, goal=replace(self.goal, order=order))

    def unsized(self) -> "Job":
        """Without the default tolerance, for a method whose options set the size."""
        return replace(self, goal=replace(self.goal, tol=None))

    def best_surrogate(self) -> Surrogate | None:
        """Of those built so far."""
        return min(self._surrogates.values(), key=lambda surrogate: surrogate.error, default=None)

    def surrogate(self, solver: str = "auto", goal: Goal | None = None) -> Surrogate:
        """A dense stand-in that is accurate enough for the goal. It is built once."""
        goal = goal or self.accuracy or self.goal
        key = solver, replace(goal, order=None) if goal.has_tolerance else goal
        if key not in self._surrogates:
            self._surrogates[key] = build_surrogate(self.realization, key[1], solver)
        return self._surrogates[key]


@dataclass(frozen=True)
class Reduced:
    """A reduced model and its assessment. All but `bases` is the same on every rank."""

    model: StateSpace
    error: float
    """The largest absolute error of the frequency response over the goal's band."""
    gain: float
    """A lower bound of the peak gain that the tolerance refers to."""
    kind: ErrorKind
    stable: bool
    hsv: Array = field(default_factory=lambda: np.zeros(0))
    bases: Bases | None = None
    shortfall: str | None = None
    """What went wrong besides the size of the error, such as an iteration that did not converge."""
    structured: System | SecondOrderSystem | None = None
    """What the user gets in place of `model`, where that cannot hold its structure."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The method's own figures: numbers, strings, booleans and arrays."""
    explained: bool = False
    """Whether the method has said why its order is not the one asked for."""
    goal: Goal | None = None
    """What the model is to be held to, if the method's options have replaced the default tolerance."""
    slope: Array | None = None
    """The transfer function has the further term s slope."""
    method: str | None = None
    """The method that `auto` chose."""

    @property
    def order(self) -> int:
        """Of the model that the user gets."""
        return (self.structured or self.model).order
