import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import lsmor
from benchmarks.workloads import convection2d, heat2d
from lsmor import telemetry
from lsmor.analysis import frequency_response, simulate
from lsmor.analysis.radau import stretched_weights
from tests.support import oracles, random_models
from tests.support.ranks import spread, whole


def test_a_step_starts_at_the_feedthrough():
    times = np.array([0, 0.1, 1, 5])
    outputs = simulate(lsmor.System([[-1]], [[1]], [[1]], [[2]]), times).outputs
    assert np.allclose(outputs.ravel(), 3 - np.exp(-times), rtol=1e-14, atol=0)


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


def step_by_step(model, times, inputs):
    """SciPy's simulation, started anew for each interval."""
    reference, x, outputs = oracles.standard(model), None, []
    for index, length in enumerate(np.diff(times)):
        _, y, states = scipy.signal.lsim(reference, inputs[index : index + 2], [0, length], x)
        x, outputs = states[-1], [*outputs[:index], *y]
    return np.array(outputs)


UNEVEN = {
    "jitter": lambda rng: np.cumsum(1 + 0.01 * rng.random(13)),
    "scattered": lambda rng: np.cumsum(10 ** rng.uniform(-1, 0.5, 13)),
    "logarithmic": lambda rng: np.geomspace(0.01, 12, 13),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spacing", UNEVEN)
def test_uneven_times_are_exact_for_a_small_model(spacing, seed):
    rng, model = np.random.default_rng(seed), random_models.nonsymmetric(seed, n=20)
    times = 10.0 ** (seed - 3) * UNEVEN[spacing](rng)
    inputs = rng.standard_normal((len(times), model["B"].shape[1]))
    found = simulate(spread(model, None), times, inputs).outputs
    assert oracles.relative_error(step_by_step(model, times, inputs)[None], found[None]) < 1e-10


@pytest.mark.collective
@pytest.mark.parametrize("spacing", UNEVEN)
def test_uneven_times_share_the_factorizations_of_a_large_model(comm, spacing, monkeypatch):
    monkeypatch.setattr("lsmor.analysis.time.SMALL", 0)
    model, times = convection2d(9, 2), 2e-3 * UNEVEN[spacing](np.random.default_rng(0))
    inputs = np.column_stack([np.sin(200 * times), 50 * times])
    with telemetry.recording() as ledger:
        found = simulate(spread(model, comm), times, inputs, tol=1e-8, backend="scipy")
    assert oracles.relative_error(step_by_step(model, times, inputs)[None], found.outputs[None]) < 1e-8
    lengths = 1 + int(np.log2(np.diff(times).max() / np.diff(times).min()))
    assert 0 < ledger.counts["factorizations"] <= 2 * lengths * (1 + len(ledger.history))


def test_many_lengths_of_step_cost_at_most_two_factorizations_an_interval(monkeypatch):
    """As in the record of an adaptive simulator, whose steps grow again after each pulse."""
    monkeypatch.setattr("lsmor.analysis.time.SMALL", 0)
    model, times = heat2d(8, 1), 1e-4 * np.cumsum(np.tile(2.03 ** np.arange(9), 2))
    with telemetry.recording() as ledger:
        found = simulate(spread(model, None), times, tol=1e-8).outputs
    assert (
        oracles.relative_error(step_by_step(model, times, np.ones((18, 1)))[None, :, None], found[None])
        < 1e-8
    )
    assert ledger.counts["factorizations"] <= 2 * (len(times) - 1) * (1 + len(ledger.history))


@pytest.mark.parametrize("seconds", [1e-12, 1, 1e9])
@pytest.mark.parametrize("gain", [1e-20, 1e20, 1e80])
def test_the_exact_response_does_not_depend_on_the_units(seconds, gain):
    rng, model = np.random.default_rng(0), random_models.stable(0)
    times, inputs = UNEVEN["scattered"](rng), rng.standard_normal((13, 2))
    system = lsmor.System(model["A"] / seconds, gain * model["B"] / seconds, model["C"] / gain)
    found = simulate(system, seconds * times, inputs).outputs
    assert oracles.relative_error(step_by_step(model, times, inputs)[None], found[None]) < 1e-10


def test_a_small_model_needs_few_exponentials_however_many_times_there_are(monkeypatch):
    calls, expm = [], scipy.linalg.expm
    monkeypatch.setattr(scipy.linalg, "expm", lambda matrix: calls.append(1) or expm(matrix))
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 2000)) / 1000
    outputs = simulate(lsmor.System([[-3]], [[3]], [[1]]), times - times[0]).outputs
    assert np.allclose(outputs.ravel(), -np.expm1(-3 * (times - times[0])), rtol=1e-12, atol=0)
    assert 0 < len(calls) < 20


@pytest.mark.parametrize("stretch", np.linspace(1, 2, 11))
def test_a_stretched_step_is_a_stable(stretch):
    poles, (simple, double) = np.roots([-1, 9, -36, 60]), stretched_weights(stretch)
    x = 1j * np.geomspace(1e-2, 1e4, 2000)[:, None]
    growth = 1 / (poles - x) @ simple + 1 / (poles - x) ** 2 @ double
    assert abs(growth).max() <= 1 + 1e-12 and abs(growth[0] - np.exp(stretch * x[0, 0])) < 1e-12
