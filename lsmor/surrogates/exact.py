"""A small system is its own surrogate, up to rounding."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import DENSE_LIMIT, EPS, Array, Band, Tall
from lsmor.dense.coordinates import equilibrated, split_stable, without_mass
from lsmor.dense.response import on_axis, spectral_norms, states, telling_frequencies
from lsmor.dense.statespace import Projected
from lsmor.errors import InputError
from lsmor.operators.realization import Realization
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Surrogate, lifting


def exact_surrogate(
    system: Realization, goal: Goal, finite_bases: tuple[Tall, Tall] | None = None
) -> Surrogate:
    """A descriptor system comes with bases of its finite modes."""
    space, pencil = system.space, system.pencil
    if space.size > DENSE_LIMIT:
        raise InputError(f"dense methods take at most {DENSE_LIMIT} states, and this system has {space.size}")
    E, A, B, C = system.gather()
    V, W = map(space.gather, finite_bases) if finite_bases else (None, None)
    neglected = [space.gather(leak) for leak in system.neglected or (system.B[:, :0],) * 2]

    def split() -> tuple[Projected, Projected, float]:
        if V is None or W is None:
            standard = without_mass(E, A, B, C, system.D, system.dt)
        else:
            standard = without_mass(W.T @ E @ V, W.T @ A @ V, W.T @ B, C @ V, system.D, system.dt)
            standard = Projected(standard.model, V, W).then(standard)
        standard = standard.then(equilibrated(standard.model))
        stable, kept = map(standard.then, split_stable(standard.model))
        return stable, kept, _rounding(E, A, stable, goal.band, neglected)

    with telemetry.phase("dense"):
        stable, kept, error = space.agree(split)
    rows, identity = np.eye(space.local_size, space.size, space.start), np.eye(kept.model.order)
    lift = lifting(pencil, rows, rows, stable)
    if not kept.model.order:
        return Surrogate(stable.model, error, "bound", lift)
    kept_bases = lifting(pencil, rows, rows, kept)(identity, identity)
    return Surrogate(stable.model, error, "bound", lift, kept.model, kept_bases)


def _rounding(E: Array, A: Array, part: Projected, band: Band, neglected: list[Array]) -> float:
    """To first order, how far rounding has moved the response of `part`, a spectral part of (E, A).

    That is y' (defect) x for the primal and dual states, plus what the defect's own rounding may hide.
    """
    model, (right, left) = part.model, part.maps
    points = on_axis(telling_frequencies(model, band, per_decade=3), model.dt)
    points = points[np.isfinite(points)]
    T, Z = model.schur
    defect = left.T @ (A @ right - E @ right @ (Z @ T @ Z.conj().T).real)
    x, y = states(model, points), states(model.T, points)
    moved = spectral_norms(y.transpose(0, 2, 1) @ _each(defect, x))
    moved += spectral_norms(neglected[0].T @ left @ y) + spectral_norms(neglected[1].T @ right @ x)
    x, y = abs(_each(right, x)), abs(_each(left, y))
    terms = _each(abs(A), x) + abs(points)[:, None, None] * _each(abs(E), x)
    hidden = EPS * spectral_norms(y.transpose(0, 2, 1) @ terms)
    return float(2 * (moved + hidden).max(initial=0))


def _each(matrix: Array, blocks: Array) -> Array:
    return np.tensordot(matrix, blocks, axes=(1, 1)).transpose(1, 0, 2)
