"""Running a dense method on the surrogate, at the least order that meets the goal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import WHOLE_AXIS, Array
from lsmor.dense.norms import peak_gain
from lsmor.dense.response import on_axis, spectral_norms, telling_frequencies, transfer
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.errors import InputError
from lsmor.methods.job import Job, Reduced
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Surrogate


@dataclass(frozen=True)
class Family:
    """The reduced models that a dense method can make of one model."""

    at: Callable[[int], Projected]
    orders: Sequence[int]
    """The orders that `at` takes, increasing."""
    values: Array = field(default_factory=lambda: np.zeros(0))
    """Hankel singular values, or the variant's own."""
    floor: Array = field(default_factory=lambda: np.zeros(0))
    """For each order, an error over the whole axis that no model of that order can beat."""
    details: Callable[[int], Mapping[str, Any]] = lambda order: {}
    admits_unstable: bool = False
    """Whether a model that is not stable may be chosen. Its error is still that of the frequency response."""
    requires: Callable[[StateSpace], bool] = lambda model: True
    """What the method promises besides, such as passivity. An order that breaks it is skipped."""
    keeps: str | None = None
    """The name of that property."""
    a_priori: Callable[[int], float] | None = None
    """The method's own bound on the error over the whole axis, where its conditions were checked."""
    of_surrogate: Callable[[int], Mapping[str, float]] = lambda order: {}
    """Figures that hold for the full system only if the surrogate is exact."""


def reduce_surrogate(
    job: Job, family_of: Callable[[StateSpace], Family], solver: str = "auto", *, whole: bool = False
) -> Reduced:
    """Reduce the surrogate's stable part, and add the two errors. `family_of` runs on the root alone.

    With `whole` it is given the unstable part too, and no pole is kept but by its own choice.
    """
    surrogate = job.surrogate(solver).merged() if whole else job.surrogate(solver)
    with telemetry.phase("dense"):
        gain = job.realization.space.agree(surrogate.gain, job.goal.band)
        if gain == np.inf:  # a pole on the axis
            gain = job.realization.space.agree(job.surrogate(solver).gain, job.goal.band)
        chosen, reduced = job.realization.space.agree(_choose, surrogate, family_of, job.goal, gain)
    if chosen.right is None or chosen.left is None:
        return reduced
    with telemetry.phase("project"):
        bases = surrogate.lift(chosen.right, chosen.left)
    return replace(reduced, bases=bases + surrogate.kept_bases if surrogate.kept_bases else bases)


def _choose(
    surrogate: Surrogate, family_of: Callable[[StateSpace], Family], goal: Goal, gain: float
) -> tuple[Projected, Reduced]:
    kept = surrogate.kept
    family, cap = family_of(surrogate.model), stable_states_allowed(goal, surrogate.fixed_order)
    orders = [order for order in family.orders if order <= cap]
    if not orders:
        raise InputError(
            f"order {goal.order} is too small: this method needs at least {family.orders[0]} states"
        )
    order, chosen, error = best_order(surrogate, family, orders, goal, gain)
    is_kept = not family.keeps or family.requires(chosen.model)
    return chosen, Reduced(
        model=chosen.model + kept if kept else chosen.model,
        error=error + surrogate.error,
        gain=gain,
        kind=surrogate.kind,
        stable=chosen.model.is_stable and not kept,
        hsv=family.values,
        shortfall=surrogate.shortfall if is_kept else f"no model of at most that order is {family.keeps}",
        details=_details(surrogate, family, order, goal) | ({family.keeps: is_kept} if family.keeps else {}),
        slope=surrogate.slope,
    )


def _details(surrogate: Surrogate, family: Family, order: int, goal: Goal) -> dict[str, Any]:
    """The names say which guarantees survive the step from the system to its surrogate."""
    is_exact, details = surrogate.route == "dense", dict(family.details(order))
    figures = dict(family.of_surrogate(order))
    if family.a_priori and surrogate.kind == "bound" and goal.band == WHOLE_AXIS:
        details["a_priori_bound"] = float(family.a_priori(order) + surrogate.error)
    elif family.a_priori:
        figures["a_priori_bound"], is_exact = (
            float(family.a_priori(order)),
            is_exact and goal.band == WHOLE_AXIS,
        )
    return details | {name + "_on_surrogate" * (not is_exact): value for name, value in figures.items()}


def stable_states_allowed(goal: Goal, kept: int) -> float:
    if goal.order is None:
        return np.inf
    if goal.order < kept:
        raise InputError(
            f"order {goal.order} is too small: {kept} states must be kept for poles that are not stable"
        )
    return goal.order - kept


def best_order(
    surrogate: Surrogate, family: Family, orders: Sequence[int], goal: Goal, gain: float
) -> tuple[int, Projected, float]:
    """The least of these orders that meets the tolerance, or else the largest; with its model and error."""
    budget = surrogate.budget(goal.allowed_error(gain))
    found = goal.has_tolerance and _least(surrogate.model, family, orders, goal, budget)
    return found or _largest(surrogate.model, family, orders, goal)


def _least(
    full: StateSpace, family: Family, orders: Sequence[int], goal: Goal, budget: float
) -> tuple[int, Projected, float] | None:
    """The error need not fall with the order, so try each. Where earlier ones failed, most fail too."""
    points = on_axis(telling_frequencies(full, goal.band), full.dt)
    response, telling = transfer(full, points), list[int]()
    for order in orders:
        if goal.band == WHOLE_AXIS and order < len(family.floor) and family.floor[order] > budget:
            continue
        candidate = family.at(order)
        if not (family.admits_unstable or candidate.model.is_stable):
            continue
        if (
            spectral_norms(response[telling] - transfer(candidate.model, points[telling])).max(initial=0)
            > budget
        ):
            continue
        errors = spectral_norms(response - transfer(candidate.model, points))
        telling = [*telling[-24:], *np.argsort(-errors)[:8]]
        if errors.max() <= budget:
            error = peak_gain(full - candidate.model, goal.band).upper
            if error <= budget and family.requires(candidate.model):
                return order, candidate, error
    return None


def _largest(
    full: StateSpace, family: Family, orders: Sequence[int], goal: Goal
) -> tuple[int, Projected, float]:
    """The order asked for. Only where rounding or the tolerance chose it does instability step it down."""
    must_be_stable = not family.admits_unstable and (goal.has_tolerance or orders[-1] == family.orders[-1])
    for order in reversed(orders):
        chosen = family.at(order)
        if family.requires(chosen.model) and (chosen.model.is_stable or not must_be_stable):
            break
    return order, chosen, peak_gain(full - chosen.model, goal.band).upper
