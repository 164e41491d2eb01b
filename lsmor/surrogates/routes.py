"""Choosing the route from a system to its surrogate."""

from collections.abc import Callable

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.operators.realization import Realization
from lsmor.options import one_of
from lsmor.surrogates.certified import certified_surrogate
from lsmor.surrogates.exact import DENSE_LIMIT, SMALL, exact_surrogate
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.gramians import GRAMIAN_ROUTES, gramian_surrogate
from lsmor.surrogates.surrogate import Surrogate


def build_surrogate(system: Realization, goal: Goal, solver: str = "auto") -> Surrogate:
    """Collective."""
    return ROUTES[one_of("solver", solver, ROUTES)](system, goal)


def try_certified(system: Realization, goal: Goal) -> Surrogate | None:
    """The certified surrogate, if the system is dissipative."""
    energy = None if system.dt else system.pencil.energy()
    if energy is None:
        return None
    with energy.inverse:
        return certified_surrogate(system, energy, goal)


def _certified(system: Realization, goal: Goal) -> Surrogate:
    if surrogate := try_certified(system, goal):
        return surrogate
    raise InputError("the solver 'certified' needs continuous time, E = E' >= 0 and A + A' < 0: try 'auto'")


def _automatic(system: Realization, goal: Goal) -> Surrogate:
    size = system.space.size
    if size <= SMALL:
        return exact_surrogate(system, goal)
    if surrogate := try_certified(system, goal):
        return surrogate
    surrogate = gramian_surrogate(system, goal)
    if surrogate.shortfall and size <= DENSE_LIMIT:
        telemetry.note(f"{surrogate.shortfall}; it is small enough to be treated densely instead")
        return exact_surrogate(system, goal)
    return surrogate


ROUTES: dict[str, Callable[[Realization, Goal], Surrogate]] = {
    "auto": _automatic,
    "dense": exact_surrogate,
    "certified": _certified,
    **GRAMIAN_ROUTES,
}
