"""The first seeds of every family. `python -m tests.campaign` runs as many as you like."""

import numpy as np
import pytest

import lsmor
from tests.campaign import oracle, undamped
from tests.campaign.trials import FAMILIES, as_system, build, is_expected_to_be_met, run_trial
from tests.support.needs import need


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_claim_is_false_and_ordinary_tolerances_are_met(family, seed):
    _, request = build(family, seed)
    if request["backend"] in ("petsc", "multigrid"):
        need("petsc4py")
    record = run_trial(family, seed)
    assert record["outcome"] not in ("false", "crash"), str(record)
    if is_expected_to_be_met(request):
        assert record["outcome"] == "true", str(record)


HARD_TRIALS = {
    "an unstable part that lowers the peak gain": ("unstable", 83),
    "a driven and a read penalty edge with a consistent mass": ("boundary_rows", 62),
    "two-sided interpolation of a stiff pencil": ("stiff_rc", 31),
    "IRKA among sharp resonances": ("clustered", 54),
    "modal truncation that needs nearly every mode": ("methods", 35),
    "an order in a band, where the first method tried is not stable": ("defective", 3),
    "a stable structure whose projection is not": ("negative_damping", 84),
    "a resonance that hides in a model that is dissipative, but not strictly": ("tank", 11),
    "a resonance too sharp for a bound": ("resonance", 2022),
    "equations and unknowns whose units are 15 decades apart": ("units", 2040),
    "a damped resonance twelve decades below the highest peak": ("wide_poles", 3006),
    "a low order for a family with an output that the flow all but cuts off": ("carried_heat", 4046),
    "a regular matrix that breaks down without row exchanges": ("tank", 5013),
}


@pytest.mark.parametrize("kind", HARD_TRIALS)
def test_a_hard_trial_is_met_and_true(kind):
    if build(*HARD_TRIALS[kind])[1]["backend"] == "petsc":
        need("petsc4py")
    record = run_trial(*HARD_TRIALS[kind])
    assert record["outcome"] == "true", str(record)


def test_a_route_that_ends_in_its_own_rounding_does_not_displace_a_better_one():
    record = run_trial("boundary_rows", 4008)
    assert not record["flaws"]
    assert record["true"] <= record["figure"] < 10 * record["asked"]["tol"]


@pytest.mark.parametrize("method", ["auto", *undamped.SECOND_ORDER_METHODS])
@pytest.mark.parametrize("seed", [1, 9])
def test_the_figure_of_an_undamped_structure_holds_with_its_own_modes_damped(seed, method):
    case, request = build("undamped_structure", seed)
    request["method"] = method
    record = undamped.judge(case, request, lsmor.reduce(as_system(case), **request))
    assert record["outcome"] == "true", str(record)


@pytest.mark.parametrize(("seed", "count"), [(3, 6), (6, 8), (2028, 72)])
def test_a_model_has_all_unstable_poles_of_its_system_and_no_others(seed, count):
    case, request = build("negative_damping", seed)
    result = lsmor.reduce(as_system(case), tol=1e-2, band=request["band"])
    K, damping, M = (term.toarray() for term in case.terms)
    one = np.eye(len(K))
    poles = np.linalg.eigvals(np.block([[0 * one, one], [-np.linalg.solve(M, np.hstack([K, damping]))]]))
    growing, kept = (
        np.sort_complex(some[some.real > 0])
        for some in (poles, oracle.Response.of_model(result.model).poles())
    )
    assert len(growing) == count
    assert kept == pytest.approx(growing, rel=1e-6)
