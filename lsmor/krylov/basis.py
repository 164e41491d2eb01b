"""An orthonormal basis that grows by blocks."""

from collections.abc import Callable

import numpy as np

from lsmor import telemetry
from lsmor.arrays import EPS, Array, Tall
from lsmor.parallel.space import Space

DEFLATION = 1e-10
"""A direction with less than this share outside the basis adds nothing but noise."""

# Untouched pages cost no memory, so a generous first allocation saves copies for nothing.
_FIRST_CAPACITY_BYTES = 2**31


class Columns:
    """A real tall array that grows in place."""

    def __init__(self, space: Space) -> None:
        capacity = min(_FIRST_CAPACITY_BYTES // (8 * space.local_size + 8), space.size, 1024)
        self._store, self.count = np.empty((space.local_size, capacity), order="F"), 0

    @property
    def array(self) -> Tall:
        """A view of the columns so far."""
        return self._store[:, : self.count]

    def append(self, block: Tall) -> None:
        end = self.count + block.shape[1]
        if end > self._store.shape[1]:
            columns, self._store = self.array, np.empty((len(block), 2 * end), order="F")
            self._store[:, : self.count] = columns
        self._store[:, self.count : end] = block
        self.count = end


def combine(block: Tall, coefficients: Array) -> Tall:
    """block @ coefficients for a real block, without a complex copy of it."""
    if np.iscomplexobj(coefficients):
        return (block @ np.ascontiguousarray(coefficients).view(float)).view(complex)
    # BLAS is fastest when the long side of the result is the one that is contiguous in the block.
    return (coefficients.T @ block.T).T if block.flags.f_contiguous else block @ coefficients


class Basis(Columns):
    """Real columns V with V' M V = I, for the definite M that `metric` applies; by default M = I."""

    def __init__(self, space: Space, metric: Callable[[Tall], Tall] | None = None) -> None:
        super().__init__(space)
        self.space, self._metric = space, metric or (lambda block: block)

    def extend(self, block: Tall, deflation: float = DEFLATION) -> Array:
        """Add what is new in a real block. Returns H with block = V H, up to deflation. Collective.

        Two rounds of block Gram-Schmidt, each followed by orthonormalization within the block.
        """
        space, V = self.space, self.array
        if block.shape[1] == 0:
            return np.zeros((self.count, 0))
        with telemetry.phase("orthogonalize"):
            inside = space.gram(V, self._metric(block))
            Q = block - combine(V, inside)
            mixing, first = space.agree(_whitening, space.gram(Q, self._metric(Q)))
            Q = Q @ mixing
            MQ = self._metric(Q)
            again, gram = space.gram(V, MQ), space.gram(Q, MQ)
            inside += again @ first
            mixing, outside = space.agree(_new_directions, gram - again.T @ again, first, inside, deflation)
            Q = Q @ mixing
            Q -= combine(V, again @ mixing)
            self.append(Q)
        return np.vstack([inside, outside])


def _whitening(gram: Array) -> tuple[Array, Array]:
    """(X, R) with Q = (Q X) R and Q X as near to orthonormal as the Gram matrix of Q can tell."""
    sizes = np.sqrt(abs(gram.diagonal()))
    divisors = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    roots = np.sqrt(np.maximum(values, len(gram) * EPS))
    return vectors / roots / divisors[:, None], roots[:, None] * vectors.T * sizes


def _new_directions(gram: Array, first: Array, inside: Array, deflation: float) -> tuple[Array, Array]:
    """(X, H) such that the twice projected Q X is orthonormal, and Q X H is the new part of the block."""
    values, vectors = np.linalg.eigh(gram)
    # What the first round left is of unit size, unless it was mere rounding.
    real = values > 1e-8
    roots, vectors = np.sqrt(values[real]), vectors[:, real]
    outside = roots[:, None] * vectors.T @ first
    sizes = np.linalg.norm(np.vstack([inside, outside]), axis=0)
    directions, shares, _ = np.linalg.svd(outside / np.where(sizes > 0, sizes, 1), full_matrices=False)
    directions = directions[:, shares > deflation]
    return vectors / roots @ directions, directions.T @ outside


def leading_directions(space: Space, block: Tall, most: int | None = None) -> Tall:
    """Combinations of the residuals of unit right-hand sides, without those that hold next to nothing."""
    values, vectors = space.agree(np.linalg.eigh, space.gram(block, block))
    kept = np.flatnonzero(values > max(1e-12 * values.max(initial=0), 1e-26))[::-1][:most]
    return block @ (vectors[:, kept] / np.sqrt(values[kept]))


def bordered(known: Array, columns: Array, sign: int = 1) -> Array:
    """Complete a symmetric (sign 1) or skew-symmetric (sign -1) projection from its new columns."""
    edge, corner = np.vsplit(columns, [len(known)])
    return np.block([[known, edge], [sign * edge.T, (corner + sign * corner.T) / 2]])
