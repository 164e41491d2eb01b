"""Sparse products, and the operations that work through a matrix by blocks of rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from lsmor.parallel import matrix as matrices
from lsmor.parallel import products
from lsmor.parallel.matrix import RowMatrix
from tests.support import random_models
from tests.support.needs import need
from tests.support.ranks import uneven_space

LAYOUTS = {
    "rows": lambda X: X,
    "columns": np.asfortranarray,
    "some columns": lambda X: np.hstack([X, X])[:, 1 : 1 + X.shape[1]],
    "reversed": lambda X: X[::-1],
    "every other": lambda X: np.hstack([X, X])[:, ::2],
    "one row repeated": lambda X: np.broadcast_to(X[0], X.shape),
}


def test_the_kernel_is_built():
    need("lsmor.parallel._csr")
    assert products.kernel


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@given(random_models.seeds, st.integers(0, 40))
def test_products_equal_the_dense_ones(layout, dtype, seed, columns):
    random = np.random.default_rng(seed)
    A = sp.random_array(
        (17, 23), density=0.15, rng=random, format="csr", dtype=np.dtype(dtype).type(0).real.dtype
    )
    X = LAYOUTS[layout](
        (random.standard_normal((23, columns)) * (1 + 2j if dtype is complex else 1)).astype(dtype)
    )
    assert np.allclose(products.csr_times(A, X), A.toarray() @ X, atol=100 * np.finfo(dtype).eps)


@pytest.mark.collective
@given(random_models.seeds)
def test_work_by_blocks_of_rows_equals_dense_algebra(comm, seed):
    random, space, coarse = (
        np.random.default_rng(seed),
        uneven_space(40, comm),
        uneven_space(9, comm, empty=0),
    )
    A, P = (random.standard_normal((40, width)) * (random.random((40, width)) < 0.15) for width in (40, 9))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "_BLOCK_ENTRIES", 2)
        own, symmetric = (RowMatrix(space.take(X), space) for X in (A, A + A.T))
        assert symmetric.is_symmetric and not own.is_symmetric
        assert np.array_equal(own.transposed().gather().toarray(), A.T)
        assert np.array_equal(own.row_maxima(), space.take(abs(A).max(axis=1)))
        assert np.array_equal(own.off_diagonal_counts(), space.take((np.diag(np.diag(A)) != A).sum(axis=1)))
        assert np.allclose(own.times_magnitudes(space.take(P)), space.take(abs(A) @ P))
        product = own.galerkin_product(RowMatrix(space.take(P), space, coarse))
        assert np.allclose(product.gather().toarray(), P.T @ A @ P)
        strong = own.strong_part(0.6).gather().toarray()
    off = ~np.eye(40, dtype=bool)
    assert np.allclose(strong.sum(axis=1), A.sum(axis=1))
    assert np.array_equal(
        strong[off], np.where(0.6 * np.maximum(-A, 0).max(axis=1)[:, None] <= -A, A, 0)[off]
    )
