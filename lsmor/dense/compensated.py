"""Matrix products that keep their digits where the terms cancel.

The product of a stiffness matrix with a smooth vector is many orders smaller than its terms, so plain
arithmetic loses the slow modes of an ill-conditioned model. Here both factors are split into a leading part
and a rest. The leading parts have so few bits that their product is exact, and only the small rest is
rounded (Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix multiplication", 2012).
"""

import numpy as np

from lsmor.arrays import EPS, Array

COMPENSATED_EPS = EPS * 2.0**-16
"""The rounding of a compensated product, relative to its terms.

The rests are 2^-22 of the factors or less for rows of up to 2^8 terms, and 2^6 is allowed for their sum.
"""


def compensated_product(matrix: Array, X: Array) -> Array:
    """Return matrix @ X for real dense factors, with the rounding COMPENSATED_EPS."""
    largest = abs(X).max(axis=0, initial=0)
    units, X = in_row_units(X, largest)
    matrix, bits = matrix * units, exact_bits(len(X))
    leading = leading_part(matrix, abs(matrix).max(axis=1, initial=0)[:, None], bits)
    head = leading_part(X, largest, bits - 1)
    return leading @ head + (leading @ (X - head) + (matrix - leading) @ X)


def exact_bits(terms: int) -> int:
    """Return how many bits two factors may have if a sum of so many of their products is to be exact."""
    return (53 - int(terms).bit_length()) // 2


def leading_part(values: Array, largest: Array, bits: int) -> Array:
    """Round each value to the leading bits of the `largest` one of its row or column."""
    exponents = np.frexp(largest)[1] - bits
    return np.ldexp(np.rint(np.ldexp(values, -exponents)), exponents)


def in_row_units(X: Array, largest: Array) -> tuple[Array, Array]:
    """Return powers of two, and X with its rows divided by them, so that no row is small throughout.

    `largest` is the largest magnitude in each column, and the scaled columns stay below twice that.
    """
    sizes = (abs(X) / np.where(largest > 0, largest, 1)).max(axis=1, initial=0)
    exponents = np.frexp(sizes)[1] - 1
    return np.ldexp(1.0 * (sizes > 0), exponents), np.ldexp(X, -exponents[:, None])
