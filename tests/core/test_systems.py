import numpy as np
import pytest
import scipy.sparse as sp

import lsmor
from tests.support.ranks import spread

GOOD = {"A": -np.eye(3), "B": np.ones((3, 1)), "C": np.ones((2, 3))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, "A must be square, but is 3 x 2"),
        ({"E": sp.eye_array(4)}, "E is 4 x 4, but must be 3 x 3"),
        ({"B": np.ones((2, 3))}, "B is 2 x 3, but must have 3 rows: is it transposed"),
        ({"C": np.ones((2, 4))}, "C is 2 x 4, but must have 3 columns"),
        ({"D": np.ones((1, 2))}, "need 2 x 1"),
        ({"B": np.ones((3, 0))}, "no input"),
        ({"A": np.diag([-1, np.nan, -1])}, r"A\[1, 1\] is NaN"),
        ({"E": sp.diags_array([1, 1, np.inf])}, r"E\[2, 2\] is inf"),
        ({"A": -1j * np.eye(3)}, "complex"),
        ({"B": [[1], [1, 2], [3]]}, "differ in length"),
        ({"C": "text"}, "matrix of numbers"),
        ({"dt": -1}, "positive sampling time"),
        ({"output_names": ["only one"]}, "2 names"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(lsmor.InputError, match=message):
        lsmor.System(**GOOD | change)


@pytest.mark.collective
def test_a_bad_entry_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(lsmor.InputError, match=r"A\[2, 2\] is NaN"):
        spread(GOOD | {"A": np.diag([-1, -1, np.nan])}, comm)


def test_a_system_keeps_its_own_copy():
    A = sp.csr_array(-np.eye(3))
    system = lsmor.System(**GOOD | {"A": A})
    A.data[:] = 7
    assert system.A.sum() == -3
    with pytest.raises(AttributeError, match="immutable"):
        system.A = A
