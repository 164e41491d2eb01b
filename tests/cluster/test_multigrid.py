import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lsmor
from benchmarks.workloads import convection2d, heat2d, heat3d, membrane
from lsmor.backends import choice, resources
from lsmor.backends.choice import Backend
from lsmor.operators.realization import realize
from tests.support import hard_cases, oracles
from tests.support.needs import need, run_lsmor
from tests.support.ranks import spread

collective = pytest.mark.collective


@pytest.fixture(autouse=True)
def petsc():
    need("petsc4py")


@collective
@pytest.mark.parametrize("workload", [heat2d, convection2d])
def test_solves_at_real_and_complex_shifts(comm, workload):
    model, points = workload(16, 2), [0.0, 40.0, 300j, 5 - 1e5j]
    with realize(spread(model, comm), "multigrid") as system:
        for side, expected in ((system, lambda H: H), (system.T, lambda H: H.transpose(0, 2, 1))):
            assert (
                oracles.relative_error(expected(oracles.response(model, points)), side.transfer(points))
                < 1e-8
            )


@collective
@pytest.mark.parametrize("rtol", [1e-7, 1e-3, 3e-2])
@pytest.mark.parametrize("workload", [heat2d, convection2d])
def test_the_bound_holds_however_inexact_the_solves(comm, workload, rtol, monkeypatch):
    monkeypatch.setattr(Backend, "solve_tolerance", rtol)
    model = workload(12, 1)
    try:
        result = lsmor.reduce(spread(model, comm), tol=1e-3, backend="multigrid", solver="certified")
    except lsmor.ConvergenceError as failure:
        result = failure.result
    assert result.error.kind == "bound" or rtol > 1e-2
    assert oracles.hinf_norm(oracles.difference(model, result.model)) <= result.error.absolute
    assert result.met or rtol > 1e-7


@collective
def test_without_a_proof_of_definiteness_the_figure_is_an_estimate(comm):
    model = heat2d(24, 1)
    model["A"] = model["A"] - 0.3 * model["A"] @ model["A"]  # positive entries off the diagonal of -A
    result = lsmor.reduce(spread(model, comm), backend="multigrid")
    assert result.error.kind == "estimate" and "M-matrix" in result.notes[0]
    assert oracles.sampled_error(model, result.model, [0, 20, 1e3]) <= result.error.value


@collective
@pytest.mark.parametrize("case", ["one_unstable", "insulated"])
def test_what_is_not_dissipative_is_not_taken_for_it(comm, case):
    with realize(spread(getattr(hard_cases, case)(14), comm), "multigrid") as system:
        assert system.pencil.energy() is None


@collective
def test_a_structure(comm):
    result = lsmor.reduce(spread(model := membrane(20), comm), tol=1e-3, band=(0, 12), backend="multigrid")
    assert oracles.sampled_error(model, result.model, [0, 4.45, 7.05, 11]) <= 1e-3


@collective
def test_it_is_chosen_where_factors_would_not_fit(comm, monkeypatch):
    monkeypatch.setattr(resources, "resident_memory", lambda: 0)
    model = heat3d(20, 1)
    result = lsmor.reduce(spread(model, comm), tol=1e-3, memory=0.025 / (comm.size if comm else 1))
    assert "the solves use multigrid" in result.notes[0] and result.error.kind == "bound"
    assert oracles.sampled_error(model, result.model, [0]) <= result.error.value


def test_a_saddle_point_is_refused_with_its_cure():
    A = sp.block_array([[heat2d(8, 1)["A"], sp.eye_array(64, 3)], [sp.eye_array(3, 64), None]])
    with pytest.raises(lsmor.InputError, match=r"no zeros.*backend 'petsc'"):
        lsmor.analysis.frequency_response(lsmor.System(A, np.ones(67), np.ones(67)), [0], backend="multigrid")


def test_a_petsc_without_mumps(monkeypatch):
    monkeypatch.setattr(choice, "has_mumps", lambda: False)
    with pytest.raises(lsmor.InputError, match="without MUMPS"):
        Backend("petsc")
    assert Backend().group_count(4) == 4


@pytest.mark.parametrize(
    ("flags", "status", "expected"),
    [
        (["--backend", "multigrid", "-lsmor_pc_type", "gamg", "-lsmor_ksp_view"], 0, "type: gamg"),
        (["--backend", "petsc", "-lsmor_mat_mumps_icntl_4", "2"], 0, "MUMPS 5"),
        (["--backend", "petsc", "-lsmor_typo", "-1"], 0, "PETSc had no use for -lsmor_typo"),
        (["--backend", "multigrid", "-lsmor_pc_type", "magic"], 2, "magic"),
    ],
)
def test_petsc_options_on_the_command_line(tmp_path, flags, status, expected):
    from petsc4py import PETSc

    if "no use" in expected and PETSc.Sys.getVersion() < (3, 25):
        pytest.skip("this PETSc does not tell which options it used")
    scipy.io.savemat(tmp_path / "plate.mat", heat2d(24, 1))
    run = run_lsmor("reduce", tmp_path / "plate.mat", *flags, "-o", tmp_path / "rom.mat")
    assert run.returncode == status and expected in run.stdout + run.stderr, run.stderr


def test_four_ranks_in_two_groups_with_the_timings(tmp_path):
    scipy.io.savemat(tmp_path / "plate.mat", model := convection2d(30, 2))
    flags = "--groups", 2, "--json", "-o", tmp_path / "rom.mat"
    run = run_lsmor("reduce", tmp_path / "plate.mat", *flags, ranks=4)
    figures = json.loads(run.stdout)
    assert {"read", "factor", "solve", "orthogonalize", "certify"} <= figures["timings"].keys()
    assert (
        oracles.sampled_error(model, lsmor.load(tmp_path / "rom.mat"), [0, 50]) <= figures["error"]["value"]
    )
