import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from lsmor.errors import InputError
from lsmor.krylov.basis import Basis
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.space import Space
from tests.support.ranks import uneven_space

pytestmark = pytest.mark.collective
N = 23


@pytest.fixture(params=[0, 1], ids=["root empty", "rank 1 empty"])
def space(comm, request):
    return uneven_space(N, comm, empty=request.param)


def test_gram_conjugates_and_survives_fortran_order(space):
    rng = np.random.default_rng(0)
    X, Y = rng.random((N, 3)) + 1j * rng.random((N, 3)), np.asfortranarray(rng.random((N, 5)))
    assert_allclose(space.gram(space.take(X), space.take(Y)), X.conj().T @ Y)
    assert_allclose(space.sum(np.asfortranarray(space.take(X).T @ space.take(Y))), X.T @ Y)
    assert_allclose(space.norm(space.take(X)), np.linalg.norm(X, 2))


@pytest.mark.parametrize("columns", [8, 30])
def test_qr_keeps_small_singular_values(space, columns):
    rng, rank = np.random.default_rng(1), min(N, columns)
    values = np.geomspace(1, 1e-12, rank)
    X = np.linalg.qr(rng.random((N, rank)))[0] * values @ np.linalg.qr(rng.random((columns, rank)))[0].T
    Q, R = space.qr(space.take(X))
    assert_allclose(space.gram(Q, Q), np.eye(rank), atol=1e-14)
    assert_allclose(space.gather(Q) @ R, X, atol=1e-14)
    assert_allclose(np.linalg.svd(R, compute_uv=False), values, rtol=1e-3)


def test_random_blocks_do_not_depend_on_the_partition(space):
    assert_array_equal(space.gather(space.random(3, seed=5)), Space(N).random(3, seed=5))


def test_a_failure_on_one_rank_is_raised_on_all(space):
    def fail_on(rank):
        if space.rank == rank:
            raise InputError("only here")

    assert space.agree(lambda: space.rank) == 0
    with pytest.raises(InputError, match="only here"):
        space.agree(fail_on, 0)
    with pytest.raises(InputError, match="only here"):
        space.each(lambda: fail_on(space.ranks - 1))


def test_rows_move_between_partitions(space, comm):
    X, even = np.arange(2.0 * N).reshape(N, 2), Space.split(N, comm)
    assert_array_equal(space.move(space.take(X), even), even.take(X))


def test_row_matrix_matches_scipy(space):
    whole = sp.random_array((N, N), density=0.2, random_state=3, format="csr")
    matrix, X = RowMatrix(space.take(whole), space), Space(N).random(2) + 1j * Space(N).random(2, 1)
    assert_allclose(space.gather(matrix @ space.take(X)), whole @ X)
    assert_allclose(space.gather(matrix.T @ space.take(X.real)), whole.T @ X.real)
    assert_allclose(space.gather(matrix.diagonal()), whole.diagonal())
    assert not matrix.is_symmetric
    assert matrix.symmetric_part().is_symmetric
    left, right = X.real.T
    scaled = matrix.scaled(space.take(left), space.take(right))
    assert_allclose(scaled.gather().toarray(), left[:, None] * whole.toarray() * right)
    rows, cols = space.take(left > 0), space.take(right > 0)
    part = matrix.select(rows, space.like(rows.sum()), cols, space.like(cols.sum()))
    assert_array_equal(part.T.gather().toarray().T, whole.toarray()[left > 0][:, right > 0])


def test_basis_is_orthonormal_in_its_metric_and_deflates(space):
    weights = space.take(np.geomspace(1, 1e4, N)[:, None])
    basis, X = Basis(space, lambda block: weights * block), space.random(4)
    nearly_known = X[:, :1] + 1e-7 * space.random(1, seed=1)
    for block, count in [
        (np.hstack([X, 0 * X, 1e30 * X]), 4),
        (nearly_known, 5),
        (space.random(40, 2), N),
        (X, N),
    ]:
        coefficients = basis.extend(block)
        assert basis.count == count
        assert (
            space.column_norms(basis.array @ coefficients - block) <= 1e-12 * space.column_norms(block)
        ).all()
    assert_allclose(space.gram(basis.array, weights * basis.array), np.eye(N), atol=1e-12)
