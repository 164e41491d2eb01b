import numpy as np
import pytest
from hypothesis import given

from lsmor.timevarying import realize
from tests.support import random_models, textbook

FORMS = [
    ("balanced", "svd"),
    ("input-normal", "svd"),
    ("output-normal", "svd"),
    ("input-normal", "qr"),
    ("output-normal", "qr"),
]


def test_the_lectures_matrix():
    matrix = textbook.time_varying_matrix()
    found = realize(matrix, form="input-normal")
    assert found.state_sizes == (0, 1, 2, 3, 2, 1, 0) and abs(found @ np.eye(6) - matrix).max() < 1e-14
    expected = [0.826243, 0.685486, 0.032353, 0.631048, 0.028980, 0.000984, 0.553173, 0.023723, 0.405805]
    assert np.allclose(np.concatenate(found.hankel_values), expected, atol=1e-6)
    stage = found.causal[2]
    published = [[0.417, 0.047, 0.908], [0.899, 0.167, 0.405], [0.133, 0.985, 0.112], [0.632, 0.012, 0.8]]
    assert np.allclose(abs(np.block([[stage.A, stage.B], [stage.C, stage.D]])), published, atol=1e-3)


@pytest.mark.parametrize(
    ("tol", "sizes", "error"),
    [(0.01, (0, 1, 2, 2, 2, 1, 0), 9.8426e-4), (0.1, (0, 1, 1, 1, 1, 1, 0), 3.3444e-2)],
)
def test_truncation(tol, sizes, error):
    found = realize(matrix := textbook.time_varying_matrix(), tol=tol)
    assert found.state_sizes == sizes and np.linalg.norm(found @ np.eye(6) - matrix, 2) == pytest.approx(
        error, rel=1e-3
    )


@pytest.mark.parametrize(("form", "method"), FORMS)
@given(random_models.seeds)
def test_each_form_of_a_full_block_matrix(form, method, seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(0, 4, 7) + np.eye(7, dtype=int)[0], random.integers(1, 4, 7)
    matrix = random.normal(size=(rows.sum(), columns.sum()))
    found = realize(matrix, block_rows=rows, block_columns=columns, form=form, method=method)
    assert np.allclose(found @ np.eye(columns.sum()), matrix) and np.allclose(
        found.T @ np.eye(rows.sum()), matrix.T
    )
    P = np.zeros((0, 0))
    for k, stage in enumerate(found.causal):
        P = stage.A @ P @ stage.A.T + stage.B @ stage.B.T
        if form == "output-normal":
            assert np.allclose(stage.A.T @ stage.A + stage.C.T @ stage.C, np.eye(stage.A.shape[1]))
        else:
            assert np.allclose(
                P, np.diag(found.hankel_values[k + 1]) if form == "balanced" else np.eye(len(P))
            )


def test_the_inverse_of_a_tridiagonal_matrix_needs_one_state():
    matrix = np.linalg.inv(2.1 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    found = realize(matrix, tol=1e-10)
    assert max(found.state_sizes) == 1 and np.allclose(found @ np.ones(200), matrix.sum(axis=1))
