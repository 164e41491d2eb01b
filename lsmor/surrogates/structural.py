"""The growing space for a structure: one real basis projects M, the damping and K."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Tall, real_and_imaginary
from lsmor.backends.family import Combination, Factor
from lsmor.dense.structural import DampingLaw, Structure, in_modes
from lsmor.errors import InputError, SingularError
from lsmor.krylov.basis import Basis, bordered, combine, leading_directions
from lsmor.operators.realization import Realization
from lsmor.operators.second_order import CompanionPencil
from lsmor.surrogates.growing import Draft, OneSidedSpace
from lsmor.surrogates.surrogate import Bases
from lsmor.systems.second_order import multiplier_rows

# With factors this full, as in 3-D, one complex solve would cost more than the whole reduction.
_DEAR_FILL = 400
_OVERLAPPING = 0.03


def is_structure(system: Realization) -> bool:
    """Whether M and K are symmetric, and no port acts on a constraint."""
    pencil = system.pencil
    if not (isinstance(pencil, CompanionPencil) and pencil.M.is_symmetric and pencil.K.is_symmetric):
        return False
    multipliers = np.tile(multiplier_rows(pencil.M, pencil.K), 2)
    return not system.space.any(np.hstack([system.B, system.Ct])[multipliers])


class StructuralSpace(OneSidedSpace, AbstractContextManager["StructuralSpace"]):
    """V is orthonormal in K + shift M, where the shift is zero unless the structure can move freely.

    Each round starts from the full model's residual at one frequency, and goes on by Lanczos steps.
    """

    name, _is_lanczos = "second-order", True

    def __init__(self, system: Realization) -> None:
        assert isinstance(system.pencil, CompanionPencil)
        self.system, self._pencil, self._space = system, system.pencil, system.pencil.M.space
        M, K, space = self._pencil.M, self._pencil.K, self._space
        self.rows = space
        self._moving = 1.0 * ~multiplier_rows(M, K)[:, None]
        self._ports = [np.vsplit(system.B, 2)[1], *np.vsplit(system.Ct, 2)]
        self._scale = space.sum(abs(K.diagonal()).sum()) / (space.sum(M.diagonal().sum()) or 1) or 1.0
        if self._pencil.is_undamped:
            raise InputError(
                "an undamped structure has no stable part: use 'auto' or a second-order method, with a band"
            )
        self.law = self._damping_law()
        self._shift, self._factor = self._first_factor()
        self._square, self._solved = -self._shift, 0
        self._basis = Basis(
            space, lambda X: self._moving * (K @ X + self._shift * (M @ X) if self._shift else K @ X)
        )
        self._mass = self._damping = np.zeros((0, 0))
        # Multigrid cannot solve near a resonance, so it counts as a factor too dear to be moved.
        is_iterative = self._pencil.backend.is_iterative
        self._fill = np.inf if is_iterative else self._factor.entries / space.size
        is_dear = self._fill > _DEAR_FILL
        is_unchecked = is_iterative or (self.law and (self.law.ratio or is_dear))
        self.checks = 0 if is_unchecked else 2 if is_dear else 6

    def grow(self, frequencies: Sequence[float], columns: int) -> None:
        sources = np.hstack(self._ports)
        sources = sources[:, (sizes := self._space.column_norms(sources)) > 0] / sizes[sizes > 0]
        if not frequencies:
            self._add_massless_response(sources)
            self._step_with(self._factor, sources, columns)
            return
        frequency = min(frequencies[0], np.sqrt(1e2 * self._scale))
        start, loss = self._residual(sources, frequency), self._loss_factor(frequency)
        if self._fill > _DEAR_FILL or loss < _OVERLAPPING:
            self._move_factor(frequency)
            self._step_with(self._factor, start, columns)
            return
        # Where resonances overlap, a few damped responses stand for many modes.
        weights = (-(frequency**2), 0, 1 + 1j * loss) if self.law else (-(frequency**2), 1j * frequency, 1)
        with self._pencil.sparse_family.factor(Combination(weights, "the dynamic stiffness")) as damped:
            self._step_with(damped, start, columns)

    def _step_with(self, factor: Factor, block: Tall, columns: int) -> None:
        def solve(sources: Tall) -> Tall:
            self._solved += sources.shape[1]
            return self._moving * factor.solve(sources)

        self._take_steps(solve, self._pencil.M.__matmul__, block, max(columns, 3 * block.shape[1]))
        with telemetry.phase("project"):
            self._project_new_columns()

    def _loss_factor(self, frequency: float) -> float:
        """Twice the damping ratio at this frequency; for a damping matrix, that of the nearest mode."""
        if self.law or not (frequency and self.size):
            return float(self.law(np.array(frequency**2))) / frequency if self.law and frequency else 0.0

        def nearest() -> float:
            inertias, modes = np.linalg.eigh(self._mass)
            j = np.argmin(abs(inertias * (frequency**2 + self._shift) - 1))
            return float(frequency * modes[:, j] @ self._damping @ modes[:, j])

        return self._space.agree(nearest)

    def draft(self) -> Draft:
        B, C, velocity = (self._space.gram(self._basis.array, port) for port in self._ports)
        with telemetry.phase("dense"):
            return self._space.agree(
                self._drafted, Structure(self._mass, self._mass, B, C.T, velocity.T, self.system.D)
            )

    def lift(self, draft: Draft, right: Array, left: Array) -> Bases:
        def tall(small: Array) -> list[Tall]:
            return [combine(self._basis.array, draft.modes @ half) for half in np.vsplit(small, 2)]

        return Bases(
            self.system.space, np.vstack(tall(right)), np.vstack([self._pencil.M @ X for X in tall(left)])
        )

    def __exit__(self, *failure: object) -> None:
        self._factor.close()

    def _drafted(self, ports: Structure) -> Draft:
        rigid_below = 1e3 * EPS * self._scale if self._shift else 0.0
        model, modes = in_modes(self._mass, self.law or self._damping, self._shift, rigid_below, ports)
        sides = np.hstack([model.B, model.C.T, *([model.C_velocity.T] if ports.C_velocity.any() else [])])
        stable, kept = model.parts()
        right, left = (np.vsplit(half, 2) for half in stable.maps)
        probe = stable.model.with_ports(left[1].T @ sides, sides.T @ right[0])
        return Draft(stable, kept, probe, model, modes)

    def _damping_law(self) -> DampingLaw | None:
        """Rayleigh damping is recognized, so that it stays exactly diagonal in the modes."""
        pencil, space = self._pencil, self._space
        if pencil.modal_damping:
            return DampingLaw(ratio=pencil.modal_damping)
        x = self._moving * space.random(2)
        terms = [
            (self._moving * (matrix @ x)).reshape(-1, 1) for matrix in (pencil.M, pencil.K, pencil.viscous)
        ]
        R = space.like(2 * space.local_size).triangle(*terms)

        def fit() -> DampingLaw | None:
            sizes = np.linalg.norm(R, axis=0)
            shares = np.linalg.lstsq(R[:, :2] / np.where(sizes[:2], sizes[:2], 1), R[:, 2], rcond=None)[0]
            weights = np.where(abs(shares) > 1e-14 * sizes[2], shares, 0) / np.where(sizes[:2], sizes[:2], 1)
            is_exact = np.linalg.norm(R[:, :2] @ weights - R[:, 2]) <= 1e-13 * sizes[2]
            return DampingLaw(*map(float, weights)) if is_exact else None

        return space.agree(fit)

    def _first_factor(self) -> tuple[float, Factor]:
        definite = self._space.all(self._moving)
        for shift in (0.0, *(self._scale * np.geomspace(1e-9, 1e1, 6))):
            try:
                combination = Combination((shift, 0, 1), "K + s^2 M", definite=definite)
                return float(shift), self._pencil.sparse_family.factor(combination)
            except InputError:
                continue
        raise SingularError(
            "K + s^2 M is singular or indefinite at every s: some motion has neither mass nor stiffness"
        )

    def _add_massless_response(self, sources: Tall) -> None:
        """What the massless unknowns do at once, while the others are still at rest."""
        massless = self._pencil.M.row_maxima() == 0
        if self._space.any(sources[massless]):
            holding = 1e30 * self._pencil.K.row_maxima() * ~massless
            with self._pencil.sparse_family.factor(Combination((0, 0, 1), "K", holding + ~massless)) as held:
                self._basis.extend(self._moving * massless[:, None] * held.solve(sources * massless[:, None]))

    def _residual(self, sources: Tall, frequency: float) -> Tall:
        """Its leading directions, as real columns."""
        pencil, space, V = self._pencil, self._space, self._basis.array
        square = frequency**2 or -self._shift
        # Under a damping law the residual has the same directions as with a loss factor on K.
        loss = 1 + 1j * max(self._loss_factor(frequency), 1e-3) if self.law else 1
        dynamic = loss * (np.eye(self.size) - self._shift * self._mass) - square * self._mass
        dynamic = dynamic if self.law else dynamic + 1j * frequency * self._damping
        X = combine(V, space.agree(np.linalg.solve, dynamic, space.gram(V, sources)))
        rest = sources - loss * (pencil.K @ X) + square * (pencil.M @ X)
        rest = rest if self.law else rest - 1j * frequency * (pencil.viscous @ X)
        return leading_directions(
            space, self._moving * real_and_imaginary(rest), sources.shape[1] if self.law else None
        )

    def _move_factor(self, frequency: float) -> None:
        """To the frequency, once the solves with the present factor have cost about as much as a new one."""
        is_overdamped = self.law and self.law(np.array(frequency**2)) > frequency / 2
        square = -(frequency**2) if is_overdamped else 1.001 * frequency**2
        is_near = self._square and 0.7 < square / self._square < 1.4
        if is_near or abs(square) <= self._shift or self._solved < self._fill / 6:
            return
        try:
            factor = self._pencil.sparse_family.factor(
                Combination((-square, 0, 1), "K - w^2 M", indefinite=square > 0)
            )
        except SingularError:
            return
        self._factor.close()
        self._factor, self._square, self._solved = factor, square, 0

    def _project_new_columns(self) -> None:
        pencil, gram, V, known = self._pencil, self._space.gram, self._basis.array, len(self._mass)
        new = np.ascontiguousarray(V[:, known:])
        self._mass = bordered(self._mass, gram(V, pencil.M @ new), 1)
        if not self.law:
            rows = gram(V[:, :known], pencil.viscous.T @ new).T
            self._damping = np.hstack([np.vstack([self._damping, rows]), gram(V, pencil.viscous @ new)])
