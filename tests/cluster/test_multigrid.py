import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import lsmor
from benchmarks.field_models import block, block_nodes, package
from benchmarks.workloads import convection2d, heat2d, heat3d, membrane
from lsmor import telemetry
from lsmor.backends import choice, family, inertia, resources
from lsmor.backends.choice import Backend
from lsmor.cli.main import main
from lsmor.operators.realization import realize
from lsmor.parallel import node
from lsmor.parallel.space import Space
from lsmor.projection import certified, projector
from lsmor.systems.rigid import near_null_space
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
    monkeypatch.setattr(certified, "_solve_rtol", lambda *arguments: rtol)
    model = workload(12, 1)
    try:
        result = lsmor.reduce(spread(model, comm), tol=1e-3, backend="multigrid", solver="certified")
    except lsmor.ConvergenceError as failure:
        result = failure.result
    assert result.error.kind == "bound" or rtol > 1e-2
    assert oracles.hinf_norm(oracles.difference(model, result.model)) <= result.error.absolute
    assert result.met or rtol > 1e-7


@collective
@pytest.mark.parametrize(("bytes_for_a_proof", "kind"), [(0.0, "bound"), (1e18, "estimate")])
def test_without_dominance_the_bound_needs_room_for_a_count_of_pivots(
    comm, monkeypatch, bytes_for_a_proof, kind
):
    monkeypatch.setattr(inertia, "frontal_bytes", lambda matrix: bytes_for_a_proof)
    model = heat2d(24, 1)
    model["A"] = model["A"] - 0.3 * model["A"] @ model["A"]  # positive entries off the diagonal of -A
    result = lsmor.reduce(spread(model, comm), backend="multigrid")
    assert result.error.kind == kind and any("M-matrix" in note for note in result.notes) == (kind != "bound")
    assert oracles.sampled_error(model, result.model, [0, 20, 1e3]) <= result.error.value


@collective
@pytest.mark.parametrize("backend", ["multigrid", "scipy"])
def test_the_floor_lies_below_a_matrix_of_flat_elements(comm, backend):
    model = package(6, dies=1)
    with realize(spread(model, comm), backend) as system:
        floor = system.space.gather(system.pencil.energy().floor(10**6))[:, 0]
    least = scipy.linalg.eigvalsh(-model["A"].toarray(), np.diag(floor))[0]
    assert 1 < least < 50


@collective
def test_flat_elements_and_jumping_coefficients_take_few_cycles(comm):
    model = package(14, dies=2)
    with telemetry.recording() as ledger:
        result = lsmor.reduce(spread(model, comm), tol=1e-4, backend="multigrid")
    assert result.error.kind == "bound" and ledger.counts["multigrid cycles"] < 16 * ledger.counts["solves"]
    assert oracles.sampled_error(model, result.model, [0, 0.3, 30, 3e3, 1e6]) <= result.error.value


@collective
def test_rigid_body_motions_speed_up_elasticity(comm):
    model, points = block(3, ports=1), block_nodes(3)
    modes = near_null_space(Space(3 * len(points)), None, points, None)[:, 1:]
    cycles = {}
    for name, given in {"none": None, "coordinates": points, "rigid_modes": modes}.items():
        hint = {} if given is None else {name: given, "block_size": 3}
        with telemetry.recording() as ledger:
            result = lsmor.reduce(spread(model, comm), tol=1e-3, band=(0, 1e4), backend="multigrid", **hint)
        cycles[name] = ledger.counts["multigrid cycles"] / ledger.counts["solves"]
        assert result.error.kind == "bound"
        peaks = abs(np.linalg.eigvals(oracles.standard(result.model)[0]).imag)
        assert oracles.sampled_error(model, result.model, [0, *peaks[peaks < 1e4]]) <= result.error.value
    assert max(cycles["coordinates"], cycles["rigid_modes"]) < 0.6 * cycles["none"]


def test_the_motions_from_coordinates_strain_nothing():
    model, points = block(2, ports=1), block_nodes(2)
    forces = model["K"] @ near_null_space(Space(3 * len(points)), None, points, None)[:, 1:]
    is_clear_of_the_clamp = np.repeat(points[:, 0] > 1.5 * points[:, 0].min(), 3)
    assert abs(forces[is_clear_of_the_clamp]).max() < 1e-12 * abs(forces).max()


@pytest.mark.parametrize(
    ("hint", "message"),
    [
        ({"block_size": 7}, "does not divide"),
        ({"coordinates": np.ones((5, 3))}, "do not fit"),
        ({"coordinates": np.ones((3, 48))}, "2 or 3 columns"),
        ({"rigid_modes": np.ones((5, 6))}, "must have 144 rows"),
        ({"coordinates": np.ones((48, 3)), "rigid_modes": np.ones((144, 6))}, "not both"),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(hint, message):
    with pytest.raises(lsmor.InputError, match=message):
        lsmor.reduce(spread(block(2, ports=1), None), band=(0, 1e4), **hint)


def test_coordinates_on_the_command_line(tmp_path, capfd):
    lsmor.save(tmp_path / "beam.h5", spread(block(3, ports=1), None))
    np.savetxt(tmp_path / "nodes.csv", block_nodes(3), delimiter=",", header="x,y,z", comments="")
    line = f"reduce {tmp_path}/beam.h5 -o {tmp_path}/rom.mat --band 0 1e4 --backend multigrid --json"
    assert main([*line.split(), "--coordinates", str(tmp_path / "nodes.csv"), "--block-size", "3"]) == 0
    assert json.loads(capfd.readouterr().out)["error"]["kind"] == "bound"


@collective
@pytest.mark.parametrize(
    ("case", "by_multigrid"), [("clamped", True), ("one_unstable", False), ("insulated", False)]
)
def test_the_default_tries_multigrid_where_it_pays_and_else_factors(
    comm, monkeypatch, caplog, case, by_multigrid
):
    monkeypatch.setattr(projector, "multigrid_pays", lambda *arguments: True)
    model = getattr(hard_cases, case)(28)
    with caplog.at_level("INFO", "lsmor"):
        result = lsmor.reduce(spread(model, comm), tol=1e-4)
    assert "faster here" in caplog.text and ("does not serve" not in caplog.text) == by_multigrid
    assert result.error.kind == "bound"
    assert (
        abs(oracles.response(model, [30j]) - oracles.response(result.model, [30j])).max()
        <= result.error.absolute
    )


@pytest.mark.parametrize(
    ("model", "side", "pays"), [("heat2d", 300, False), ("heat3d", 24, False), ("heat3d", 40, True)]
)
def test_multigrid_is_predicted_to_pay_on_large_solids_alone(model, side, pays):
    with realize(getattr(lsmor.gallery, model)(side)) as system:
        assert resources.multigrid_pays(system.pencil.A, system.pencil.E, 8, 1e-4) == pays


@collective
def test_products_by_terms_give_the_same_solves(comm, monkeypatch):
    monkeypatch.setattr(family, "_LARGE_COMBINATION", 0)
    for model in (heat2d(16, 1), convection2d(16, 1)):
        with realize(spread(model, comm), "multigrid") as system:
            found = system.T.transfer(points := [0.0, 40.0, 300j])
        assert oracles.relative_error(oracles.response(model, points), found) < 1e-8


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
    monkeypatch.setattr(node, "resident_memory", lambda: 0)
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
