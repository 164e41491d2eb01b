"""Models on which a careless repair or check makes a reduction claim what is not true."""

import numpy as np
import pytest
import scipy.linalg as la

import lsmor
from lsmor import analysis
from tests.campaign.oracle import Response
from tests.campaign.trials import best_result
from tests.faults import models
from tests.faults.checks import assert_each_output_within, assert_truly_met


@pytest.mark.parametrize("big", [1e-6, 1e-4, 1e-2])
def test_an_amplifier_between_ladders_keeps_its_response(big):
    assert_truly_met(models.amplifier_between_ladders(big), tol=1e-3)


@pytest.mark.parametrize("zeta", [0.01, 0.05])
@pytest.mark.parametrize("count", [100, 125])
def test_the_figure_of_a_small_cantilever_covers_rounding(count, zeta):
    assert_truly_met(models.damped_cantilever(count, zeta))


def test_a_pendulum_keeps_its_poles_beside_a_fast_actuator():
    assert_truly_met(models.pendulum_with_fast_actuator(), tol=1e-6, band=(0.1, 1))


def test_a_ladder_with_a_large_capacitor_stays_stable():
    assert_truly_met(models.ladder_with_large_capacitor())


@pytest.mark.parametrize("penalty", [1e8, 1e13, 1e15, 1e30])
def test_the_reaction_flux_at_a_penalty_is_kept(penalty):
    assert_truly_met(models.rod_with_reaction_flux(penalty))


def test_a_sensor_in_si_units_is_not_taken_for_a_penalty_row():
    assert_truly_met(models.sensor_in_si_units())


@pytest.mark.parametrize("model", [models.feedback_through_1e20, models.unread_gain_of_1e20])
def test_algebraic_rows_of_1e20_keep_their_effect(model):
    assert_truly_met(model())


def test_weakly_excited_flutter_is_found_unstable():
    case = models.weakly_excited_flutter()
    assert not analysis.is_stable(lsmor.System(-case.terms[0], case.B, case.C))
    assert_truly_met(case)


def test_a_slow_reservoir_is_kept():
    assert_truly_met(models.slow_reservoir(), tol=1e-3)


def test_the_figure_for_modal_damping_on_a_fine_beam_covers_the_static_error():
    """The tolerance need not be met here, but the figure must be true."""
    M, K, tip, w = models.cantilever(1200)
    system = lsmor.SecondOrderSystem(M, K, tip, tip.T, modal_damping=0.01)
    result = best_result(system, tol=1e-6, band=(0, w / 2))
    static, uncertainty = Response([K], tip, tip.T).at(0.0)
    error = abs(static - analysis.frequency_response(result.model, [0])).item() - uncertainty.item()
    assert error <= 2 * result.error.absolute


def test_an_output_in_metres_is_kept_beside_one_in_pascals():
    case = models.block_in_metres_and_pascals()
    result = assert_truly_met(case, tol=1e-3, band=(0, 5e4))
    K, _, M = case.terms
    resonances = np.sqrt(la.eigvalsh(K.toarray(), M.toarray(), subset_by_value=(0, 5e4**2)))
    assert_each_output_within(case, result, [0, *resonances], 0.01)


def test_thermal_drift_is_kept_beside_a_temperature():
    case = models.column_with_thermal_drift()
    result = assert_truly_met(case, tol=1e-3)
    assert_each_output_within(case, result, [0, *np.geomspace(1e-5, 1, 12)], 0.01)
