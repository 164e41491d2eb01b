"""Reduced models that are themselves of second order: M q'' + damping q' + K q = B u."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array, Band
from lsmor.dense.balancing import balancing_maps
from lsmor.dense.limited import band_limited_factors, dual
from lsmor.dense.lyapunov import observability_factor, reachability_factor
from lsmor.dense.response import on_axis, states, telling_frequencies, transfer
from lsmor.dense.snapshots import GreedyBasis
from lsmor.dense.statespace import Projected
from lsmor.dense.structural import Structure
from lsmor.errors import InputError
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, best_order
from lsmor.operators.second_order import CompanionPencil
from lsmor.options import one_of
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Surrogate
from lsmor.systems.second_order import SecondOrderSystem

NOMINAL_DAMPING = 0.01
"""The ratio of critical damping with which the error of an undamped structure is measured."""

Maps = Callable[[int], tuple[Array, Array]]
"""For each number of unknowns, the (right, left) bases in terms of the elastic modes."""

_GRAMIANS = {"position": (0, 0), "velocity": (1, 1), "position-velocity": (0, 1), "velocity-position": (1, 0)}


@method("second-order-modal")
def second_order_modal(job: Job, *, static_correction: bool = True) -> Reduced:
    """Keep the undamped modes that matter most in the band. What the others give at rest goes into D."""
    return _reduce(job, _dominant_modes, static_correction)


@method("second-order-krylov")
def second_order_krylov(job: Job) -> Reduced:
    """Project on responses at the frequencies where the error is largest. Keeps symmetry and stability."""
    return _reduce(job, _responses)


@method("second-order-balanced")
def second_order_balanced(job: Job, *, variant: str = "symmetric") -> Reduced:
    """Balance blocks of the two gramians, which are limited to the band if there is one.

    variant: "symmetric" uses one basis for both sides, and so keeps symmetry and stability. "position",
        "velocity", "position-velocity" and "velocity-position" name the blocks, and assure neither.
    """
    return _reduce(job, partial(_balanced, one_of("variant", variant, ["symmetric", *_GRAMIANS])))


def is_undamped(job: Job) -> bool:
    pencil = job.realization.pencil
    return isinstance(pencil, CompanionPencil) and pencil.is_undamped


def _reduce(job: Job, maps_of: Callable[[Structure, Band], Maps], corrected: bool = False) -> Reduced:
    undamped, asked = is_undamped(job), job.goal
    job = _nominally_damped(job) if undamped else job
    surrogate, space = job.surrogate("second-order"), job.realization.space
    assert surrogate.structure
    with telemetry.phase("dense"):
        gain = space.agree(surrogate.gain, job.goal.band)
        small, maps, error = space.agree(_chosen, surrogate, maps_of, corrected, job.goal, gain)
    if undamped:
        small, gain = replace(small, damping=0 * small.damping), 2 * NOMINAL_DAMPING * gain
    names: dict[str, Any] = {"input_names": job.system.input_names, "output_names": job.system.output_names}
    velocity = small.C_velocity if small.C_velocity.any() else None
    damping = None if undamped else small.damping
    structured = SecondOrderSystem(
        np.eye(small.size),
        small.stiffness,
        small.B,
        small.C,
        damping,
        C_velocity=velocity,
        D=small.D,
        **names,
    )
    model = small.first_order().model
    return Reduced(
        model,
        error + surrogate.error,
        gain,
        surrogate.kind,
        stable=not (undamped or surrogate.kept) and space.agree(lambda: model.is_stable),
        bases=surrogate.structure.lift(*(np.kron(np.eye(2), basis) for basis in maps)),
        structured=structured,
        goal=asked,
    )


def _nominally_damped(job: Job) -> Job:
    pencil, goal = job.realization.pencil, job.goal
    assert isinstance(pencil, CompanionPencil)
    if goal.has_tolerance and goal.band[1] == np.inf and pencil.M.space.size > 50:
        raise InputError("an undamped structure has no error over all frequencies: give a band, or damping")
    telemetry.note(
        f"with no damping the error at a resonance is infinite: it is measured at {NOMINAL_DAMPING:.0%} of "
        "critical damping, relative to the gain between the resonances"
    )
    damped = CompanionPencil(pencil.M, None, pencil.K, pencil.backend, NOMINAL_DAMPING)
    system = job.cleanup.enter_context(replace(job.realization, pencil=damped))
    return Job(job.system, system, replace(goal, tol=goal.tol and 2 * NOMINAL_DAMPING * goal.tol))


def _chosen(
    surrogate: Surrogate, maps_of: Callable[[Structure, Band], Maps], corrected: bool, goal: Goal, gain: float
) -> tuple[Structure, tuple[Array, Array], float]:
    """The rigid-body modes come first, and stay as they are."""
    assert surrogate.structure
    whole = surrogate.structure.model
    loose, identity = whole.loose_modes(), np.eye(whole.size)
    if surrogate.kept and surrogate.kept.order != 2 * loose.sum():
        raise InputError("the damping ties free or undamped motions to the others: use 'balanced'")
    elastic, rigid = whole.only(~loose), int(loose.sum())
    maps = cache(maps_of(elastic, goal.band))

    def at(size: int) -> Structure:
        small = elastic.projected(*maps(size))
        return replace(small, D=small.D + elastic.static_gain() - small.static_gain()) if corrected else small

    if goal.order is not None and goal.order < rigid:
        raise InputError(f"order {goal.order} is too small: {rigid} rigid-body modes must be kept")
    sizes = range(min(elastic.size, elastic.size if goal.order is None else goal.order - rigid) + 1)
    family = Family(lambda size: Projected(at(size).first_order().model), range(elastic.size + 1))
    size, _, error = best_order(surrogate, family, sizes, goal, gain)
    right, left = (np.hstack([identity[:, loose], identity[:, ~loose] @ basis]) for basis in maps(size))
    return replace(whole.projected(right, left), D=at(size).D), (right, left), error


def _dominant_modes(structure: Structure, band: Band) -> Maps:
    squares, losses = structure.stiffness.diagonal(), structure.damping.diagonal()
    nearest = np.clip(np.sqrt(squares), *band)
    # What a mode adds to its static share, where the band comes nearest to its resonance.
    dynamic = abs(1 / (squares - nearest**2 + 1j * nearest * losses) - 1 / squares)
    outputs = np.linalg.norm(structure.C, axis=0) * dynamic
    outputs += np.linalg.norm(structure.C_velocity, axis=0) * nearest * (dynamic + 1 / squares)
    ranked = np.eye(structure.size)[:, np.argsort(-outputs * np.linalg.norm(structure.B, axis=1))]
    return lambda size: (ranked[:, :size],) * 2


def _responses(structure: Structure, band: Band) -> Maps:
    form = structure.first_order()
    frequencies = telling_frequencies(form.model, band)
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
    """The projection's own undamped modes."""
    V = np.linalg.qr(V)[0]
    V = V @ np.linalg.eigh(V.T @ structure.stiffness @ V)[1]
    return V, V
