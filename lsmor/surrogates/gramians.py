"""A surrogate from low-rank gramians, for stable systems that no proof covers. Its error is an estimate."""

from functools import partial

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Tall
from lsmor.checkpoints.stages import Stage
from lsmor.dense.balancing import balancing_maps
from lsmor.dense.coordinates import split_stable
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.equations.gramians import Gramians, Scheme
from lsmor.operators.cayley import as_continuous
from lsmor.operators.realization import Realization
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.sampling import Samples
from lsmor.surrogates.surrogate import Bases, Surrogate, lifting

MAX_SHIFTS, MAX_SMITH_STEPS = 150, 2000
_UNDER_WAY, _TRIAL_SHIFTS = 1e-6, 10
_SAMPLES = 10
# Samples miss the top of the error; this covers the rest of a peak that they lie on.
_SAFETY = 3.0


def gramian_surrogate(system: Realization, goal: Goal, solver: str, impatient: bool = False) -> Surrogate:
    """Tighten the gramians' residuals until the balanced model passes a check against the full one.

    If `impatient`, a slow start ends it, with no model but with the poles that may be to blame.
    """
    pencil, B = as_continuous(system, system.B)
    sides = [(B, False), (as_continuous(system, system.Ct)[1], True)]
    with Gramians(pencil, sides, Scheme(solver), Stage(solver, system.space, system.signature)) as gramians:
        while impatient and (before := gramians.residual) > _UNDER_WAY:
            gramians.advance(_UNDER_WAY, _TRIAL_SHIFTS)
            if not gramians.residual <= max(before / 10, _UNDER_WAY):
                nothing, lift = StateSpace.constant(system.D, system.dt), partial(Bases, system.space)
                return Surrogate(
                    nothing,
                    np.inf,
                    "estimate",
                    lift,
                    shortfall="ADI stalls",
                    suspect_poles=gramians.suspect_poles(),
                )
        return _checked_surrogate(system, goal, gramians, solver)


def _checked_surrogate(system: Realization, goal: Goal, gramians: Gramians, solver: str) -> Surrogate:
    space, samples = system.space, Samples(system, goal.band)
    residual, limit = (
        min(1e-8, 1e-4 * (goal.tol or 1e-6)),
        MAX_SMITH_STEPS if solver == "smith" else MAX_SHIFTS,
    )
    converged = gramians.advance(1e2 * residual, limit)
    earlier = balanced_projection(system, *gramians.factors()).model
    while True:
        converged = converged and gramians.advance(residual, limit)
        U, L = gramians.factors()
        projected = balanced_projection(system, U, L)
        model = projected.model
        samples.add_suspects(model, space.agree(model.__sub__, earlier), _SAMPLES)
        error, target = _SAFETY * samples.error(model), space.agree(goal.surrogate_target, model)
        telemetry.progress(f"check: {model.order} states, error {error:.1e}, aim {target:.1e}")
        if error <= max(target, 1e-11 * samples.gain()) or not converged or residual < 1e-20:
            break
        earlier, residual = model, residual * np.clip(0.01 * target / error, 1e-6, 1e-2)
    shortfall = None
    if not (converged or gramians.residual <= 1e-8):
        shortfall = (
            f"the solver {solver!r} stopped at the residual {gramians.residual:.1e}: "
            "the system is lightly damped or unstable"
        )
    return Surrogate(model, error, "estimate", lifting(system.pencil, U, L, projected), shortfall=shortfall)


def balanced_projection(system: Realization, U: Tall, L: Tall) -> Projected:
    """The stable part of the model that the gramian factors balance, in terms of their columns."""
    with telemetry.phase("project"):
        return system.space.agree(_balanced, *system.project(U, L), system.D, system.dt)


def _balanced(E: Array, A: Array, B: Array, C: Array, D: Array, dt: float | None) -> Projected:
    values, right, left = balancing_maps(E)
    order = int(np.sum(values > 1e-13 * values.max(initial=0)))
    balanced = Projected.of(StateSpace(A, B, C, D, dt), right[:, :order], left[:, :order])
    # Inexact gramians can give the last states unstable poles. They carry no more than the gramians' error.
    return balanced.then(split_stable(balanced.model)[0])
