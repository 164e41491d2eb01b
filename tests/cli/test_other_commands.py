import json

import numpy as np
import pytest
import scipy.io

import lsmor
from lsmor.cli.main import main
from lsmor.formats.table import read_table
from tests.support import exports, hard_cases
from tests.support.needs import run_lsmor


def saved(folder, model):
    scipy.io.savemat(folder / "model.mat", model)
    return str(folder / "model.mat")


def figures(capfd, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


@pytest.mark.parametrize(
    ("case", "fact", "value"),
    [
        ("penalty_rows", "boundary_rows", 160),
        ("insulated", "null_space", 1),
        ("integrators", "null_space", 2),
        ("one_unstable", "unstable_poles", [pytest.approx([10.2506, 0], abs=1e-4)]),
        ("light_chain", "massless_unknowns", 0),
    ],
)
def test_inspect(tmp_path, capfd, case, fact, value):
    path = saved(tmp_path, getattr(hard_cases, case)())
    assert figures(capfd, "inspect", path)["facts"][fact] == value
    assert main(["inspect", path]) == 0 and fact.replace("_", " ") in capfd.readouterr().out


@pytest.mark.parametrize(("case", "flag"), [("wrong_sign", "--negate-a"), ("one_triangle", "--mirror")])
def test_a_refusal_names_the_flag_that_cures_it(tmp_path, capfd, case, flag):
    path = saved(tmp_path, getattr(hard_cases, case)())
    assert flag in figures(capfd, "inspect", path)["refusals"][0]
    assert figures(capfd, "reduce", path, flag, "-o", tmp_path / "rom.mat")["error"]["kind"] == "bound"


@pytest.mark.parametrize("ranks", [1, 3])
def test_compare(tmp_path, capfd, ranks):
    path, small = saved(tmp_path, hard_cases.clamped()), tmp_path / "rom.mat"
    bound = figures(capfd, "reduce", path, "-o", small)["error"]["value"]
    run = run_lsmor("compare", path, small, "--json", ranks=ranks)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert bound / 10 < found["frequency_error"] < 1.1 * bound and 0 < found["time_error"] < 2 * bound


def test_simulate_from_a_file_of_inputs(tmp_path, capfd):
    path = saved(tmp_path, {"A": -1.0, "B": 1.0, "C": 1.0})
    (tmp_path / "u.csv").write_text("t;u\n0;0\n0,5;0,5\n2;2\n")
    (tmp_path / "x.csv").write_text("3\n")
    figures(
        capfd,
        "simulate",
        path,
        "--signal",
        tmp_path / "u.csv",
        "--initial-state",
        tmp_path / "x.csv",
        "-o",
        tmp_path / "y.csv",
    )
    times, outputs = read_table(tmp_path / "y.csv").values.T
    assert np.allclose(outputs, times - 1 + 4 * np.exp(-times))
    assert main(["simulate", path]) == 2 and "--end" in capfd.readouterr().err


def test_the_columns_of_a_signal_go_by_the_names_of_the_inputs(tmp_path, capfd):
    lsmor.save(tmp_path / "m.h5", lsmor.System(-1, [[0, 0]], 1, [[1, 10]], input_names=["force", "heat"]))
    (tmp_path / "u.csv").write_text("heat;time;force\n2;0;1\n4;1;3\n")
    assert main(["simulate", str(tmp_path / "m.h5"), "--signal", str(tmp_path / "u.csv"), "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["outputs"] == [[21], [43]]


def test_convert_takes_one_file_for_each_matrix_and_names_its_ports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exports.write_files(tmp_path, exports.SETS["calculix"])
    files = ["--matrix", "K=job.sti", "--matrix", "M=job.mas"]
    assert main(["convert", *files, "--inputs", "tip=7:z", "--rayleigh", "2", "0", "-o", "m.h5"]) == 0
    system = lsmor.load("m.h5")
    assert system.output_names == ("tip",) and np.array_equal(system.damping.toarray(), 2 * exports.M)
    assert main(["reduce", "m.h5", "-o", "./m.h5"]) == 2 and lsmor.load("m.h5").order == 4
