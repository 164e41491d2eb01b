"""Relaxed vector fitting (Gustavsen, 2006), with a QR for each entry (Deschrijver et al., 2008)."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.normalization import nonzero
from lsmor.fit.modes import LinearFit, Modes, basis, real_rows

# More entries than this are replaced by their principal components, which have the same poles.
MOST_ENTRIES = 16
_LEAST_POINTS, _POINTS_PER_POLE = 600, 6
_LEAST_CONSTANT = 1e-12


def relocated(fit: LinearFit) -> Modes:
    """Return better poles for a fit of one input: the zeros of a scalar d, where d H has the old ones."""
    modes, rows = fit.modes, _thinned_points(fit)
    sweep, weights = replace(fit.sweep, s=fit.sweep.s[rows]), fit.weights[rows, :, 0]
    H, terms, count = fit.sweep.H[rows, :, 0], basis(sweep, modes), modes.order + 1
    if H.shape[1] > MOST_ENTRIES and weights.shape[1] == 1:
        H = H @ np.linalg.svd(real_rows((weights * H)[:, None]), full_matrices=False)[2][:MOST_ENTRIES].T
    blocks = []
    for entry, weight in zip(H.T, np.broadcast_to(weights, H.shape).T, strict=True):
        both = np.concatenate([terms, -entry[:, None, None] * terms[..., :count]], axis=2)
        R = scipy.linalg.qr(real_rows(weight[:, None, None] * both), mode="raw", check_finite=False)[1]
        blocks.append(R[terms.shape[2] :, terms.shape[2] :])
    # The mean of Re d is held at 1, which rules out d = 0.
    mean = terms[:, 0, :count].real.mean(axis=0) * (size := np.linalg.norm(weights * H) / np.sqrt(len(H)))
    matrix = np.vstack([*blocks, mean])
    lengths = np.linalg.norm(terms[:, 0, :count] * np.linalg.norm(weights * H, axis=1)[:, None], axis=0)
    lengths = nonzero(lengths)
    target = np.append(np.zeros(len(matrix) - 1), size)
    x = scipy.linalg.lstsq(matrix / lengths, target, lapack_driver="gelsy", check_finite=False)[0] / lengths
    d = modes.realization(x[None])
    zeros = np.linalg.eigvals(d.A - d.B @ d.C / np.copysign(max(abs(x[-1]), _LEAST_CONSTANT), x[-1]))
    return Modes.of_one_input(fit.sweep.admissible(zeros[zeros.imag >= 0].astype(complex)))


def with_more_poles(fit: LinearFit, count: int) -> Modes:
    """Add `count` states where the misfit is largest (Grivet-Talocia and Bandinu, 2006)."""
    sizes, misfits = np.clip(abs(fit.sweep.s), *fit.sweep.band), _misfits(fit)
    reach, added = max(len(sizes) // (count + 2), 1), []
    for left in range(count, 0, -2):
        at = int(np.argmax(misfits))
        misfits[max(at - reach, 0) : at + reach + 1] *= 1e-3
        gap = np.ptp(sizes[max(at - 1, 0) : at + 2])
        added.append(
            complex(-np.clip(gap, 1e-6 * sizes[at], sizes[at]), sizes[at]) if left > 1 else -sizes[at]
        )
    return Modes.of_one_input(np.append(fit.modes.poles, added))


def _misfits(fit: LinearFit) -> Array:
    return np.sum(abs(fit.weights * fit.residual) ** 2, axis=(1, 2))


def _thinned_points(fit: LinearFit) -> Array:
    """Thin a long sweep to evenly spread points, the worst fitted, and those next to each pole."""
    total, count = len(fit.sweep.s), max(_LEAST_POINTS, _POINTS_PER_POLE * fit.modes.order)
    if total <= 1.5 * count:
        return np.arange(total)
    near = np.searchsorted(abs(fit.sweep.s), abs(fit.modes.poles))[:, None] + np.arange(-2, 2)
    spread = np.linspace(0, total - 1, count).astype(int)
    return np.unique(np.r_[spread, np.argsort(_misfits(fit))[-count // 8 :], near.clip(0, total - 1).ravel()])
