"""From a prepared system to a verified surrogate: the first route that the verifier accepts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace

import numpy as np

from lsmor import telemetry
from lsmor.errors import ConvergenceError, InputError, LsmorError, SingularError
from lsmor.options import one_of
from lsmor.projection.problem import Problem
from lsmor.projection.routes import ROUTES, Attempt, Route, as_it_is, shortfall
from lsmor.projection.task import ImpreciseError
from lsmor.surrogates.goal import Goal
from lsmor.transforms.preparation import Prepared, in_even_units, without_boundary_rows
from lsmor.verification.verdict import Verified
from lsmor.verification.verifier import Verifier

SOLVER_NAMES = tuple(dict.fromkeys(["auto", *(route.name for route in ROUTES)]))

_NEEDS = {
    "second-order": "a second-order system with symmetric M and K, and no port on a constraint: use 'balanced'",
    "certified": "continuous time, E = E' >= 0 and A + A' < 0: try 'auto'",
    "congruence": "continuous time, E = E' >= 0 and A + A' <= 0: try 'auto'",
}


class Projector(AbstractContextManager["Projector"]):
    """Builds each surrogate of one system once. Leaving it as a context frees all factorizations. Collective.

    `inherit` adds the error of a system that is itself a reduced model, which is then treated densely.
    """

    def __init__(self, prepared: Prepared, inherit: Callable[[Verified], Verified] | None = None) -> None:
        self.prepared, self.inherit, self.cleanup = prepared, inherit, ExitStack()
        self.verifier = self.cleanup.enter_context(Verifier(prepared))
        self._built: dict[tuple[str, Goal], tuple[Verified, Problem]] = {}

    def surrogate(self, goal: Goal, solver: str = "auto") -> Verified:
        """Return a surrogate that is accurate enough for the goal, or else the best that a route gave.

        Raises InputError if the `solver` does not apply, and ConvergenceError if no route gives anything.
        """
        return self._build(goal, solver)[0]

    def problem(self, goal: Goal) -> Problem:
        """Return the form of the system from which the default surrogate was projected."""
        return self._build(goal, "auto")[1]

    def most_accurate(self) -> Verified | None:
        """Return the best of the surrogates built so far."""
        return min((built for built, _ in self._built.values()), key=lambda built: built.error, default=None)

    def within_validity(self, goal: Goal) -> Goal:
        """Return the goal with its band cut off where the transforms cease to hold."""
        (low, high), top = goal.band, self.prepared.valid_below
        if not low < top < high:
            return goal
        telemetry.note(
            f"the penalty rows are taken for the constraints that they stand for, up to {top:.1e} rad/s"
        )
        return replace(goal, band=(low, top))

    def __exit__(self, *failure: object) -> None:
        self.cleanup.close()

    def _build(self, goal: Goal, solver: str) -> tuple[Verified, Problem]:
        key = (
            one_of("solver", solver, SOLVER_NAMES),
            replace(goal, order=None) if goal.has_tolerance else goal,
        )
        if key not in self._built:
            verified, problem = self._first_accepted(key[1], solver)
            self._built[key] = self.inherit(verified) if self.inherit else verified, problem
        return self._built[key]

    def _first_accepted(self, goal: Goal, solver: str) -> tuple[Verified, Problem]:
        best, failures, is_exhausted = None, list[Exception](), False
        for problem in self._problems(goal):
            for route in (Route("auto", as_it_is), *ROUTES) if self.inherit else ROUTES:
                size = 0 if self.inherit and route.name == "dense" else problem.system.space.size
                is_wanted = size <= route.largest if solver == "auto" else route.name == solver
                # A space that ran out of columns has met more resonances than any other could hold.
                if not is_wanted or (is_exhausted and route.grows):
                    continue
                try:
                    attempt = _in_enough_precision(route, problem)
                except (ConvergenceError, SingularError, np.linalg.LinAlgError) as failure:
                    telemetry.progress(f"the route {route.name} failed: {failure}")
                    failures.append(failure)
                    continue
                if attempt:
                    task, prepared = attempt.task, attempt.problem.prepared
                    verified = self.verifier.examine(
                        task.complete(attempt.surrogate), prepared, goal.band, task.poles
                    )
                    rank = (
                        bool(verified.objection),
                        self.verifier.agree(shortfall, verified, verified.gains, goal),
                    )
                    if not best or (rank, verified.error) < (best[0], best[1].error):
                        best = rank, verified, attempt
                    if rank <= (False, 1):
                        return _noted(verified, attempt)
                    telemetry.progress(
                        f"the route {verified.route} reached only the error {verified.error:.1e}"
                    )
                    is_exhausted |= verified.is_exhausted
        if best:
            return _noted(*best[1:])
        if not failures:
            raise InputError(
                f"the solver {solver!r} needs {_NEEDS.get(solver, 'a gain that is bounded: try auto')}"
            )
        if isinstance(failures[0], LsmorError):
            raise failures[0]
        raise ConvergenceError(f"no route could reduce this system: {failures[0]}") from failures[0]

    def _problems(self, goal: Goal) -> Iterator[Problem]:
        """The system as it was prepared, and then with every repair undone that is not exact."""
        yield Problem(self.prepared, self.verifier, goal, self.cleanup)
        if self.prepared.system.entry_error or any(step.charge for step in self.prepared.steps):
            with telemetry.muted():
                undone = in_even_units(without_boundary_rows(self.prepared.given, exactly=True), exactly=True)
            telemetry.progress("the repairs that are not exact are undone")
            yield Problem(undone, self.verifier, goal, self.cleanup)


def _in_enough_precision(route: Route, problem: Problem) -> Attempt | None:
    try:
        return route.attempt(problem)
    except ImpreciseError:
        telemetry.progress("the model is ill-conditioned, so its products are compensated from here on")
    return route.attempt(problem.compensated)


def _noted(verified: Verified, attempt: Attempt) -> tuple[Verified, Problem]:
    if attempt.task.poles and not attempt.task.poles.is_conclusive:
        telemetry.note(
            "the system is too lightly damped for the search for unstable poles to finish: "
            "one that the ports hardly excite may have been missed"
        )
    return verified, attempt.problem
