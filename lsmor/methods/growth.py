"""Running a method whose models grow on the large pencil, until one meets the goal."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Tall
from lsmor.dense.coordinates import split_stable
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import combine
from lsmor.methods.assessment import Judge, judge_for
from lsmor.methods.job import Job, Reduced
from lsmor.methods.selection import stable_states_allowed
from lsmor.surrogates.surrogate import Bases

MAX_ORDER = 400
"""Where a search for a tolerance gives up, unless a larger order is allowed."""


@dataclass(frozen=True)
class Candidate:
    """A model with x ~ V right z and z = (W left)' x. `bases` gives V and W, and is collective."""

    projected: Projected
    bases: Callable[[], tuple[Tall, Tall]] | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    remark: str | None = None

    def stabilized(self, judge: Judge) -> "Candidate":
        """Without its unstable partial fractions, as a restart with exact shifts leaves it."""
        stable, unstable = judge.system.space.agree(split_stable, self.projected.model)
        return self.without(unstable.model, stable) if unstable.model.order else self.without(None, None)

    def without(self, removed: StateSpace | None, rest: Projected | None) -> "Candidate":
        poles = removed.poles if removed else np.zeros(0, complex)
        details = {**self.details, "restarts": int(np.sum(poles.imag >= 0)), "removed_poles": poles}
        if not (removed and rest):
            return replace(self, details=details)
        remark = f"{removed.order} unstable poles were removed, so the model no longer interpolates exactly"
        return Candidate(self.projected.then(rest), self.bases, details, remark)


@dataclass(frozen=True)
class Plan:
    """What a method needs to know to offer candidates."""

    judge: Judge
    limit: int
    """The most states that a candidate may have."""
    is_search: bool
    """Whether every size may be the answer. If not, only the last candidate counts."""

    def sizes(self, step: int = 1) -> list[int]:
        sizes = [min(step, self.limit) if self.is_search else self.limit]
        while sizes[-1] < self.limit:
            sizes.append(min(sizes[-1] + step * (1 + sizes[-1] // (40 * step)), self.limit))
        return sizes


Candidates = Callable[[Plan], Iterable[Candidate]]


def reduce_by_growing(job: Job, candidates: Candidates, expected_order: int | None = None) -> Reduced:
    """With no order and no tolerance the method's options set the size, which is about `expected_order`."""
    goal = job.goal
    judge = judge_for(
        job, goal if goal.has_tolerance or goal.order is not None else replace(goal, order=expected_order)
    )
    limit = stable_states_allowed(goal, judge.kept_order)
    limit = MAX_ORDER if limit == np.inf and goal.has_tolerance else min(limit, judge.system.space.size)
    best = Candidate(Projected(StateSpace.constant(judge.system.D, judge.system.dt)))
    least, reduced = np.inf, None
    for candidate in candidates(Plan(judge, int(limit), goal.has_tolerance)) if limit else []:
        model = candidate.projected.model
        if not goal.has_tolerance:
            best = candidate
            continue
        misfit = judge.misfits(model)[0].size
        telemetry.progress(f"order {model.order}: error {misfit:.1e}", error=misfit, target=judge.budget())
        if misfit <= judge.budget() and judge.is_final(found := judge.assess(model)):
            best, reduced = candidate, found
            break
        if misfit < least:
            best, least = candidate, misfit
    return _finished(job, judge, best, reduced or judge.assess(best.projected.model))


def _finished(job: Job, judge: Judge, candidate: Candidate, reduced: Reduced) -> Reduced:
    if candidate.remark:
        telemetry.note(candidate.remark)
    bases = None
    if candidate.bases and judge.system.pencil is job.realization.pencil and not judge.kept_order:
        pairs = zip(candidate.bases(), candidate.projected.maps, strict=True)
        bases = Bases(judge.system.space, *(combine(basis, small) for basis, small in pairs))
    return replace(
        reduced, bases=bases, details=candidate.details, explained=bool(candidate.remark), goal=job.goal
    )
