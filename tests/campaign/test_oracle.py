"""The oracle accepts honest results and rejects spoiled ones. The results are made up here, without lsmor."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.campaign.families import Case, incidence, laplacian
from tests.campaign.oracle import judge

# Three lags lie side by side, each with an input and an output. The last channel is 1e-9 of the others.
A, B, C = -np.diag([1.0, 10, 100]), np.diag([1.0, 10, 100]), np.diag([1, 1, 1e-9])
CASE = Case([-A, np.eye(3)], B, C, (1e-2, 1e4))
REQUEST = {"tol": 1e-4}


def claim(A=A, B=B, C=C, *, figure=1e-8, kind="bound", per_output=None, exempt=(), met=True, stable=True):
    """Return a stand-in for a result with this model and these claims, for a system of unit gain."""
    return SimpleNamespace(
        model=SimpleNamespace(A=A, B=B, C=C, D=np.zeros((len(C), B.shape[1])), E=None, dt=None),
        error=SimpleNamespace(value=figure, absolute=figure, kind=kind, per_output=per_output),
        summary=lambda: {"exempt": list(exempt)},
        order=len(A),
        met=met,
        stable=stable,
        details={},
        notes=(),
    )


def flaws(result, request=REQUEST, case=CASE):
    verdict = judge(case, request, result)
    assert (verdict["outcome"] == "false") == bool(verdict["flaws"])
    return verdict["flaws"]


def test_an_exact_model_is_true():
    assert judge(CASE, REQUEST, claim(per_output=[0, 0, 0]))["outcome"] == "true"


def test_an_honest_failure_is_not_met():
    assert judge(CASE, REQUEST, claim(C=0 * C, figure=1.0, met=False))["outcome"] == "not met"


@pytest.mark.parametrize(
    "spoiled",
    [{"A": A[1:, 1:], "B": B[1:], "C": C[:, 1:]}, {"B": -B}, {"C": C * [[0], [1], [1]]}, {"A": 1.001 * A}],
    ids=["dropped mode", "wrong sign", "deleted row", "shifted poles"],
)
def test_a_spoiled_model_is_false(spoiled):
    assert {"bound", "met"} <= set(flaws(claim(**spoiled)))


@pytest.mark.parametrize(
    ("kind", "excess", "is_false"),
    [("bound", 1, False), ("bound", 1.01, True), ("estimate", 1.9, False), ("estimate", 2.1, True)],
)
def test_each_kind_of_figure_has_its_margin(kind, excess, is_false):
    result = claim(C=(1 + excess * 1e-6) * C, figure=1e-6, kind=kind, per_output=[1e-6] * 3)
    assert flaws(result) == ([kind, "per-output"] if is_false else [])


def test_a_wrong_verdict_on_stability_is_false():
    assert flaws(claim(stable=False)) == ["made-unstable"]
    assert flaws(claim(A=-A), case=Case([A, np.eye(3)], B, C, CASE.span, stable=False)) == ["pole-missed"]


def test_a_lost_weak_channel_is_false_unless_it_is_named_exempt():
    lost = C * [1, 1, 0]
    assert flaws(claim(C=lost, per_output=[0, 0, 0])) == ["per-output", "output-lost", "input-lost"]
    assert flaws(claim(C=lost, exempt=["y2"])) == ["input-lost"]
    assert flaws(claim(C=lost, exempt=["y2", "u2"])) == []


def test_a_tolerance_per_output_is_ten_times_stricter():
    result = claim(C=C * [1, 1, 1 + 5e-4])
    assert flaws(result) == []
    assert flaws(result, REQUEST | {"per": "output"}) == ["output-lost"]


def test_a_pole_may_leave_zero_by_rounding_but_no_further():
    K, source = laplacian(incidence(5), 1.0).toarray(), np.eye(5, 1)
    case = Case([K, np.eye(5)], source, source.T, (1e-18, 1e2), stable=False, has_pole_at_zero=True)
    rounded, leaking = (
        claim(-K - leak * np.diag(source[:, 0]), source, source.T, stable=False) for leak in (2e-16, 1e-10)
    )
    assert flaws(rounded, case=case) == []
    assert "bound" in flaws(leaking, case=case)
