"""Glover's all-pass dilation, from which the Hankel-norm approximations come."""

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.coordinates import split_poles
from lsmor.dense.statespace import StateSpace

_EQUAL = 1e-9


def dilation(balanced: StateSpace, values: Array, level: float) -> tuple[StateSpace, StateSpace]:
    """Stable and antistable parts of a model at the distance `level` from a balanced continuous one.

    The stable part has a state for each value above the level. It is optimal if the level is itself a value.
    """
    at_level = abs(values - level) <= _EQUAL * level
    rest, (outputs, inputs) = ~at_level, balanced.D.shape
    U = np.eye(outputs, inputs)
    if at_level.any():
        U = -np.linalg.pinv(balanced.C[:, at_level].T) @ balanced.B[at_level]
    A, B, C, S = balanced.A[np.ix_(rest, rest)], balanced.B[rest], balanced.C[:, rest], values[rest]
    gaps = S**2 - level**2
    right, left = 1 / np.sqrt(abs(gaps)), np.sign(gaps) / np.sqrt(abs(gaps))
    whole = StateSpace(
        left[:, None] * (level**2 * A.T + S[:, None] * A * S - level * C.T @ U @ B.T) * right,
        left[:, None] * (S[:, None] * B + level * C.T @ U),
        (C * S + level * U @ B.T) * right,
        balanced.D - level * U,
    )
    stable, antistable = split_poles(whole, lambda poles: poles.real < 0)
    return stable.model, antistable.model


def reflected(model: StateSpace) -> StateSpace:
    """H(-s), or H(1/z) by way of the continuous form."""
    return StateSpace(-model.A, -model.B, model.C, model.D)
