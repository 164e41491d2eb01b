"""Passivity and contractivity of dense models, by level sets. D + D' may be singular."""

from dataclasses import replace

import numpy as np

from lsmor.arrays import EPS, Array
from lsmor.dense.balancing import Balancing
from lsmor.dense.bilinear import to_continuous, unwarp
from lsmor.dense.coordinates import equilibrated
from lsmor.dense.norms import sampled_peak
from lsmor.dense.response import on_axis, pole_frequency_grid, spectral_norms, transfer
from lsmor.dense.staircase import minimal
from lsmor.dense.statespace import StateSpace
from lsmor.errors import ConvergenceError

_HIDDEN = 1e-11
# In units of the poles' middle rate, and irrational, so that no simple model has a zero there.
_SHIFT = np.e / 2


def is_passive(model: StateSpace, tol: float = 1e-9) -> bool:
    """Whether H is positive real, up to `tol` times its gain. Poles on the axis are allowed."""
    if model.D.shape[0] != model.D.shape[1]:
        return False
    if _is_clearly_stable(model):
        slack = tol * sampled_peak(model)[0]
        return passivity_margin(model, slack / 8, -slack)[0] >= -slack
    scattering = _scattering(minimal(equilibrated(model).model, _HIDDEN))
    return scattering is not None and is_contractive(scattering, tol)


def is_inductive(slope: Array | None, tol: float) -> bool:
    """Whether the term s slope is passive: the slope is symmetric and semidefinite."""
    if slope is None:
        return True
    slack = tol * abs(slope).max()
    return bool(abs(slope - slope.T).max() <= slack and np.linalg.eigvalsh(slope)[0] >= -slack)


def is_contractive(model: StateSpace, tol: float = 1e-9) -> bool:
    """Whether the model is stable with a gain of at most 1 + `tol`."""
    if not model.is_stable:
        return False
    # The Hermitian part of [I, 2 H; 0, I] has the least eigenvalue 1 - ||H||.
    outputs, inputs = model.D.shape
    D = np.eye(outputs + inputs) + np.pad(2 * model.D, ((0, inputs), (outputs, 0)))
    B, C = np.pad(model.B, ((0, 0), (outputs, 0))), np.pad(2 * model.C, ((0, inputs), (0, 0)))
    return passivity_margin(replace(model, B=B, C=C, D=D), tol / 8)[0] >= -tol


def passivity_margin(model: StateSpace, atol: float, level: float | None = None) -> tuple[float, float]:
    """The least eigenvalue of (H + H^H)/2 on the axis, within `atol`, and where. For a stable model.

    Given a `level`, the search ends as soon as the value is on the same side of it as the least one.
    """
    if model.dt:
        margin, frequency = passivity_margin(to_continuous(model), atol, level)
        return margin, float(unwarp(np.array(frequency), model.dt))
    margin, frequency = _lowest(model, pole_frequency_grid(model))
    if level is not None and margin < level:
        return margin, frequency
    balancing = Balancing(model)
    order = min(int(np.argmax(balancing.twice_the_tail() <= atol / 4)), balancing.rank)
    compact = balancing.truncated(order).model
    for _ in range(60):
        # Between two crossings of a level the least eigenvalue stays on one side of it.
        ends = np.union1d(_crossings(compact, (margin if level is None else level) - atol / 2), [0.0])
        middles = [(ends[1:] + ends[:-1]) / 2, np.sqrt(ends[1:] * ends[:-1]), 2 * ends[-1:]]
        found, at = _lowest(model, np.concatenate([ends, *middles]))
        if level is not None or found >= margin - atol / 4 - 16 * EPS * abs(margin):
            return min((margin, frequency), (found, at))
        margin, frequency = found, at
    raise ConvergenceError("the level-set iteration for the passivity margin did not converge")


def _lowest(model: StateSpace, frequencies: Array) -> tuple[float, float]:
    H = transfer(model, on_axis(frequencies))
    values = np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0] / 2
    return float(values.min()), float(frequencies[np.argmin(values)])


def _crossings(model: StateSpace, level: float) -> Array:
    """They include each w at which `level` is an eigenvalue. The pencil needs no inverse of D + D'.

    Its eigenvalues come from its resolvent amid the poles, which is several times faster than the QZ
    algorithm, and does not drown the slow ones in the rounding of the fast.
    """
    if model.order == 0:
        return np.zeros(0)
    rate = np.sqrt(abs(model.poles).min() * abs(model.poles).max())
    size = np.sqrt(np.linalg.norm(model.B) * np.linalg.norm(model.C) * rate)
    A, B, C, ports = model.A / rate, model.B / size, model.C / size, len(model.D)
    N = (model.D + model.D.T - 2 * level * np.eye(ports)) * rate / size**2
    pencil = np.block([[A, 0 * A, B], [0 * A, -A.T, -C.T], [C, B.T, N]])
    states = np.eye(len(pencil), 2 * model.order)
    inverted = np.linalg.eigvals(np.linalg.solve(pencil - _SHIFT * states @ states.T, states)[:-ports])
    return rate * abs((1 / inverted[inverted != 0]).imag)


def _is_clearly_stable(model: StateSpace) -> bool:
    depths = 1 - abs(model.poles) if model.dt else -model.poles.real
    return bool((depths > 64 * EPS * abs(model.poles).max(initial=0)).all())


def _scattering(model: StateSpace) -> StateSpace | None:
    """(H - g)(H + g)^-1 for a typical gain g. It is contractive exactly if H is positive real."""
    grid = pole_frequency_grid(model)
    sizes = spectral_norms(transfer(model, on_axis(grid * 1.01, model.dt)))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    gain, identity = np.median(sizes) if len(sizes) else 1.0, np.eye(len(model.D))
    if np.linalg.eigvalsh(model.D + model.D.T)[0] <= -gain:
        return None
    inverse, root = np.linalg.inv(model.D + gain * identity), np.sqrt(2 * gain)
    B, C = root * model.B @ inverse, root * inverse @ model.C
    return StateSpace(model.A - model.B @ inverse @ model.C, B, C, identity - 2 * gain * inverse, model.dt)
