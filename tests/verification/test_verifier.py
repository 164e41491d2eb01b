"""The verifier must reject results and surrogates that were spoiled on purpose."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lsmor
from benchmarks.workloads import convection2d, heat2d, membrane
from lsmor.dense.statespace import StateSpace
from lsmor.methods import balanced, registry
from lsmor.projection import routes
from lsmor.projection.drafts import Draft
from lsmor.projection.problem import Problem
from lsmor.projection.structural import StructuralSpace
from lsmor.surrogates.goal import Goal
from lsmor.transforms import boundary, preparation
from lsmor.verification.verifier import Verifier
from tests.support import hard_cases, oracles, random_models
from tests.support.ranks import spread

pytestmark = pytest.mark.collective
FREQUENCIES = np.r_[0, np.geomspace(1, 1e5, 26), 4.44, 7.03]
MODELS = {
    "heat": lambda: heat2d(24, 2),
    "transport": lambda: convection2d(24, 1),
    "structure": lambda: membrane(17),
    "small": lambda: heat2d(8, 1),
}


def without_slowest_mode(model):
    poles, vectors = np.linalg.eig(model.A)
    slowest = np.isclose(abs(poles), abs(poles).min())
    keep = (vectors * ~slowest @ np.linalg.inv(vectors)).real
    return replace(model, B=keep @ model.B)


SPOILS = {
    "a dropped mode": without_slowest_mode,
    "a wrong sign": lambda model: replace(model, C=model.C * np.r_[np.ones(len(model.C) - 1), -1][:, None]),
    "a deleted row": lambda model: StateSpace(model.A[1:, 1:], model.B[1:], model.C[:, 1:], model.D),
    "a shifted pole": lambda model: replace(model, A=1.002 * model.A),
}


def true_error(model, small):
    points = 1j * FREQUENCIES
    return np.linalg.norm(
        oracles.response(model, points) - oracles.response(small, points), 2, axis=(1, 2)
    ).max()


def with_method(monkeypatch, spoil):
    def spoiled(job):
        reduced = balanced.balanced(job)
        return replace(reduced, model=job.realization.space.agree(spoil, reduced.model))

    registry.all_methods.cache_clear()
    monkeypatch.setitem(registry.all_methods(), "spoiled", spoiled)


@pytest.mark.parametrize("spoil", SPOILS)
@pytest.mark.parametrize("name", MODELS)
def test_a_spoiled_model_is_not_met_and_its_figure_covers_it(comm, monkeypatch, name, spoil):
    model = MODELS[name]()
    with_method(monkeypatch, SPOILS[spoil])
    with pytest.raises(lsmor.ConvergenceError, match="was not met") as failure:
        lsmor.reduce(spread(model, comm), tol=1e-4, method="spoiled", backend="scipy")
    result = failure.value.result
    assert not result.met and result.error.value > 1e-4
    assert true_error(model, result.model) <= result.error.absolute


def test_a_pole_that_was_shifted_across_the_axis_is_not_stable(comm, monkeypatch):
    with_method(monkeypatch, lambda model: replace(model, A=model.A + 25 * np.eye(model.order)))
    assert not lsmor.reduce(spread(heat2d(24, 1), comm), order=6, method="spoiled", backend="scipy").stable


@pytest.mark.parametrize("spoil", SPOILS)
def test_a_spoiled_surrogate_without_a_proof_is_caught_by_direct_solves(comm, spoil):
    model, goal = random_models.nonsymmetric(1, n=40), Goal(tol=1e-6)
    with preparation.prepare(spread(model, comm), "scipy") as prepared, ExitStack() as cleanup:
        verifier = cleanup.enter_context(Verifier(prepared))
        sound = replace(Problem(prepared, verifier, goal, cleanup).proved_dense, is_proved=False)
        spoiled = replace(sound, model=verifier.agree(SPOILS[spoil], sound.model))
        good, bad = (verifier.examine(claim, prepared, goal, None) for claim in (sound, spoiled))
    assert good.kind == bad.kind == "estimate" and good.error < 1e-8 * good.gains.norms[0]
    assert bad.error >= oracles.hinf_norm(oracles.difference(model, spoiled.model)) > 1e3 * good.error


@pytest.mark.parametrize("side", [8, 24])
def test_a_row_that_a_transform_deletes_wrongly_voids_the_proof(comm, monkeypatch, side):
    model = heat2d(side, 1)

    def deleting(system):
        rows = np.arange(system.space.start, system.space.stop)
        return boundary._without(system, rows == side * (side // 2) + side // 2)

    monkeypatch.setattr(preparation, "without_dirichlet_rows", deleting)
    first_certified = [route.name for route in routes.ROUTES].index("certified")
    monkeypatch.setattr("lsmor.projection.projector.ROUTES", routes.ROUTES[: first_certified + 1])
    with pytest.raises(lsmor.ConvergenceError) as failure:
        lsmor.reduce(spread(model, comm), tol=1e-4, backend="scipy")
    result = failure.value.result
    assert result.error.kind == "estimate" and true_error(model, result.model) <= result.error.absolute


def test_a_repair_that_the_verifier_contradicts_is_undone(comm):
    """Condensing a penalty of 1e8 costs 1e-8 of the response, which this tolerance does not allow."""
    n = 600
    K = sp.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n)) + sp.diags_array(2e8 * np.eye(n)[0])
    model = {"A": -K, "B": np.eye(n, 1, -1), "C": np.eye(1, n, 1)}
    loose, tight = (lsmor.reduce(spread(model, comm), tol=tol, backend="scipy") for tol in (1e-4, 2e-9))
    assert (loose.error.kind, tight.error.kind) == ("estimate", "bound")
    assert true_error(model, tight.model) <= tight.error.absolute


def test_a_contradiction_goes_back_into_the_projection(comm, monkeypatch):
    """With an indicator that sees nothing, only the verifier's solves can make the space grow."""
    blind = Draft.error_indicator
    monkeypatch.setattr(Draft, "error_indicator", lambda *arguments: 0 * blind(*arguments))
    sizes, add_columns = [], StructuralSpace.add_columns
    monkeypatch.setattr(StructuralSpace, "add_columns", lambda *a: (add_columns(*a), sizes.append(a[0].size)))
    model = membrane(17)
    result = lsmor.reduce(spread(model, comm), tol=1e-4, solver="second-order", backend="scipy")
    assert len(sizes) > 2 and oracles.sampled_error(model, result.model, FREQUENCIES) < 1e-3


@pytest.mark.parametrize("weight", [1e-6, 0.0])
@pytest.mark.parametrize("pole", [0.1 + 0.7j, 3e-3 + 40j])
def test_the_search_finds_a_growing_mode_above_the_dense_limit(comm, pole, weight):
    block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    model = convection2d(56, 1)
    model = {
        "A": sp.block_diag([block, model["A"]]),
        "E": sp.block_diag([np.eye(2), model["E"]]),
        "B": np.vstack([[[weight], [0]], model["B"]]),
        "C": np.hstack([[[weight, 0]], model["C"]]),
    }
    result = lsmor.reduce(spread(model, comm), backend="scipy")
    assert not result.stable and abs(np.linalg.eigvals(result.model.A) - pole).min() < 1e-8 * abs(pole)


def test_an_unstable_system_without_a_transpose_is_not_met():
    model = hard_cases.clamped(8)
    A = scipy.linalg.block_diag(0.5, np.linalg.solve(model["E"].toarray(), model["A"].toarray()))
    system = lsmor.System.from_operators(lambda x: A @ x, np.r_[0, np.ones(36)], np.ones(37))
    with pytest.raises(lsmor.ConvergenceError, match=r"unstable pole, at s = 0\.5"):
        lsmor.reduce(system)
