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


def reduce_surrogate(
    job: Job, family_of: Callable[[StateSpace], Family], solver: str = "auto", *, whole: bool = False
) -> Reduced:
    """Reduce the surrogate's stable part, and add the two errors. `family_of` runs on the root alone.

    With `whole` it is given the unstable part too, and no pole is kept but by its own choice.
    """
    surrogate = job.surrogate(solver)
    with telemetry.phase("dense"):
        gain = job.realization.space.agree(surrogate.gain, job.goal.band)
        surrogate = surrogate.merged() if whole else surrogate
        chosen, reduced = job.realization.space.agree(_choose, surrogate, family_of, job.goal, gain)
    if chosen.right is None or chosen.left is None:
        return reduced
    with telemetry.phase("project"):
        bases = surrogate.lift(chosen.right, chosen.left)
    return replace(reduced, bases=bases + surrogate.kept_bases if surrogate.kept_bases else bases)


def _choose(
    surrogate: Surrogate, family_of: Callable[[StateSpace], Family], goal: Goal, gain: float
) -> tuple[Projected, Reduced]:
    full, kept = surrogate.model, surrogate.kept
    family, cap = family_of(full), stable_states_allowed(goal, kept.order if kept else 0)
    orders = [order for order in family.orders if order <= cap]
    if not orders:
        raise InputError(
            f"order {goal.order} is too small: this method needs at least {family.orders[0]} states"
        )
    found = None
    if goal.has_tolerance:
        # Out of reach, the best model is the one whose own error is small beside the surrogate's.
        budget = goal.allowed_error(gain) - surrogate.error
        found = _least_order(full, family, orders, goal, budget if budget > 0 else surrogate.error)
    chosen, error = found or _largest_stable(full, family, orders, goal)
    order = chosen.model.order
    return chosen, Reduced(
        model=chosen.model + kept if kept else chosen.model,
        error=error + surrogate.error,
        gain=gain,
        kind=surrogate.kind,
        stable=chosen.model.is_stable and not kept,
        hsv=family.values,
        shortfall=surrogate.shortfall,
        details=family.details(order),
    )


def stable_states_allowed(goal: Goal, kept: int) -> float:
    if goal.order is None:
        return np.inf
    if goal.order < kept:
        raise InputError(f"order {goal.order} is too small: {kept} unstable poles must be kept")
    return goal.order - kept


def _least_order(
    full: StateSpace, family: Family, orders: Sequence[int], goal: Goal, budget: float
) -> tuple[Projected, float] | None:
    """The error need not fall with the order, so try each; a few samples rule out most."""
    points = on_axis(telling_frequencies(full, goal.band), full.dt)
    response = transfer(full, points)
    for order in orders:
        if goal.band == WHOLE_AXIS and order < len(family.floor) and family.floor[order] > budget:
            continue
        candidate = family.at(order)
        if not (family.admits_unstable or candidate.model.is_stable):
            continue
        if spectral_norms(response - transfer(candidate.model, points)).max() <= budget:
            error = peak_gain(full - candidate.model, goal.band).upper
            if error <= budget and family.requires(candidate.model):
                return candidate, error
    return None


def _largest_stable(
    full: StateSpace, family: Family, orders: Sequence[int], goal: Goal
) -> tuple[Projected, float]:
    """The order asked for. Only where rounding or the tolerance chose it does instability step it down."""
    while len(orders) > 1 and not family.requires(family.at(orders[-1]).model):
        orders = orders[:-1]
    chosen = family.at(orders[-1])
    if not family.admits_unstable and (goal.has_tolerance or orders[-1] == family.orders[-1]):
        candidates = map(family.at, reversed(orders))
        chosen = next((candidate for candidate in candidates if candidate.model.is_stable), chosen)
    return chosen, peak_gain(full - chosen.model, goal.band).upper
