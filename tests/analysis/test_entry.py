"""Boundary rows give no false poles, real poles are kept, and states come back in the user's rows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import lsmor
from lsmor import analysis, equations, krylov
from tests.support import hard_cases, oracles, random_models
from tests.support.oracles import dense
from tests.support.ranks import spread, whole

ROWS = [hard_cases.unit_rows, hard_cases.massless_rows, hard_cases.penalty_rows]
INSIDE = np.pad(np.ones((7, 7), bool), 1).ravel()
CLEAN = hard_cases.clamped(9)
POLES = la.eigvalsh(dense(CLEAN["A"]), dense(CLEAN["E"]))[::-1]


def in_units(model, decades=8):
    left, right = 10 ** np.random.default_rng(0).uniform(-decades, decades, (2, len(model["B"]), 1))
    A, E = (sp.csr_array(left * dense(model[name]) * right.T) for name in "AE")
    return {"A": A, "E": E, "B": left * model["B"], "C": model["C"] * right.T}, right


def gap(found, exact):
    return abs(found - exact).max() / abs(exact).max()


@pytest.mark.collective
@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("rows", ROWS)
def test_boundary_rows_give_no_poles(comm, rows, decades):
    system = spread(in_units(rows(9), decades)[0], comm)
    assert analysis.poles(system) == pytest.approx(POLES, rel=1e-8)
    assert analysis.inertia(system) == (49, 0, 0)
    assert krylov.eigenpairs(system, 3).values == pytest.approx(POLES[:3], rel=1e-8)


@pytest.mark.collective
@pytest.mark.parametrize("rows", ROWS)
def test_what_depends_on_the_units_is_taken_in_the_users(comm, rows):
    system, (A, B, _, _) = spread(rows(9), comm), oracles.standard(CLEAN)
    assert analysis.numerical_abscissa(system) == pytest.approx(la.eigvalsh(A + A.T)[-1] / 2)
    assert analysis.pseudospectrum(system, -1) == pytest.approx(la.svdvals(A + np.eye(49))[-1])
    V = whole(krylov.arnoldi(system, 3).right, comm)
    assert gap(V.T @ V, np.eye(3)) < 1e-12 and gap(V[INSIDE] @ V[INSIDE].T @ A @ B, A @ B) < 1e-10
    U = analysis.gramian_factor(system)
    assert U.shape == (81, 81) and gap(U[INSIDE] @ U[INSIDE].T, oracles.gramians(CLEAN)[0]) < 1e-9


@pytest.mark.collective
@pytest.mark.parametrize("rows", ROWS)
def test_eigenvectors_are_those_of_the_given_matrices(comm, rows):
    model = rows(9)
    pairs, A, E = krylov.eigenpairs(spread(model, comm), 3, left=True), model["A"], model["E"]
    X, Y = whole(pairs.right, comm), whole(pairs.left, comm)
    assert gap(A.T @ Y, E.T @ Y * pairs.values) < 1e-8 and gap(Y.T @ E @ X, np.eye(3)) < 1e-8
    assert gap((A @ X)[INSIDE], (E @ X)[INSIDE] * pairs.values) < 1e-8 and abs(X[~INSIDE]).max() < 1e-30
    assert la.norm(X, axis=0) == pytest.approx(1)


def test_a_structures_left_eigenvectors_hold_the_reactions():
    model = hard_cases.unit_rows(9)
    M, K, one = dense(model["E"]), -dense(model["A"]), np.eye(81)
    system = lsmor.SecondOrderSystem(M, K, model["B"], model["C"], rayleigh=(0.1, 0.01))
    pairs = krylov.eigenpairs(system, 2, left=True)
    A, E = np.block([[0 * one, one], [-K, -0.1 * M - 0.01 * K]]), la.block_diag(one, M)
    assert abs(pairs.values) == pytest.approx(np.sqrt(-POLES[0]))
    assert gap(A.T @ pairs.left, E.T @ pairs.left * pairs.values) < 1e-8
    assert gap(A @ pairs.right, E @ pairs.right * pairs.values) < 1e-8


@pytest.mark.collective
@pytest.mark.parametrize(
    "A", [[[-2, 1], [0, -1]], [[-2, 0, 1], [1, -3, 0], [0, 0, -1]], [[-1, 1, 0], [1, -2, 1], [0, 1, -1e10]]]
)
def test_a_control_model_keeps_its_lone_state_and_its_fast_pole(comm, A):
    A, n = np.array(A, float), len(A)
    system, poles = spread({"A": A, "B": np.eye(n, 1), "C": np.ones((1, n))}, comm), la.eigvals(A)
    assert analysis.poles(system) == pytest.approx(np.sort(poles)[::-1], rel=1e-5)
    assert analysis.inertia(system) == (n, 0, 0)
    assert krylov.eigenpairs(system, 1, shift=1.01 * poles.real.min()).values == pytest.approx(poles.min())
    U = analysis.gramian_factor(system, dual=True)
    assert pytest.approx(la.solve_continuous_lyapunov(A.T, -np.ones((n, n))), rel=1e-4) == U @ U.T


def test_a_lone_state_beside_boundary_rows_keeps_its_pole():
    model = hard_cases.unit_rows(9)
    A, E = sp.block_diag([model["A"], [[-0.3]]]), sp.block_diag([model["E"], [[1.0]]])
    system = lsmor.System(A, np.append(model["B"], 0), np.append(model["C"], 1), E=E)
    assert analysis.poles(system) == pytest.approx([-0.3, *POLES])


def test_what_reduce_refuses_is_still_analysed():
    assert analysis.inertia(lsmor.System(**hard_cases.wrong_sign(9))) == (0, 0, 49)
    assert len(analysis.poles(lsmor.System(**hard_cases.one_triangle(9)))) == 49


@pytest.mark.collective
@pytest.mark.parametrize("is_hot", [False, True])
def test_an_initial_state_in_the_boundary_rows_is_not_lost(comm, is_hot):
    model, times = hard_cases.unit_rows(9), np.linspace(0, 0.2, 5)
    start, (scaled, units) = INSIDE + is_hot * (np.arange(81) < 5), in_units(model)
    start = start.astype(float)
    found = analysis.simulate(spread(scaled, comm), times, initial_state=start / units[:, 0], states=True)
    _, outputs, states = scipy.signal.lsim(oracles.standard(model), np.ones(5), times, start)
    assert (
        gap(found.outputs[:, 0], outputs) < 1e-9 and gap(units * whole(found.states, comm), states.T) < 1e-9
    )


def test_an_initial_state_in_penalty_rows_passes_on_its_momentum():
    model, times = hard_cases.penalty_rows(9), np.linspace(0, 0.2, 5)
    found = analysis.simulate(lsmor.System(**model), times, "none", initial_state=np.ones(81))
    start = la.solve(dense(CLEAN["E"]), (model["E"] @ np.ones(81))[INSIDE])
    outputs = scipy.signal.lsim(oracles.standard(CLEAN), np.zeros(5), times, start)[1]
    assert gap(found.outputs[1:, 0], outputs[1:]) < 1e-5


def test_a_massless_state_follows_the_input():
    system, times = lsmor.System([[-1, 1], [1, -2]], [0, 1], [0, 1], E=np.diag([1.0, 0])), np.arange(4.0)
    slow = 1 - np.exp(-times / 2)
    assert gap(analysis.simulate(system, times, states=True).states, np.array([slow, (slow + 1) / 2])) < 1e-9


@pytest.mark.collective
@pytest.mark.parametrize("solve", [equations.lyapunov, equations.riccati])
@pytest.mark.parametrize(
    ("rows", "dual"), [*((rows, False) for rows in ROWS), (ROWS[0], True), (ROWS[2], True)]
)
def test_a_solution_solves_the_users_equation(comm, solve, rows, dual):
    model = rows(9)
    solution = solve(spread(model, comm), dual=dual, tol=1e-8)
    A, E, B, C = (dense(model[name]) for name in "AEBC")
    A, E, B, C = (A.T, E.T, C.T, B.T) if dual else (A, E, B, C)
    Z = whole(solution.factor, comm)
    half, gain = A @ Z @ (E @ Z).T, E @ Z @ (C @ Z).T * (solve is equations.riccati)
    residual = la.norm(half + half.T - gain @ gain.T + B @ B.T, 2) / la.norm(B, 2) ** 2
    assert residual < 1e-7 and solution.residual == pytest.approx(residual, rel=0.1, abs=1e-12)


@pytest.mark.collective
def test_the_equations_are_solved_in_any_units(comm):
    model = random_models.nonsymmetric(1, n=40, inputs=1, outputs=1)
    scaled, units = in_units(model)
    Z = units * whole(equations.lyapunov(spread(scaled, comm)).factor, comm)
    assert gap(Z @ Z.T, oracles.gramians(model)[0]) < 1e-6
    values = equations.cross_gramian(spread(scaled, comm), 12).details["values"]
    assert values[:3] == pytest.approx(oracles.hankel_values(model)[:3], rel=1e-3)


@pytest.mark.collective
@pytest.mark.parametrize("dual", [False, True])
def test_a_right_hand_side_in_the_boundary_rows_is_not_lost(comm, dual):
    model, M = hard_cases.unit_rows(9), (np.arange(81) < 20)[:, None] * 1.0
    X = whole(equations.sylvester(spread(model, comm), [[-2.0]], M, dual=dual).factor, comm)
    pencil = dense(model["A"] - 2 * model["E"])
    assert gap(X, -la.solve(pencil.T if dual else pencil, M)) < 1e-10
