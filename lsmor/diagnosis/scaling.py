"""Scales of the equations that bring out a symmetry or a sign which the file hides."""

import numpy as np

from lsmor.arrays import Array
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.errors import SingularError
from lsmor.operators.first_order import MatrixPencil
from lsmor.parallel.matrix import RowMatrix

_WIDEST_SCALES = 1e100


def row_signs(pencil: MatrixPencil) -> Array:
    """Those that make E's diagonal positive, and A's negative where E has none."""
    mass = pencil.E.diagonal()
    return np.where(np.where(mass != 0, mass, -pencil.A.diagonal()) < 0, -1.0, 1.0)


def symmetrizing_scales(pencil: MatrixPencil) -> Array | None:
    """Positive r that makes diag(r) A symmetric, for a diagonal E, as where a lumped mass was divided out.

    The logarithms of r differ along each edge by a known amount, which is a least-squares problem.
    Collective.
    """
    space = pencil.space
    if pencil.A.is_symmetric or space.any(pencil.E.off_diagonal().row_maxima()):
        return None
    A = pencil.A.off_diagonal()
    A, mirrored = (RowMatrix(matrix.local.sorted_indices(), space) for matrix in (A, A.transposed()))
    own, other = A.local, mirrored.local
    same_pattern = np.array_equal(own.indptr, other.indptr) and np.array_equal(own.indices, other.indices)
    if not space.all(same_pattern and (np.sign(own.data) == np.sign(other.data)).all()):
        return None
    edges, rows = A.with_values(np.ones(own.nnz)), A.entry_rows()
    family, scales = MatrixFamily([edges], pencil.backend), np.ones(space.local_size)
    degrees = np.diff(own.indptr) + 1e-11  # which fixes the free constant of each connected part
    try:
        with family.factor(Combination((-1,), "the graph's Laplacian", diagonal=degrees)) as laplacian:
            for _ in range(6):
                misfits = np.log(other.data * A.at_columns(scales) / (own.data * scales[rows]))
                step = laplacian.solve(np.bincount(rows, misfits, space.local_size)[:, None])[:, 0]
                if space.max(abs(step), initial=0) > np.log(_WIDEST_SCALES):
                    return None
                scales = scales * np.exp(step)
    except SingularError:
        return None
    finally:
        family.close()
    return scales if pencil.A.scaled(scales, np.ones_like(scales)).is_symmetric else None
