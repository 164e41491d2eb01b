"""A nested basis for a one-sided projection, from responses at the frequencies where the error is largest."""

from collections.abc import Callable

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.response import spectral_norms

# Finding the errors costs a Schur form, so from this size on each one gives columns at several peaks.
_LARGE = 128


class GreedyBasis:
    """Each new column is the real direction that holds most of what the worst response still lacks."""

    def __init__(self, responses: list[Array], errors: Callable[[Array], Array]) -> None:
        """`responses` has the states that the inputs cause, and those of the dual system.

        Each has the shape (frequencies, order, ports).
        `errors` gives the error of the projection on a basis at each of those frequencies.
        """
        self._responses, self._errors = responses, errors
        self._V = np.zeros((responses[0].shape[1], 0))

    def first(self, count: int) -> Array:
        while (known := self._V.shape[1]) < count:
            errors = np.nan_to_num(self._errors(self._V))
            heights, room = spectral_norms(errors), len(self._V) - known
            for worst in _highest_tops(heights)[: min(1 + (known // _LARGE) ** 2, room)]:
                column = self._next_column(worst, errors[worst])
                self._V = np.linalg.qr(np.column_stack([self._V, column]))[0]
        return self._V[:, :count]

    def _next_column(self, worst: int, error: Array) -> Array:
        V, (left, _, right) = self._V, np.linalg.svd(error)
        wanted = [
            side[worst] @ along.conj()
            for side, along in zip(self._responses, (right[0], left[:, 0]), strict=False)
        ]
        parts = np.column_stack(
            [part / (np.linalg.norm(x) or 1) for x in wanted for part in (x.real, x.imag)]
        )
        return np.linalg.svd(parts - V @ (V.T @ parts), full_matrices=False)[0][:, 0]


def _highest_tops(heights: Array) -> Array:
    """The local maxima that reach half of the highest, in falling order."""
    padded = np.pad(heights, 1, constant_values=-1)
    tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]) & (heights >= heights.max() / 2))
    return tops[np.argsort(-heights[tops], kind="stable")]
