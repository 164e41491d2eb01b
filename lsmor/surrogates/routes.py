"""Choosing the route from a system to its surrogate."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from lsmor import telemetry
from lsmor.arrays import DENSE_LIMIT, SMALL
from lsmor.diagnosis.companion import as_companion
from lsmor.diagnosis.infinity import NoSplitError, split_at_infinity
from lsmor.diagnosis.unstable import (
    MOST_UNSTABLE,
    Unstable,
    symmetric_unstable,
    unstable_near,
)
from lsmor.equations.gramians import SOLVERS
from lsmor.errors import InputError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import is_singular_at
from lsmor.operators.realization import Realization
from lsmor.operators.second_order import CompanionPencil
from lsmor.options import one_of
from lsmor.surrogates.certified import certified_surrogate
from lsmor.surrogates.congruence import CongruenceSpace, lossless_poles
from lsmor.surrogates.exact import exact_surrogate
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.gramians import gramian_surrogate
from lsmor.surrogates.greedy import greedy_surrogate
from lsmor.surrogates.structural import StructuralSpace, is_structure
from lsmor.surrogates.surrogate import Bases, Surrogate
from lsmor.surrogates.two_sided import TwoSidedSpace

ROUTES = ("auto", "dense", "certified", "second-order", "congruence", "two-sided", *SOLVERS)


def build_surrogate(system: Realization, goal: Goal, solver: str = "auto") -> Surrogate:
    """Collective."""
    pencil, is_small = system.pencil, system.space.size <= SMALL
    if one_of("solver", solver, ROUTES) == "second-order" or (solver == "auto" and is_structure(system)):
        _require_structure(system)
        assert isinstance(pencil, CompanionPencil)
        if solver != "auto" or not (is_small and pencil.has_regular_E and not is_singular_at(pencil, 0.0)):
            with StructuralSpace(system) as grown:
                return _by("second-order", greedy_surrogate(grown, goal))
    if (
        solver == "auto"
        and not is_small
        and (companion := as_companion(system))
        and is_structure(companion.system)
    ):
        with companion.system as structure:
            return build_surrogate(structure, goal).moved(system.space, companion.restored)
    if isinstance(pencil, CompanionPencil) and not pencil.has_regular_E:
        system = replace(system, pencil=pencil.assembled())
        with system:
            return _of_descriptor(system, goal, solver)
    if isinstance(pencil, MatrixPencil) and not pencil.has_regular_E:
        return _of_descriptor(system, goal, solver)
    return _of_proper(system, goal, solver, are_collocated(system))


def _require_structure(system: Realization) -> None:
    if not is_structure(system):
        raise InputError(
            "this needs a second-order system with symmetric M and K, and no port on a constraint: "
            "use 'balanced'"
        )


def _of_descriptor(system: Realization, goal: Goal, solver: str) -> Surrogate:
    size, collocated = system.space.size, are_collocated(system)
    is_dense, has_top = solver == "dense" or (solver == "auto" and size <= SMALL), goal.band[1] < np.inf
    try:
        split = split_at_infinity(system, with_bases=is_dense and size <= DENSE_LIMIT)
    except NoSplitError:
        if not has_top:
            raise
        split = None
    if split is None or (split.slope.any() and has_top and not system.dt):
        # Inside a band the growth at infinity is like any other feature, and a projection follows it.
        return _congruence(system, system, goal, collocated) or _two_sided(system, goal)
    if split.slope.any():
        telemetry.note("the gain grows without limit: that part is kept exactly, and tol refers to the rest")
    telemetry.progress("E is singular: its behaviour at infinity is split off")
    if is_dense:
        surrogate = _by("dense", exact_surrogate(split.proper, goal, split.finite_bases))
    else:
        surrogate = _of_proper(split.proper, goal, solver, collocated, may_be_dense=False)
    return replace(surrogate, slope=split.slope if split.slope.any() else None, proper=split.proper)


def _of_proper(
    system: Realization, goal: Goal, solver: str, collocated: bool, may_be_dense: bool = True
) -> Surrogate:
    size = system.space.size
    if solver == "dense" or (solver == "auto" and size <= SMALL):
        return _by("dense", exact_surrogate(system, goal))
    if solver in SOLVERS:
        return _by(solver, gramian_surrogate(system, goal, solver))
    if solver == "two-sided":
        return _two_sided(system, goal)
    if solver == "congruence":
        return _congruence(system, system, goal, collocated) or _refuse("congruence", "A + A' <= 0")
    if surrogate := _certified(system, goal):
        return surrogate
    if solver == "certified":
        _refuse("certified", "A + A' < 0")
    surrogate = _with_unstable_poles(system, goal, collocated)
    if (surrogate.shortfall or not surrogate.converged) and size <= DENSE_LIMIT and may_be_dense:
        telemetry.note(
            "the sparse routes did not converge, but the system is small enough to be treated densely"
        )
        return _by("dense", exact_surrogate(system, goal))
    return surrogate


def _with_unstable_poles(system: Realization, goal: Goal, collocated: bool) -> Surrogate:
    """Deflate the poles that are not stable as they come to light, and reduce the rest."""
    pencil, rest, found = system.pencil, system, list[tuple[Unstable, Realization]]()
    unstable = None
    if isinstance(pencil, MatrixPencil) and not system.dt and pencil.symmetric and pencil.is_coercive:
        unstable = symmetric_unstable(pencil)
    elif not system.dt and is_singular_at(pencil, 0.0):
        unstable = unstable_near(pencil, 0.0)
    while True:
        if unstable:
            found.append((unstable, rest))
            rest = unstable.deflated(rest)
        surrogate = (unstable and _certified(rest, goal)) or _congruence(rest, system, goal, collocated)
        surrogate = surrogate or _by("adi", gramian_surrogate(rest, goal, "adi", impatient=True))
        if not (surrogate.shortfall or surrogate.suspect_poles):
            break
        hints = [] if system.dt or len(found) >= MOST_UNSTABLE else surrogate.suspect_poles
        if not (unstable := next(filter(None, map(partial(unstable_near, rest.pencil), hints)), None)):
            surrogate = _two_sided(rest, goal) if surrogate.shortfall else surrogate
            break
    for unstable, before in found:
        surrogate = surrogate.keeping(unstable.model(before), Bases.of(pencil, unstable.X, unstable.Y))
    return surrogate


def _certified(system: Realization, goal: Goal) -> Surrogate | None:
    energy = None if system.dt else system.pencil.energy()
    if energy is None:
        return None
    with energy.inverse:
        return _by("certified", certified_surrogate(system, energy, goal))


def _congruence(
    system: Realization, assembled: Realization, goal: Goal, collocated: bool
) -> Surrogate | None:
    pencil = assembled.pencil
    if system.dt or not isinstance(pencil, MatrixPencil) or (signs := pencil.dissipative_signs) is None:
        return None
    surrogate = greedy_surrogate(CongruenceSpace(system, pencil, signs, goal, collocated), goal)
    lossless = system.space.agree(lossless_poles, surrogate.model, goal.band)
    return replace(surrogate, route="congruence", suspect_poles=lossless)


def _two_sided(system: Realization, goal: Goal) -> Surrogate:
    return _by("two-sided", greedy_surrogate(TwoSidedSpace(system, goal.band[1]), goal))


def are_collocated(system: Realization) -> bool:
    return system.space.all(np.array_equal(system.B, system.Ct))


def _by(route: str, surrogate: Surrogate) -> Surrogate:
    return replace(surrogate, route=route)


def _refuse(solver: str, condition: str) -> NoReturn:
    raise InputError(f"the solver {solver!r} needs continuous time, E = E' >= 0 and {condition}: try 'auto'")
