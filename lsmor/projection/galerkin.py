"""The Galerkin projection of a dissipative system onto a growing rational Krylov space."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from lsmor.arrays import EPS, Array, Tall, real_and_imaginary
from lsmor.checkpoints.stages import Stage, State
from lsmor.dense.graded import TimeModes
from lsmor.dense.response import outer_channels
from lsmor.krylov.basis import Basis, combine
from lsmor.krylov.rational import Factors
from lsmor.operators.pencil import Energy, Inverses
from lsmor.operators.realization import Realization
from lsmor.parallel.space import Space
from lsmor.projection.one_sided import OneSidedSpace, Term

_MIN_STEPS, _MAX_STEPS, _MAX_STATIC_STEPS = 3, 12, 4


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


@dataclass(frozen=True)
class Round:
    """Krylov steps with each of the shifts. `starts` has, for each chain, the block to start from."""

    shifts: list[complex]
    steps: int
    starts: list[Tall]


def steps_per_factorization(fill: float, width: int) -> int:
    """Return more solves for each factorization where factoring is dear and blocks are narrow.

    It goes by the size of the factor and not by the clock, so a run can be repeated exactly.
    """
    return int(np.clip(round(3.5 * np.sqrt(fill) / max(width, 1)), _MIN_STEPS, _MAX_STEPS))


class Galerkin(AbstractContextManager["Galerkin"]):
    """V is orthonormal in the energy product S, so V' A V is -I plus a skew-symmetric matrix. Collective."""

    def __init__(self, system: Realization, energy: Energy) -> None:
        self.system, self.energy, self.space, pencil = system, energy, system.space, system.pencil
        self.is_compensated, self.factors = pencil.rounding < EPS, Factors(pencil, held=0)
        self._stage = Stage("certified", self.space)
        inputs, sources = system.B.shape[1], np.hstack([system.B, system.Ct])
        self.sides = of_B, of_C = [slice(inputs), slice(inputs, None)]
        static = energy.inverse.solve(sources)
        energies = abs(self.space.dots(sources, static))
        self.sizes = np.sqrt(energies)
        """Of the ports, which have unrelated units. The sources are scaled to unit size."""
        sources /= np.where(self.sizes > 0, self.sizes, 1)
        inertia = self.space.dots(static, pencil.apply_E(static))
        self._slow_time = float((inertia / np.where(energies > 0, energies, 1)).max())
        self.neglected = self._neglected()
        self.span = OneSidedSpace(self.space, energy.apply, self._terms(), sources, energy.magnitudes)
        self.chains = [Chain(sources, slice(None), self.sides, False, None)]
        if not pencil.symmetric:
            none = np.zeros((0, 0))
            self.chains = [
                Chain(sources[:, side], side, [slice(None)], side is of_C, none) for side in (of_B, of_C)
            ]

    @property
    def E(self) -> Array:
        return self.span.matrices[0]

    @property
    def A(self) -> Array:
        if self.is_compensated:
            return self.span.matrices[1]
        return sum(self.span.matrices[1:]) - np.eye(len(self.E))

    def start(self) -> None:
        """Take up the basis of a checkpoint, or else take the first steps from the ports."""
        pencil, static = self.system.pencil, self.energy.inverse
        starts = [[chain.sources] for chain in self.chains]
        steps = steps_per_factorization(static.fill, len(self.sizes))
        if state := self._stage.restored():
            coordinates = self.span.restore(state)
            for index, chain in enumerate(self.chains if len(self.chains) > 1 else []):
                own = coordinates @ state[f"chain {index}"]
                chain.coordinates = self.space.agree(_extended, coordinates[:, :0], own)
        elif pencil.symmetric:  # S is the shift 0, and is factored already
            self.take_steps(static.batch, starts, min(steps, _MAX_STATIC_STEPS))
        else:
            with pencil.factor_all([2 / self._slow_time if self._slow_time else 1.0]) as resolvents:
                self.take_steps(resolvents, starts, steps)

    def expand(self, plan: Round) -> bool:
        known = self._columns()
        self.take_steps(
            self.factors.at(plan.shifts), [[X] * len(plan.shifts) for X in plan.starts], plan.steps
        )
        return self._columns() > known

    def take_steps(self, resolvents: Inverses, starts: Sequence[Sequence[Tall]], steps: int) -> None:
        """Take Krylov steps with each shift; `starts` has, for each chain, one block a shift."""
        windows = list[int]()
        for _ in range(steps):
            if not any(block.shape[1] for blocks in starts for block in blocks):
                break
            pairs = zip(self.chains, starts, strict=True)
            solved = [resolvents.solve(blocks, chain.transpose) for chain, blocks in pairs]
            earlier = windows[-2:]
            windows.append(self.span.size)
            onward = [self._absorb(blocks, list(earlier)) for blocks in zip(*solved, strict=True)]
            starts = list(zip(*onward, strict=True))
            self._stage.save_if_asked(self._state)
        self.span.update()
        if self.is_compensated:
            self._align_with_modes()
        self._stage.save(self._state)

    def modes(self, chain: Chain | None = None) -> TimeModes:
        """Return the modes of the projection, or of a chain's own, in terms of V. This is not collective."""
        Q = self._coordinates(chain or Chain(self.span.V, slice(0), [], False, None))
        A = self.A.T if chain and chain.transpose else self.A
        if self.is_compensated:
            return TimeModes.of_graded(self.E, A, Q)
        modes = TimeModes.of(Q.T @ self.E @ Q, Q.T @ A @ Q)
        return TimeModes(Q @ modes.U, modes.times, modes.skew)

    def __exit__(self, *failure: object) -> None:
        self.factors.close()

    def _columns(self) -> int:
        """Those of the chains, which go on growing inside a basis that holds all of their new directions."""
        return sum(self.span.size if c.coordinates is None else c.coordinates.shape[1] for c in self.chains)

    def _terms(self) -> list[Term]:
        pencil, apply_S = self.system.pencil, self.energy.apply
        if self.is_compensated:  # S itself is rounded, and V is orthonormal only to that rounding
            of_A = Term(pencil.apply_A, int(pencil.symmetric), pencil.T.apply_A)
            return [Term(pencil.apply_E), of_A]
        skew = Term(lambda X: pencil.apply_A(X) + apply_S(X), -1)
        return [Term(pencil.apply_E)] + [skew] * (not pencil.symmetric)

    def _neglected(self) -> Array:
        """By channel, how far the response can have been moved by what a split has neglected."""
        of_B, of_C = (np.append(np.linalg.norm(self.sizes[side]), self.sizes[side]) for side in self.sides)
        moved = 0 * outer_channels(of_C, of_B)
        for leaks, is_of_B in zip(self.system.neglected or (), (True, False), strict=False):
            sizes = np.sqrt(abs(self.space.dots(leaks, self.energy.inverse.solve(leaks))))
            sizes = sizes.reshape(-1, len(of_B if is_of_B else of_C) - 1).sum(axis=0)
            sizes = np.append(np.linalg.norm(sizes), sizes)
            moved += outer_channels(of_C, sizes) if is_of_B else outer_channels(sizes, of_B)
        return moved

    def _align_with_modes(self) -> None:
        """In a basis of its own modes, V' E V is graded, and holds fast times beside slow ones."""
        rotation = self.space.agree(lambda: self.modes().U)
        for chain in self.chains if len(self.chains) > 1 else []:
            chain.coordinates = self.space.agree(_rotated, rotation, self._coordinates(chain))
        self.span.rotate(rotation)

    def _coordinates(self, chain: Chain) -> Array:
        if chain.coordinates is None:
            return np.eye(self.span.size)
        return np.pad(chain.coordinates, ((0, self.span.size - len(chain.coordinates)), (0, 0)))

    def _absorb(self, solutions: Sequence[Tall], earlier: list[int]) -> list[Tall]:
        """Add a block to each chain, and return the right-hand sides that continue them.

        The chains share each pass over V, which costs more than the arithmetic of a narrow block.
        """
        pencil, known, parts = self.system.pencil, self.span.size, [real_and_imaginary(X) for X in solutions]
        coefficients = self.span.extend(
            np.hstack(parts) if len(parts) > 1 else parts[0], earlier, pencil.symmetric
        )
        if pencil.symmetric:
            return [pencil.apply_E(self.span.V[:, known:][:, : solutions[0].shape[1]])]
        # Continuing from the new columns of V would mix in the other chain, and leave this Krylov space.
        onward = []
        for chain, X, new in zip(
            self.chains, solutions, np.hsplit(coefficients, [parts[0].shape[1]]), strict=True
        ):
            before = self._coordinates(chain)
            chain.coordinates = after = self.space.agree(_extended, before, new)
            onward.append(after[:, before.shape[1] :][:, : X.shape[1]])
        return np.hsplit(pencil.apply_E(combine(self.span.V, np.hstack(onward))), [onward[0].shape[1]])

    def _state(self) -> State:
        chains = enumerate(self.chains if len(self.chains) > 1 else [])
        return self.span.state() | {f"chain {i}": self._coordinates(chain) for i, chain in chains}


def _extended(orthonormal: Array, block: Array) -> Array:
    basis = Basis(Space(len(block)))
    basis.append(orthonormal)
    basis.extend(block)
    return basis.array.copy()


def _rotated(rotation: Array, coordinates: Array) -> Array:
    return np.linalg.qr(np.linalg.solve(rotation, coordinates))[0]
