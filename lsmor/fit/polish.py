"""Levenberg-Marquardt steps on the modes, by variable projection (Golub and Pereyra, 1973; Kaufman, 1975)."""

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.normalization import nonzero
from lsmor.fit.modes import LinearFit, Modes, real_rows

# A polish takes no more steps than fit in this many operations.
_OPERATIONS = 4e10
_FIRST_DAMPING, _LEAST_DAMPING, _TRIALS = 1e-6, 1e-15, 6
# A stable pole moves in the logarithm of its real part, and by no more than this in one step.
_LONGEST_STEP = 2.0


def step_operations(fit: LinearFit) -> float:
    """Return about how many operations one step takes."""
    (points, outputs, inputs), n = fit.sweep.H.shape, fit.modes.order
    return outputs * n**2 * (20.0 * points * inputs + n * inputs**2) + (n * inputs) ** 3 + 1


def polished(fit: LinearFit, steps: int, least_gain: float = 2e-3) -> LinearFit:
    """Return a fit of no larger cost. It stops once steps gain less than the share `least_gain`."""
    damping, slow_steps = _FIRST_DAMPING, 0
    for _ in range(min(steps, int(_OPERATIONS / step_operations(fit))) if fit.modes.order else 0):
        gram, gradient, sizes = _normal_equations(fit)
        for _ in range(_TRIALS):
            *_, step, failed = scipy.linalg.lapack.dposv(gram + damping * np.eye(len(gram)), gradient)
            if not failed and np.isfinite(step).all():
                trial = LinearFit(fit.sweep, _moved(fit, step / sizes), fit.weights)
                if trial.cost < fit.cost:
                    break
            damping = max(30 * damping, 1e-10)
        else:
            break
        slow_steps = slow_steps + 1 if trial.cost > (1 - least_gain) * fit.cost else 0
        fit, damping = trial, max(damping / 20, _LEAST_DAMPING)
        if slow_steps == 2:
            break
    return fit


def _normal_equations(fit: LinearFit) -> tuple[Array, Array, Array]:
    """Return the normal equations for the poles and then, with several inputs, for each column of B.

    They are scaled to a unit diagonal.
    """
    modes, s, inputs = fit.modes, fit.sweep.s, fit.modes.B.shape[1]
    n, C = modes.order, modes.as_complex(fit.x)
    blocks = [slice(n * (j + 1), n * (j + 2)) for j in range(inputs)] if inputs > 1 else []
    count = n * (1 + len(blocks))
    gram, gradient, lengths = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for group in fit.groups:
        Q = scipy.linalg.qr(fit.matrix(group)[0], mode="economic", check_finite=False)[0]
        weights = fit.weights[:, group[0], :, None]
        for output in group:
            J = real_rows(weights * modes.columns(s, C[output, :, None] * modes.B, power=2))
            residual = real_rows(weights * fit.residual[:, output, :, None])[:, 0]
            lengths[:n] += np.einsum("ij,ij->j", J, J)
            J -= Q @ (Q.T @ J)
            gram[:n, :n] += J.T @ J
            gradient[:n] += J.T @ residual
            if not blocks:
                continue
            # A column of B reaches only the rows of its own input, until it is projected.
            fractions, shadows = modes.columns(s, C[output, :, None]), []
            for j, own in enumerate(blocks):
                rows, part = slice(j, None, inputs), real_rows(weights[:, j, None] * fractions)
                gram[own, own] += part.T @ part
                gram[:n, own] += J[rows].T @ part
                gradient[own] += part.T @ residual[rows]
                lengths[n:] += np.tile(np.einsum("ij,ij->j", part, part), inputs)
                shadows.append(Q[rows].T @ part)
            gram[n:, n:] -= (shadow := np.hstack(shadows)).T @ shadow
    gram[n:, :n] = gram[:n, n:].T
    # The projection may leave only rounding of a pole's column.
    sizes = nonzero(np.sqrt(np.append(np.maximum(gram.diagonal()[:n], 1e-20 * lengths[:n]), lengths[n:])))
    return gram / sizes / sizes[:, None], gradient / sizes, sizes


def _moved(fit: LinearFit, step: Array) -> Modes:
    modes = fit.modes
    changes = modes.as_complex(step.reshape(-1, modes.order))
    poles = modes.poles + changes[0]
    if fit.sweep.stable:
        growth = np.clip(changes[0].real / modes.poles.real, -_LONGEST_STEP, _LONGEST_STEP)
        poles = modes.poles.real * np.exp(growth) + 1j * poles.imag
    B = modes.B + changes[1:].T if len(changes) > 1 else modes.B
    B = np.where(poles.imag[:, None] < 0, B.conj(), B)
    return Modes(fit.sweep.admissible(poles), B / np.linalg.norm(B, axis=1, keepdims=True))
