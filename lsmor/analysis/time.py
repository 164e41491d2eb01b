"""Time response."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from lsmor import telemetry
from lsmor.arrays import SMALL, Array, Tall
from lsmor.dense.coordinates import without_mass
from lsmor.errors import ConvergenceError, InputError
from lsmor.krylov.rational import Factors
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import Realization, realize
from lsmor.operators.second_order import CompanionPencil
from lsmor.options import one_of, positive
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem
from lsmor.transforms.infinity import split_at_infinity

_MOST_STEPS = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    times: Array
    outputs: Array
    """One row for each time."""
    states: Tall | None = field(repr=False)
    """One column for each time, as `Result.lift` takes them."""
    error: float
    """An estimate for the time steps, relative to the largest output. It is 0 where the solution is exact."""


def simulate(
    system: LinearSystem,
    times: Any,
    inputs: Any = "step",
    *,
    channel: int = 0,
    initial_state: Any = None,
    states: bool = False,
    tol: float = 1e-6,
    backend: str = "auto",
) -> Trajectory:
    """The response at increasing times, starting at the first. Collective.

    inputs: "step" or "impulse" on the input `channel`; "none"; one row for each time, joined by straight
        lines; or a function of time, which is sampled at those times.
    initial_state: for a second-order system, the positions and then the velocities.
    A small system is solved exactly. A large one takes implicit steps, which are halved until `tol` is met.
    """
    times, tol = _checked_times(times), positive("tol", tol)
    with realize(system, backend) as full:
        kick, u = _signal(inputs, times, channel, full.B.shape[1])
        start = np.zeros((full.space.local_size, 1))
        if initial_state is not None:
            start = coerce.ports("initial_state", initial_state, full.space)[:, :1]
        if full.dt:
            u[0] += kick
            outputs, kept, error = *_recursion(full, times, u, start, states), 0.0
        elif full.space.size <= SMALL and isinstance(full.pencil, MatrixPencil | CompanionPencil):
            outputs, kept, error = *_exact(full, times, u, kick, start), 0.0
        else:
            outputs, kept, error = _converged(full, times, u, kick, start, states, tol)
    trajectory = Trajectory(times=times, outputs=outputs, states=kept if states else None, error=error)
    if error > tol:
        raise ConvergenceError(f"{_MOST_STEPS} time steps leave the error at {error:.1e}", trajectory)
    return trajectory


def _checked_times(times: Any) -> Array:
    values = np.atleast_1d(times)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise InputError("times must be a sequence of finite numbers")
    if (np.diff(values) <= 0).any():
        raise InputError(f"times must increase, but {values[np.argmax(np.diff(values) <= 0) + 1]:g} does not")
    return values.astype(float)


def _signal(inputs: Any, times: Array, channel: int, count: int) -> tuple[Array, Array]:
    """The weight of an impulse at the start, and the samples."""
    if isinstance(inputs, str):
        if channel not in range(count):
            raise InputError(f"there is no input {channel!r}: they count from 0 to {count - 1}")
        kind, unit = one_of("input", inputs, ("step", "impulse", "none")), np.eye(count)[channel]
        return unit * (kind == "impulse"), np.tile(unit * (kind == "step"), (len(times), 1))
    samples = np.array([inputs(time) for time in times] if callable(inputs) else inputs)
    samples = samples[:, None] if samples.ndim == 1 else samples
    return np.zeros(count), np.array(coerce.small_matrix("inputs", samples, (len(times), count)))


def _recursion(system: Realization, times: Array, u: Array, x: Tall, keep: bool) -> tuple[Array, Tall]:
    if not np.allclose(np.diff(times), system.dt or 0, rtol=1e-6, atol=0):
        raise InputError(f"the times of a discrete system must be {system.dt:g} apart")
    outputs, kept = [], [x[:, :0]]
    with system.pencil.factor_E() as mass:
        for sample in u[:, :, None]:
            outputs.append(system.space.gram(system.Ct, x) + system.D @ sample)
            kept += [x] * keep
            x = mass.solve(system.pencil.apply_A(x) + system.B @ sample)
    return np.hstack(outputs).T, np.hstack(kept)


def _exact(system: Realization, times: Array, u: Array, kick: Array, start: Tall) -> tuple[Array, Tall]:
    """By the exponential of the system joined with its input's value and slope."""
    space, pencil, slope = system.space, system.pencil, 0 * system.D
    V = W = np.eye(space.local_size, space.size, space.start)
    assert isinstance(pencil, MatrixPencil | CompanionPencil)
    if not pencil.has_regular_E:
        pencil = pencil.assembled() if isinstance(pencil, CompanionPencil) else pencil
        with Realization(pencil, system.B, system.Ct, system.D) as descriptor:
            split = split_at_infinity(descriptor, with_bases=True)
        assert split.finite_bases
        system, slope, (V, W) = split.proper, split.slope, split.finite_bases
    small, momentum = system.project(V, W), space.gram(W, pencil.apply_E(start))[:, 0]

    def run() -> tuple[Array, Array]:
        standard = without_mass(*small, system.D)
        model, (right, left), ports = standard.model, standard.maps, len(kick)
        joined = np.eye(model.order + 2 * ports, k=ports)
        joined[: model.order] = np.hstack([model.A, model.B, 0 * model.B])
        x, steps, flows = [left.T @ momentum + model.B @ kick], np.diff(times), dict[str, Array]()
        rates = np.diff(u, axis=0) / steps[:, None]
        for step, value, rate in zip(steps, u, rates, strict=False):
            if (key := f"{step:.11e}") not in flows:
                flows[key] = scipy.linalg.expm(step * joined)[: model.order]
            x.append(flows[key] @ np.concatenate([x[-1], value, rate]))
        rates = np.vstack([rates[:1], rates]) if len(rates) else 0 * u
        return np.array(x) @ model.C.T + u @ model.D.T + rates @ slope.T, right @ np.array(x).T

    outputs, states = space.agree(run)
    return outputs, V @ states


def _converged(
    system: Realization, times: Array, u: Array, kick: Array, start: Tall, keep: bool, tol: float
) -> tuple[Array, Tall, float]:
    parts, (coarse, _) = 1, _stepped(system, times, u, kick, start, False, 1)
    while True:
        parts *= 2
        fine, kept = _stepped(system, times, u, kick, start, keep, parts)
        error = system.space.max(abs(fine - coarse)[1:], initial=0) / (system.space.max(abs(fine)) or 1)
        telemetry.progress(
            f"time steps: {parts * (len(times) - 1)}, error {error:.1e}", error=error, target=tol
        )
        if error <= tol or parts * len(times) > _MOST_STEPS:
            return fine, kept, error
        coarse = fine


def _radau() -> tuple[list[complex], list[complex]]:
    """Poles z and weights w with exp(x) ~ Re sum w / (z - x): the Pade approximant of order 5 that damps."""
    numerator, denominator = np.poly1d([3, 24, 60]), np.poly1d([-1, 9, -36, 60])
    poles = [complex(z) if z.imag else float(z.real) for z in denominator.roots if z.imag >= 0]
    return poles, [-(2 if z.imag else 1) * numerator(z) / denominator.deriv()(z) for z in poles]


def _stepped(
    system: Realization, times: Array, u: Array, kick: Array, x: Tall, keep: bool, parts: int
) -> tuple[Array, Tall]:
    """Each step is a quadrature of the inverse Laplace transform. It needs only E x, so E may be singular."""
    pencil, (poles, weights) = system.pencil, _radau()
    momentum = pencil.apply_E(x) + system.B @ kick[:, None]
    if kick.any() and getattr(pencil, "has_regular_E", True):
        with pencil.factor_E() as mass:
            x = mass.solve(momentum)
    outputs, kept = [system.space.gram(system.Ct, x)], [x if keep else x[:, :0]]
    with Factors(pencil) as factors:
        for length, first, last in zip(np.diff(times), u[:, :, None], u[1:, :, None], strict=False):
            step, rate = float(f"{length / parts:.11e}"), (last - first) / length
            for part in range(parts):
                x, value = np.zeros_like(x), first + part * step * rate
                for z, weight in zip(poles, weights, strict=True):
                    s = z / step
                    (X,) = factors.at([s]).solve([momentum + system.B @ (value / s + rate / s**2)])
                    x += (weight / step * X).real
                momentum = pencil.apply_E(x)
            outputs.append(system.space.gram(system.Ct, x))
            kept += [x] * keep
    return np.hstack(outputs).T + u @ system.D.T, np.hstack(kept)
