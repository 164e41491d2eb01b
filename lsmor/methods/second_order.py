"""Reduced models that are themselves of second order: M q'' + damping q' + K q = B u."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Band
from lsmor.dense.balancing import balancing_maps
from lsmor.dense.coupled import shifted
from lsmor.dense.limited import band_limited_factors, dual
from lsmor.dense.lyapunov import observability_factor, reachability_factor
from lsmor.dense.response import on_axis, pole_frequency_grid, states, transfer
from lsmor.dense.snapshots import GreedyBasis
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.dense.structural import NominallyDamped, Structure
from lsmor.errors import InputError
from lsmor.methods.decay import under_decay
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, best_order
from lsmor.methods.undamped import is_undamped, nominally_damped
from lsmor.options import one_of
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem
from lsmor.systems.second_order import SecondOrderSystem
from lsmor.verification.verdict import Verified

Maps = Callable[[int], tuple[Array, Array]]
"""A function from the number of unknowns to the (right, left) bases, in terms of the elastic modes."""

# For each variant, the block of each gramian that it balances: 0 for positions and 1 for velocities.
_GRAMIANS = {"position": (0, 0), "velocity": (1, 1), "position-velocity": (0, 1), "velocity-position": (1, 0)}


@method("second-order-modal")
def second_order_modal(job: Job, *, static_correction: bool = True) -> Reduced:
    """Keep the undamped modes that matter most in the band.

    It needs symmetric M and K. The model is a SecondOrderSystem that has the rigid-body modes, and its order
    counts unknowns.

    Args:
        static_correction: Add to D what the dropped modes give at rest, which keeps the static gain.

    Raises:
        InputError: The system is no such structure, or the order is too small for its rigid-body modes.

    References:
        A. C. Antoulas, "Approximation of Large-Scale Dynamical Systems", SIAM, 2005, chapter 9.
    """
    return _reduce(job, _dominant_modes, static_correction)


@method("second-order-krylov")
def second_order_krylov(job: Job) -> Reduced:
    """Project a structure on its responses at the frequencies where the error is largest.

    It needs symmetric M and K. The model is a SecondOrderSystem that keeps the symmetry, the stability and
    the rigid-body modes, and its order counts unknowns. It has no options.

    Raises:
        InputError: The system is no such structure, or the order is too small for its rigid-body modes.

    References:
        C. Beattie and S. Gugercin, "Interpolatory projection methods for structure-preserving model
        reduction", Systems and Control Letters, 2009.
    """
    return _reduce(job, _greedy_responses)


@method("second-order-balanced")
def second_order_balanced(job: Job, *, variant: str = "symmetric") -> Reduced:
    """Balance blocks of a structure's two gramians, limited to the band if there is one.

    It needs symmetric M and K. The model is a SecondOrderSystem that has the rigid-body modes, and its order
    counts unknowns.

    Args:
        variant: "symmetric" uses one basis for both sides, and so keeps symmetry and stability. "position",
            "velocity", "position-velocity" and "velocity-position" name the blocks, and assure neither.

    Raises:
        InputError: The system is no such structure, or the order is too small for its rigid-body modes.

    References:
        T. Reis and T. Stykel, "Balanced truncation model reduction of second-order systems", Mathematical and
        Computer Modelling of Dynamical Systems, 2008.
    """
    return _reduce(job, partial(_balanced, one_of("variant", variant, ["symmetric", *_GRAMIANS])))


def _reduce(job: Job, maps_of: Callable[[Structure, Band], Maps], corrected: bool = False) -> Reduced:
    """Project the structure's surrogate on the bases from `maps_of`, with a static correction if asked."""
    undamped = is_undamped(job) and not job.earlier_decay
    job = nominally_damped(job) if undamped else under_decay(job) or job
    surrogate = job.surrogate("second-order")
    if not surrogate.structure:
        raise InputError("this needs a SecondOrderSystem with symmetric M and K: use 'auto'")
    with telemetry.phase("dense"):
        small, elastic, maps = job.realization.space.agree(_chosen, surrogate, maps_of, corrected, job.goal)
    if decay := job.goal.decay:
        small = shifted(small, -decay)
    return Reduced(
        elastic,
        surrogate,
        bases=surrogate.structure.lift(*(np.kron(np.eye(2), basis) for basis in maps)),
        structured=as_second_order(small, job.system, undamped),
        details={"decay": decay} if decay else {},
        goal=job.goal,
    )


def as_second_order(small: Structure, like: LinearSystem, undamped: bool = False) -> SecondOrderSystem:
    """Return the public form of a small structure, with the port names of `like`."""
    return SecondOrderSystem(
        np.eye(small.size),
        small.stiffness,
        small.B,
        small.C,
        None if undamped else small.damping,
        C_velocity=small.C_velocity if small.C_velocity.any() else None,
        D=small.D,
        input_names=like.input_names,
        output_names=like.output_names,
    )


def _chosen(
    surrogate: Verified, maps_of: Callable[[Structure, Band], Maps], corrected: bool, goal: Goal
) -> tuple[Structure, StateSpace, tuple[Array, Array]]:
    """Return the smallest structure that meets the goal, its elastic part and its maps.

    The rigid-body modes come first, and stay as they are.
    """
    assert surrogate.structure
    whole = surrogate.structure.model
    loose, identity = whole.loose_modes(), np.eye(whole.size)
    if surrogate.kept and surrogate.kept.order != 2 * loose.sum():
        raise InputError("the damping ties free or undamped motions to the others: use 'balanced'")
    elastic, rigid = whole.only(~loose), int(loose.sum())
    if goal.nominal_damping and not goal.decay:
        elastic = NominallyDamped(**vars(elastic), ratio=goal.nominal_damping)
    maps = cache(maps_of(elastic, goal.band))

    def at(size: int) -> Structure:
        small = elastic.projected(*maps(size))
        return replace(small, D=small.D + elastic.static_gain() - small.static_gain()) if corrected else small

    if goal.order is not None and goal.order < rigid:
        raise InputError(f"order {goal.order} is too small: {rigid} rigid-body modes must be kept")
    family = Family(lambda size: Projected(at(size).first_order().model), range(elastic.size + 1))
    choice = best_order(surrogate, family, np.inf if goal.order is None else goal.order - rigid, goal)
    size = choice.order
    right, left = (np.hstack([identity[:, loose], identity[:, ~loose] @ basis]) for basis in maps(size))
    return replace(whole.projected(right, left), D=at(size).D), choice.projected.model, (right, left)


def _dominant_modes(structure: Structure, band: Band) -> Maps:
    """Return the bases of the modes whose resonances add most to the response in the band."""
    squares, losses = structure.stiffness.diagonal(), structure.damping.diagonal()
    nearest = np.clip(np.sqrt(squares), *band)
    # What a mode adds to its static share, where the band comes nearest to its resonance.
    dynamic = abs(1 / (squares - nearest**2 + 1j * nearest * losses) - 1 / squares)
    outputs = np.linalg.norm(structure.C, axis=0) * dynamic
    outputs += np.linalg.norm(structure.C_velocity, axis=0) * nearest * (dynamic + 1 / squares)
    ranked = np.eye(structure.size)[:, np.argsort(-outputs * np.linalg.norm(structure.B, axis=1))]
    return lambda size: (ranked[:, :size],) * 2


def _greedy_responses(structure: Structure, band: Band) -> Maps:
    """Return the bases of responses, each chosen at the frequency where the error is then largest."""
    form = structure.first_order()
    frequencies = pole_frequency_grid(form.model, band)
    points, (right, left) = on_axis(frequencies[frequencies < np.inf]), form.maps
    exact, rates = transfer(form.model, points), np.sqrt(structure.stiffness.diagonal())[:, None]
    # The responses are compared in the norm of the strain energy.
    sides = [
        rates * (np.vsplit(right, 2)[0] @ states(form.model, points)),
        rates * (np.vsplit(left, 2)[1] @ states(dual(form.model), points)),
    ]
    basis = GreedyBasis(
        sides,
        lambda V: (
            exact
            - transfer(structure.projected(*_modes_in(structure, V / rates)).first_order().model, points)
        ),
    )
    return lambda size: _modes_in(structure, basis.first(size) / rates)


def _balanced(variant: str, structure: Structure, band: Band) -> Maps:
    form = structure.first_order()
    if band[1] < np.inf:
        U, L = band_limited_factors(form.model, band)
    else:
        U, L = reachability_factor(form.model), observability_factor(form.model)
    reached, seen = np.vsplit(form.maps[0] @ U, 2), np.vsplit(form.maps[1] @ L, 2)
    if variant == "symmetric":
        rates = np.sqrt(structure.stiffness.diagonal())[:, None]
        both = np.hstack([rates * Z / (np.linalg.norm(rates * Z) or 1) for Z in (reached[0], seen[1])])
        V = np.linalg.svd(both, full_matrices=False)[0] / rates
        return lambda size: _modes_in(structure, V[:, :size])
    U, L = reached[_GRAMIANS[variant][0]], seen[_GRAMIANS[variant][1]]
    _, X, _ = balancing_maps(L.T @ U)
    # The equations are tested against the velocity block, where the forces act.
    _, _, Y = balancing_maps(seen[1].T @ reached[variant != "position-velocity"])

    def maps(size: int) -> tuple[Array, Array]:
        if size > min(X.shape[1], Y.shape[1]):
            return _modes_in(structure, np.linalg.svd(U)[0][:, :size])
        V, W = (np.linalg.qr(Z[:, :size])[0] for Z in (U @ X, seen[1] @ Y))
        return V, np.linalg.solve(W.T @ V, W.T).T

    return maps


def _modes_in(structure: Structure, V: Array) -> tuple[Array, Array]:
    """Return the undamped modes of the projection on V, as its right and left basis."""
    V = np.linalg.qr(V)[0]
    V = V @ np.linalg.eigh(V.T @ structure.stiffness @ V)[1]
    return V, V
