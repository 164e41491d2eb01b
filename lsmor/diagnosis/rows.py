"""Boundary rows that finite-element codes leave in their matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.parallel.matrix import RowMatrix

# Removing a row whose diagonal is this much too large changes the model by no more than rounding does.
_PENALTY = 1e14


@dataclass(frozen=True)
class FixedRows:
    """Masks of this rank's rows."""

    fixed: Array
    """The unknown stays zero whatever the input, so it can go."""
    penalized: Array
    driven: Array
    """A boundary row to which B gives a value."""


def fixed_rows(leading: RowMatrix, others: Sequence[RowMatrix], B: Tall) -> FixedRows:
    """For A and [E], or K and [M, damping]. Collective."""
    space, diagonal, coupling = leading.space, abs(leading.diagonal()), leading.off_diagonal().row_maxima()
    none = np.zeros(space.local_size, bool)
    if not space.any(coupling):  # in a diagonal model every row looks like this
        return FixedRows(none, none, none)
    alone = (coupling == 0) & (diagonal > 0)
    penalized = (coupling > 0) & (diagonal > _PENALTY * coupling)
    if not space.any(alone | penalized):
        return FixedRows(none, none, none)
    for matrix in others:
        alone &= matrix.off_diagonal().row_maxima() == 0
    mass, loads = others[0].row_maxima(), abs(B).max(axis=1)
    ordinary = ~penalized & ~alone & (mass > 0)
    penalized &= (
        diagonal > 1e-6 * _PENALTY * space.min(diagonal[ordinary] / mass[ordinary], initial=np.inf) * mass
    )
    # Through a penalty row, a load reaches the neighbours weakened by the penalty.
    felt = np.where(penalized, loads * coupling / np.where(penalized, diagonal, 1), loads)
    is_driven = np.where(penalized, felt > 1e-14 * space.max(felt, initial=0), loads > 0)
    fixed = (alone | penalized) & ~is_driven
    is_coupled = leading.T.off_diagonal().row_maxima() > 0
    is_unit = alone & (diagonal == 1) & (is_coupled | space.any(fixed))
    return FixedRows(none if space.all(fixed) else fixed, penalized, (is_unit | penalized) & is_driven)
