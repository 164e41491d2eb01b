"""Shift rules for ADI. A shift s has Re s > 0: it is the mirror image of the pole that it damps."""

import numpy as np
import scipy.linalg

from lsmor.arrays import Array
from lsmor.equations.adi import Adi
from lsmor.krylov.basis import Basis


def projection_shift(adi: Adi) -> complex:
    """Of the mirrored Ritz values on the latest columns, the one that most reduces the projected residual."""
    pencil, space = adi.pencil, adi.pencil.space
    basis = Basis(space)
    basis.extend(np.hstack([adi.W, *adi.recent] if adi.recent else [adi.W, pencil.apply_A(adi.W)]))
    Q = basis.array
    E, A = space.gram(Q, pencil.apply_E(Q)), space.gram(Q, pencil.apply_A(Q))
    return space.agree(_most_reducing, E, A, space.gram(Q, adi.W))


def _most_reducing(E: Array, A: Array, W: Array) -> complex:
    poles, vectors = scipy.linalg.eig(A, E)
    usable = np.isfinite(poles) & (abs(poles.real) > 1e-12 * abs(poles))
    if not usable.any():
        return float(np.linalg.norm(A) / (np.linalg.norm(E) or 1)) or 1.0
    poles, modes = -abs(poles[usable].real) + 1j * poles[usable].imag, E @ vectors[:, usable]
    weights = np.linalg.lstsq(modes, W.astype(complex), rcond=None)[0]

    def remaining(s: complex) -> float:
        damping = (
            (poles + s.conjugate()) / (poles - s) * ((poles + s) / (poles - s.conjugate()) if s.imag else 1)
        )
        return float(np.linalg.norm(modes @ (damping[:, None] * weights)))

    # A nearly real pair is not worth complex arithmetic.
    shifts = [complex(-p) if p.imag < 0.1 * p.real else float(abs(p)) for p in poles if p.imag <= 0]
    return min(shifts, key=remaining)
