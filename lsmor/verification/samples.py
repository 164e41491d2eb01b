"""The response of the system as given, from direct solves whose own error is known."""

from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np

from lsmor import telemetry
from lsmor.arrays import DENSE_LIMIT, EPS, Array
from lsmor.backends.choice import Backend
from lsmor.backends.family import Combination
from lsmor.checkpoints.stages import CheckpointStage
from lsmor.dense.response import channel_norms, on_axis
from lsmor.errors import ConvergenceError, SingularError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import Inverse
from lsmor.operators.realization import PencilSystem
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.matrix import RowMatrix
from lsmor.surrogates.surrogate import Surrogate
from lsmor.transforms.decay import evened
from lsmor.transforms.preparation import has_matrices
from lsmor.transforms.transform import assembled, compensated

SAMPLE_MARGIN = 2.0
"""Samples miss the top of the error. This covers the rest of a peak that they lie on."""


class Samples(AbstractContextManager["Samples"]):
    """The given system's response at the frequencies tried so far. Each costs a factorization. Collective.

    Modal damping has no sparse matrix. With `hysteretic`, both the system and its surrogate are compared
    under the damping K (1 + 2 i ratio), which has one, and gives every mode the same peak.
    """

    def __init__(self, given: PencilSystem, hysteretic: bool = False) -> None:
        self._given, self._open, pencil = given, ExitStack(), given.pencil
        self._loss = 2 * pencil.modal_damping if hysteretic and isinstance(pencil, CompanionPencil) else None  # type: ignore[operator]
        self.is_off_axis = isinstance(pencil, CompanionPencil) and pencil.backend.is_iterative
        """Multigrid cannot solve near a resonance, so it samples a structure at s = w instead of s = i w."""
        self.frequencies, self.unsolved, self.entries = np.zeros(0), np.zeros(0), 0.0
        self.values = self.uncertainties = np.zeros((0, *given.D.shape), dtype=complex)
        self._stage = CheckpointStage("hysteretic samples" if hysteretic else "checked samples", given.space)
        if state := self._stage.restored():
            self.frequencies, self.values = state["frequencies"], state["values"]
            self.uncertainties, self.entries = state["uncertainties"], state["entries"]

    def add(self, frequencies: Array) -> None:
        """Solve at the frequencies that are new. One that cannot be told from a pole counts as `unsolved`."""
        count = len(self.frequencies)
        for frequency in frequencies[np.isfinite(frequencies)]:
            # After a restart the same frequencies come again, rounded differently.
            if np.isclose(frequency, np.append(self.frequencies, self.unsolved), rtol=1e-10, atol=0).any():
                continue
            try:
                with telemetry.phase("check"):
                    value, uncertainty = self._solved(frequency)
            except (SingularError, ConvergenceError):
                self.unsolved = np.append(self.unsolved, frequency)
                continue
            self.frequencies = np.append(self.frequencies, frequency)
            self.values = np.concatenate([self.values, [value]])
            self.uncertainties = np.concatenate([self.uncertainties, [uncertainty]])
        if len(self.frequencies) > count:
            known = {"frequencies": self.frequencies, "values": self.values, "entries": self.entries}
            self._stage.save(lambda: known | {"uncertainties": self.uncertainties})

    def points(self, frequencies: Array) -> Array:
        """Return the values of s, or of z, that stand for these frequencies."""
        return frequencies + 0j if self.is_off_axis else on_axis(frequencies, self._given.dt)

    def errors(self, surrogate: Surrogate) -> Array:
        """Return, for each sample, the largest error by channel that its solve leaves possible."""
        points = self.points(self.frequencies)
        if self._loss is None or surrogate.structure is None:
            values = surrogate.response(points)
        else:
            values = surrogate.structure.model.hysteretic_response(
                points, self._stiffening(points), self._given.D
            )
        return channel_norms(self.values - values) + channel_norms(self.uncertainties)

    def __exit__(self, *failure: object) -> None:
        self._open.close()

    @cached_property
    def _system(self) -> PencilSystem:
        """The given matrices, scaled by powers of two, which changes no digit of the response."""
        if not has_matrices(self._given):
            return self._given
        system = evened(self._given).system
        pencil = assembled(system)
        if (
            pencil.backend.is_iterative
            and isinstance(pencil, MatrixPencil)
            and pencil.space.size <= DENSE_LIMIT
        ):
            # A model that a dense route can take is checked directly, also where multigrid fails.
            system = replace(system, pencil=MatrixPencil(pencil.A, pencil.E, Backend("scipy")))
        system = system if assembled(system).backend.is_iterative else compensated(system)
        self._open.callback(system.pencil.close)
        return system

    def _stiffening(self, points: Array) -> Array:
        """Return the complex factor of K that stands for modal damping at these points."""
        return np.where(points.imag != 0, 1 + 1j * (self._loss or 0), 1)

    def _solved(self, frequency: float) -> tuple[Array, Array]:
        """Return the response after one more step of refinement, and its uncertainty.

        That is the size of the step, plus what the rounding of the residual can hide from it.
        """
        system, (s,) = self._system, self.points(np.array([frequency]))
        s, pencil, gram = s if s.imag else s.real, system.pencil, system.space.gram
        B, Ct, terms = system.B, system.Ct, list[tuple[complex, RowMatrix]]()
        if isinstance(pencil, CompanionPencil):
            (_, B), (of_positions, of_velocities) = np.vsplit(B, 2), np.vsplit(Ct, 2)
            family = pencil.family if self._loss is None else pencil.sparse_family
            Ct, weights = of_positions + s * of_velocities, (s * s, s, self._stiffening(np.array(s)).item())
            terms = list(zip(weights, family.matrices, strict=True))
            inverse = Inverse.of(family, [family.factor(Combination(weights, "the dynamic stiffness"))])
        else:
            terms = [(s, pencil.E), (-1, pencil.A)] if isinstance(pencil, MatrixPencil) else terms
            inverse = pencil.factor(s)
        self.entries = max(inverse.fill, 1) * system.space.size
        with inverse:
            X = inverse.solve(B)
            image = sum(w * (M @ X) for w, M in terms) if terms else s * pencil.apply_E(X) - pencil.apply_A(X)
            step, hidden = gram(Ct.conj(), inverse.solve(B - image)), 0 * system.D
            if pencil.rounding < EPS:
                sizes = np.sum([abs(w) * (abs(M) @ abs(X)) for w, M in terms], axis=0)
                hidden = pencil.rounding * gram(abs(inverse.solve(Ct, transpose=True)), sizes)
        return gram(Ct.conj(), X) + step + system.D, abs(step) + hidden
