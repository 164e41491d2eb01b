"""A bound on what rounding has done to a dense model, at every frequency, from the residual of its basis.

Let the full model be written in the computed basis, where it reads z' = (T + Delta) z with T triangular.
Let M have, on its diagonal, the distance of each pole from the band, and -|T| above it. If M - |Delta| is an
M-matrix, then at every frequency of the band, entry by entry,

    |(s - T - Delta)^-1 - (s - T)^-1|  <=  (M - |Delta|)^-1 |Delta| M^-1.

This is Ostrowski's comparison theorem. Over the whole axis it also proves that no pole has changed sides.
"""

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array, Band
from lsmor.dense.compensated import COMPENSATED_EPS, compensated_product
from lsmor.dense.statespace import Projected, StateSpace, axis_distances

# The residual is mapped by `left`, which inverts E right only to a relative error far below this margin.
_MARGIN = 1.1
_INFLATIONS = 10


def rounding_bound(
    E: Array, pencil: StateSpace, computed: Projected, band: Band, entry_error: float
) -> Array:
    """Return a bound on each entry of the error of `computed`, or infinity where none can be shown.

    `computed` is the model E x' = A x + B u in a square basis. Poles on the axis count as exact, and the
    bound holds at frequencies that are no nearer to them than the slowest other pole is.
    Each entry of A may itself be off by the share `entry_error`.
    """
    model, (right, left) = computed.model, computed.maps
    if not model.order:
        return np.zeros(model.D.shape)
    AV, EV = (compensated_product(matrix, right) for matrix in (pencil.A, E))
    if np.linalg.norm(left.T @ EV - np.eye(model.order), 1) > (_MARGIN - 1) / 2:
        return np.full(model.D.shape, np.inf)
    weights = abs(left).T
    hidden_in_AV = EPS * abs(AV) + (COMPENSATED_EPS + entry_error) * (abs(pencil.A) @ abs(right))
    defects = left.T @ (AV - EV @ model.A), left.T @ (pencil.B - EV @ model.B), pencil.C @ right - model.C
    unseen = (
        weights @ (hidden_in_AV + EPS * abs(EV) @ abs(model.A)),
        EPS * weights @ (abs(EV) @ abs(model.B)),
        EPS * abs(pencil.C) @ abs(right),
    )
    # The Schur basis suits defective poles, and the eigenvectors suit everything else.
    T, Z = model.schur
    bounds = [_comparison_bound(model, T, Z, Z.conj().T, defects, unseen, band)]
    if np.triu(T, 1).any() and (modes := model.eigenbasis):
        X, inverse = modes
        diagonal = np.diag(T.diagonal())
        bounds.append(_comparison_bound(model, diagonal, Z @ X, inverse @ Z.conj().T, defects, unseen, band))
    return _MARGIN * np.min(bounds, axis=0)


def _comparison_bound(
    model: StateSpace,
    T: Array,
    basis: Array,
    inverse: Array,
    defects: tuple[Array, Array, Array],
    unseen: tuple[Array, Array, Array],
    band: Band,
) -> Array:
    left, right = abs(inverse), abs(basis)
    Delta = abs(inverse @ (defects[0] @ basis + (model.A @ basis - basis @ T))) + left @ unseen[0] @ right
    of_B, of_C = abs(inverse @ defects[1]) + left @ unseen[1], abs(defects[2] @ basis) + unseen[2] @ right
    B, C = abs(inverse @ model.B), abs(model.C @ basis)
    distances, on_axis = axis_distances(model, band)
    rates = abs(model.poles - bool(model.dt))[~on_axis]
    clearance = rates.min() if len(rates) else abs(T).max() or 1.0
    M = np.diag(np.where(on_axis, np.maximum(distances, clearance), distances)) - abs(np.triu(T, 1))
    with np.errstate(all="ignore"):
        X = scipy.linalg.solve_triangular(M, B, check_finite=False)
        gain = scipy.linalg.solve_triangular(M, np.hstack([Delta, Delta @ X + of_B]), check_finite=False)
        contraction, change = np.hsplit(gain, [model.order])
        # A block that the Neumann iteration maps into itself encloses the sum of the series.
        enclosure = change
        for _ in range(_INFLATIONS):
            trial = _MARGIN * enclosure + np.finfo(float).tiny
            enclosure = change + contraction @ trial
            if (enclosure < trial).all():
                return (C + of_C) @ enclosure + of_C @ X
    return np.full(model.D.shape, np.inf)
