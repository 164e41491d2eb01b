"""The analyses, the eigensolver and the other methods see the same model as the default reduction."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import lsmor
from lsmor import analysis
from tests.campaign.families import second_difference
from tests.campaign.oracle import Response
from tests.faults.checks import assert_close
from tests.support import hard_cases


@pytest.mark.parametrize("rows", [hard_cases.penalty_rows, hard_cases.unit_rows, hard_cases.massless_rows])
def test_boundary_rows_do_not_change_the_analyses(rows):
    clean, system = lsmor.System(**hard_cases.clamped(15)), lsmor.System(**rows(15))
    times, slowest = np.linspace(0, 0.5, 6), analysis.poles(clean).real.max()
    assert_close(analysis.simulate(system, times).outputs, analysis.simulate(clean, times).outputs, 1e-6)
    assert_close(analysis.poles(system).real.max(), slowest, 1e-6)
    assert_close(lsmor.krylov.eigenpairs(system, 1).values, slowest, 1e-6)
    minimal = analysis.minimal_realization(system)
    assert_close(
        analysis.frequency_response(minimal, [0, 10]), analysis.frequency_response(clean, [0, 10]), 1e-6
    )


def test_a_structure_with_singular_mass_has_only_its_finite_poles():
    system = lsmor.SecondOrderSystem(np.diag([1.0, 0]), [[2.0, -1], [-1, 2]], [[1.0], [0]], [[0, 1.0]])
    assert_close(abs(analysis.poles(system)), [1.5**0.5] * 2, 1e-9)


def test_the_modes_of_a_free_structure_include_the_rigid_one():
    free = hard_cases.insulated(30)
    M, K = free["E"], -free["A"]
    squares = la.eigvalsh(K.toarray(), M.toarray())[:6].clip(0)
    poles = lsmor.krylov.eigenpairs(lsmor.SecondOrderSystem(M, K, free["B"], free["C"]), 12).values
    assert_close(np.sort(abs(poles))[:12], np.repeat(np.sqrt(squares), 2), 1e-5)


def test_an_integrator_that_no_output_reads_leaves_the_gain_finite():
    system = lsmor.System([[-1.0, 0], [1, 0]], [[1.0], [0]], [[1.0, 0]])
    assert_close(analysis.hinf_norm(system), 1, 1e-8)
    assert_close(analysis.frequency_response(system, [0]), 1, 1e-8)


def test_an_integrator_that_no_input_reaches_leaves_the_gain_finite():
    free, dipole = hard_cases.insulated(12), np.eye(144, 1) - np.eye(144, 1, -143)
    system = lsmor.System(free["A"], dipole, dipole.T, E=free["E"])
    assert_close(analysis.hinf_norm(system), dipole.T @ la.pinvh(-free["A"].toarray()) @ dipole, 1e-6)


def test_the_modal_method_keeps_the_whole_residue_of_a_repeated_pole():
    result = lsmor.reduce(lsmor.System(**hard_cases.identity(900)), order=5, method="modal")
    assert_close(analysis.frequency_response(result.model, [0]), 900, 1e-8)


def test_balanced_pod_carries_its_snapshots_through_a_scaling_of_the_rows():
    def gramian_factor(A, B):
        values, vectors = la.eigh(la.solve_continuous_lyapunov(A, -B @ B.T))
        return vectors[:, -40:] * np.sqrt(values[-40:].clip(0))

    n = 600
    A = -second_difference(n).toarray() * n / np.geomspace(1, 30, n)[:, None]
    B, C = np.eye(n, 1, -100), np.eye(1, n, 300)
    system = lsmor.System(sp.csr_array(A), B, C)
    snapshots = {"snapshots": gramian_factor(A, B), "adjoint_snapshots": gramian_factor(A.T, C.T)}
    result = lsmor.reduce(system, order=6, method="balanced-pod", **snapshots)
    assert result.error.value <= 1.5 * lsmor.reduce(system, order=6).error.value


@pytest.mark.parametrize("rates", [(1e-3, 3e-3, 1e7), (1e-3, 1e-2, 1, 1e8)])
def test_a_minimal_realization_keeps_slow_states_beside_a_fast_one(rates):
    """The system is a sum of lags of unit gain, so both its order and its static gain are their number."""
    n = len(rates)
    system = lsmor.System(-np.diag(rates), np.ones((n, 1)), np.array([rates]))
    minimal = analysis.minimal_realization(system)
    assert minimal.order == n
    assert abs(Response.of_model(minimal).sweep([0]).item() - n) < 1e-6
    assert analysis.reachable_order(system) == n


@pytest.mark.parametrize("n", [3, 600])
def test_a_result_of_order_zero_has_its_feedthrough_as_frequency_response(n):
    D = np.array([[2.0], [-3.0]])
    result = lsmor.reduce(lsmor.System(-second_difference(n), 1e-9 * np.eye(n, 1), np.eye(2, n), D), tol=1e-3)
    assert result.order == 0
    response = analysis.frequency_response(result.model, [0, 1, 1e3])
    assert response.shape == (3, 2, 1)
    assert_close(response, D, 1e-8)


@pytest.mark.parametrize("block", [[[-0.5]], [[-0.1, 0.5], [-0.5, -0.1]]])
def test_the_modal_method_keeps_a_repeated_pole_among_others_with_several_ports(block):
    A = sp.block_diag([sp.kron(sp.eye_array(300), block), sp.diags_array(-np.arange(1e4, 1e4 + 300))])
    B, Ct = np.random.default_rng(0).random((2, A.shape[0], 2))
    result = lsmor.reduce(lsmor.System(A, B, Ct.T), order=2 * len(block), method="modal")
    assert_close(analysis.frequency_response(result.model, [0]), -Ct.T @ la.solve(A.toarray(), B), 1e-3)


def test_the_modal_method_finds_the_many_modes_that_a_tight_tolerance_needs():
    assert lsmor.reduce(lsmor.gallery.heat2d(30), tol=1e-4, method="modal").met
