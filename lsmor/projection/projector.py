"""From a prepared system to a verified surrogate: the first route that the verifier accepts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS
from lsmor.backends.resources import multigrid_pays
from lsmor.errors import ConvergenceError, InputError, LsmorError, SingularError
from lsmor.operators.first_order import MatrixPencil
from lsmor.options import one_of
from lsmor.projection.problem import Attempt, Problem
from lsmor.projection.routes import ROUTES, Route, as_it_is, proved_by_multigrid, shortfall
from lsmor.projection.task import ImpreciseError
from lsmor.surrogates.goal import ZERO_TO_ROUNDING, Goal
from lsmor.transforms.infinity import NoSplitError
from lsmor.transforms.preparation import Prepared, has_matrices, in_even_units, without_boundary_rows
from lsmor.transforms.transform import Transform, assembled, with_backend
from lsmor.units import frequency_text
from lsmor.verification.verdict import Verified
from lsmor.verification.verifier import Verifier

SOLVER_NAMES = tuple(dict.fromkeys(["auto", *(route.name for route in ROUTES)]))

# What each route needs, for the message when it was asked for by name and does not apply.
_NEEDS = {
    "second-order": "damping, symmetric M and K, and no port on a constraint: use 'balanced'",
    "certified": "continuous time, E = E' >= 0 and A + A' < 0: try 'auto'",
    "congruence": "continuous time, E = E' >= 0 and A + A' <= 0: try 'auto'",
}


class Projector(AbstractContextManager["Projector"]):
    """The projector builds each surrogate of one system once, and on exit frees all factors. Collective.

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

    def problem(self, goal: Goal, solver: str = "auto") -> Problem:
        """Return the form of the system from which that surrogate was projected."""
        return self._build(goal, solver)[1]

    def most_accurate(self) -> Verified | None:
        """Return the best of the surrogates built so far."""
        return min((built for built, _ in self._built.values()), key=lambda built: built.error, default=None)

    def within_validity(self, goal: Goal) -> Goal:
        """Return the goal with its band cut off where the transforms cease to hold."""
        (low, high), top = goal.band, self.prepared.valid_below
        if not low < top < high:
            return goal
        telemetry.note(
            f"the penalty rows are taken for the constraints that they stand for, up to {frequency_text(top)}"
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
            if verified.structure:  # the second-order methods ask for this one by name
                self._built.setdefault((verified.route, key[1]), self._built[key])
        return self._built[key]

    def _first_accepted(self, goal: Goal, solver: str) -> tuple[Verified, Problem]:
        """Try the routes on each form of the system, and return the first accepted or the best."""
        outcomes, failures = list[_Outcome](), list[Exception]()
        for problem in self._problems(goal):
            if (
                not (outcomes or failures)
                and solver in ("auto", "certified")
                and (quick := self._by_multigrid(problem))
            ):
                return quick, problem
            # After a space that ran out of columns, no other would hold the resonances either.
            may_grow = not any(outcome.verified.is_exhausted for outcome in outcomes)
            for route in self._routes(problem, solver):
                try:
                    attempt = _in_enough_precision(route, problem) if may_grow or not route.grows else None
                except NoSplitError:
                    if not outcomes:
                        raise
                    break
                except (ConvergenceError, SingularError, np.linalg.LinAlgError) as failure:
                    telemetry.progress(f"the route {route.name} failed: {failure}")
                    failures.append(failure)
                    # An iteration that has failed on two routes would only crawl on a third.
                    may_grow &= not (_is_iterative(problem) and len(failures) >= 2)
                    continue
                if attempt:
                    outcomes.append(outcome := self._examined(attempt, goal))
                    if outcome.is_accepted:  # perhaps only for its own rounding, which others may not have
                        return self._best_outcome(outcomes, goal).taken()
                    verified = outcome.verified
                    telemetry.progress(
                        f"the route {verified.route} reached only the error {verified.error:.1e}"
                    )
                    may_grow &= not (verified.is_exhausted or (route.grows and outcome.has_converged))
        if outcomes:
            return self._best_outcome(outcomes, goal).taken()
        if not failures:
            raise InputError(f"the solver {solver!r} needs {_NEEDS.get(solver, 'a bounded gain: try auto')}")
        if isinstance(failures[0], LsmorError):
            raise failures[0]
        raise ConvergenceError(f"no route could reduce this system: {failures[0]}") from failures[0]

    def _best_outcome(self, outcomes: list["_Outcome"], goal: Goal) -> "_Outcome":
        """Return the one that comes nearest to the goal. All are ranked by the gains of the most accurate."""
        gains = min((outcome.verified for outcome in outcomes), key=lambda found: found.error).gains

        def rank(outcome: _Outcome) -> tuple[bool, float, float]:
            found = outcome.verified
            return bool(found.objection), self.verifier.agree(shortfall, found, gains, goal), found.error

        return min(outcomes, key=rank)

    def _by_multigrid(self, problem: Problem) -> Verified | None:
        """Return a proved surrogate where multigrid is the faster way to one, and else None."""
        prepared, goal = problem.prepared.in_given_units, problem.goal  # a scaling would spoil the coarsening
        system, pencil = prepared.system, prepared.system.pencil
        if (
            not (isinstance(pencil, MatrixPencil) and pencil.backend.name == "auto" and pencil.symmetric)
            or system.dt
        ):
            return None
        has_diagonals = system.space.all((pencil.E.diagonal() > 0) & (pencil.A.diagonal() < 0))
        ports = system.D.shape[0] + system.D.shape[1] * (not system.is_collocated)
        if not (has_diagonals and prepared.is_exact and multigrid_pays(pencil.A, pencil.E, ports, goal.tol)):
            return None
        telemetry.progress("the solves use multigrid, which is faster here than factorizations")
        backend = replace(pencil.backend, name="multigrid", groups=None, is_tentative=True)
        quick = problem.with_chain(prepared.then(lambda given: Transform(with_backend(given, backend))))
        try:
            attempt = proved_by_multigrid(quick)
        except (ConvergenceError, SingularError, ImpreciseError, np.linalg.LinAlgError):
            attempt = None
        finally:
            quick.system.pencil.close()
        if attempt and (outcome := self._examined(attempt, goal)).is_accepted:
            return outcome.verified
        telemetry.progress("multigrid does not serve this model, so the solves use factorizations")
        return None

    def _routes(self, problem: Problem, solver: str) -> list[Route]:
        if solver != "auto":
            return [route for route in ROUTES if route.name == solver]
        size = problem.system.space.size
        wanted = [
            route for route in ROUTES if size <= route.largest or (self.inherit and route.name == "dense")
        ]
        return [Route("auto", as_it_is), *wanted] if self.inherit else wanted

    def _examined(self, attempt: Attempt, goal: Goal) -> "_Outcome":
        task, verifier = attempt.task, self.verifier
        verified = verifier.examine(
            task.complete(attempt.surrogate), attempt.problem.prepared, goal, task.poles
        )
        return _Outcome(attempt, verified, verifier.agree(shortfall, verified, verified.gains, goal))

    def _problems(self, goal: Goal) -> Iterator[Problem]:
        """Yield the system without its algebraic unknowns, as prepared, and with no inexact repair."""
        problem = Problem(self.prepared, self.verifier, goal, self.cleanup)
        yield from filter(None, (problem.condensed, problem))
        if self.prepared.system.entry_error or any(step.charge for step in self.prepared.steps):
            with telemetry.muted():
                undone = in_even_units(without_boundary_rows(self.prepared.given, exactly=True), exactly=True)
            telemetry.progress("the repairs that are not exact are undone")
            yield Problem(undone, self.verifier, goal, self.cleanup)


def _is_iterative(problem: Problem) -> bool:
    return has_matrices(problem.system) and assembled(problem.system).backend.is_iterative


def _in_enough_precision(route: Route, problem: Problem) -> Attempt | None:
    """Try a route in plain arithmetic, and again with compensated products if it asks for them."""
    try:
        return route.attempt(problem)
    except ImpreciseError:
        telemetry.progress("the model is ill-conditioned, so its products are compensated from here on")
    return route.attempt(problem.compensated)


@dataclass(frozen=True)
class _Outcome:
    """A route's attempt, as the verifier has found it."""

    attempt: Attempt
    verified: Verified
    shortfall: float

    @property
    def is_accepted(self) -> bool:
        """Whether it serves the goal, or has only the rounding of compensated products left, as all would."""
        system, verified = self.attempt.task.system, self.verified
        is_compensated = system.pencil.rounding < EPS and not system.entry_error
        is_at_rounding = is_compensated and verified.error <= ZERO_TO_ROUNDING * verified.gains.rounding[0]
        return not verified.objection and (self.shortfall <= 1 or is_at_rounding)

    @property
    def has_converged(self) -> bool:
        """Whether its measured error is so small that rounding has stopped it, and not the space."""
        verified = self.verified
        return (
            verified.kind != "bound"
            and verified.error <= ZERO_TO_ROUNDING * np.sqrt(EPS) * verified.gains.norms[0]
        )

    def taken(self) -> tuple[Verified, Problem]:
        """Return the surrogate and its problem, with a note if the search for poles did not finish."""
        if self.attempt.task.poles and not self.attempt.task.poles.is_conclusive:
            telemetry.note(
                "the system is too lightly damped for the search for unstable poles to finish: "
                "one that the ports hardly excite may have been missed"
            )
        return self.verified, self.attempt.problem
