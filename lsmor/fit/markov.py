"""Realization from the Markov parameters h[j] = C A^j B."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.statespace import StateSpace
from lsmor.errors import InputError
from lsmor.fit.data import Fit, checked_samples, chosen_order, fit_of
from lsmor.options import positive
from lsmor.systems import coerce

_MOST_ROWS = 600


def from_markov_parameters(
    parameters: Any, *, order: int | None = None, tol: float | None = None, dt: float | None = None
) -> Fit:
    """Fit a model by the SVD of the parameters' Hankel matrix (Ho and Kalman, 1966; Kung, 1978).

    Args:
        parameters: From h[0] = C B on, in the shape (count, outputs, inputs), or a number each. They may
            be noisy, and need not decay.
        order: The most states.
        tol: Drop the singular values below this share of the largest. The default is the noise floor.
        dt: Make the model discrete, so that the parameters are its impulse response after the first sample.

    Raises:
        InputError: An argument is not valid.
    """
    h = checked_samples("the parameters", parameters)
    model, values = _realized(h, order, tol, coerce.sampling_time(dt))
    return fit_of(model, h, _parameters(model, len(h)), values)


def from_impulse_response(
    samples: Any, step: float, *, order: int | None = None, tol: float | None = None
) -> Fit:
    """Fit a continuous model to samples of its impulse response, at the times 0, step, 2 step and so on.

    The shape of `samples`, `order` and `tol` are as in `from_markov_parameters`.

    Raises:
        InputError: An argument is not valid, or a mode of the samples is too fast for the step.
    """
    h, step = checked_samples("the samples", samples), positive("step", step)
    model, values = _realized(h, order, tol, step)
    if ((model.poles.real <= 0) & (abs(model.poles.imag) <= 1e-8 * abs(model.poles))).any():
        raise InputError(
            "a mode of the samples is too fast for the step: lower the order, or sample more often"
        )
    A = scipy.linalg.logm(model.A).real / step if model.order else model.A
    continuous = replace(model, A=A, dt=None)
    return fit_of(continuous, h, _parameters(replace(model, A=scipy.linalg.expm(step * A)), len(h)), values)


def partial_realization(parameters: Any, *, tol: float = 1e-10, dt: float | None = None) -> Fit:
    """Return a model of least order that has exactly these first Markov parameters. It need not be unique.

    Its states are the rows of the incomplete Hankel matrix that no earlier rows explain, to `tol` times the
    largest parameter. `parameters`, `dt` and the exceptions are as in `from_markov_parameters`.
    """
    h, tol = checked_samples("the parameters", parameters), positive("tol", tol)
    count, outputs, _ = h.shape
    states: list[tuple[int, int]] = []
    relations: dict[tuple[int, int], Array] = {}
    active = list(range(outputs))
    for shift in range(count + 1):
        for output in list(active):
            row = h[shift:, output].ravel()
            known = np.array([h[at : at + count - shift, of].ravel() for at, of in states]).reshape(
                len(states), len(row)
            )
            weights = np.linalg.lstsq(known.T, row, rcond=None)[0]
            if np.linalg.norm(row - weights @ known) > tol * abs(h).max():
                states.append((shift, output))
            else:
                relations[shift, output] = weights
                active.remove(output)
    one = np.eye(len(states))

    def in_states(key: tuple[int, int]) -> Array:
        return one[states.index(key)] if key in states else relations[key] @ one[: len(relations[key])]

    A = np.array([in_states((shift + 1, output)) for shift, output in states]).reshape(one.shape)
    B, C = (
        np.array([h[key] for key in states]).reshape(-1, h.shape[2]),
        np.array([in_states((0, j)) for j in range(outputs)]),
    )
    model = StateSpace(A, B, C, 0 * h[0], coerce.sampling_time(dt))
    return fit_of(model, h, _parameters(model, count), np.zeros(0))


def _realized(h: Array, order: int | None, tol: float | None, dt: float | None) -> tuple[StateSpace, Array]:
    count, outputs, inputs = h.shape
    if count < 2:
        raise InputError("a realization needs at least two samples")
    rows = int(np.clip(count * inputs // (inputs + outputs), 1, max(_MOST_ROWS // outputs, 1)))
    columns = count - rows
    places = np.arange(rows)[:, None] + np.arange(columns)
    now, later = (h[places + shift].transpose(0, 2, 1, 3).reshape(rows * outputs, -1) for shift in (0, 1))
    left, values, right = np.linalg.svd(now, full_matrices=False)
    roots = np.sqrt(values[: chosen_order(values, order, tol)])
    left, right = left[:, : len(roots)], right[: len(roots)]
    A = (left / roots).T @ later @ (right.T / roots)
    return StateSpace(A, roots[:, None] * right[:, :inputs], left[:outputs] * roots, 0 * h[0], dt), values


def _parameters(model: StateSpace, count: int) -> Array:
    found, X = [], model.B
    for _ in range(count):
        found.append(model.C @ X)
        X = model.A @ X
    return np.array(found)
