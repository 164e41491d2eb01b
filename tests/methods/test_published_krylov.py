"""Antoulas, Approximation of Large-Scale Dynamical Systems; Grimme, Sorensen and Van Dooren."""

import numpy as np
import pytest

import lsmor
from tests.support import oracles, textbook


def reduce(name, **options):
    model = textbook.case_study(name)
    result = lsmor.reduce(lsmor.System(**model), **options)
    error = oracles.difference(model, result.model)
    return (
        result,
        oracles.hinf_norm(error) / oracles.hinf_norm(model),
        oracles.h2_norm(error) / oracles.h2_norm(model),
    )


def test_one_sided_projection_of_the_cd_player():
    result = reduce("cdplayer", method="rational-krylov", points=[200] * 12, two_sided=False)
    assert result[1:] == pytest.approx([2.1332e-2, 2.0598e-2], rel=1e-3)


@pytest.mark.parametrize(
    ("steps", "removed", "peak", "energy"),
    [
        (12, [96.3366], 1.3399e-2, 1.2804e-2),
        (20, [518.151], 3.6575e-2, 1.2056e-2),
        (30, [335.393 - 4014.93j, 335.393 + 4014.93j, 2643.18], 5.4492e-4, 3.6412e-3),
    ],
)
def test_restarted_lanczos_on_the_cd_player(steps, removed, peak, energy):
    result, *errors = reduce("cdplayer", method="lanczos", order=steps, points=200)
    assert (
        result.stable
        and result.order == steps - len(removed)
        and result.details["restarts"] == (len(removed) + 1) // 2
    )
    assert np.allclose(np.sort_complex(result.details["removed_poles"].round(4)), removed, rtol=1e-4)
    assert errors == pytest.approx([peak, energy], rel=1e-3)


@pytest.mark.parametrize(("steps", "unstable", "extended"), [(20, 8, 21), (30, 4, 30), (40, 7, 42)])
def test_lanczos_at_infinity_gets_past_a_zero_first_moment(steps, unstable, extended):
    options = {"method": "lanczos", "order": steps, "points": np.inf}
    assert reduce("cdplayer", **options)[0].order == steps - unstable
    assert reduce("cdplayer", **options, extend=True)[0].order == extended


def test_approximate_balancing_of_the_cd_player():
    assert reduce("cdplayer", method="cross-gramian", order=12, rank=28)[1] == pytest.approx(
        9.74e-4, rel=0.05
    )


S = np.array([0.3j, 2, 1 + 5j])


def response(model, **options):
    return oracles.response(lsmor.reduce(lsmor.System(**model), **options).model, S).ravel()


def test_partial_realizations():
    model = textbook.companion([-24, -8, -12, -3], [-12, 6, 1, 1])
    system = lsmor.System(**model)
    for size, expected in enumerate(
        [1 / (S + 2), (S - 1) / (S**2 + S + 2), (S**2 + S - 6) / (S**3 + 3 * S**2 - 4)], 1
    ):
        found = lsmor.krylov.lanczos(system, size)
        small = {"A": found.T, "B": found.left.T @ model["B"], "C": model["C"] @ found.right}
        assert np.allclose(oracles.response(small, S).ravel(), expected)


def test_spectral_zeros_of_the_ladder():
    found = response(textbook.ladder(), method="spectral-zeros", points=[1.8355, 1.3018])
    assert np.allclose(found, (S**2 + 1.766176 * S + 1.490504) / (S**2 + 5.879769 * S + 3.830497), rtol=1e-5)
