"""The growing space for circuits and flows: E = E' >= 0 and A + A' <= 0, which every congruence keeps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Band, Tall
from lsmor.dense.norms import sampled_peak
from lsmor.dense.response import gains, spectral_norms, transfer
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import Basis, bordered, combine, leading_directions
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import Inverse, factor_near
from lsmor.operators.realization import Realization
from lsmor.parallel.matrix import RowMatrix
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.growing import Draft, OneSidedSpace
from lsmor.surrogates.surrogate import Bases

_SHARPEST = 40


class CongruenceSpace(OneSidedSpace):
    """Each round starts from the residual at one point, and goes on by Krylov steps there.

    `signs` are those of the equations that make A + A' semidefinite.
    """

    name, most_states = "congruence", 800

    def __init__(
        self, system: Realization, assembled: MatrixPencil, signs: Array, goal: Goal, collocated: bool
    ) -> None:
        self.system, self.rows, self._signs, band = system, system.space, signs[:, None], goal.band
        fastest = min(band[1], assembled.fastest_rate)
        self._rate = float(np.sqrt(max(band[0], 1e-6 * fastest) * fastest))
        self._top = band[1] if band[1] < np.inf else 1e2 * fastest
        self._ceiling = self._top / float(np.clip(3e-3 * (goal.tol or 0), 1e-9, 1e-6))
        weights = assembled.weights(self._rate)[:, None]
        # In the product of stored and lost energy the projected matrices are well scaled.
        # Constraints have neither.
        A, E = assembled.matrices
        floor = weights[:, 0] * np.where((E.diagonal() == 0) & (A.diagonal() == 0), 1, 1e-3)
        energy = self._rate * E - A.scaled(signs, np.ones_like(signs)).symmetric_part()
        self._basis = Basis(system.space, (energy + RowMatrix.from_diagonal(floor, system.space)).__matmul__)
        self._unit = 1 / np.sqrt(weights)
        one_chain = (
            [(np.hstack([system.B, system.Ct]), False)] if system.pencil.symmetric else [(system.B, False)]
        )
        self._chains = one_chain if system.pencil.symmetric or collocated else [*one_chain, (system.Ct, True)]
        self._collocated = collocated
        self._E = self._A = np.zeros((0, 0))
        self._poles = np.zeros(0, complex)

    def grow(self, frequencies: Sequence[float], columns: int) -> None:
        pencil = self.system.pencil
        (point,), resolvents = factor_near(pencil, [self._point(frequencies[0] if frequencies else None)])
        starts = [self._residual(sources, point, transpose) for sources, transpose in self._chains]
        with resolvents:
            for block, (_, transpose) in zip(starts, self._chains, strict=True):
                solve = partial(Inverse(resolvents).solve, transpose=transpose)
                self._take_steps(
                    solve, pencil.apply_E, block, max(columns // len(starts), 2 * block.shape[1])
                )
        with telemetry.phase("project"):
            self._project_new_columns()

    def draft(self) -> Draft:
        system, gram, V = self.system, self.system.space.gram, self._basis.array
        with telemetry.phase("dense"):
            draft = system.space.agree(self._drafted, gram(V, self._signs * system.B), gram(system.Ct, V))
        self._poles = draft.stable.model.poles
        return draft

    def distortion(self, draft: Draft, band: Band) -> float:
        """At the projection's own sharpest resonances, whose little loss may be no more than rounding."""
        system, gram, V = self.system, self.system.space.gram, self._basis.array
        B, C = gram(V, self._signs * system.B), gram(system.Ct, V)

        def largest() -> float:
            inverted = np.linalg.eigvals(
                np.linalg.lstsq(self._rate * self._E - self._A, self._E, rcond=None)[0]
            )
            poles = self._rate - 1 / inverted[abs(inverted) * self._top > 0.5]
            poles = poles[
                (poles.imag > 100 * abs(poles.real)) & (poles.imag >= band[0]) & (poles.imag <= band[1])
            ]
            points = 1j * poles.imag[np.argsort(abs(poles.real))][:_SHARPEST]
            plain = [C @ np.linalg.solve(s * self._E - self._A, B) + system.D for s in points]
            return float(spectral_norms(plain - transfer(draft.whole, points)).max()) if plain else 0.0

        return system.space.agree(largest) if self.size else 0.0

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
        ports, inputs = np.hstack([B, C.T]), B.shape[1]
        every = dissipative_form(self._E, self._A, ports, self._rate, self._ceiling)
        probe, none = every.model, ports[:, :0]
        model = probe.with_ports(
            probe.B[:, :inputs], probe.C[inputs:], probe.D[inputs:, :inputs] + self.system.D
        )
        kept = Projected(StateSpace.constant(0 * self.system.D), none, none)
        return Draft(replace(every, model=model), kept, None if self._collocated else probe)


def dissipative_form(E: Array, A: Array, ports: Array, shift: float, ceiling: float) -> Projected:
    """ports' (sE - A)^-1 ports for E >= 0 and A + A' <= 0, as a stable model in coordinates of the energy.

    Poles at infinity come down to about -ceiling. The Schur form is taken of the resolvent, and not of a
    matrix of that size, which would drown the slow poles in its rounding.
    """
    masses, directions = np.linalg.eigh(E)
    losses, axes = np.linalg.eigh(-(A + A.T) / 2)
    A = A + (axes * np.minimum(losses, 0)) @ axes.T  # only rounding makes one negative
    heavy, one = masses > 8 * EPS * masses.max(initial=0), np.eye(len(E))
    root, shifted = directions[:, heavy] * np.sqrt(masses[heavy]), shift * E - A
    resolvent = np.linalg.inv(shifted + EPS / 8 * abs(shifted).max(initial=0) * one)
    M = root.T @ resolvent @ root
    # Only the directions of infinite poles are touched:
    # a trace of loss elsewhere would flatten sharp resonances.
    _, sizes, directions = np.linalg.svd(M)
    infinite = directions[sizes < 1 / ceiling]
    M += infinite.T @ infinite / ceiling
    # The model is dissipative if I - 2 shift M is a contraction, which rounding in the resolvent can spoil.
    left, sizes, right = np.linalg.svd(np.eye(len(M)) - 2 * shift * M)
    M += (left * np.maximum(sizes - 1 + 1e-13, 0)) @ right / (2 * shift)
    T, Z = scipy.linalg.schur(M) if len(M) else (M, M)
    inverse = np.linalg.inv(T) * ((T != 0) | ~np.tri(len(T), k=-1, dtype=bool))
    rising, falling = resolvent @ root @ Z, Z.T @ root.T @ resolvent
    right, left = rising @ inverse, (inverse @ falling).T
    D = ports.T @ resolvent @ ports - (ports.T @ right) @ (falling @ ports)
    return Projected(
        StateSpace(shift * np.eye(len(T)) - inverse, left.T @ ports, ports.T @ right, D), right, left
    )


def lossless_poles(model: StateSpace, band: Band) -> tuple[complex, ...]:
    """The few undamped resonances that set the peak gain. Rounding alone limits their height."""
    poles = model.poles
    poles = poles[(poles.imag > -1e9 * poles.real) & (poles.imag >= band[0]) & (poles.imag <= band[1])]
    if not 0 < len(poles) <= 8:
        return ()
    return tuple(map(complex, poles[gains(model, poles.imag) > 1e-3 * sampled_peak(model, band)[0]]))
