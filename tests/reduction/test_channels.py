"""Outputs and inputs in very different units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmor
from benchmarks.workloads import convection2d, heat2d, membrane
from tests.support import oracles, random_models
from tests.support.ranks import spread

pytestmark = pytest.mark.collective
POINTS = 1j * np.r_[0, np.geomspace(0.1, 1e6, 50), np.linspace(4, 12, 161)]
MODELS = {
    "small": lambda: heat2d(9, 2),
    "heat": lambda: heat2d(24, 2),
    "transport": lambda: convection2d(24, 2),
    "structure": lambda: membrane(17, 2),
    "unstructured": lambda: random_models.nonsymmetric(5, n=60, inputs=2, outputs=2),
}


def shares(model, result, axis):
    """Each output's error, or each input's, over its own peak."""
    H = oracles.response(model, POINTS)
    errors = H - oracles.response(result.model, POINTS)
    return np.linalg.norm(errors, axis=axis).max(axis=0) / np.linalg.norm(H, axis=axis).max(axis=0)


@settings(max_examples=2)
@pytest.mark.parametrize("name", MODELS)
@given(st.sampled_from([1e-12, 1e4]), st.sampled_from([1e7, 1.0]), st.sampled_from(["system", "output"]))
def test_no_channel_is_lost_beside_a_stronger_one(comm, name, output_unit, input_unit, per):
    model, tol, solver = MODELS[name](), 1e-3, "adi" if name == "unstructured" else "auto"
    model |= {"B": model["B"] * [1, input_unit], "C": model["C"] * [[output_unit], [1]]}
    result = lsmor.reduce(spread(model, comm), tol=tol, per=per, backend="scipy", solver=solver)
    assert not result.exempt and result.error.value <= tol
    assert (shares(model, result, 2) <= result.error.per_output).all()
    assert max(result.error.per_output) <= (tol if per == "output" else 10 * tol)
    assert shares(model, result, 1).max() <= 10 * tol


def test_an_order_keeps_the_classical_norm_unless_told_otherwise(comm):
    model = heat2d(9, 2)
    model |= {"C": model["C"] * [[1e-9], [1]]}
    classical, even = (lsmor.reduce(spread(model, comm), order=4, per=per) for per in ("system", "output"))
    hankel_values = oracles.hankel_values(model)
    assert hankel_values[4] <= classical.error.absolute <= 2 * hankel_values[4:12].sum()
    assert even.error.per_output[0] < classical.error.per_output[0] / 2
    assert np.allclose(shares(model, classical, 2), classical.error.per_output, rtol=0.05)


@pytest.mark.parametrize("side", [9, 25])
@pytest.mark.parametrize("per", ["system", "output"])
def test_a_channel_that_is_zero_by_symmetry_is_exempt_and_named(comm, side, per):
    model, ramp = heat2d(side, 1), np.repeat(np.linspace(-1, 1, side), side)
    model |= {
        "B": np.ones((side**2, 1)),
        "C": np.vstack([ramp**2, 1e6 * ramp]),
        "output_names": ["mean", "tilt"],
    }
    result = lsmor.reduce(spread(model, comm), tol=1e-4, per=per, backend="scipy")
    assert result.summary()["exempt"] == ["tilt"] and "exempt    tilt" in str(result) and result.order < 10


def test_a_channel_that_the_order_cannot_serve_is_named(comm):
    model = {
        "A": -np.diag([1.0, 2, 30]),
        "B": np.ones((3, 1)),
        "C": np.array([[1.0, 0, 0], [0, 1e-6, -1e-5]]),
    }
    with pytest.raises(lsmor.ConvergenceError, match="of the own peak of y1"):
        lsmor.reduce(spread(model, comm), tol=1e-3, order=1, method="lqg")
