"""A surrogate from low-rank gramians, for stable systems that no proof covers. Its error is an estimate."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Tall
from lsmor.dense.balancing import balancing_maps
from lsmor.dense.coordinates import split_stable
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.equations.adi import Adi, iterate
from lsmor.equations.shifts import projection_shift
from lsmor.operators.realization import Realization
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.sampling import Samples
from lsmor.surrogates.surrogate import Surrogate, lifting

MAX_SHIFTS = 150
_SAMPLES = 10
# Samples miss the top of the error; this covers the rest of a peak that they lie on.
_SAFETY = 3.0


def adi_surrogate(system: Realization, goal: Goal) -> Surrogate:
    """Tighten the gramians' residuals until the balanced model passes a check against the full one."""
    pencil, space = system.pencil, system.space
    iterates = [Adi(pencil, system.B), Adi(pencil, system.Ct, transpose=True)]
    samples, residual = Samples(system, goal.band), min(1e-8, 1e-4 * (goal.tol or 1e-6))
    converged = iterate(pencil, iterates, projection_shift, 1e2 * residual, MAX_SHIFTS)
    earlier = balanced_projection(system, *(adi.factor() for adi in iterates)).model
    while True:
        converged = converged and iterate(pencil, iterates, projection_shift, residual, MAX_SHIFTS)
        U, L = (adi.factor() for adi in iterates)
        projected = balanced_projection(system, U, L)
        model = projected.model
        samples.add_suspects(model, space.agree(model.__sub__, earlier), _SAMPLES)
        error, target = _SAFETY * samples.error(model), space.agree(goal.surrogate_target, model)
        telemetry.progress(f"check: {model.order} states, error {error:.1e}, aim {target:.1e}")
        if error <= max(target, 1e-11 * samples.gain()) or not converged or residual < 1e-20:
            break
        earlier, residual = model, residual * np.clip(0.01 * target / error, 1e-6, 1e-2)
    worst = max(adi.residuals[-1] for adi in iterates)
    shortfall = f"low-rank ADI stopped at the residual {worst:.1e}: the system is lightly damped or unstable"
    trusted = converged or worst <= 1e-8
    return Surrogate(
        model, error, "estimate", lifting(pencil, U, L, projected), shortfall=None if trusted else shortfall
    )


GRAMIAN_ROUTES = {"adi": adi_surrogate}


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
