"""Where the next shifts of the certified projection go, and how long each is used."""

from collections.abc import Sequence

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.response import spectral_norms
from lsmor.krylov.rational import NEAR, are_near
from lsmor.projection.certificate import Certificate
from lsmor.projection.galerkin import steps_per_factorization

_MIN_STEPS = 2
# A direction of the residual this far below what the target allows is not worth a solve.
_NEGLIGIBLE = 0.1
# An error that lasts to infinite frequency lies in poles this much faster than those found so far.
_BEYOND = 3.0


def plan_round(
    certificate: Certificate,
    weights: tuple[Array, Array],
    worst_excess: float,
    fill: float,
    count: int,
    factored: Sequence[complex] = (),
) -> tuple[list[complex], int, list[Array]]:
    """Choose `count` shifts that promise to lower the weighted error by the factor `worst_excess`.

    They are the `factored` ones again if those are nearly as good. Returns the shifts, the steps to take with
    each, and for each chain the combinations of its residual's basis to start from.
    """
    sides = [side * scales for side, scales in zip(certificate.sides(), weights[::-1], strict=True)]
    norms = [spectral_norms(side) for side in sides]
    # The bound is a product, so each side's residual counts in proportion to its own peak.
    scales = [min(worst_excess, 1e30) / (side.max() or 1) for side in norms]
    excess = np.log(np.maximum(np.maximum(scales[0] * norms[0], scales[1] * norms[1]), 1))
    sides = [scale * side for scale, side in zip(scales, sides, strict=True)]
    chains = [np.concatenate(sides, axis=2)] if len(certificate.residuals) == 1 else sides
    directions = list(map(_directions_that_matter, chains))
    steps = steps_per_factorization(fill, sum(block.shape[1] for block in directions))
    # Shifts that work side by side each take fewer steps than one alone.
    steps = max(round(steps / count**0.6), _MIN_STEPS)
    poles, frequencies = certificate.projected.model.poles, certificate.frequencies
    shifts: list[complex] = []
    wanted, together = excess, np.full_like(excess, 1e-9)
    while len(shifts) < count:
        shift, rates = _best_shift(frequencies, excess if excess.any() else wanted, poles, steps)
        together += rates
        # An idle group gains nothing, and the same shift twice adds nothing.
        shifts.append(shift * NEAR ** sum(are_near(shift, other) or shift == other for other in shifts))
        excess = np.maximum(excess - steps * rates, 0)
    if (needed := np.ceil((wanted / together).max())) <= steps + 1:
        steps = int(np.clip(needed + 1, _MIN_STEPS, steps + 2 * (count == 1)))
    if all(shift.imag for shift in shifts):
        steps = max(_MIN_STEPS, steps // 2)  # each step adds a conjugate pair of blocks
    if factored and all(any(are_near(shift, old) for old in factored) for shift in shifts):
        shifts = list(factored)
    return shifts, steps, directions


def _directions_that_matter(weighted: Array) -> Array:
    samples = np.hstack(list(weighted))
    directions = np.linalg.svd(np.hstack([samples.real, samples.imag]), full_matrices=False)[0]
    peaks = np.linalg.norm(directions.T @ weighted, axis=2).max(axis=0)
    return directions[:, peaks > min(_NEGLIGIBLE, peaks.max(initial=0) / 2)]


def _best_shift(frequencies: Array, excess: Array, poles: Array, steps: int) -> tuple[complex, Array]:
    """A shift, and the fall of the logarithm of the error that one step should give at each frequency."""
    slowest, fastest = abs(poles).min(), abs(poles).max() * (_BEYOND if excess[-1] else 1)
    # Beyond the poles' range the error behaves as at its ends.
    points = 1j * np.clip(frequencies, slowest, fastest)
    worst = points[np.argmax(excess)]
    nearest = poles[np.argmin(abs(poles - worst))]
    if abs(nearest - worst) < abs(worst) / 3:
        # A real shift hardly reaches a resonance.
        shift = worst + abs(nearest.real)
        return complex(shift), -2 * np.log(abs((points - shift) / (points - shift + 3 * abs(nearest.real))))
    candidates = np.geomspace(slowest, fastest, 2 + int(8 * np.log10(fastest / slowest)))[:, None]
    # Green's function of the plane cut along the negative axis gives the rate of Krylov convergence.
    rates = -2 * np.log(
        abs((np.sqrt(points) - np.sqrt(candidates)) / (np.sqrt(points) + np.sqrt(candidates)))
    )
    left = np.where(excess > 0, excess - steps * rates, -np.inf)
    # The rates are hopeful, so of the shifts that promise to finish, the one with the widest margin wins.
    best = np.lexsort((left.max(axis=1), np.sum(np.maximum(left, 0) ** 2, axis=1)))[0]
    return float(candidates[best, 0]), rates[best]
