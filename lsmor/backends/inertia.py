"""A proof of definiteness by one direct factorization, also where the solves themselves are iterative."""

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.backends.choice import has_mumps
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.backends.resources import frontal_bytes
from lsmor.errors import IndefiniteError
from lsmor.parallel.budget import shortage, spare_memory
from lsmor.parallel.matrix import RowMatrix


def is_definite(family: MatrixFamily, index: int, sign: int, diagonal: Array) -> bool | None:
    """Decide whether sign * family.matrices[index] + diag(diagonal) is positive definite. Collective.

    Beside multigrid, MUMPS counts the negative pivots and discards the factor as it goes. Returns None if
    even its frontal matrices would not fit in memory.
    """
    if family.is_iterative:
        matrix = family.matrices[index]
        if not has_mumps() or frontal_bytes(matrix) > spare_memory(matrix.space):
            return None
        from lsmor.backends.mumps import negative_eigenvalues

        telemetry.count("factorizations")
        return negative_eigenvalues(sign * matrix + RowMatrix.from_diagonal(diagonal, matrix.space)) == 0
    if shortage(family.space, family.bytes_of_a_factor, "a proof"):
        return None
    weights = [sign * (place == index) for place in range(len(family.matrices))]
    try:
        family.factor(Combination(weights, "a matrix", diagonal, definite=True, as_proof=True)).close()
    except IndefiniteError:
        return False
    return True
