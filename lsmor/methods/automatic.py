"""The method `auto`: it chooses from what the system is and what is asked, and says why."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lsmor import telemetry
from lsmor.arrays import SMALL, WHOLE_AXIS
from lsmor.dense.passivity import is_passive
from lsmor.errors import ConvergenceError
from lsmor.methods.decay import has_lossless_surrogate, lossless, under_decay, without_growth
from lsmor.methods.galerkin import has_dissipative_surrogate
from lsmor.methods.job import Job, Reduced
from lsmor.methods.proved_structure import as_proved_structure
from lsmor.methods.registry import all_methods, method
from lsmor.methods.resonant import galerkin_in_modes
from lsmor.methods.undamped import is_undamped
from lsmor.projection.structural import is_structure
from lsmor.verification.verdict import Verdict

# Beyond this order, the likeliest winner in a band goes first, which spares the others their long searches.
_LARGE_SURROGATE = 200
_IN_MODES = "galerkin in the modes"

_REASON_OF_ROUTE = {
    "dense": "it is small enough to be treated exactly",
    "certified": "it is dissipative, so its projection is certified by its residuals",
    "second-order": "it is a structure with symmetric M and K, projected as such",
    "coupled": "it is of second order, and is projected field by field",
    "congruence": "it loses energy but not strictly, as a circuit or a flow does",
    "adi": "it is stable but has no structure that gives a bound",
    "reduced": "it is a reduced model already",
    "two-sided": "it is too lightly damped for low-rank gramians",
}


class _Candidate(NamedTuple):
    """A method's model, with what decides between it and another."""

    name: str
    reduced: Reduced
    is_flawed: bool
    """Whether it has lost its stability, or a passivity that it must keep."""
    misses: bool
    size: int
    """Its order, if it meets a tolerance, and else zero."""
    error: float

    def rank(self) -> tuple[bool, bool, int, float]:
        return self.is_flawed, self.misses, self.size, self.error


@method("auto", needs=())
def auto(job: Job, *, solver: str = "auto") -> Reduced:
    """Choose a method from what the system is and what is asked, and say why in `details["reason"]`.

    The usual choice is balanced truncation. In a band, the frequency-limited and the residualized variants
    are tried too, and the smallest model that meets the tolerance wins. A structure whose error can be proved
    stays a structure, and a circuit that is seen from its ports stays passive. Operators without a transpose
    get rational Krylov interpolation.

    Args:
        solver: The route to the surrogate. By default it is the first that the verifier accepts.

    Raises:
        InputError: The `solver` does not apply, or the system has no damping and no band was given.

    References:
        A. C. Antoulas, "Approximation of Large-Scale Dynamical Systems", SIAM, 2005.
    """
    if "transpose" not in job.realization.pencil.capabilities:
        return _explained(job, _best_of(job, ["rational-krylov"], {}), "the operators have no transpose")
    if is_undamped(job) and is_structure(job.realization) and not job.earlier_decay:
        return _explained(job, _best_of(job, ["second-order-krylov"], {}), "the structure has no damping")
    if decayed := under_decay(job):
        return auto_under_decay(decayed, solver)
    structure = as_proved_structure(job, solver) if solver in ("auto", "second-order") else None
    return structure or _for_damped_system(job, solver)


def auto_under_decay(job: Job, solver: str) -> Reduced:
    """Choose a method for a system without damping, given the job that `under_decay` has made."""
    if not has_lossless_surrogate(job, solver):
        return without_growth(partial(_for_damped_system, solver=solver), job)
    reduced, reason = lossless(job, solver), "it has no damping, and this projection adds none"
    telemetry.progress(f"method galerkin: {reason}")
    return replace(reduced, method="galerkin", details={**reduced.details, "reason": reason})


def _for_damped_system(job: Job, solver: str) -> Reduced:
    """List the methods that suit the band, the route and the need for passivity, and run the best."""
    surrogate, options = job.surrogate(solver), {"solver": solver}
    names, reason = (
        ["balanced"],
        _REASON_OF_ROUTE.get(surrogate.route, f"the solver {solver!r} was asked for"),
    )
    if job.goal.band != WHOLE_AXIS:
        names, reason = [*names, "frequency-limited", "residualized"], f"{reason}; this did best in the band"
        if surrogate.model.order > _LARGE_SURROGATE:
            names = [names[1], names[0], names[2]]
        if surrogate.route == "coupled" and job.goal.band[1] < np.inf and not job.goal.decay:
            names = [_IN_MODES, *names]
        if surrogate.errors[0] > job.goal.limits(surrogate.gains)[0]:  # no method can meet this tolerance
            names = [_IN_MODES, "balanced"] if _IN_MODES in names else names[:1]
    if job.goal.is_relative:
        names = ["relative-balanced", "balanced"]
    passive = must_stay_passive(job, solver)
    # A large system is treated densely only after its one-sided projections have failed.
    has_projection = surrogate.route != "dense" or job.realization.space.size <= SMALL
    if passive and has_projection and has_dissipative_surrogate(job):
        # In a band the others seldom stay passive, and its order cuts their searches short.
        names.insert(len(names) * (job.goal.band == WHOLE_AXIS), "galerkin")
    best = _best_of(job, names, options, passive)
    # Over twenty decades, any change of the surrogate's coordinates loses the slow poles.
    if best.misses and _surrogate_would_do(job, solver):
        whole = Reduced.uncut(surrogate)
        best = min(best, _judged(job, "projection", whole, job.verdict(whole), passive), key=_Candidate.rank)
    if not passive:
        return _explained(job, best, reason)
    return _explained(job, best, f"{reason}; it stays passive", passive=not best.is_flawed)


def must_stay_passive(job: Job, solver: str) -> bool:
    """Return True for a passive circuit seen from its ports, which will be connected to others.

    It is False where balanced truncation keeps passivity by itself.
    """
    system = job.realization
    if job.is_passive is not None:
        return job.is_passive
    if system.dt or not system.is_collocated or solver != "auto":
        return False
    route = job.surrogate().route
    if route in ("certified", "dense") and system.pencil.symmetric and job.goal.band == WHOLE_AXIS:
        return False  # balanced truncation keeps the symmetry, and with it passivity
    is_dissipative = route in ("certified", "congruence") or (
        route == "dense" and getattr(system.pencil, "dissipative_signs", None) is not None
    )
    return is_dissipative and system.space.agree(is_passive, job.surrogate().whole, 1e-6)


def _surrogate_would_do(job: Job, solver: str) -> bool:
    surrogate, goal = job.surrogate(solver), job.goal
    is_allowed = goal.order is None or surrogate.model.order + surrogate.fixed_order <= goal.order
    return (
        goal.has_tolerance and is_allowed and bool((surrogate.errors <= goal.limits(surrogate.gains)).all())
    )


def _best_of(job: Job, names: list[str], options: dict[str, str], passive: bool = False) -> _Candidate:
    """Run these methods. Return the smallest model that meets the tolerance, or else the most accurate."""
    best: _Candidate | None = None
    for name in names:
        # Once a model meets the tolerance, only a smaller one is of use.
        met = best if best and not (best.is_flawed or best.misses) and job.goal.has_tolerance else None
        if met and met.reduced.order <= job.surrogate(options["solver"]).fixed_order:
            break
        trial = job.with_order(met.reduced.order - 1) if met else job
        run = galerkin_in_modes if name == _IN_MODES else all_methods()[name]
        try:
            reduced = run(trial, **({} if name == "galerkin" else options))
        except ConvergenceError:
            if best is None and name != _IN_MODES:
                raise
            continue
        verdict = job.verdict(reduced)
        if met and verdict.excess > 1:
            continue
        found = _judged(job, "galerkin" if name == _IN_MODES else name, reduced, verdict, passive)
        best = min(best, found, key=_Candidate.rank) if best else found
    assert best is not None
    return best


def _judged(job: Job, name: str, reduced: Reduced, verdict: Verdict, passive: bool) -> _Candidate:
    agree, misses = job.realization.space.agree, verdict.excess > 1
    is_stable = agree(getattr, reduced.model, "is_stable")
    is_flawed = (passive and not agree(is_passive, reduced.whole, band=job.goal.band)) or not is_stable
    size = reduced.order * (job.goal.has_tolerance and not misses)
    error = verdict.excess if misses else float(verdict.errors[0])
    return _Candidate(name, reduced, is_flawed, misses, size, error)


def _explained(job: Job, best: _Candidate, reason: str, **details: bool) -> Reduced:
    telemetry.progress(f"method {best.name}: {reason}")
    reduced = best.reduced
    goal = replace(reduced.goal or job.goal, order=job.goal.order)
    return replace(
        reduced, method=best.name, details={**reduced.details, "reason": reason, **details}, goal=goal
    )
