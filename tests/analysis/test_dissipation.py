import numpy as np
import pytest
import scipy.signal
from hypothesis import given

import lsmor
from lsmor.analysis import is_contractive, is_passive
from lsmor.dense.passivity import passivity_margin
from lsmor.dense.statespace import StateSpace
from tests.support import oracles, random_models
from tests.support.random_models import seeds
from tests.support.ranks import spread


def port_hamiltonian(seed, n=10, loss=1.0):
    """Passive with D = 0, in coordinates that hide it."""
    rng = np.random.default_rng(seed)
    J, R, T = rng.standard_normal((3, n, n))
    B, T = rng.standard_normal((n, 2)), T + 4 * np.eye(n)
    A = J - J.T - loss * R @ R.T / n
    return {"A": np.linalg.solve(T, A @ T), "B": np.linalg.solve(T, B), "C": B.T @ T}


def rational(numerator, denominator, dt=None):
    return lsmor.System(*scipy.signal.tf2ss(numerator, denominator), dt=dt)


@given(seeds)
def test_port_hamiltonian_systems_are_passive_with_no_feedthrough(seed):
    model = port_hamiltonian(seed)
    assert is_passive(lsmor.System(**model))
    assert not is_passive(lsmor.System(**model, D=-1e-6 * oracles.hinf_norm(model) * np.eye(2)))


@given(seeds)
def test_lossless_systems_are_passive_and_their_negatives_are_not(seed):
    model = port_hamiltonian(seed, loss=0)
    assert is_passive(lsmor.System(**model))
    assert not is_passive(lsmor.System(**model | {"C": -model["C"]}))


@pytest.mark.parametrize(
    ("numerator", "denominator", "dt", "passive"),
    [
        ([1], [1, 0], None, True),
        ([-1], [1, 0], None, False),
        ([1], [1, 0, 0], None, False),
        ([1, 0], [1, 0, 0], None, True),
        ([1, 0], [1, 0, 4], None, True),
        ([1], [1, 0, 4], None, False),
        ([1], [1, 2, 1], None, False),
        ([-1], [1, -1], None, False),
        ([1, 1.99], [1, 2, 1], None, True),
        ([1, 2.01], [1, 2, 1], None, False),  # only above 14 rad/s, where the gain is small
        ([1, 1], [1, -0.5], 1.0, True),
        ([1], [1, -0.5], 1.0, False),
        ([1, 1], [1, -1], 1.0, True),
    ],
)
def test_textbook_functions(numerator, denominator, dt, passive):
    assert is_passive(rational(numerator, denominator, dt)) == passive


@given(seeds)
def test_the_margin_is_the_least_of_a_fine_sweep(seed):
    model = random_models.stable(seed, n=6)
    margin, frequency = passivity_margin(StateSpace(*oracles.standard(model)), 1e-9)
    H = oracles.response(model, 1j * np.append(np.linspace(0, 6, 40), min(frequency, 1e12)))
    least = np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0] / 2
    assert least[-1] == pytest.approx(margin, abs=1e-8)
    assert least.min() >= margin - 1e-8


@pytest.mark.parametrize("dt", [None, 0.1])
@given(seed=seeds)
def test_contractivity_turns_at_slicots_norm(seed, dt):
    model = random_models.stable(seed, n=8, outputs=3, dt=dt)
    unit = model["C"] / oracles.hinf_norm(model)
    assert is_contractive(lsmor.System(**model | {"C": unit * (1 - 1e-6)}))
    assert not is_contractive(lsmor.System(**model | {"C": unit * (1 + 1e-6)}))


def test_all_pass_is_contractive_and_unstable_is_not():
    assert is_contractive(rational([1, -1, 2], [1, 1, 2]))
    assert not is_contractive(rational([0.1], [1, -1]))


@pytest.mark.collective
def test_a_large_system(comm):
    model = random_models.dissipative(1, n=520, inputs=1, outputs=1, skew=0.2, decades=1)
    assert is_passive(spread(model | {"C": model["B"].T}, comm), tol=1e-6)
    assert not is_passive(spread(model | {"C": -model["B"].T}, comm), tol=1e-6)


def test_passivity_needs_a_square_system():
    with pytest.raises(lsmor.InputError, match=r"square.*is_contractive"):
        is_passive(lsmor.System(**random_models.stable(0, outputs=3)))
