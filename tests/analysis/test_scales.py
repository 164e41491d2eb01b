"""Poles that span many decades, poles that the ports do not show, and models with no state."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given

import lsmor
from lsmor import analysis
from lsmor.analysis.diagnosis import OUTLOOKS
from lsmor.projection.routes import ROUTES
from tests.support import hard_cases
from tests.support.random_models import seeds
from tests.support.ranks import spread

RATES = np.array([1e-3, 3e-3, 1, 2, 1e4, 1e7, 3e7])
BLOCKS = [[[0.0]], [[0.3]], [[0.1, 0.7], [-0.7, 0.1]], [[0, 1], [-1, 0]], [[0, 1], [0, 0]]]


def disguised(seed, A, B, C, rotate=True):
    """In random units over 20 decades, and perhaps in rotated states."""
    random = np.random.default_rng(seed)
    Q = la.qr(random.normal(size=A.shape))[0] if rotate else np.eye(len(A))
    left, right = 10 ** random.uniform(-10, 10, (2, len(A), 1))
    E = np.diag((left * right).ravel())
    return {"A": left * (Q.T @ A @ Q) * right.T, "B": left * (Q.T @ B), "C": C @ Q * right.T, "E": E}


@pytest.mark.collective
@given(seeds)
def test_lags_over_ten_decades_in_any_units(comm, seed):
    B, C = np.array([[1, 1, 1, 0, 0, 1, 1.0]]).T, RATES * np.array([[1, 1, 1, 1, 1, 1, 0]])
    system = spread(disguised(seed, -np.diag(RATES), B, C, rotate=False), comm)
    assert analysis.poles(system) == pytest.approx(-RATES, rel=1e-12) and analysis.inertia(system) == (
        7,
        0,
        0,
    )
    assert (analysis.reachable_order(system), analysis.reachable_order(system, dual=True)) == (5, 6)
    assert analysis.minimal_realization(system).order == 4
    assert analysis.hinf_norm(system) == pytest.approx(4, rel=1e-8)
    rates = RATES[[0, 1, 2, 5]]
    gramian = np.sqrt(np.outer(rates, rates)) / (rates[:, None] + rates)
    assert analysis.hankel_values(system)[:4] == pytest.approx(la.eigvalsh(gramian)[::-1], rel=1e-7)
    outputs = analysis.simulate(system, [0, 500]).outputs
    assert outputs[1] == pytest.approx(np.sum(1 - np.exp(-500 * rates)), rel=1e-11)


def test_a_small_model_that_rounding_blurs_still_has_a_norm():
    system = lsmor.System(**disguised(0, -np.diag(RATES), np.ones((7, 1)), RATES[None]))
    assert analysis.hinf_norm(system) == pytest.approx(7, rel=1e-4)
    assert analysis.poles(system) == pytest.approx(-RATES, rel=1e-4)


def test_a_slow_sharp_resonance_beside_a_fast_pole():
    A = la.block_diag([[-1e-9, 1e-4], [-1e-4, -1e-9]], [[-1e8]])
    assert analysis.hinf_norm(lsmor.System(A, [1, 0, 1], [1, 0, 1])) == pytest.approx(5e8, rel=1e-8)


@pytest.mark.parametrize("length", [1, 2, 3])
@given(seed=seeds)
def test_a_jordan_block_at_zero_is_on_the_edge(length, seed):
    A, ones = la.block_diag(np.eye(length, k=1), -1, -5, 2), np.ones((length + 3, 1))
    assert analysis.inertia(lsmor.System(**disguised(seed, A, ones, ones.T))) == (2, length, 1)


@pytest.mark.collective
@pytest.mark.parametrize("block", BLOCKS, ids=str)
@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_pole_counts_only_if_it_is_excited_beyond_rounding(comm, block, dual, seed):
    A, ones = la.block_diag(-np.diag([1.0, 2, 4]), block), np.ones((3 + len(block), 1))
    for weight in (0, 1e-12):
        weak = np.r_[1, 1, 1, [weight] * len(block)][:, None]
        system = spread(disguised(seed, A, *((ones, weak.T) if dual else (weak, ones.T))), comm)
        assert analysis.is_stable(system) == (not weight)
        assert analysis.hinf_norm(system) == pytest.approx(np.inf if weight else 1.75, rel=1e-7)


@pytest.mark.collective
@pytest.mark.parametrize("weight", [0, 1e-12, 1e-4])
def test_a_large_model_with_flutter(comm, weight):
    ladder = sp.diags_array([1, -2.1, 1], offsets=[-1, 0, 1], shape=(600, 600))
    B = np.eye(602, 1) + weight * np.eye(602, 1, -600)
    system = spread({"A": sp.csr_array(sp.block_diag([ladder, BLOCKS[2]])), "B": B, "C": B.T}, comm)
    assert analysis.is_stable(system) == analysis.is_passive(system) == (not weight)


@pytest.mark.collective
def test_the_response_at_a_hidden_pole_is_finite_and_at_a_shown_one_is_refused(comm):
    free, dipole = hard_cases.insulated(25), np.eye(625, 1) - np.eye(625, 1, -624)
    values = analysis.frequency_response(spread(free | {"B": dipole, "C": dipole.T}, comm), [1, 0])
    assert values[1] == pytest.approx(dipole.T @ la.pinvh(-free["A"].toarray()) @ dipole, rel=1e-7)
    with pytest.raises(lsmor.InputError, match="singular"):
        analysis.frequency_response(spread(free, comm), [0])


def test_a_small_undamped_structure_has_norms():
    K, b = np.array([[2.0, -1], [-1, 2]]), np.eye(2, 1)
    system = lsmor.SecondOrderSystem(np.eye(2), K, b, None, C_velocity=b.T)
    assert analysis.is_passive(system) and not analysis.is_stable(system)
    assert analysis.hinf_norm(system, band=(0, 0.5)) == pytest.approx(la.inv(K - np.eye(2) / 4)[0, 0] / 2)
    assert analysis.hinf_norm(system, band=(0, 1.2)) == np.inf


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_model_with_no_state_is_its_feedthrough(dt):
    system = lsmor.System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), [[2.0]], dt=dt)
    assert (analysis.simulate(system, [0, 0.1]).outputs == 2).all() and analysis.hinf_norm(system) == 2
    assert analysis.h2_norm(system) == (2 if dt else np.inf) and analysis.is_stable(system)
    assert not len(analysis.poles(system)) and not len(analysis.hankel_values(system))
    assert analysis.compare(system, system).frequency_error == 0


@pytest.mark.collective
@pytest.mark.parametrize(
    ("model", "route", "zeros", "unstable"),
    [
        (hard_cases.clamped(9), "dense", 0, 0),
        (hard_cases.unit_rows(27), "certified", 0, 0),
        (hard_cases.insulated(25), "certified", 1, 0),
        (hard_cases.one_unstable(27), "certified", 0, 1),
    ],
)
def test_the_outlook_is_what_reduce_then_does(comm, model, route, zeros, unstable):
    found, result = analysis.diagnose(spread(model, comm)), lsmor.reduce(spread(model, comm))
    assert found.outlook.startswith(OUTLOOKS[route])
    assert ("proved bound" in found.outlook) == (result.error.kind == "bound")
    assert (found.facts["null_space"], len(found.facts["unstable_poles"])) == (zeros, unstable)


def test_each_outlook_names_a_route():
    assert OUTLOOKS.keys() <= {route.name for route in ROUTES}


def test_slow_poles_of_a_discrete_model_stay_apart():
    gaps = np.array([1e-11, 3e-11, 0.5])
    system = lsmor.System(np.diag(1 - gaps), gaps, np.ones(3), dt=1)
    assert analysis.minimal_realization(system).order == analysis.reachable_order(system) == 3
