"""Band- and time-limited gramians against their closed forms."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from numpy.testing import assert_allclose

from lsmor.dense.balancing import Balancing
from lsmor.dense.limited import band_limited_factors, window_factor
from lsmor.dense.norms import peak_gain
from lsmor.dense.statespace import StateSpace
from lsmor.errors import InputError
from tests.support import oracles, random_models


def dense(model):
    return StateSpace(*oracles.standard(model), model.get("dt"))


def assert_factor(factor, gramian):
    assert_allclose(factor @ factor.T, gramian, atol=1e-10 * abs(gramian).max())


@pytest.mark.parametrize("band", [(0, 1), (0.5, 3), (2, np.inf)])
@given(seed=random_models.seeds)
def test_band_gramians_are_those_of_the_matrix_logarithm(seed, band):
    model = random_models.stable(seed, n=7, outputs=3)
    A, (P, Q), identity = model["A"], oracles.gramians(model), np.eye(7)
    low, high = (
        scipy.linalg.logm(1j * w * identity - A).imag / np.pi if w < np.inf else identity / 2 for w in band
    )
    S, (U, L) = high - low, band_limited_factors(dense(model), band)
    assert_factor(U, S @ P + P @ S.T)
    assert_factor(L, S.T @ Q + Q @ S)


def test_a_discrete_band_is_an_arc_of_the_unit_circle():
    model = random_models.stable(1, n=5, dt=0.1)

    def integrand(angle):
        X = np.linalg.solve(np.exp(1j * angle) * np.eye(5) - model["A"], model["B"])
        return (X @ X.conj().T).real / np.pi

    U, _ = band_limited_factors(dense(model), (3, 20))
    assert_factor(U, scipy.integrate.quad_vec(integrand, 0.3, 2, epsrel=1e-12)[0])


def test_stiff_poles_leave_a_tight_band_tolerance_in_reach():
    rates = np.geomspace(1e-3, 1e9, 120)
    model = StateSpace(-np.diag(rates), np.sqrt(rates)[:, None], np.sqrt(rates)[None], np.zeros((1, 1)))
    balancing = Balancing(model, *band_limited_factors(model, (1, 100)))
    reduced = balancing.truncated(int(np.sum(balancing.values > 1e-12 * balancing.values[0]))).model
    assert reduced.order < 30
    assert peak_gain(model - reduced, (1, 100)).upper < 1e-9 * peak_gain(model, (1, 100)).lower


def test_a_pole_on_the_axis_is_refused_only_inside_the_band():
    integrator = StateSpace(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))
    assert_factor(band_limited_factors(integrator, (1, 2))[0], np.array([[0.5 / np.pi]]))
    with pytest.raises(InputError, match="a pole lies on the axis"):
        band_limited_factors(integrator, (0, 2))


@pytest.mark.parametrize("shift", [0, 0.77])
@given(seed=random_models.seeds)
def test_window_gramians_solve_their_lyapunov_equation(seed, shift):
    model = random_models.stable(seed, n=7)
    A = model["A"] = model["A"] + shift * np.eye(7)
    first, last = (scipy.linalg.expm(A * t) @ model["B"] for t in (0.5, 3))
    P = scipy.linalg.solve_continuous_lyapunov(A, last @ last.T - first @ first.T)
    assert_factor(window_factor(dense(model), 0.5, 3), P)


def test_a_discrete_window_is_a_finite_sum():
    model = random_models.stable(2, n=7, dt=0.1)
    terms = np.hstack([np.linalg.matrix_power(model["A"], k) @ model["B"] for k in range(3, 14)])
    assert_factor(window_factor(dense(model), 0.3, 1.4), terms @ terms.T)
