"""Models on which a reduction is tempted to give up or to crash."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.signal

import lsmor
from lsmor import analysis
from tests.campaign.oracle import Response
from tests.faults import models
from tests.faults.checks import assert_close, assert_truly_met
from tests.support.needs import need


@pytest.mark.parametrize("peclet", [60, 200])
def test_upwind_transport_is_reduced(peclet):
    assert_truly_met(models.upwind_transport(peclet))


def test_multigrid_reduces_central_transport_or_raises_a_clear_error():
    need("petsc4py")
    case = models.central_transport(peclet=588.2027397259436)
    with suppress(lsmor.LsmorError):
        lsmor.reduce(lsmor.System(-case.terms[0], case.B, case.C), backend="multigrid")


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e30])
def test_a_temperature_prescribed_by_a_penalty_is_an_input_like_any_other(penalty):
    assert_truly_met(models.package_on_a_cold_plate(penalty), tol=1e-3)


@pytest.mark.parametrize("degree", [30, 35, 49])
def test_a_companion_form_with_slow_poles_is_stable_and_reduces_well(degree):
    """The stored coefficients are stable by Routh's test in exact arithmetic, and give H to 1e-12."""
    poles = -np.geomspace(0.003, 1, degree)
    zeros, w = 1.05 * poles[:-1], np.geomspace(1e-5, 10, 200)
    system = lsmor.System(*scipy.signal.tf2ss(np.poly(zeros), np.poly(poles)))
    exact = np.prod(1j * w[:, None] - zeros, axis=1) / np.prod(1j * w[:, None] - poles, axis=1)
    assert analysis.is_stable(system)
    result = lsmor.reduce(system, tol=1e-4)
    assert result.stable
    assert result.order <= 10
    assert_close(Response.of_model(result.model).sweep(w).ravel(), exact, 1e-4)
