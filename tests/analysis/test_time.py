import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import lsmor
from benchmarks.workloads import convection2d, heat2d
from lsmor.analysis import frequency_response, simulate
from tests.support import oracles, random_models
from tests.support.ranks import spread, whole


def test_a_step_starts_at_the_feedthrough():
    times = np.array([0, 0.1, 1, 5])
    outputs = simulate(lsmor.System([[-1]], [[1]], [[1]], [[2]]), times).outputs
    assert np.allclose(outputs.ravel(), 3 - np.exp(-times), rtol=1e-14)


@pytest.mark.collective
@pytest.mark.parametrize(
    "model", [random_models.nonsymmetric(0, n=20), convection2d(23, 2)], ids=["exact", "stepped"]
)
def test_inputs_impulses_and_initial_states_against_scipy(comm, model):
    times, start = np.linspace(0, 0.05, 21), np.cos(np.arange(len(model["B"])))
    inputs, reference = np.column_stack([np.sin(90 * times), times]), oracles.standard(model)
    found = simulate(spread(model, comm), times, inputs, initial_state=start, states=True, backend="scipy")
    _, outputs, states = scipy.signal.lsim(reference, inputs, times, start)
    assert oracles.relative_error(outputs[None], found.outputs[None]) < 1e-6
    assert np.allclose(whole(found.states, comm)[:, -1], states[-1], atol=1e-5 * abs(states[-1]).max())
    impulse = simulate(spread(model, comm), times, "impulse", channel=1, backend="scipy").outputs
    outputs = scipy.signal.lsim(reference, 0 * inputs, times, reference[1][:, 1])[1]
    assert oracles.relative_error(outputs[None], impulse[None]) < 1e-6


@pytest.mark.collective
def test_discrete_time(comm):
    model = random_models.stable(1, dt=0.1)
    found = simulate(spread(model, comm), 0.1 * np.arange(9), "impulse", backend="scipy")
    assert np.allclose(found.outputs, scipy.signal.dimpulse((*oracles.standard(model), 0.1), n=9)[1][0])


def test_a_descriptor_model_follows_the_inputs_slope():
    A = sp.block_diag([sp.csr_array([[-1.0]]), [[0, 1], [-1, 0]]])
    system, times = lsmor.System(A, [1, 0, 1], [1, 0, 2], E=np.diag([1.0, 1, 0])), np.linspace(0, 2, 5)
    assert np.allclose(simulate(system, times, times).outputs.ravel(), times - 1 + np.exp(-times) + 2)


@pytest.mark.parametrize(
    ("times", "inputs", "message"), [([0, 0], "step", "must increase"), ([0, 1], [1], "inputs is")]
)
def test_bad_input(times, inputs, message):
    with pytest.raises(lsmor.InputError, match=message):
        simulate(lsmor.System([[-1]], [[1]], [[1]]), times, inputs)


@pytest.mark.collective
def test_a_sweep_through_the_surrogate(comm):
    model, frequencies = heat2d(30, 2), np.geomspace(1, 1e5, 30)
    found = frequency_response(spread(model, comm), frequencies, tol=1e-8, backend="scipy")
    assert oracles.relative_error(oracles.response(model, 1j * frequencies), found) < 1e-8
