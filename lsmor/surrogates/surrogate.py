"""The record that every route from a large system to a dense one returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lsmor.arrays import WHOLE_AXIS, Array, Band, BlockMap, Tall
from lsmor.dense.norms import sampled_peak
from lsmor.dense.polynomial import slope_factors
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.dense.structural import Structure
from lsmor.krylov.basis import combine
from lsmor.operators.pencil import Pencil
from lsmor.operators.realization import Realization
from lsmor.parallel.space import Space

ErrorKind = Literal["bound", "estimate", "sampled"]


@dataclass(frozen=True)
class Bases:
    """The maps between a full state x and a reduced one z: x ~ right z and z = left' x."""

    space: Space
    right: Tall
    left: Tall

    @classmethod
    def of(cls, pencil: Pencil, V: Tall, W: Tall) -> "Bases":
        """From projection bases with W' E V = I."""
        return cls(pencil.space, V, pencil.apply_E(W, transpose=True))

    def __add__(self, other: "Bases") -> "Bases":
        return Bases(self.space, np.hstack([self.right, other.right]), np.hstack([self.left, other.left]))


Lift = Callable[[Array, Array], Bases]
"""The full-size bases of a projection (right, left) of a dense model. Collective."""


def lifting(pencil: Pencil, V: Tall, W: Tall, onto: Projected) -> Lift:
    """For the model `onto`, which was projected from (W' E V, W' A V, W' B, C V)."""
    return lambda right, left: Bases.of(pencil, combine(V, onto.right @ right), combine(W, onto.left @ left))


@dataclass(frozen=True)
class ModalForm:
    """A surrogate as a second-order model, kept modes included, and the lift of its state [q; q']."""

    model: Structure
    lift: Lift


@dataclass(frozen=True)
class Surrogate:
    """The full system is `model` + `kept`, up to the absolute `error` over the goal's band.

    Dense methods reduce `model`, which is stable. `kept` has the poles on or right of the axis.
    """

    model: StateSpace
    error: float
    kind: ErrorKind
    lift: Lift
    kept: StateSpace | None = None
    kept_bases: Bases | None = None
    shortfall: str | None = None
    """Why `error` cannot be relied on, if the iteration behind it did not converge."""
    converged: bool = True
    """False if `error` holds, but is larger than the goal asked."""
    route: str = ""
    slope: Array | None = None
    """Of a descriptor system whose transfer function has the further term s slope."""
    proper: Realization | None = None
    """A descriptor system without its polynomial part."""
    structure: ModalForm | None = None
    suspect_poles: tuple[complex, ...] = ()
    """Where an iteration that failed saw signs of poles that are not stable."""

    def keeping(self, model: StateSpace, bases: Bases) -> "Surrogate":
        if self.kept and self.kept_bases:
            model, bases = self.kept + model, self.kept_bases + bases
        return replace(self, kept=model, kept_bases=bases)

    def moved(self, space: Space, move: BlockMap) -> "Surrogate":
        """For the same states, spread in another way."""

        def there(bases: Bases) -> Bases:
            return Bases(space, move(bases.right), move(bases.left))

        kept_bases = there(self.kept_bases) if self.kept_bases else None
        return replace(
            self,
            lift=lambda right, left: there(self.lift(right, left)),
            kept_bases=kept_bases,
            structure=None,
        )

    @property
    def fixed_order(self) -> int:
        """The states of every reduced model that no method may touch."""
        return (self.kept.order if self.kept else 0) + (
            0 if self.slope is None else 2 * slope_factors(self.slope)[0].shape[1]
        )

    @property
    def whole(self) -> StateSpace:
        return self.model + self.kept if self.kept else self.model

    def merged(self) -> "Surrogate":
        """With the kept poles inside `model`, for a method that reduces them too."""
        kept, order = self.kept_bases, self.model.order
        if kept is None:
            return replace(self, model=self.whole, kept=None)

        def lift(right: Array, left: Array) -> Bases:
            stable = self.lift(right[:order], left[:order])
            return Bases(
                kept.space, stable.right + kept.right @ right[order:], stable.left + kept.left @ left[order:]
            )

        return replace(self, model=self.whole, lift=lift, kept=None, kept_bases=None)

    def budget(self, allowed: float) -> float:
        """The error left for a reduced model. If none is, this one's own is the best to aim at."""
        return allowed - self.error if allowed > self.error else self.error

    def gain(self, band: Band) -> float:
        """A lower bound of the gain that `tol` refers to: without a band, the stable part's."""
        peak = sampled_peak(self.whole, band)[0] if band != WHOLE_AXIS and self.kept else np.inf
        peak = peak if peak < np.inf else sampled_peak(self.model, band)[0]
        return max(peak - self.error, 0.0)
