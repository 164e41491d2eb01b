"""A small second-order model whose mass may be singular or not symmetric, brought to a standard form."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.spectral import spectral_parts
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.dense.structural import DampingLaw, Structure, in_modes


@dataclass(frozen=True)
class Coupled:
    """mass q'' + damping q' + stiffness q = B u, with the other matrices in `rest`.

    An unknown without mass, or without damping, has exact zeros in that column.
    """

    mass: Array
    rest: Structure

    def parts(self, decay: float) -> tuple[Projected, Projected]:
        """Return the stable part and the rest of H(s + decay), as projections of [q; q']."""
        model, size = self.rest, len(self.mass)
        heavy = self.mass.any(axis=0)
        one, moved = np.eye(size), np.eye(size)[heavy]
        E = np.block([[model.damping * ~heavy, self.mass[:, heavy]], [moved, np.zeros((len(moved),) * 2)]])
        A = np.block([[-model.stiffness, -model.damping[:, heavy]], [0 * moved, np.eye(len(moved))]])
        B = np.vstack([model.B, np.zeros((len(moved), model.B.shape[1]))])
        C = np.hstack([model.C, model.C_velocity[:, heavy]])

        # The unknowns that have no derivative follow the states x and the input at once.
        is_state = E.any(axis=0)
        states, algebraic = np.eye(len(E))[:, is_state], np.eye(len(E))[~is_state]
        E = E[:, is_state]
        if E[~is_state].any():
            algebraic[:, is_state] = -np.linalg.solve(E[is_state].T, E[~is_state].T).T
        following = -np.linalg.solve(algebraic @ A[:, ~is_state], algebraic @ np.hstack([A[:, is_state], B]))
        states[~is_state], direct = np.hsplit(following, [E.shape[1]])
        E, B, D = E[is_state], B + A[:, ~is_state] @ direct, model.D + C[:, ~is_state] @ direct
        pencil = StateSpace(A[is_state] @ states - decay * E, B[is_state], C @ states, D)
        coordinates = scipy.linalg.block_diag(one, one[:, heavy])[:, is_state]

        def in_unknowns(part: Projected) -> Projected:
            inner, positions = part.model, states[:size] @ part.maps[0]
            velocities, lagging = positions @ inner.A + decay * positions, model.C_velocity * ~heavy
            inner = inner.with_ports(
                inner.B, inner.C + lagging @ velocities, inner.D + lagging @ positions @ inner.B
            )
            return Projected(inner, np.vstack([positions, velocities]), coordinates @ E.T @ part.maps[1])

        stable, kept = map(in_unknowns, spectral_parts(E, pencil))
        # Both parts pass something straight to the velocities, and only the stable one may have a D.
        stable = replace(stable, model=replace(stable.model, D=stable.model.D + kept.model.D))
        return stable, replace(kept, model=replace(kept.model, D=0 * D))

    def as_structure(
        self, static: Array, law: DampingLaw | None, shift: float, rigid_below: float
    ) -> tuple[Structure, tuple[Array, Array]]:
        """Return the model in its modes, and their right and left maps. Raises LinAlgError if it has none.

        The `static` unknowns are condensed (Guyan), which must leave K + shift M symmetric and definite.
        What the inputs cause in them directly stays as modes without mass.
        """
        model, one = self.rest, np.eye(len(self.mass))
        K, inner = model.stiffness, model.stiffness[np.ix_(static, static)]
        right = one[:, ~static] - one[:, static] @ np.linalg.solve(inner, K[static][:, ~static])
        left = one[:, ~static] - one[:, static] @ np.linalg.solve(inner.T, K[~static][:, static].T)
        energy = left.T @ (K + shift * self.mass) @ right
        unit = scipy.linalg.solve_triangular(
            scipy.linalg.cholesky((energy + energy.T) / 2), np.eye(len(energy))
        )
        direct = np.linalg.solve(inner, model.B[static])
        caused = np.linalg.qr(direct[:, direct.any(axis=0)])[0]
        right = np.hstack([right @ unit, one[:, static] @ caused])
        left = np.hstack([left @ unit, one[:, static] @ np.linalg.solve(inner.T, caused)])
        ports, mass = model.projected(right, left), left.T @ self.mass @ right
        modal, modes = in_modes((mass + mass.T) / 2, law or ports.damping, shift, rigid_below, ports)
        sizes = np.linalg.norm(modes := right @ modes, axis=0)
        return modal, (modes, np.linalg.pinv(modes / sizes).T / sizes)


def shifted(structure: Structure, decay: float) -> Structure:
    """Return the structure whose transfer function is H(s + decay)."""
    one = np.eye(structure.size)
    return replace(
        structure,
        stiffness=structure.stiffness + decay * structure.damping + decay**2 * one,
        damping=structure.damping + 2 * decay * one,
        C=structure.C + decay * structure.C_velocity,
    )
