"""The conservation laws of a second-order model, which are its poles at zero.

If y' K = 0, then y' (M q' + D q) changes only by the input: it is the momentum of a free body, the heat of an
insulated one, or the mass in a closed cavity. If y' D = 0 too, then y' M q is its integral.
"""

from dataclasses import dataclass

import numpy as np

from lsmor.arrays import EPS, Tall
from lsmor.backends.family import Combination
from lsmor.errors import SingularError
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.matrix import RowMatrix
from lsmor.transforms.fields import Fields
from lsmor.transforms.transform import ASSEMBLY_ROUNDING

# This share of its diagonal makes K regular, and lies below the stiffness of the softest elastic mode.
_REGULARIZATION, _INVERSE_STEPS = 1e3 * EPS, 4
_BLOCK_WIDTHS = (8, 32, 128)


@dataclass(frozen=True)
class Conserved:
    """Combinations of the scaled equations, as columns. The first `undamped` have y' D = 0 too."""

    Y: Tall
    undamped: int = 0


def conservation_laws(pencil: CompanionPencil, fields: Fields) -> Conserved:
    """Find them by inverse iteration on a random block. Collective."""
    K, space = pencil.K, pencil.K.space
    diagonal = fields.scales * K.diagonal()
    roots = np.sqrt(np.where(diagonal > 0, diagonal, fields.weights))[:, None]
    units = fields.scales[:, None] / roots

    def cancelling(matrix: RowMatrix, Y: Tall) -> tuple[Tall, int]:
        """Y rotated so that the columns whose products are mere rounding come first, and their number."""
        terms = matrix.T.times_magnitudes(abs(units))
        R = space.triangle((matrix.T @ (units * Y)) / np.where(terms > 0, terms, np.inf))
        _, sizes, rotation = space.agree(np.linalg.svd, R)
        return Y @ rotation[::-1].T, Y.shape[1] - int(np.sum(sizes > ASSEMBLY_ROUNDING))

    slack = _REGULARIZATION * ~fields.is_multiplier * (roots / units)[:, 0]
    regular = Combination((0, 0, 1), "K", slack, as_proof=True)
    try:
        with pencil.sparse_family.factor(regular) as factor:
            for width in _BLOCK_WIDTHS:
                Y = space.random(min(width, space.size))
                for _ in range(_INVERSE_STEPS):
                    Y = space.qr(factor.solve(roots * Y, transpose=True) / units)[0]
                Y, count = cancelling(K, Y)
                if count < width:
                    break
    except SingularError:  # the constraints are redundant, which the first solve of the space reports
        return Conserved(np.zeros((space.local_size, 0)))
    if not count:
        return Conserved(Y[:, :0])
    Y, undamped = cancelling(pencil.viscous, Y[:, :count])
    return Conserved(Y / roots, undamped)
