import json

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import lsmor
from lsmor import fit
from lsmor.cli.main import main
from tests.support import oracles, random_models

S = np.array([0.3j, 2.5, 1 + 5j])


def markov(model, count):
    A, B, C, _ = oracles.standard(model)
    return np.array([C @ np.linalg.matrix_power(A, j) @ B for j in range(count)])


def same(first, second, tol=1e-7):
    return oracles.relative_error(oracles.response(first, S), oracles.response(second, S)) < tol


@given(random_models.seeds)
def test_a_system_comes_back_from_each_kind_of_data(seed):
    model, frequencies = random_models.stable(seed, n=5, outputs=3), np.append(0, np.geomspace(0.05, 20, 15))
    discrete = random_models.stable(seed, n=5, outputs=3, dt=0.1)
    assert same(discrete, fit.from_markov_parameters(markov(discrete, 20), dt=0.1).model)
    impulse = markov(model | {"A": scipy.linalg.expm(0.2 * model["A"])}, 40)
    assert same(model, fit.from_impulse_response(impulse, 0.2).model, 1e-6)
    model["D"] = np.ones((3, 2))
    found = fit.from_frequency_response(frequencies, oracles.response(model, 1j * frequencies))
    assert found.order == 5 and found.stable and same(model, found.model) and np.allclose(found.model.D, 1)


def test_noise_is_not_fitted():
    model, random = random_models.stable(3, n=4, dt=1), np.random.default_rng(0)
    found = fit.from_markov_parameters(markov(model, 200) + 1e-5 * random.normal(size=(200, 2, 2)), dt=1)
    assert found.order == 4 and same(model, found.model, 1e-3)
    model, frequencies = random_models.stable(3, n=4), np.geomspace(0.05, 20, 60)
    noisy = oracles.response(model, 1j * frequencies) + 1e-7 * random.normal(size=(60, 2, 2))
    assert same(model, fit.from_frequency_response(frequencies, noisy, order=4).model, 1e-4)


def test_the_books_examples():
    fibonacci = fit.from_markov_parameters([1, 2, 3, 5, 8, 13])
    assert not fibonacci.stable and np.allclose(
        oracles.response(fibonacci.model, S).ravel(), (S + 1) / (S**2 - S - 1)
    )
    partial = fit.partial_realization([1, 1, 1, 2])
    assert partial.order == 3 and np.allclose(markov(partial.model, 4).ravel(), [1, 1, 1, 2])
    found = fit.from_frequency_response(np.array([0, 1, 2, 0.5], complex), [0, 3, 4, 2])
    assert found.order == 1 and np.allclose(oracles.response(found.model, S).ravel(), 6 * S / (S + 1))


@given(random_models.seeds)
def test_a_partial_realization_has_its_parameters(seed):
    h = np.random.default_rng(seed).normal(size=(5, 2, 3))
    found = fit.partial_realization(h)
    assert found.order == 6 and np.allclose(markov(found.model, 5), h, atol=1e-6)


@given(random_models.seeds)
def test_interpolants_that_are_bounded_or_passive(seed):
    model, points = random_models.stable(seed, inputs=1, outputs=1), np.array([0.5, 1 + 1j, 0.3 + 4j])
    values, gain = oracles.response(model, points).ravel(), oracles.hinf_norm(model)
    found = fit.nevanlinna_pick(points, values)
    assert found.stable and found.error < 1e-7 and found.values[0] <= gain
    assert found.values[0] <= oracles.hinf_norm(found.model) <= 1.0101 * found.values[0]
    with pytest.raises(lsmor.InputError, match="must exceed"):
        fit.nevanlinna_pick(points, values, level=0.99 * found.values[0])
    passive = fit.positive_real_interpolant(points, values + 1.1 * gain)
    assert (
        passive.stable
        and passive.error < 1e-7
        and oracles.response(passive.model, 1j * np.geomspace(1e-2, 1e2, 99)).real.min() > 0
    )


def test_bad_data_is_named():
    with pytest.raises(lsmor.InputError, match="is repeated"):
        fit.from_frequency_response([1, 2, 1], [1, 2, 3])
    with pytest.raises(lsmor.InputError, match="Pick matrix"):
        fit.positive_real_interpolant([1, 2], [1, -1])
    with pytest.raises(lsmor.InputError, match="sample 1 of the parameters is not finite"):
        fit.from_markov_parameters([1, np.nan, 2])


@pytest.mark.parametrize("kind", ["frequency", "impulse"])
def test_the_command(tmp_path, capsys, kind):
    at = np.linspace(0, 4, 12)
    columns = [(H := 3 / (1j * at + 2)).real, H.imag] if kind == "frequency" else [3 * np.exp(-2 * at)]
    np.savetxt(tmp_path / "data.csv", np.column_stack([at, *columns]), delimiter=",")
    assert (
        main(["fit", str(tmp_path / "data.csv"), "--kind", kind, "-o", str(tmp_path / "m.mat"), "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["order"] == 1
    assert np.allclose(oracles.response(lsmor.load(tmp_path / "m.mat"), S).ravel(), 3 / (S + 2))
