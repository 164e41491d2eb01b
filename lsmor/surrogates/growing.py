"""Spaces that grow round by round, and the models that they give on the way."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsmor.arrays import Array, Band, BlockMap, Tall, real_and_imaginary
from lsmor.checkpoints.stages import Rows, State
from lsmor.dense.response import on_axis, spectral_norms, transfer
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.dense.structural import Structure
from lsmor.krylov.basis import Basis
from lsmor.operators.realization import Realization
from lsmor.parallel.space import Space
from lsmor.surrogates.surrogate import Bases


@dataclass(frozen=True)
class Draft:
    stable: Projected
    kept: Projected
    probe: StateSpace | None = None
    """For a Galerkin model: from each port to each, inputs first, then outputs, then any velocity outputs.

    A weak resonance that a draft lumps with others shows from a port to itself, where no signs can cancel.
    """
    structure: Structure | None = None
    modes: Any = None
    """The structure's modes, in terms of the basis."""

    @property
    def whole(self) -> StateSpace:
        return self.stable.model + self.kept.model if self.kept.model.order else self.stable.model

    def doubt(self, earlier: "Draft", frequencies: Array) -> tuple[Array, Array]:
        """A guess at the earlier draft's error, which exceeds this one's; and the stable part's gain."""
        model, speeds = self.stable.model, np.where(np.isfinite(frequencies), frequencies, 0)
        points, (outputs, inputs) = on_axis(frequencies, model.dt), model.D.shape
        response, kept = (
            transfer(model, points),
            transfer(self.kept.model, points) - transfer(earlier.kept.model, points),
        )
        kept[frequencies == 0] = 0
        if not (self.probe and earlier.probe):
            return spectral_norms(response - transfer(earlier.stable.model, points) + kept), spectral_norms(
                response
            )
        change = transfer(self.probe, points) - transfer(earlier.probe, points)
        sides = slice(inputs), slice(inputs, inputs + outputs), slice(inputs + outputs, None)
        of_B, of_C, of_velocity = (spectral_norms(change[:, side, side]) for side in sides)
        return np.sqrt(of_B * (of_C + speeds**2 * of_velocity)) + spectral_norms(kept), spectral_norms(
            response
        )


class GrowingSpace(ABC):
    """Collective."""

    system: Realization
    name: str
    rows: Space
    """Of its basis."""
    most_states: int = 1400
    checks: int = 6
    """How many solves with the full model the final check may make."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def grow(self, frequencies: Sequence[float], columns: int) -> None:
        """By about so many columns, where the error peaks: the worst first, and at the start nowhere."""

    @abstractmethod
    def draft(self) -> Draft: ...

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> bool:
        """In place of the first `grow`. False if the state cannot serve."""

    def distortion(self, draft: Draft, band: Band) -> float:
        """How far making the draft stable has moved it from the projection."""
        return 0.0

    @abstractmethod
    def lift(self, draft: Draft, right: Array, left: Array) -> Bases:
        """For maps in the coordinates that the draft's parts are projections of."""


class OneSidedSpace(GrowingSpace):
    """One basis projects every matrix."""

    _basis: Basis
    _is_lanczos: bool = False
    """Whether a step is self-adjoint in the product of the basis."""

    @property
    def size(self) -> int:
        return self._basis.count

    def state(self) -> State:
        return {"V": Rows(self._basis.array)}

    def restore(self, state: State) -> bool:
        self._basis.restore(state["V"])
        self._project_new_columns()
        return True

    def _take_steps(self, solve: BlockMap, apply_mass: BlockMap, block: Tall, columns: int) -> None:
        """Krylov steps from `block`, until there are so many more columns."""
        goal, width, sizes = self.size + columns, block.shape[1], [0, 0]
        while block.shape[1] and self.size < goal:
            sizes.append(self.size)
            self._basis.extend(real_and_imaginary(solve(block)), since=sizes[-3] * self._is_lanczos)
            block = apply_mass(self._basis.array[:, sizes[-1] :][:, :width])

    @abstractmethod
    def _project_new_columns(self) -> None: ...
