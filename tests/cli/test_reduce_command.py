import json
import os
import pty
import subprocess

import numpy as np
import pytest
import scipy.io

from benchmarks.workloads import heat2d
from lsmor.cli.main import main
from tests.support.needs import data_file, python_command, run_lsmor, run_python
from tests.support.oracles import benchmark_model, sampled_error

FREQUENCIES = [0, *np.geomspace(1, 1e5, 12)]


@pytest.fixture
def model(tmp_path):
    scipy.io.savemat(tmp_path / "plate.mat", heat2d(25, 2))
    return tmp_path / "plate.mat"


def saved(path):
    return {name: value for name, value in scipy.io.loadmat(path).items() if name in list("ABCDE")}


@pytest.mark.parametrize("ranks", [1, 3])
def test_json_is_alone_on_standard_output_and_true(model, tmp_path, ranks):
    run = run_lsmor("reduce", model, "--tol", "1e-5", "-o", tmp_path / "rom.mat", "--json", ranks=ranks)
    assert run.returncode == 0, run.stderr
    figures, small = json.loads(run.stdout), saved(tmp_path / "rom.mat")
    assert figures["met"] and figures["stable"] and figures["error"]["kind"] == "bound"
    assert small["A"].shape == (figures["order"],) * 2 and "E" not in small
    assert sampled_error(heat2d(25, 2), small, FREQUENCIES) <= figures["error"]["value"] <= 1e-5
    assert run.stderr.count("read 625 unknowns") == 1 and "\r" not in run.stderr


def test_the_rail(tmp_path, capsys):
    assert main(["reduce", str(data_file("rail_1357.mat")), "-o", str(tmp_path / "rom.mat")]) == 0
    assert "a proved bound" in capsys.readouterr().out
    frequencies = np.geomspace(1e-6, 10, 15)
    assert sampled_error(benchmark_model("rail_1357"), saved(tmp_path / "rom.mat"), frequencies) <= 1e-4


def test_a_tolerance_not_met_saves_the_best_model_and_marks_it(model, tmp_path, capsys):
    out = tmp_path / "rom.mat"
    assert main(["reduce", str(model), "--tol", "1e-9", "--order", "3", "-o", str(out), "--json"]) == 3
    printed = capsys.readouterr()
    assert not json.loads(printed.out)["met"] and "was not met" in printed.err
    assert saved(out)["A"].shape == (3, 3) and not scipy.io.loadmat(out)["met"].item()


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ("missing", [], "plate.mat"),
        ("truncated", [], "truncated"),
        ({"B": np.ones((7, 2))}, [], "B is 7 x 2"),
        ({"C": np.full((1, 625), np.nan)}, [], "is NaN"),
        ({"A": np.diag([-1.0, 0]), "E": np.diag([1.0, 0]), "B": [[1], [1]], "C": [[1, 1]]}, [], "singular"),
        ({}, ["--tol", "1e-20"], "cannot be reached"),
        ({}, ["--method", "magic"], "unknown method"),
        ({}, ["--order", "many"], "invalid int"),
        ({}, ["-o", "no/such/folder/rom.mat"], "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(model, tmp_path, capsys, change, flags, message):
    if change == "missing":
        model.unlink()
    elif change == "truncated":
        model.write_bytes(model.read_bytes()[:5000])
    else:
        scipy.io.savemat(model, heat2d(25, 2) | change)
    out = tmp_path / "rom.mat"
    out.write_text("an earlier result")
    assert main(["reduce", str(model), "-o", str(out), "--quiet", *flags]) == 2
    printed = capsys.readouterr()
    (line,) = (line for line in printed.err.splitlines() if not line.startswith("note:"))
    assert message in line and not printed.out
    assert out.read_text() == "an earlier result"


def test_bad_input_under_mpi_is_reported_once(tmp_path):
    run = run_lsmor("reduce", tmp_path / "absent.mat", "-o", tmp_path / "rom.mat", ranks=3)
    assert run.returncode == 2 and run.stderr.count("lsmor: ") == 1


FAIL_ON_ONE_RANK = """
import sys
from mpi4py import MPI
from lsmor.cli.main import main
from lsmor.backends.family import _Checked
from lsmor.krylov.basis import Basis

def fail(*arguments):
    raise MemoryError("none left here")

if MPI.COMM_WORLD.rank == 1:
    {} = fail
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("place", ["Basis.appended", "_Checked.solve"])
def test_a_failure_on_one_rank_ends_the_job(model, tmp_path, place):
    run = run_python(
        "-c", FAIL_ON_ONE_RANK.format(place), "reduce", model, "-o", tmp_path / "rom.mat", ranks=3
    )
    assert run.returncode == 1 and "rank 1: out of memory: none left here" in run.stderr
    assert not (tmp_path / "rom.mat").exists()


def test_a_terminal_gets_a_bar_instead_of_log_lines(model, tmp_path):
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = python_command("-m", "lsmor", "reduce", model, "-o", tmp_path / "rom.mat")
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, check=True, timeout=120)
    shown = os.read(ours, 2**16).decode()
    assert "projection" in shown and "█" in shown and " s] " not in shown


def test_the_demo_stays_within_its_bound(capsys):
    assert main(["demo", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["unknowns"] >= 50_000 and figures["error"]["kind"] == "bound"
    assert figures["error"]["value"] / 10 < figures["measured_error"] <= figures["error"]["value"] <= 1e-4


def test_importing_starts_neither_mpi_nor_petsc():
    run = run_python("-c", "import sys, lsmor; print([m for m in sys.modules if '4py' in m])")
    assert run.stdout.strip() == "[]", run.stderr
