"""Interpolation at spectral zeros, which keeps a system passive."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.dense.balancing import Balancing
from lsmor.dense.bilinear import to_continuous, to_discrete
from lsmor.dense.passivity import is_passive
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.errors import InputError
from lsmor.krylov.rational import checked_points
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, reduce_surrogate


@method("spectral-zeros", sized_by="points")
def spectral_zeros(job: Job, *, points: Any = None, solver: str = "auto") -> Reduced:
    """For a passive system. Keeps the zeros of H(s) + H(-s)' that lie nearest to `points`, or that dominate."""
    system, given = job.realization, None if points is None else checked_points(points)
    if system.B.shape != system.Ct.shape:
        raise InputError("'spectral-zeros' needs as many outputs as inputs: use 'rational-krylov'")
    if given and not job.goal.has_tolerance and job.goal.order is None:
        job = job.with_order(sum(2 if s.imag else 1 for s in given))
    return reduce_surrogate(job, partial(_family, given or []), solver)


def _family(points: list[complex], full: StateSpace) -> Family:
    if not is_passive(full, 1e-6):
        raise InputError(
            "'spectral-zeros' needs a passive system, and this one is not: use 'rational-krylov'"
        )
    balancing = Balancing(full)
    minimal = balancing.truncated(balancing.rank)
    model = to_continuous(minimal.model)
    zeros, X, Y, weights = _zeros(model)
    places = (
        1j * np.zeros(0) if not points else np.array([(s - 1) / (s + 1) if full.dt else s for s in points])
    )
    chosen = [int(np.argmin(abs(zeros - (-abs(s.real) + 1j * abs(s.imag))))) for s in places if len(zeros)]
    ranking = list(dict.fromkeys([*chosen, *np.argsort(-weights)]))
    ends = np.cumsum([0, *(2 if zeros[index].imag else 1 for index in ranking)])

    def at(order: int) -> Projected:
        if order in (0, balancing.rank):
            return balancing.truncated(order)
        kept = ranking[: int(np.searchsorted(ends, order))]
        pairs = zeros[kept].imag != 0
        V, W = (np.linalg.qr(np.hstack([Z[:, kept].real, Z[:, kept][:, pairs].imag]))[0] for Z in (X, Y))
        projected = Projected.of(model, V, W @ np.linalg.pinv(W.T @ V, rcond=0).T)
        return Projected(to_discrete(projected.model, full.dt)) if full.dt else minimal.then(projected)

    return Family(
        at,
        sorted({*map(int, ends[ends < balancing.rank]), balancing.rank}),
        floor=balancing.values,
        details=lambda order: {
            "spectral_zeros": zeros[ranking[: int(np.searchsorted(ends, order))]],
            "passive": True,
        },
        requires=is_passive,
    )


def _zeros(model: StateSpace) -> tuple[Array, Array, Array, Array]:
    """The stable spectral zeros, a pair once; the halves of their vectors; and how dominant each is."""
    A, B, C, D, order = model.A, model.B, model.C, model.D, model.order
    pencil = np.block([[A, 0 * A, B], [0 * A, -A.T, -C.T], [C, B.T, D + D.T]])
    mass = np.diag(1.0 * (np.arange(len(pencil)) < 2 * order))
    zeros, left, right = scipy.linalg.eig(pencil, mass, left=True)
    finite = abs(zeros) < 1e6 * np.linalg.norm(A, 1) if order else np.zeros(len(zeros), bool)
    kept = finite & (zeros.real < -1e-8 * abs(zeros)) & (zeros.imag >= 0)
    zeros, left, right = zeros[kept], left[:, kept], right[:, kept]
    # The residues of (H(s) + H(-s)')^-1, over the distance from the axis.
    ports = np.linalg.norm(left[2 * order :], axis=0) * np.linalg.norm(right[2 * order :], axis=0)
    weights = ports / abs(np.einsum("ij,ij->j", left.conj(), mass @ right) * zeros.real)
    return zeros, right[:order], right[order : 2 * order], weights
