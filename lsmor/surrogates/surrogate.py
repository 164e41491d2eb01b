"""The record that every route from a large system to a dense one returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lsmor.arrays import WHOLE_AXIS, Array, Band, Tall
from lsmor.dense.norms import sampled_peak
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import combine
from lsmor.operators.pencil import Pencil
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

    def gain(self, band: Band) -> float:
        """A lower bound of the gain that `tol` refers to: without a band, the stable part's."""
        peak = sampled_peak(self.whole, band)[0] if band != WHOLE_AXIS and self.kept else np.inf
        peak = peak if peak < np.inf else sampled_peak(self.model, band)[0]
        return max(peak - self.error, 0.0)
