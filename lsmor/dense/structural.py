"""A small second-order model, in its undamped modes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array
from lsmor.dense.spectral import split_stable
from lsmor.dense.statespace import Projected, StateSpace


@dataclass(frozen=True)
class DampingLaw:
    """A mode of frequency w has the damping alpha + 2 ratio w + beta w^2."""

    alpha: float = 0.0
    beta: float = 0.0
    ratio: float = 0.0

    def __call__(self, squares: Array) -> Array:
        return self.alpha + 2 * self.ratio * np.sqrt(abs(squares)) + self.beta * squares


@dataclass(frozen=True)
class Structure:
    """The small model q'' + damping q' + stiffness q = B u, y = C q + C_velocity q' + D u."""

    stiffness: Array
    damping: Array
    B: Array
    C: Array
    C_velocity: Array
    D: Array

    @property
    def size(self) -> int:
        return len(self.B)

    def projected(self, right: Array, left: Array) -> "Structure":
        """Return the model for q = right z, where left' right = I."""
        square = (left.T @ matrix @ right for matrix in (self.stiffness, self.damping))
        return Structure(
            next(square), next(square), left.T @ self.B, self.C @ right, self.C_velocity @ right, self.D
        )

    def only(self, modes: Array) -> "Structure":
        """Return the model without the modes that the boolean mask leaves out."""
        square = np.ix_(modes, modes)
        return Structure(
            self.stiffness[square],
            self.damping[square],
            self.B[modes],
            self.C[:, modes],
            self.C_velocity[:, modes],
            self.D,
        )

    def static_gain(self) -> Array:
        return self.C @ np.linalg.solve(self.stiffness, self.B)

    def hysteretic_response(self, points: Array, stiffening: Array, feedthrough: Array) -> Array:
        """Return the response of a modal model whose stiffness has a complex factor in place of damping.

        The part of D beyond the given `feedthrough` comes from massless modes, and so takes that factor too.
        """
        s, factors = points[:, None, None], stiffening[:, None, None]
        modes = (self.C + s * self.C_velocity) / (s**2 + factors * self.stiffness.diagonal())
        return modes @ self.B + feedthrough + (self.D - feedthrough) / factors

    def first_order(self) -> Projected:
        """Return the model as a projection of [q; q'].

        Each mode's two states are adjacent and of like size.
        """
        one, rates = np.eye(self.size), np.sqrt(abs(self.stiffness.diagonal()))
        A = np.block([[0 * one, one], [-self.stiffness, -self.damping]])
        scales = np.append(np.where(rates > 0, rates, 1), np.ones(self.size))
        order = np.arange(2 * self.size).reshape(2, -1).T.ravel()
        B, C = (
            np.vstack([0 * self.B, self.B]) * scales[:, None],
            np.hstack([self.C, self.C_velocity]) / scales,
        )
        model = StateSpace(
            (A * scales[:, None] / scales)[np.ix_(order, order)], B[order], C[:, order], self.D
        )
        return Projected(model, np.diag(1 / scales)[:, order], np.diag(scales)[:, order])

    def loose_modes(self) -> Array:
        """Mark the rigid and buckled modes of a diagonal stiffness, unless damping ties them to others."""
        loose = self.stiffness.diagonal() <= 0
        ties = abs(self.damping[loose][:, ~loose]) + abs(self.damping[~loose][:, loose]).T
        return loose & (ties.max(initial=0) <= 1e-12 * abs(self.damping).max(initial=0))

    def parts(self) -> tuple[Projected, Projected]:
        """Return the stable part, and what must be kept, as projections of [q; q']."""
        loose = self.loose_modes()

        def part(modes: Array, D: Array) -> Projected:
            inner = replace(self.only(modes), D=D).first_order()
            right, left = (np.zeros((2 * self.size, inner.model.order)) for _ in range(2))
            right[np.tile(modes, 2)], left[np.tile(modes, 2)] = inner.maps
            return Projected(inner.model, right, left)

        elastic, kept = part(~loose, self.D), part(loose, 0 * self.D)
        if elastic.model.is_stable and (self.stiffness.diagonal()[~loose] > 0).all():
            return elastic, kept
        stable, rest = map(elastic.then, split_stable(elastic.model))
        return stable, kept.beside(rest)


@dataclass(frozen=True)
class NominallyDamped(Structure):
    """A structure whose damping serves only to measure errors, and is no part of the model that users get.

    A projection of that damping would couple the new modes, and could hide an error that the undamped model
    has. So each projection gives the ratio to its own modes.
    """

    ratio: float

    def projected(self, right: Array, left: Array) -> Structure:
        small = super().projected(right, left)
        root = scipy.linalg.sqrtm(small.stiffness).real if small.size else small.stiffness
        return replace(small, damping=2 * self.ratio * root)


def are_massless(inertias: Array) -> Array:
    """Mark the modes of unit stiffness whose mass is lost in the rounding of the others'."""
    return inertias <= 8 * EPS * inertias.max(initial=0)


def in_modes(
    mass: Array,
    damping: Array | DampingLaw,
    shift: float,
    rigid_below: float,
    ports: Structure,
    rigid_loss: float | None = None,
) -> tuple[Structure, Array]:
    """Return the model with this mass and the stiffness I - shift mass in its modes, and those modes.

    `ports` has B, C and D. A mode with neither mass nor damping answers at once, and goes into D. If the
    rigid-body modes are known to have the damping `rigid_loss` and no other, only those are kept that the
    inputs move.
    """
    inertias, modes = np.linalg.eigh(mass)
    inertias, modes = inertias[::-1], modes[:, ::-1]
    lags = (
        np.full(len(mass), damping.beta)
        if isinstance(damping, DampingLaw)
        else np.sum(modes * (damping @ modes), 0)
    )
    massless = are_massless(inertias)
    # The inertia of a rigid-body mode is 1 / shift, which says nothing of the structure's time scales.
    elastic = inertias[inertias * (shift + rigid_below) < 1]
    static = massless & (lags**2 <= 8 * EPS * elastic.max(initial=0))
    D = ports.D + ports.C @ modes[:, static] @ (modes[:, static].T @ ports.B)
    # A trace of mass turns a first-order lag into a heavily damped mode.
    inertias = np.where(massless, 1e-8 * lags**2, inertias)[~static]
    modes, squares = modes[:, ~static] / np.sqrt(inertias), 1 / inertias - shift
    squares[abs(squares) <= rigid_below] = 0
    if rigid_loss is not None and (rigid := squares == 0).sum() > 1:
        modes, squares = _without_unexcited_rigid_modes(modes, squares, rigid, ports)
    viscous = np.diag(damping(squares)) if isinstance(damping, DampingLaw) else modes.T @ damping @ modes
    if rigid_loss is not None:
        viscous = np.outer(squares != 0, squares != 0) * viscous + np.diag(rigid_loss * (squares == 0))
    return Structure(
        np.diag(squares), viscous, modes.T @ ports.B, ports.C @ modes, ports.C_velocity @ modes, D
    ), modes


def _without_unexcited_rigid_modes(
    modes: Array, squares: Array, rigid: Array, ports: Structure
) -> tuple[Array, Array]:
    """Return the modes and their squared frequencies, without the rigid motions that no input causes."""
    caused = scipy.linalg.orth(modes[:, rigid].T @ ports.B, rcond=1e-9)
    return np.hstack([modes[:, rigid] @ caused, modes[:, ~rigid]]), np.append(
        np.zeros(caused.shape[1]), squares[~rigid]
    )
