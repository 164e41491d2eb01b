"""Parametric models in files, on the command line and in the report."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import lsmor
from benchmarks import field_models
from lsmor.cli.main import main
from lsmor.formats.table import read_table
from tests.support import families
from tests.support.needs import run_lsmor

FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format-2"
AXIS = np.append(0, np.geomspace(1e-2, 1e4, 13))
FILMS = ["--terms", "top:A=-H_top", "bottom:A=-bottom.mtx", "--ranges", "top=1:1e4", "bottom=10:1e3"]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The files of a body and of two films, and the family that they stand for."""
    monkeypatch.chdir(tmp_path)
    model, surfaces = field_models.package(3, 2, (0, 0, 0)), field_models.package_surfaces(3)
    scipy.io.savemat("body.mat", model | {"H_top": surfaces["top"]})
    scipy.io.mmwrite("bottom.mtx", surfaces["bottom"])
    terms = {name: {"A": -surfaces[name]} for name in ("top", "bottom")}
    return lsmor.ParametricSystem(lsmor.System(**model), terms, {"top": (1, 1e4), "bottom": (10, 1e3)})


@pytest.mark.collective
@pytest.mark.parametrize("case", ["channel", "beam"])
def test_a_family_and_its_result_come_back_whole(comm, shared_path, case):
    family, band = (families.channel(8, (0, 9)), None) if case == "channel" else (families.beam(1), (0, 1e4))
    family = lsmor.ParametricSystem(
        family.base,
        {name: {**terms, "B": family.base.B, "C": family.base.C / 3} for name, terms in family.terms.items()},
        family.ranges,
    )
    lsmor.save(path := shared_path / f"full-{comm.rank if comm else 0}.h5", family)
    if comm:
        comm.Barrier()
    loaded = lsmor.load(path.with_name("full-0.h5"), comm=comm)
    result = lsmor.reduce(loaded, tol=1e-2, band=band, field=True, cells=0)
    result.save(shared_path / "rom.h5", bases=True)
    back, values = lsmor.load_result(shared_path / "rom.h5", comm=comm), families.points(family, 1)[-1]
    assert (back.error, back.field_error, back.model.ranges) == (
        result.error,
        result.field_error,
        family.ranges,
    )
    assert back.error_at(**values).value == pytest.approx(result.error_at(**values).value, rel=1e-6)
    assert back.error_at(**values).kind == "bound" and np.array_equal(back.right_basis, result.right_basis)
    assert families.true_errors(family, back, values, AXIS)[0].max() <= back.error_at(**values).absolute


def test_the_files_of_format_2_open():
    family, result = lsmor.load(FORMAT_2 / "family.h5"), lsmor.load_result(FORMAT_2 / "family-result.h5")
    assert dict(family.ranges) == dict(result.model.ranges) == {"top": (5, 5e3)}
    assert result.met and result.error.kind == "bound" and result.field_error.value <= 1e-2
    errors, figure = families.true_errors(family, result, {"top": 50}, AXIS)[0], result.error_at(top=50)
    assert figure.kind == "bound" and errors.max() <= figure.absolute <= 30 * errors.max()
    assert np.allclose(result.lift(result.project(np.ones(family.order))), 1)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_command_takes_terms_from_variables_and_files(package, ranks):
    outputs = ["-o", "rom.h5", "-o", "rom.mat", "--report", "rom.html", "--checkpoint", "state"]
    run = run_lsmor("reduce", "body.mat", *FILMS, "--tol", "1e-2", *outputs, "--json", ranks=ranks)
    assert run.returncode == 0, run.stderr
    figures, result, values = json.loads(run.stdout), lsmor.load_result("rom.h5"), {"top": 70, "bottom": 700}
    assert figures["error"]["kind"] == "bound" and figures["ranges"]["bottom"] == [10, 1e3]
    errors, gains = families.true_errors(package, result, values, AXIS)
    assert errors.max() <= figures["error"]["value"] * gains.max()
    A, B, C = (scipy.io.loadmat("rom.mat")[f"{role}_terms"] @ [1, 70, 700] for role in "ABC")
    assert np.allclose(-C @ np.linalg.solve(A, B), families.response(result.model, values, [0.0])[0])
    assert "Error over the ranges" in Path("rom.html").read_text()


def test_load_takes_terms_as_arrays_and_negates_them_with_a_stiffness(package):
    base, top = package.base, -package.terms["top"]["A"]
    matrices, terms = {"A": -base.A, "E": base.E, "B": base.B, "C": base.C}, {"top": {"A": top}}
    loaded = lsmor.load(matrices=matrices, terms=terms, ranges={"top": (0, 9)}, negate_a=True)
    assert abs(loaded.at(top=3).A - (base.A - 3 * top)).max() == 0


def test_other_commands_take_one_member(package, capfd):
    np.savetxt("start.csv", np.full(package.order, 60.0))
    at, keep = ["--at", "top=70", "bottom=700"], ["--initial-states", "start.csv", "--field", "--bases"]
    assert main(["convert", "body.mat", *FILMS, "-o", "family.h5"]) == 0
    assert main(["reduce", "family.h5", "--tol", "1e-2", *keep, "--option", "cells=0", "-o", "rom.h5"]) == 0
    assert "field     " in capfd.readouterr().out
    free = ["--signal", "none", "--end", "9", "--initial-state", "start.csv"]
    for name in ("family", "rom"):
        assert main(["simulate", f"{name}.h5", *at, *free, "-o", f"{name}.csv"]) == 0
    assert abs(read_table("family.csv").values - read_table("rom.csv").values).max() <= 1e-2 * 60
    assert main(["zth", "rom.h5", *at, "-o", "zth.csv", "--cauer", "die.cir"]) == 0
    assert main(["reduce", "rom.h5", *at, "--tol", "0.1", "-o", "member.cir"]) == 0
    capfd.readouterr()
    assert main(["compare", "family.h5", "rom.h5", *at, "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["frequency_error"] <= 1e-2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["reduce", *FILMS, "-o", "rom.cir"], "no place for parameters"),
        (["reduce", *FILMS[:3], "-o", "rom.h5"], "'top' has no range"),
        (["reduce", *FILMS, "top=2:3", "-o", "rom.h5"], "twice"),
        (["reduce", *FILMS, "--at", "top=0", "bottom=10", "-o", "bottom.mtx"], "is the model itself"),
        (
            ["reduce", "--terms", "top:A=H_tip", "--ranges", "top=1:2", "-o", "rom.h5"],
            "neither a file nor a variable",
        ),
        (["reduce", "--terms", "top:A=B", "--ranges", "top=1:2", "-o", "rom.h5"], "but must be"),
        (["reduce", "--terms", "top=H_top", "-o", "rom.h5"], "NAME:ROLE=MATRIX"),
        (["reduce", "--at", "top=1", "-o", "rom.h5"], "no parameter 'top'"),
        (["inspect", *FILMS], "add --at top=VALUE bottom=VALUE"),
        (["inspect", *FILMS, "--at", "top=0", "bottom=10"], "outside its range"),
    ],
)
def test_a_faulty_command_names_the_cause(package, capfd, arguments, cause):
    assert main([arguments[0], "body.mat", *arguments[1:]]) == 2
    assert cause in capfd.readouterr().err


def test_a_parameters_name_stays_text(tmp_path):
    name = '<b>$h_$"/*'
    family = lsmor.ParametricSystem(lsmor.System(-1.0, 1, 1), {name: {"A": -1.0}}, {name: (0, 2)})
    result = lsmor.reduce(family)
    result.save(tmp_path / "rom.h5")
    lsmor.report.write_html(lsmor.load_result(tmp_path / "rom.h5"), tmp_path / "rom.html")
    page = (tmp_path / "rom.html").read_text()
    assert name not in page and "&lt;b&gt;$h_$" in page
