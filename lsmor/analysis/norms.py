"""Norms and Hankel singular values of systems of any size. All are collective.

A small system is treated exactly. A large one is first replaced by a surrogate accurate to `tol`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from lsmor.arrays import Array
from lsmor.backends.choice import Backend
from lsmor.dense import norms
from lsmor.dense.balancing import Balancing
from lsmor.dense.bilinear import to_continuous, to_discrete
from lsmor.dense.hankel import dilation
from lsmor.dense.staircase import minimal
from lsmor.dense.statespace import StateSpace
from lsmor.errors import ConvergenceError, InputError
from lsmor.options import one_of
from lsmor.projection.projector import Projector
from lsmor.projection.routes import shortfall
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem
from lsmor.systems.convert import as_system
from lsmor.systems.first_order import System
from lsmor.transforms.preparation import prepare
from lsmor.verification.verdict import Verified

T = TypeVar("T")

_KINDS: dict[str, Callable[[StateSpace], Any]] = {
    "hankel": lambda model: Balancing(model).values.max(initial=0),
    "hilbert-schmidt": lambda model: math.hypot(*Balancing(model).values),
    "energy-to-peak": norms.energy_to_peak,
    "peak-to-peak": norms.peak_to_peak,
}


def hinf_norm(
    system: LinearSystem, *, band: tuple[float, float] | None = None, tol: float = 1e-8, backend: str = "auto"
) -> float:
    """The peak gain, by level sets. Over the whole axis it is infinite for an unstable system."""
    goal = Goal.checked(tol, band=band)

    def peak(surrogate: Verified) -> float:
        unbounded = (surrogate.kept and band is None) or surrogate.slope is not None
        return math.inf if unbounded else norms.peak_gain(surrogate.whole, goal.band, tol).lower

    return of_surrogate(peak, system, goal, backend)


def h2_norm(system: LinearSystem, *, tol: float = 1e-8, backend: str = "auto") -> float:
    """The energy of the impulse response: infinite if unstable, or in continuous time with a feedthrough."""
    return of_surrogate(
        lambda s: math.inf if s.fixed_order else norms.h2_norm(s.model), system, Goal.checked(tol), backend
    )


def hankel_values(system: LinearSystem, *, tol: float = 1e-8, backend: str = "auto") -> Array:
    """Decreasing. For a large system, each is within about `tol` times the peak gain."""

    def values(surrogate: Verified) -> Array:
        if surrogate.kept:
            raise InputError(
                f"an unstable system has no Hankel values: {surrogate.kept.order} poles are unstable"
            )
        return Balancing(surrogate.model).values

    return of_surrogate(values, system, Goal.checked(tol), backend)


def norm(system: LinearSystem, kind: str, *, tol: float = 1e-8, backend: str = "auto") -> float:
    """ "hankel", "hilbert-schmidt", "energy-to-peak" or "peak-to-peak". Infinite for an unstable system."""
    measure = _KINDS[one_of("norm", kind, _KINDS)]
    return of_surrogate(
        lambda s: math.inf if s.fixed_order else float(measure(s.model)), system, Goal.checked(tol), backend
    )


def is_stable(system: LinearSystem, *, backend: str = "auto") -> bool:
    """Whether the transfer function is. For the poles that the ports do not show, see `inertia`."""
    return of_surrogate(
        lambda s: not (s.kept and minimal(s.kept, 1e-10).order), system, Goal.checked(), backend
    )


def nehari(system: LinearSystem, *, tol: float = 1e-8, backend: str = "auto") -> tuple[System, float]:
    """The antistable model nearest to a stable system, and their distance, which is its Hankel norm."""

    def nearest(surrogate: Verified) -> tuple[StateSpace, float]:
        if surrogate.fixed_order:
            raise InputError("the Nehari problem needs a stable system")
        balancing = Balancing(to_continuous(surrogate.model))
        model, level = balancing.minimal.model, float(balancing.values.max(initial=0))
        constant, antistable = dilation(model, balancing.values[: model.order], level)
        return to_discrete(constant + antistable, surrogate.model.dt), level

    model, distance = of_surrogate(nearest, system, Goal.checked(tol), backend)
    return as_system(model, system), distance


def of_surrogate(
    function: Callable[[Verified], T],
    system: LinearSystem,
    goal: Goal,
    backend: Backend | str,
    solver: str = "auto",
) -> T:
    """Apply a function to a verified surrogate, on the root. Raises ConvergenceError if none is accurate."""
    with prepare(system, backend) as prepared, Projector(prepared) as projector:
        goal, agree = projector.within_validity(goal), prepared.given.space.agree
        surrogate = projector.surrogate(goal, solver)
        value = agree(function, surrogate)
    if surrogate.objection or agree(shortfall, surrogate, surrogate.gains, goal) > 1:
        raise ConvergenceError(
            surrogate.objection or f"the projection stopped at the error {surrogate.error:.1e}", value
        )
    return value
