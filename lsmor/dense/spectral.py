"""The stable and the unstable part of a dense pencil whose poles may span any number of decades.

A Schur form holds each pole to the rounding of the largest. So the fastest poles are split off first, the
pencil is projected anew on the invariant subspace of the slower ones, and that step is repeated. The error of
such a projection is of second order in the error of the subspace, as in Chang's decoupling of singularly
perturbed systems. Each time scale thus keeps its own relative accuracy.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array
from lsmor.dense.compensated import compensated_product
from lsmor.dense.coordinates import equilibrated, split_poles, without_mass
from lsmor.dense.statespace import Projected, StateSpace

ENTRY_ROUNDING = EPS / 2
"""The unit roundoff. A pole is zero if changing the entries of A by this share of each can make it so."""

# One Schur form holds poles down to the first share of the largest, to 1e-12 of their own size.
# Slower ones are split off at the widest gap below the second share.
_RESOLVED, _HIGHEST_CUT = 1e-4, 1e-2
# A split whose projector is larger than this would lose more digits than it saves.
_LARGEST_PROJECTOR = 1e6
_SCHUR_ROUNDING = 8 * EPS


def spectral_parts(
    E: Array, pencil: StateSpace, subspaces: tuple[Array, Array] | None = None
) -> tuple[Projected, Projected]:
    """Return the stable part, with D, and the rest of the model whose equations are E x' = A x + B u.

    Both are block diagonal in real Schur form, and their maps have left' E right = I.
    A singular E needs `subspaces`, the right and the left one of its finite poles.
    """
    stable, rest = zip(*_time_scales(E, pencil, subspaces), strict=True)
    return _joined(stable, pencil.D), _joined(rest, 0 * pencil.D)


def split_stable(model: StateSpace) -> tuple[Projected, Projected]:
    """Return the stable part, and the rest: poles outside the stable region or, to rounding, on its edge."""
    return spectral_parts(np.eye(model.order), model)


def is_nilpotent(A: Array, sensitivity: float) -> bool:
    """Return True if all poles of a small block are zero up to the rounding of the matrix it comes from.

    `sensitivity` is the size of |left|' |A| |right| for the block's bases. Rounding scatters the poles of a
    Jordan block by a root of itself, but leaves their sum small.
    """
    size, power = np.linalg.norm(A, 2), min(len(A), 3)
    noise = len(A) * (ENTRY_ROUNDING * sensitivity + _SCHUR_ROUNDING * size)
    radius = abs(np.linalg.eigvals(A)).max()
    return bool(abs(np.trace(A)) <= noise and radius**power <= noise * size ** (power - 1))


def with_zero_poles(A: Array, sensitivity: float) -> Array:
    """Return a block that `is_nilpotent` with its poles exactly at zero, or as near as real entries allow."""
    T, Z = scipy.linalg.schur(A, "complex")
    return (Z @ (np.triu(T, 1) * (abs(T) > _SCHUR_ROUNDING * sensitivity)) @ Z.conj().T).real


def _time_scales(
    E: Array, pencil: StateSpace, subspaces: tuple[Array, Array] | None
) -> Iterator[tuple[Projected, Projected]]:
    """The stable and the other poles of each time scale, fastest first."""
    origin = 1.0 if pencil.dt else 0.0
    while True:
        level = _standard_form(E, pencil, subspaces)
        model, (right, left), identity = level.model, level.maps, np.eye(level.model.order)
        if not model.order:
            yield level, level
            return
        moved = model.A - origin * identity
        sensitivity = float(np.linalg.norm(abs(left).T @ abs(pencil.A) @ abs(right), 1))
        if abs(np.trace(moved)) <= 1e-8 * sensitivity and is_nilpotent(moved, sensitivity):
            exact = replace(model, A=with_zero_poles(moved, sensitivity) + origin * identity)
            none = Projected.of(model, identity[:, :0], identity[:, :0])
            yield level.then(none), replace(level, model=exact)
            return
        fast, slow = split_poles(model, lambda poles: _faster_than_gap(abs(poles - origin)))
        if np.linalg.norm(slow.maps[0]) > _LARGEST_PROJECTOR:
            fast, slow = split_poles(model, np.isfinite)
        edge = _SCHUR_ROUNDING * np.linalg.norm(model.A, 1)
        parts = split_poles(fast.model, lambda p, edge=edge: (abs(p) - 1 if origin else p.real) < -edge)  # type: ignore[misc]
        yield level.then(fast).then(parts[0]), level.then(fast).then(parts[1])
        if not slow.model.order:
            return
        subspaces = level.then(slow).maps


def _standard_form(E: Array, pencil: StateSpace, subspaces: tuple[Array, Array] | None) -> Projected:
    A, B, C = pencil.A, pencil.B, pencil.C
    if subspaces:
        V, W = subspaces
        E, A = (W.T @ compensated_product(matrix, V) for matrix in (E, A))
        B, C = W.T @ B, C @ V
    standard = without_mass(E, A, B, C, pencil.D, pencil.dt)
    standard = standard.then(equilibrated(standard.model))
    return Projected(standard.model, *subspaces).then(standard) if subspaces else standard


def _faster_than_gap(sizes: Array) -> Array:
    """Mark the poles that stay on this time scale."""
    ordered, largest = np.sort(sizes), sizes.max()
    if ordered[0] >= _RESOLVED * largest:
        return np.ones(len(sizes), bool)
    below, above = ordered[:-1], ordered[1:]
    may_cut = (below < _HIGHEST_CUT * largest) & (above >= _RESOLVED * largest)
    return sizes >= above[may_cut][np.argmin(below[may_cut] / above[may_cut])]


def _joined(parts: tuple[Projected, ...], D: Array) -> Projected:
    joined = reduce(Projected.beside, parts)
    return replace(joined, model=joined.model.with_ports(joined.model.B, joined.model.C, D))
