"""The Galerkin projection of a dissipative system onto a growing rational Krylov space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Tall, real_and_imaginary
from lsmor.checkpoints.stages import Rows, Stage, State
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import Basis, bordered, combine
from lsmor.operators.pencil import Energy, Inverses
from lsmor.operators.realization import Realization
from lsmor.parallel.space import Space

# Wider strips would take more memory and be no faster.
_STRIP = 20


@dataclass
class Chain:
    """One Krylov space inside the basis V: from B, from C', or from both if the pencil is symmetric."""

    sources: Tall
    ports: slice
    """Where its sources stand in [B, C']."""
    sides: list[slice]
    """Its sources, split into those of B and those of C'."""
    transpose: bool
    coordinates: Array | None
    """Its orthonormal basis in terms of V; None where it is all of V."""


class Galerkin:
    """V is orthonormal in the energy product S, so V' A V is -I plus a skew-symmetric matrix."""

    def __init__(self, system: Realization, energy: Energy) -> None:
        self.system, self.energy, self.space = system, energy, system.space
        self.basis = Basis(self.space, energy.apply)
        self.stage = Stage("certified", self.space)
        self.E = self.A = np.zeros((0, 0))
        self.magnitude = 0.0
        """The largest |v|' |A| |v| of a column v of V, which scales the rounding in V' A V."""
        inputs, sources = system.B.shape[1], np.hstack([system.B, system.Ct])
        self._sides = of_B, of_C = [slice(inputs), slice(inputs, None)]
        static = energy.inverse.solve(sources)
        # B and C have unrelated units. Each is scaled to unit size, so that neither hides the other.
        energies = abs(self.space.dots(sources, static))
        self._sizes = [float(np.sqrt(energies[side].max())) for side in self._sides]
        self.scale = self._sizes[0] * self._sizes[1]
        self.neglected = 0.0
        """How far the response can have been moved by what the realization neglects."""
        for leak, side in zip(system.neglected or (), (of_C, of_B), strict=False):
            size = abs(self.space.dots(leak, energy.inverse.solve(leak))).sum()
            self.neglected += float(np.sqrt(size * energies[side].sum()))
        for side, size in zip(self._sides, self._sizes, strict=True):
            sources[:, side] /= size or 1
        self._sources, self.ports = sources, np.zeros((0, sources.shape[1]))
        """V' [B, C'], scaled."""
        inertia = self.space.dots(static, system.pencil.apply_E(static))
        self.time = float((inertia / np.where(energies > 0, energies, 1)).max())
        """A slow time constant, from Rayleigh quotients."""
        whole = slice(None)
        if system.pencil.symmetric:
            self.chains = [Chain(sources, whole, self._sides, False, None)]
        else:
            self.chains = [
                Chain(sources[:, side], side, [whole], side is of_C, self.E) for side in (of_B, of_C)
            ]

    def grow(self, resolvents: Inverses, starts: Sequence[Sequence[Tall]], steps: int) -> None:
        """Take Krylov steps with each shift; `starts` has, for each chain, one block a shift."""
        sizes = [0, 0]
        for _ in range(steps):
            if not any(block.shape[1] for blocks in starts for block in blocks):
                break
            pairs = zip(self.chains, starts, strict=True)
            solved = [resolvents.solve(blocks, chain.transpose) for chain, blocks in pairs]
            sizes.append(self.basis.count)
            absorb = partial(self._absorb, since=sizes[-3] * self.system.pencil.symmetric)
            starts = list(zip(*map(absorb, zip(*solved, strict=True)), strict=True))
            self.stage.save_if_asked(self._state)
        self.stage.save(self._state)
        self._project_new_columns()

    def resume(self) -> bool:
        """Take up the basis of a checkpoint, if there is one."""
        if not (state := self.stage.restored()):
            return False
        H = self.basis.restore(state.pop("V"))
        for index, chain in enumerate(self.chains if len(self.chains) > 1 else []):
            chain.coordinates = self.space.agree(_extended, H[:, :0], H @ state[f"chain {index}"])
        self._project_new_columns()
        return True

    def coordinates(self, chain: Chain) -> Array:
        if chain.coordinates is None:
            return np.eye(self.basis.count)
        return np.pad(chain.coordinates, ((0, self.basis.count - len(chain.coordinates)), (0, 0)))

    def model(self) -> Projected:
        B, Ct = (size * self.ports[:, side] for side, size in zip(self._sides, self._sizes, strict=True))
        return standard_form(self.E, self.A, B, Ct.T, self.system.D)

    def _absorb(self, solutions: Sequence[Tall], since: int) -> list[Tall]:
        """Add a block to each chain, and return the right-hand sides that continue them.

        The chains share each pass over V, which costs more than the arithmetic of a narrow block.
        """
        known, parts = self.basis.count, [real_and_imaginary(X) for X in solutions]
        coefficients = self.basis.extend(np.hstack(parts) if len(parts) > 1 else parts[0], since=since)
        if self.chains[0].coordinates is None:
            return [self.system.pencil.apply_E(self.basis.array[:, known:][:, : solutions[0].shape[1]])]
        # Continuing from the new columns of V would mix in the other chain, and leave this Krylov space.
        onward = []
        for chain, X, new in zip(
            self.chains, solutions, np.hsplit(coefficients, [parts[0].shape[1]]), strict=True
        ):
            before = self.coordinates(chain)
            chain.coordinates = after = self.space.agree(_extended, before, new)
            onward.append(after[:, before.shape[1] :][:, : X.shape[1]])
        images = self.system.pencil.apply_E(combine(self.basis.array, np.hstack(onward)))
        return np.hsplit(images, [onward[0].shape[1]])

    def _state(self) -> State:
        chains = enumerate(self.chains if len(self.chains) > 1 else [])
        return {"V": Rows(self.basis.array), **{f"chain {i}": self.coordinates(chain) for i, chain in chains}}

    def _project_new_columns(self) -> None:
        with telemetry.phase("project"):
            for known in range(len(self.E), self.basis.count, _STRIP):
                self._project(self.basis.array[:, : known + _STRIP], known)

    def _project(self, V: Tall, known: int) -> None:
        system, space, new = self.system, self.space, np.ascontiguousarray(V[:, known:])
        self.E = bordered(self.E, space.gram(V, system.pencil.apply_E(new)), 1)
        skew = np.zeros((V.shape[1], new.shape[1]))
        if not system.pencil.symmetric:
            skew = space.gram(V, system.pencil.apply_A(new)) + np.eye(*skew.shape, -known)
        self.A = bordered(self.A + np.eye(known), skew, -1) - np.eye(V.shape[1])
        self.ports = np.vstack([self.ports, space.gram(new, self._sources)])
        magnitudes = space.sum(np.einsum("i,ij,ij->j", self.energy.magnitudes[:, 0], new, new))
        self.magnitude = float(magnitudes.max(initial=self.magnitude))


def standard_form(E: Array, A: Array, B: Array, C: Array, D: Array) -> Projected:
    """In the eigenvectors of E, fastest first: a graded matrix, whose slow poles stay accurate.

    Time constants below the rounding of E are raised to it, which keeps the model stable.
    """
    times, modes = np.linalg.eigh(E)
    roots = np.sqrt(np.maximum(times, EPS * times.max(initial=0) or 1))
    skew = modes.T @ (A - A.T) @ modes / 2
    right = modes / roots
    return Projected(
        StateSpace((skew - np.eye(len(E))) / roots / roots[:, None], right.T @ B, C @ right, D), right, right
    )


def _extended(orthonormal: Array, block: Array) -> Array:
    basis = Basis(Space(len(block)))
    basis.append(orthonormal)
    basis.extend(block)
    return basis.array.copy()
