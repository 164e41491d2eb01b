"""The growing space for circuits and flows: E = E' >= 0 and A + A' <= 0, which every congruence keeps."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Band, Tall, real_and_imaginary
from lsmor.dense.coordinates import split_stable
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import Basis, bordered, combine, leading_directions
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import factor_near
from lsmor.operators.realization import Realization
from lsmor.surrogates.greedy import Draft, GrowingSpace
from lsmor.surrogates.surrogate import Bases


class CongruenceSpace(GrowingSpace):
    """Each round starts from the residual at one point, and goes on by Krylov steps there.

    `signs` are those of the equations that make A + A' semidefinite.
    """

    def __init__(
        self, system: Realization, assembled: MatrixPencil, signs: Array, band: Band, collocated: bool
    ) -> None:
        self.system, self._signs, self._band = system, signs[:, None], band
        fastest = min(band[1], assembled.fastest_rate)
        self._rate = float(np.sqrt(max(band[0], 1e-6 * fastest) * fastest))
        self._top = band[1] if band[1] < np.inf else 1e2 * fastest
        weights = assembled.weights(self._rate)[:, None]
        self._basis = Basis(system.space, lambda X: weights * X)
        self._unit = 1 / np.sqrt(weights)
        one_chain = (
            [(np.hstack([system.B, system.Ct]), False)] if system.pencil.symmetric else [(system.B, False)]
        )
        self._chains = one_chain if system.pencil.symmetric or collocated else [*one_chain, (system.Ct, True)]
        self._collocated = collocated
        self._E = self._A = np.zeros((0, 0))
        self._poles = np.zeros(0, complex)

    @property
    def size(self) -> int:
        return self._basis.count

    def grow(self, frequency: float | None, columns: int) -> None:
        pencil, basis = self.system.pencil, self._basis
        (point,), resolvents = factor_near(pencil, [self._point(frequency)])
        starts = [self._residual(sources, point, transpose) for sources, transpose in self._chains]
        with resolvents:
            for block, (_, transpose) in zip(starts, self._chains, strict=True):
                goal, width = self.size + max(columns // len(starts), 2 * block.shape[1]), block.shape[1]
                while block.shape[1] and self.size < goal:
                    known = self.size
                    basis.extend(real_and_imaginary(resolvents.solve([block], transpose)[0]))
                    block = pencil.apply_E(basis.array[:, known:][:, :width])
        with telemetry.phase("project"):
            self._project_new_columns()

    def draft(self) -> Draft:
        system, gram, V = self.system, self.system.space.gram, self._basis.array
        with telemetry.phase("dense"):
            draft = system.space.agree(self._drafted, gram(V, self._signs * system.B), gram(system.Ct, V))
        self._poles = draft.stable.model.poles
        return draft

    def lift(self, draft: Draft, right: Array, left: Array) -> Bases:
        V = self._basis.array
        return Bases.of(self.system.pencil, combine(V, right), combine(V, left))

    def _point(self, frequency: float | None) -> complex:
        if frequency is None or not len(self._poles):
            return self._rate
        frequency = float(np.clip(frequency, abs(self._poles).min() / 2, self._top))
        # A real point hardly reaches a resonance.
        distance = abs(self._poles - 1j * frequency).min()
        return complex(distance / 2, frequency) if distance < frequency / 2 else frequency

    def _residual(self, sources: Tall, point: complex, transpose: bool) -> Tall:
        pencil, space, V = self.system.pencil, self.system.space, self._basis.array
        sizes = space.column_norms(self._unit * sources)
        sources = sources / np.where(sizes > 0, sizes, 1)
        if self.size:
            small = point * self._E - (self._A.T if transpose else self._A)
            X = combine(
                V, space.agree(np.linalg.lstsq, small, space.gram(V, self._signs * sources), rcond=1e-14)[0]
            )
            sources = sources - point * pencil.apply_E(X) + pencil.apply_A(X, transpose)
        return leading_directions(space, self._unit * sources) / self._unit

    def _project_new_columns(self) -> None:
        pencil, gram, V, known = self.system.pencil, self.system.space.gram, self._basis.array, len(self._E)
        new = np.ascontiguousarray(V[:, known:])
        self._E = bordered(self._E, gram(V, pencil.apply_E(new)), 1)
        rows = gram(V[:, :known], pencil.apply_A(self._signs * new, True)).T
        self._A = np.hstack([np.vstack([self._A, rows]), gram(V, self._signs * pencil.apply_A(new))])

    def _drafted(self, B: Array, C: Array) -> Draft:
        """In the eigenvectors of E. Traces of mass and of loss, far below what the band feels, keep it regular."""
        size = np.linalg.norm(self._A, 2) + self._rate * np.linalg.norm(self._E, 2) if self.size else 1.0
        losses, directions = np.linalg.eigh(-(self._A + self._A.T) / 2)
        A = (self._A - self._A.T) / 2 - (directions * np.maximum(losses, 8 * EPS * size)) @ directions.T
        masses, modes = np.linalg.eigh(self._E)
        right = modes / np.sqrt(
            np.maximum(masses, max(EPS * masses.max(initial=0), 1e-13 * size / self._top))
        )
        whole = Projected.of(StateSpace(A, B, C, self.system.D), right, right)
        if whole.model.is_stable:
            stable, kept = (
                whole,
                Projected.of(StateSpace(A, B, C, 0 * self.system.D), right[:, :0], right[:, :0]),
            )
        else:
            stable, kept = map(whole.then, split_stable(whole.model, margin=0))
        (right, left), model = stable.maps, stable.model
        probes = (model.with_ports(left.T @ side, side.T @ right) for side in (B, C.T))
        return Draft(stable, kept, () if self._collocated else tuple(probes))
