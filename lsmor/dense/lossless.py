"""Projections of a small model without damping that have no damping either.

In its modes such a model is z' = i W z + b u, y = 2 Re(c z), with W diagonal and positive. A projection of z
on any orthonormal complex basis keeps W Hermitian and positive, so every pole stays on the axis.
"""

import numpy as np

from lsmor.arrays import Array
from lsmor.dense.response import spectral_norms
from lsmor.dense.statespace import Projected, StateSpace


class LosslessProjections:
    """Nested projections of H(s + decay), for a model that is given so. It has no real pole.

    Each new column is what the basis lacks of a response at the point where the error is largest.
    `weights` holds, for each point, the factors of the entries of that error.
    """

    def __init__(self, model: StateSpace, decay: float, frequencies: Array, weights: Array) -> None:
        poles, right = np.linalg.eig(model.A)
        left, is_upper = np.linalg.inv(right).T, poles.imag > 0
        right, left = right[:, is_upper], left[:, is_upper]
        typical = weights.max(axis=0)
        b, c = left.T @ model.B * typical.max(axis=0), typical.max(axis=1)[:, None] * (model.C @ right)
        # Each mode is then as easy to reach as to observe.
        scales = np.sqrt((np.linalg.norm(b, axis=1) + 1e-150) / (np.linalg.norm(c, axis=0) + 1e-150))
        self._right, self._left, self._rates = right * scales, left / scales, poles.imag[is_upper]
        self._b, self._c = self._left.T @ model.B, model.C @ self._right
        self._model, self._decay, self._weights = model, decay, weights
        self._points, self._V = decay + 1j * frequencies, np.zeros((len(self._rates), 0), complex)
        self._exact = self._response(self._rates, np.eye(len(self._rates)))

    @property
    def size(self) -> int:
        return len(self._rates)

    def first(self, count: int) -> Projected:
        """Return the projection with so many modes, and twice as many states."""
        while self._V.shape[1] < count:
            self._V = np.linalg.qr(np.column_stack([self._V, self._next_column()]))[0]
        rates, V = self._modes_in(self._V[:, :count])
        right, left = self._right @ V, self._left @ V.conj()
        right = 2 * np.stack([right.real, -right.imag], axis=2).reshape(len(right), 2 * count)
        left = np.stack([left.real, left.imag], axis=2).reshape(len(left), 2 * count)
        A = np.kron(np.diag(rates), [[0, -1], [1, 0]]) - self._decay * np.eye(2 * count)
        return Projected(
            StateSpace(A, left.T @ self._model.B, self._model.C @ right, self._model.D), right, left
        )

    def _modes_in(self, V: Array) -> tuple[Array, Array]:
        rates, rotation = np.linalg.eigh(V.conj().T @ (self._rates[:, None] * V))
        return rates, V @ rotation

    def _response(self, rates: Array, V: Array) -> Array:
        b, c, s = V.conj().T @ self._b, self._c @ V, self._points[:, None, None]
        return (c / (s - 1j * rates)) @ b + (c.conj() / (s + 1j * rates)) @ b.conj()

    def _next_column(self) -> Array:
        V, errors = self._V, self._weights * (self._exact - self._response(*self._modes_in(self._V)))
        worst = int(np.argmax(spectral_norms(errors)))
        left, _, right = np.linalg.svd(errors[worst])
        weights = self._weights[worst]
        inputs, outputs = weights.max(axis=0) * right[0].conj(), weights.max(axis=1) * left[:, 0]
        lacking = []
        # The conjugate half of the model answers at the conjugate point.
        for s, u, y in (
            (point := self._points[worst], inputs, outputs),
            (point.conj(), inputs.conj(), outputs.conj()),
        ):
            gaps = s - 1j * self._rates
            for x in (self._b @ u / gaps, self._c.conj().T @ y / gaps.conj()):
                rest = x - V @ (V.conj().T @ x)
                lacking.append((np.sum(abs(gaps) * abs(rest) ** 2), rest))
        return max(lacking, key=lambda pair: pair[0])[1]
