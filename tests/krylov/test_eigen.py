import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lsmor
from lsmor.krylov.eigen import eigenpairs_near
from lsmor.operators.realization import realize
from tests.support import hard_cases, random_models
from tests.support.needs import need
from tests.support.oracles import dense
from tests.support.ranks import spread, whole

ENGINES = ["arnoldi", "arpack", "slepc"]


def near(model, shift, count, comm=None, engine="auto", **options):
    if engine == "slepc":
        need("slepc4py")
    with realize(spread(model, comm)) as system:
        return eigenpairs_near(system.pencil, shift, count, engine=engine, **options)


def distances(model, shift):
    values = scipy.linalg.eigvals(dense(model["A"]), dense(model["E"]) if "E" in model else None)
    return np.sort(abs(values[np.isfinite(values)] - shift))


def ports(A, E=None):
    return {"A": A, "E": E, "B": np.ones((A.shape[0], 1)), "C": np.ones((1, A.shape[0]))}


@pytest.mark.collective
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shift", [0.0, -0.3 + 0.4j])
def test_both_sides_agree_with_qz(comm, engine, shift):
    if comm and engine == "arpack":
        pytest.skip("ARPACK works on one rank")
    model = random_models.nonsymmetric(1, n=70)
    pairs = near(model, shift, 3, comm, engine, left=True, tol=1e-11)
    A, E, X, Y = dense(model["A"]), dense(model["E"]), whole(pairs.right, comm), whole(pairs.left, comm)
    assert len(pairs.values) in (3, 4)
    assert abs(pairs.values - shift) == pytest.approx(distances(model, shift)[: len(pairs.values)], rel=1e-8)
    assert abs(A @ X - E @ X * pairs.values).max() < 1e-8
    assert abs(A.T @ Y - E.T @ Y * pairs.values).max() < 1e-7
    assert pytest.approx(np.eye(len(pairs.values)), abs=1e-8) == Y.T @ E @ X
    assert pairs.residuals.max() < 1e-9


@pytest.mark.parametrize("engine", ENGINES)
def test_every_copy_of_a_repeated_eigenvalue_is_found(engine):
    rates = np.r_[[1.0] * 4, [2.0] * 3, np.arange(3.0, 100)]
    pairs = near(ports(sp.diags_array(-rates)), 0.0, 8, engine=engine, left=True)
    assert pairs.values == pytest.approx(-rates[:8])
    assert pairs.left.T @ pairs.right == pytest.approx(np.eye(len(pairs.values)), abs=1e-9)
    assert near(hard_cases.identity(200), 0.0, 5, engine=engine).values[:5] == pytest.approx([-1] * 5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("n", [6, 120])
def test_infinite_eigenvalues_are_left_out(engine, n):
    """Two finite poles beside chains of index 2, in coordinates that hide them."""
    E = scipy.linalg.block_diag(np.eye(2), *[np.eye(2, k=1)] * (n // 2 - 1))
    A = np.diag(np.r_[-1, -3, np.ones(n - 2)])
    left, right = (np.linalg.qr(block)[0] for block in np.random.default_rng(0).standard_normal((2, n, n)))
    pairs = near(ports(left @ A @ right, left @ E @ right), 0.5, 4, engine=engine, left=True)
    assert pairs.values == pytest.approx([-1, -3])


@pytest.mark.collective
@pytest.mark.parametrize("n", [1, 2])
def test_more_eigenvalues_asked_than_there_are(comm, n):
    assert near(hard_cases.identity(n), 1j, 5, comm, left=True).values == pytest.approx([-1] * n)


def test_a_shift_on_an_eigenvalue_is_moved():
    model = hard_cases.insulated(12)
    assert abs(near(model, 0.0, 4).values) == pytest.approx(distances(model, 0)[:4], rel=1e-7, abs=1e-9)


def test_a_defective_eigenvalue_is_found_twice():
    values = near(hard_cases.integrators(12), 0.3, 3, left=True).values
    assert values == pytest.approx([0, 0, 1], abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_no_convergence_raises(engine):
    with pytest.raises(lsmor.ConvergenceError, match="restarts") as caught:
        near(ports(sp.diags_array(-np.arange(1.0, 500))), 1e5, 4, engine=engine, max_restarts=1)
    assert not caught.value.result.convergence.converged


@pytest.mark.parametrize("engine", ["arnoldi", "slepc"])
@pytest.mark.parametrize("distance", [1e-3, 1e-4])
def test_far_eigenvalues_survive_beside_a_very_near_one(engine, distance):
    pairs = near(hard_cases.penzl(), distance - 1 + 400j, 12, engine=engine)
    assert len(pairs.values) == 12 and pairs.residuals.max() < 1e-8


@pytest.mark.collective
@pytest.mark.parametrize("rate", [1e-7, 1, 1e7])
def test_a_free_structure_in_any_unit_of_time(comm, rate):
    free = hard_cases.insulated(15)
    model = {"M": free["E"] / rate, "K": -rate * free["A"], "B": free["B"], "C": free["C"]}
    squares = scipy.linalg.eigvalsh(-dense(free["A"]), dense(free["E"]))[:4].clip(0)
    values = lsmor.krylov.eigenpairs(spread(model, comm), 8).values
    assert np.sort(abs(values)) / rate == pytest.approx(np.repeat(np.sqrt(squares), 2), rel=1e-8, abs=1e-5)
