"""The reachable subspace of a dense model, by orthogonal transformations alone."""

import numpy as np
import scipy.linalg

from lsmor.arrays import Array, real_and_imaginary
from lsmor.dense.statespace import StateSpace


def reachable_basis(A: Array, B: Array, tol: float) -> Array:
    """Orthonormal. Relative changes of about `tol` in A and in each input make the rest unreachable."""
    sizes = np.linalg.norm(B, axis=0)
    B, scale = B[:, sizes > 0] / sizes[sizes > 0], np.linalg.norm(A, 1) if A.size else 0
    A = A / (scale or 1)
    V = _staircase(A, B, tol)
    # Rounding grows along the staircase and can hide an unreachable mode. Its left eigenvector shows it.
    while V.shape[1]:
        modes = scipy.linalg.eig(V.T @ A @ V, left=True, right=False)[1]
        reach = np.linalg.norm(modes.conj().T @ (V.T @ B), axis=1)
        if reach.min() > tol:
            break
        hidden = modes[:, reach <= tol]
        directions, shares, _ = np.linalg.svd(real_and_imaginary(hidden))
        V = V @ directions[:, int(np.sum(shares > 0.1 * shares[0])) :]
    return V


def minimal(model: StateSpace, tol: float) -> StateSpace:
    """Without the states that cannot be reached or cannot be observed. The model need not be stable."""
    V = reachable_basis(model.A, model.B, tol)
    reachable = model.project(V, V)
    # An output that sees only unreachable states is left with rounding, which must not be scaled up.
    seen = np.linalg.norm(reachable.C, axis=1) > tol * np.linalg.norm(model.C, axis=1)
    V = reachable_basis(reachable.A.T, reachable.C[seen].T, tol)
    return reachable.project(V, V)


def _staircase(A: Array, B: Array, tol: float) -> Array:
    V, count, block = np.zeros(A.shape, order="F"), 0, B
    while count < len(A) and block.size:
        for _ in range(2):
            block = block - V[:, :count] @ (V[:, :count].T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        new = directions[:, sizes > tol][:, : len(A) - count]
        new = np.linalg.qr(new - V[:, :count] @ (V[:, :count].T @ new))[0]
        V[:, count : count + new.shape[1]] = new
        count, block = count + new.shape[1], A @ new
    return V[:, :count]
