"""The SLICOT benchmarks' stored values, and the balanced rows of Antoulas' tables as recomputed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsmor
from lsmor import analysis
from tests.support import oracles, textbook

NORMS = {
    "beam": (4554.872, 326.67825),
    "building": (5.2763338e-3, 4.5300605e-3),
    "cdplayer": (2319821, 1102128.9),
    "heat": (0.056104222, 0.011263044),
    "iss": (0.11588731, 0.010057233),
}


@pytest.mark.parametrize("name", NORMS)
def test_slicot_models_reproduce_their_stored_values(name):
    stored = oracles.benchmark(name)
    system = lsmor.System(stored["A"], stored["B"], stored["C"])  # some are stored as uint8
    hsv, mag = stored["hsv"].ravel(), stored["mag"]
    count = np.sum(hsv > 1e-8 * hsv[0])
    assert_allclose(lsmor.reduce(system).hsv[:count], hsv[:count], rtol=1e-6)
    response = analysis.frequency_response(system, stored["w"].ravel())
    assert_allclose(
        abs(response).transpose(0, 2, 1).reshape(mag.shape), mag, rtol=1e-7, atol=1e-10 * mag.max()
    )
    assert_allclose([analysis.hinf_norm(system), analysis.h2_norm(system)], NORMS[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "order", "method", "hinf", "h2"),
    [
        ("building", 31, "balanced", 9.6550e-4, 2.0372e-3),
        ("building", 31, "residualized", 9.6550e-4, 2.4191e-2),
        ("cdplayer", 12, "balanced", 9.7449e-4, 3.9216e-3),
        ("cdplayer", 12, "residualized", 1.0841e-3, 4.1551e-3),
        ("beam", 13, "balanced", 2.1490e-4, 7.6943e-3),
        ("beam", 13, "residualized", 3.2814e-4, 2.2605e-2),
        ("butterworth", 35, "balanced", 6.3513e-4, 5.1850e-4),
        ("butterworth", 35, "residualized", 6.6268e-4, 2.5032e-3),
        ("iss", 26, "balanced", 5.5945e-3, 2.4112e-2),
    ],
)
def test_errors_of_the_case_studies(name, order, method, hinf, h2):
    model = textbook.case_study(name)
    result = lsmor.reduce(lsmor.System(**model), order=order, method=method)
    assert (result.order, result.stable, result.error.kind) == (order, True, "bound")
    assert hinf * (1 - 1e-4) <= result.error.value <= hinf * (1 + 2e-3)
    error = oracles.h2_norm(oracles.difference(model, result.model)) / oracles.h2_norm(model)
    assert error == pytest.approx(h2, rel=1e-3)


@pytest.mark.collective
def test_the_rail_needs_fewer_states_than_twice_the_tail_asks(comm):
    model = oracles.benchmark_model("rail_1357")
    result = lsmor.reduce(lsmor.System(**model), tol=1e-4, comm=comm)
    assert result.order <= 38
    assert (result.error.kind, result.stable) == ("bound", True)
    assert_allclose(result.hsv[:5], [0.2544813, 0.03768161, 0.02831029, 0.01642603, 0.01409899], rtol=1e-4)
    assert (
        oracles.sampled_error(model, result.model, np.geomspace(1e-7, 1e3, 60)) <= result.error.value <= 1e-4
    )


def test_small_examples():
    result = lsmor.reduce(lsmor.System(**textbook.companion([-1, -1], [-1, 0])), order=1)
    assert_allclose(result.hsv, [0.80902, 0.30902], rtol=2e-5)
    assert result.error.absolute == pytest.approx(2 * result.hsv[1], rel=2e-3)
    delays = lsmor.System(**textbook.companion([0, 0, 0], [1, 0, 1]), dt=1)
    assert_allclose(analysis.hankel_values(delays), [1.618034, 1, 0.618034], rtol=1e-6)
    butterworth = lsmor.reduce(lsmor.System(**textbook.butterworth(20)), order=8)
    assert_allclose([butterworth.hsv[8], butterworth.error.absolute], [0.038393, 0.077896], rtol=1.5e-3)
