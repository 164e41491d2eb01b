"""A nested basis for a one-sided projection, from responses at the frequencies where the error is largest."""

from collections.abc import Callable

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.response import spectral_norms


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
        while self._V.shape[1] < count:
            self._V = np.linalg.qr(np.column_stack([self._V, self._next_column()]))[0]
        return self._V[:, :count]

    def _next_column(self) -> Array:
        V, errors = self._V, np.nan_to_num(self._errors(self._V))
        worst = int(np.argmax(spectral_norms(errors)))
        left, _, right = np.linalg.svd(errors[worst])
        wanted = [
            side[worst] @ along.conj()
            for side, along in zip(self._responses, (right[0], left[:, 0]), strict=False)
        ]
        parts = np.column_stack(
            [part / (np.linalg.norm(x) or 1) for x in wanted for part in (x.real, x.imag)]
        )
        return np.linalg.svd(parts - V @ (V.T @ parts), full_matrices=False)[0][:, 0]
