"""The growing space for a structure: one real basis projects M, the damping and K."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Band, Tall, real_and_imaginary
from lsmor.backends.family import Combination, Factor
from lsmor.dense.paths import Path, Ray
from lsmor.dense.response import outer_channels
from lsmor.dense.structural import are_massless, in_modes
from lsmor.errors import InputError, SingularError
from lsmor.krylov.basis import combine, leading_directions
from lsmor.operators.realization import PencilSystem
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.ports import side_by_side
from lsmor.projection.drafts import Draft, OneSidedDrafts, ProofAttempt
from lsmor.projection.lowest_modes import RIGID_ROUNDING, first_elastic_square, rigid_modes
from lsmor.projection.one_sided import OneSidedSpace, Term
from lsmor.projection.sources import Sources
from lsmor.projection.structural_certificate import StructuralCertificate
from lsmor.projection.structural_ports import port_blocks, ports_as_structure
from lsmor.projection.structural_premises import Premises, Rigid, checked_premises, fitted_law, untied
from lsmor.surrogates.surrogate import Bases
from lsmor.systems.second_order import multiplier_rows

# With factors this full, as in 3-D, the space grows by real solves alone.
_DEAR_FILL = 400
# Above this loss factor, neighbouring resonances overlap.
_OVERLAPPING = 0.03
# A shift of this share of the first elastic w^2 still leaves the rigid-body modes dominant.
_SHIFT_SHARE = 1e-3
# A definite K holds the structure if the energy of its slowest motion exceeds this share of its terms.
_HELD = 8 * EPS
# Refinement converges once a shift keeps this multiple of the rounding from an eigenvalue.
_CLEARANCE = 30.0


def is_structure(system: PencilSystem) -> bool:
    """Return True if the system has symmetric M and K, and no port acts on a constraint."""
    pencil = system.pencil
    if not (isinstance(pencil, CompanionPencil) and pencil.M.is_symmetric and pencil.K.is_symmetric):
        return False
    multipliers = np.tile(multiplier_rows(pencil.M, pencil.K), 2)
    return not system.space.any(np.hstack([system.B, system.Ct])[multipliers])


class StructuralSpace(OneSidedDrafts, AbstractContextManager["StructuralSpace"]):
    """Its basis is orthonormal in K + shift M. The shift is zero unless the structure can move freely.

    Each round starts from the full model's residual at one frequency, and goes on by Lanczos steps.
    """

    name = "second-order"

    def __init__(self, system: PencilSystem) -> None:
        assert isinstance(system.pencil, CompanionPencil)
        self.system, self._pencil, self._space = system, system.pencil, system.pencil.M.space
        (K, M, damping), space = self._pencil.matrices, self._space
        self._not_multiplier = 1.0 * ~multiplier_rows(M, K)[:, None]
        self._ports = np.hstack(port_blocks(system))
        has_mass = M.diagonal() > 0
        ratios = np.log(abs(K.diagonal()[has_mass]) / M.diagonal()[has_mass] + 1e-300)
        self._scale = float(
            np.exp(space.sum(ratios[ratios > -600].sum()) / (space.sum(np.sum(ratios > -600)) or 1))
        )
        """A typical w^2 of one unknown on its own."""
        if self._pencil.is_undamped:
            raise InputError(
                "an undamped structure has no stable part: use 'auto' or a second-order method, with a band"
            )
        self.law, self._is_law_exact = fitted_law(self._pencil)
        self.shift, self._factor = self._first_factor()
        self._static = self._factor
        if self.shift:
            self._raise_shift()
        self._static, self._square, self._solved = self._factor, -self.shift, 0
        # A damping matrix follows its law only to the rounding of K, which an ill-conditioned model feels.
        self._projects_damping = not self.law or (self._pencil.rounding < EPS and not self.law.ratio)
        terms = [Term(M.__matmul__)] + [
            Term(damping.__matmul__, 0, damping.T.__matmul__)
        ] * self._projects_damping
        self.span = OneSidedSpace(
            space, self._energy, terms, self._ports, self._not_multiplier * K.magnitudes()
        )
        # Multigrid cannot solve near a resonance, so it counts as a factor too dear to be moved.
        self._fill = np.inf if self._pencil.backend.is_iterative else self._factor.entries / space.size
        self._seeds = self._rigid.modes if self._rigid else np.zeros((space.local_size, 0))
        self._unproved_at: tuple[Path | None, float] | None = None

    @property
    def has_definite_stiffness(self) -> bool:
        return not self.shift and self._space.all(self._not_multiplier)

    def include(self, modes: Tall) -> None:
        """Have the space start with these states of the first-order form, whatever the ports excite."""
        self._seeds = np.hstack(
            [
                self._seeds,
                self._not_multiplier * np.vsplit(modes, 2)[1],
                self._not_multiplier * np.vsplit(modes, 2)[0],
            ]
        )

    def add_columns(self, frequencies: Sequence[float], columns: int) -> None:
        sources = self._ports[:, (sizes := self._space.column_norms(self._ports)) > 0] / sizes[sizes > 0]
        if not frequencies:
            self._add_massless_response(sources)
            self.span.basis.extend(self._seeds)
            self._step_with(self._factor, sources, columns)
            return
        frequency = min(frequencies[0], np.sqrt(1e2 * self._scale))
        if self._unproved_at:
            (path, unproved), size = self._unproved_at, self.size
            if isinstance(path, Ray) and path.direction == 1:
                self._step_on_cut(min(unproved, 10 * path.band[0] or path.band[1]), sources, columns)
                if self.size > size:  # otherwise the response itself may still need columns
                    return
            else:
                frequency = np.sqrt(unproved) if isinstance(path, Ray) else unproved
        start, loss = self._residual(sources, frequency), self._loss_factor(frequency)
        if self._fill > _DEAR_FILL or loss < _OVERLAPPING:
            self._refactor_near(frequency)
            self._step_with(self._factor, start, columns)
            return
        # Where resonances overlap, a few damped responses stand for many modes.
        weights = (-(frequency**2), 0, 1 + 1j * loss) if self.law else (-(frequency**2), 1j * frequency, 1)
        with self._pencil.sparse_family.factor(Combination(weights, "the dynamic stiffness")) as damped:
            self._step_with(damped, start, columns)

    def _step_on_cut(self, square: float, sources: Tall, columns: int) -> None:
        """Take steps with K + w^2 M, for the modes far above the band that modal damping feels."""
        square = max(square, self.shift)  # below that, a free structure is singular to rounding
        start = leading_directions(self._space, self.span.residual([1, square - self.shift], sources))
        with self._pencil.sparse_family.factor(Combination((square, 0, 1), "K + w^2 M")) as factor:
            self._step_with(factor, start, columns)

    def _step_with(self, factor: Factor, block: Tall, columns: int) -> None:
        def solve(sources: Tall) -> Tall:
            self._solved += sources.shape[1]
            return self._not_multiplier * factor.solve(sources)

        self.span.take_steps(solve, self._pencil.M.__matmul__, block, max(columns, 3 * block.shape[1]), True)
        self.span.update()

    def _loss_factor(self, frequency: float) -> float:
        """Return twice the damping ratio at a frequency; under a matrix, the nearest mode's."""
        if self.law or not (frequency and self.size):
            return float(self.law(np.array(frequency**2))) / frequency if self.law and frequency else 0.0

        def nearest() -> float:
            inertias, modes = np.linalg.eigh(self.span.matrices[0])
            j = np.argmin(abs(inertias * (frequency**2 + self.shift) - 1))
            return float(frequency * modes[:, j] @ self.span.matrices[1] @ modes[:, j])

        return self._space.agree(nearest)

    def draft(self) -> Draft:
        with telemetry.phase("dense"):
            return self._space.agree(self._drafted)

    def rounding(self, draft: Draft, band: Band) -> Array:
        """Return the response's change y' dK x for the rounding dK, taken at the resonances.

        Rounding in K V is of one size in all modes of unit mass. That of the dense steps grows with w^2,
        and shows in how far the modes are from orthonormal in the mass.
        """
        modal = draft.structure
        assert modal
        squares, is_elastic = modal.stiffness.diagonal(), modal.stiffness.diagonal() > 0
        frequencies = np.unique(np.clip(np.sqrt(squares[is_elastic]), *band))[:, None]
        receptances = is_elastic / abs(squares - frequencies**2 + 1j * frequencies * modal.damping.diagonal())
        slowest = self.shift or squares[is_elastic].min(initial=self._scale)
        of_K = (self._pencil.rounding + self.system.entry_error) * self.span.magnitude * slowest
        receptances = np.nan_to_num(receptances)
        of_mass = abs(draft.modes.T @ self.span.matrices[0] @ draft.modes - np.eye(len(squares)))
        powers = (of_K + 4 * EPS * abs(squares)) * receptances + frequencies**2 * (receptances @ of_mass)
        powers *= receptances
        x, y = powers @ modal.B**2, powers @ modal.C.T**2 + frequencies**2 * (powers @ modal.C_velocity.T**2)
        x, y = (np.sqrt(np.column_stack([side.sum(axis=1), side])) for side in (x, y))
        return outer_channels(y, x).max(axis=0, initial=0)

    def try_proof(self, draft: Draft, band: Band, aims: Array) -> ProofAttempt | None:
        self._unproved_at = None
        if band[1] == np.inf or (aims <= 0).any() or not self._proof_inputs:
            return None
        premises, sources = self._proof_inputs
        if not self._space.agree(self._is_galerkin, draft, premises):
            return None
        certificate = StructuralCertificate(self.span, sources, self._pencil, premises, band)
        if is_within_reach := self._space.all(certificate.errors <= aims):
            certificate.bound(aims)
        self._unproved_at = self._space.agree(certificate.worst, aims)
        return ProofAttempt(certificate.errors, is_bound=is_within_reach)

    def lift(self, draft: Draft, right: Array, left: Array) -> Bases:
        def tall(small: Array) -> list[Tall]:
            return [combine(self.span.V, draft.modes @ half) for half in np.vsplit(small, 2)]

        return Bases(
            self.system.space, np.vstack(tall(right)), np.vstack([self._pencil.M @ X for X in tall(left)])
        )

    def __exit__(self, *failure: object) -> None:
        self._factor.close()
        self._static.close()

    @cached_property
    def _proof_inputs(self) -> tuple[Premises, Sources] | None:
        """The premises and the sources of the certificate, or None if the structure has none."""
        if not (self._static.is_open and self._space.all(self._not_multiplier)):
            return None
        law = None if self._projects_damping else self.law
        if law and not self._is_law_exact:
            return None
        with telemetry.phase("certify"):
            premises = checked_premises(self._pencil, law, self._static, self._rigid, self.span.matrices)
        if not premises:
            return None
        outputs, inputs = self.system.D.shape
        has_velocities = self._space.any(self._ports[:, inputs + outputs :])
        ends = np.cumsum([0, inputs, outputs, *[outputs] * has_velocities]).tolist()
        ports, sides = side_by_side(self._ports[:, : ends[-1]]), list(starmap(slice, pairwise(ends)))
        return premises, Sources(ports, sides, premises.energy, self._space, may_drop=False)

    def _is_galerkin(self, draft: Draft, premises: Premises) -> bool:
        """Return False if the draft has left out massless modes, or has changed or kept any elastic one."""
        assert draft.structure
        inertias, squares = np.linalg.eigvalsh(self.span.matrices[0]), draft.structure.stiffness.diagonal()
        return not (
            are_massless(inertias).any()
            or (self.law and self._projects_damping)
            or np.sum(squares > 0) != self.size - premises.rigid_count
            or draft.stable.model.order != 2 * np.sum(squares > 0)
        )

    @cached_property
    def _rigid(self) -> Rigid | None:
        """The rigid-body modes of a free structure, unless its damping ties them to the others.

        With all of them in the basis, the rest of the structure is like a held one.
        """
        (K, M, _), below = self._pencil.matrices, RIGID_ROUNDING * self._scale
        if not (self.shift and self._space.all(self._not_multiplier * M.diagonal()[:, None] > 0)):
            return None
        found = None if self._pencil.backend.is_iterative else rigid_modes(K, M, self._static, below)
        return found and untied(self._pencil, self.law, *found)

    def _energy(self, X: Tall) -> Tall:
        K, M, _ = self._pencil.matrices
        return self._not_multiplier * (K @ X + self.shift * (M @ X) if self.shift else K @ X)

    def _drafted(self) -> Draft:
        mass, damping = self.span.matrices[0], self.span.matrices[-1]
        ports = ports_as_structure(self.span.ports, self.system.D)
        rigid_below = RIGID_ROUNDING * self._scale if self.shift else 0.0
        rigid_loss = self._rigid.loss if self._rigid else self.law.alpha if self.law else None
        model, modes = in_modes(mass, self.law or damping, self.shift, rigid_below, ports, rigid_loss)
        if self.law and self._projects_damping:
            losses = np.sum(modes * (damping @ modes), axis=0)
            is_elastic = (model.stiffness.diagonal() > 0) & (losses > 0)
            model = replace(model, damping=np.diag(np.where(is_elastic, losses, model.damping.diagonal())))
        sides = np.hstack([model.B, model.C.T, *([model.C_velocity.T] if ports.C_velocity.any() else [])])
        stable, kept = model.parts()
        right, left = (np.vsplit(half, 2) for half in stable.maps)
        probe = stable.model.with_ports(left[1].T @ sides, sides.T @ right[0])
        return Draft(stable, kept, probe, model, modes, is_singular=bool(self.shift))

    def _first_factor(self) -> tuple[float, Factor]:
        """Return the least shift tried at which K + shift M is regular, and its factor."""
        definite = self._space.all(self._not_multiplier)
        for shift in (0.0, *(self._scale * np.geomspace(1e-9, 1e1, 6))):
            try:
                factor = self._pencil.sparse_family.factor(
                    Combination((shift, 0, 1), "K + s^2 M", definite=definite)
                )
            except InputError:
                continue
            if shift or not self._is_free(factor):
                return float(shift), factor
            factor.close()
        raise SingularError(
            "K + s^2 M is singular or indefinite at every s: some motion has neither mass nor stiffness"
        )

    def _raise_shift(self) -> None:
        """Bring the shift of a free structure near its elastic modes.

        The rigid-body modes magnify the rounding of K by its ratio to the shift.
        """
        (K, M, _), rigid = self._pencil.matrices, self._rigid
        if self._pencil.backend.is_iterative or not self._space.all(self._not_multiplier):
            return
        is_known = rigid is not None and rigid.next_square > self.shift
        first = (
            rigid.next_square if rigid and is_known else first_elastic_square(K, M, self._factor, self.shift)
        )
        if (shift := _SHIFT_SHARE * (first or 0)) > 10 * self.shift:
            self._factor.close()
            combination = Combination((shift, 0, 1), "K + s^2 M", definite=True)
            self.shift, self._factor = shift, self._pencil.sparse_family.factor(combination)
            vars(self)["_rigid"] = rigid if is_known else None

    def _is_free(self, static: Factor) -> bool:
        """Return True if inverse iteration shows that only rounding has made K definite."""
        if self._pencil.backend.is_iterative:
            return False
        x, M = self._space.random(1), self._pencil.M
        try:
            for _ in range(2):
                x = static.solve(force := M @ x)
        except SingularError:
            return True
        terms = self._space.dots(abs(x), self._pencil.K.times_magnitudes(abs(x)))
        return bool(abs(self._space.dots(x, force)) < _HELD * terms)

    def _add_massless_response(self, sources: Tall) -> None:
        """Add how the massless unknowns move at once, while the others still rest."""
        massless = self._pencil.M.row_maxima() == 0
        if self._space.any(sources[massless]):
            holding = 1e30 * self._pencil.K.row_maxima() * ~massless
            with self._pencil.sparse_family.factor(Combination((0, 0, 1), "K", holding + ~massless)) as held:
                self.span.basis.extend(
                    self._not_multiplier * massless[:, None] * held.solve(sources * massless[:, None])
                )

    def _residual(self, sources: Tall, frequency: float) -> Tall:
        """Return the leading directions of the residual at a frequency, as real columns."""
        square = frequency**2 or -self.shift
        # Under a damping law the residual has the same directions as with a loss factor on K.
        loss = 1 + 1j * max(self._loss_factor(frequency), 1e-3) if self.law else 1
        weights = [loss, -loss * self.shift - square] + [
            0 if self.law else 1j * frequency
        ] * self._projects_damping
        sides = [False] if self.law or self._pencil.viscous.is_symmetric else [False, True]
        rest = np.hstack([self.span.residual(weights, sources, transpose) for transpose in sides])
        rest = self._not_multiplier * real_and_imaginary(rest)
        return leading_directions(self._space, rest, sources.shape[1] if self.law else None)

    def _refactor_near(self, frequency: float) -> None:
        """Refactor K - w^2 M at this frequency, once the solves have cost one factorization."""
        is_overdamped = self.law and self.law(np.array(frequency**2)) > frequency / 2
        # The frequency is likely a resonance, which the rounding of a factor moves by up to this much.
        blur = (
            EPS
            * self.span.magnitude
            / (self._space.agree(np.linalg.norm, self.span.matrices[0], 2) or np.inf)
        )
        square = (
            -(frequency**2) if is_overdamped else frequency**2 + max(1e-3 * frequency**2, _CLEARANCE * blur)
        )
        is_near = self._square and 0.7 < square / self._square < 1.4
        if is_near or abs(square) <= self.shift or self._solved < self._fill / 6:
            return
        try:
            factor = self._pencil.sparse_family.factor(
                Combination((-square, 0, 1), "K - w^2 M", indefinite=square > 0)
            )
        except SingularError:
            return
        if self._factor is not self._static or not vars(self).get("_proof_inputs"):
            self._factor.close()
        self._factor, self._square, self._solved = factor, square, 0
