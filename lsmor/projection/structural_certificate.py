"""The error bound, over a band, of a structure with Rayleigh damping. docs/error-figures.md has the proof.

With the damping alpha M + beta K, the dynamic stiffness is (1 + beta s)(K + z M) for
z = (s^2 + alpha s) / (1 + beta s). So the residuals are those of a symmetric pencil along z(iw), and

    ||H - Hv|| <= amplification * sup ||rB|| * sup ||rC||,   residuals in the norm of K^-1.
"""

import numpy as np

from lsmor.arrays import Array, Band, Tall
from lsmor.dense.response import outer_channels, pole_frequency_grid
from lsmor.dense.structural import DampingLaw, Structure
from lsmor.operators.pencil import Energy
from lsmor.parallel.matrix import RowMatrix
from lsmor.projection.certificate import slack_for
from lsmor.projection.one_sided import OneSidedSpace
from lsmor.projection.residual import Coefficients, Operands, Residual
from lsmor.projection.sources import Sources


class StructuralCertificate:
    """For a basis that is orthonormal in K, whose ports begin with those of the sources. Collective."""

    def __init__(
        self, span: OneSidedSpace, sources: Sources, energy: Energy, M: RowMatrix, law: DampingLaw, band: Band
    ) -> None:
        space, floor, self._band = span.space, energy.floor(span.size), band
        longest = np.inf if floor is None else space.max(M.magnitudes() / floor)
        self._amplification = amplification(law, band, longest)

        def apply_A(X: Tall, transpose: bool) -> Tall:
            return -energy.apply(X)

        loads = span.ports[:, : sources.ports.shape[1]] @ sources.directions
        small, frequencies = space.agree(_coefficients, span.matrices[0], loads, law, band)
        self._residual = Residual(
            Operands(space, span.V, sources, energy, apply_A, M.__matmul__), small, frequencies
        )

    def forecast(self) -> Array:
        """Return by channel what `bound` will be if the residuals are of low rank. Cheap."""
        return self._product(self._residual.forecasts())

    def bound(self, targets: Array) -> Array:
        return self._product(self._residual.suprema(self._band, slack_for(self.forecast(), targets)))

    def _product(self, sides: list[Array]) -> Array:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                self._amplification * outer_channels(sides[-1], sides[0]), nan=np.inf, posinf=np.inf
            )


def amplification(law: DampingLaw, band: Band, longest: float) -> float:
    """Bound 1 / |(1 + beta s)(1 + z t)| over the band, for all real t up to `longest` in size.

    For any t it is at most |z / Im z| / |1 + beta s| = |s + alpha| / (alpha + beta w^2). At frequencies so
    low that |z t| <= 1/2, it is at most 2.
    """
    alpha, beta = law.alpha, law.beta
    reach = 1 / (2 * longest)  # of |z|, which is at most w |s + alpha|
    quasi_static = np.sqrt(2 * reach**2 / (alpha**2 + np.hypot(alpha**2, 2 * reach))) if reach else 0.0
    low, high = min(max(band[0], quasi_static), band[1]), band[1]
    turning = np.sqrt(max(alpha / beta - 2 * alpha**2, 0)) if beta else high
    frequencies = np.array([low, np.clip(turning, low, high), high])
    if not alpha and not low:
        return np.inf
    return float(max((np.hypot(frequencies, alpha) / (alpha + beta * frequencies**2)).max(), 2))


def _coefficients(mass: Array, loads: Array, law: DampingLaw, band: Band) -> tuple[Coefficients, Array]:
    """Mode j moves by x = b / (1 + z t), and its row of c is z t x = b - x. The frequencies follow."""
    inertias, U = np.linalg.eigh(mass)
    b, one, width = U.T @ loads, np.eye(len(U)), loads.shape[1]
    outputs = np.vstack([np.zeros((width, len(U))), -one])
    c = (
        Structure(
            one / inertias,
            np.diag(law(1 / inertias)),
            b / inertias[:, None],
            outputs,
            law.beta * outputs,
            np.vstack([np.eye(width), b]),
        )
        .first_order()
        .model
    )
    return Coefficients(loads, U / inertias, U, c), pole_frequency_grid(c, band, 3)
