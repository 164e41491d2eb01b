import re

import fmpy

from tests.support.needs import ROOT, need, need_program, run_python


def test_the_scikit_fem_example():
    need("skfem")
    run = run_python(ROOT / "examples/from_scikit_fem.py")
    assert run.returncode == 0, run.stderr
    assert "(bound)" in run.stdout and float(re.search(r"within (\S+)", run.stdout)[1]) < 1e-2


def test_the_package_example(tmp_path):
    need("skfem")
    run = run_python(ROOT / "examples/package_to_fmu.py", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    reduced, full = map(float, re.search(r"Rth is (\S+) K/W, and (\S+)", run.stdout).groups())
    assert "(a proved bound)" in run.stdout and abs(reduced - full) <= 1e-3 * full
    assert (tmp_path / "zth.png").stat().st_size and ".subckt" in (tmp_path / "die.cir").read_text()
    variables = fmpy.read_model_description(str(tmp_path / "package.fmu")).modelVariables
    assert [variable.name for variable in variables if variable.variability == "tunable"] == ["bottom", "top"]


def test_the_substructure_example(tmp_path):
    need("skfem")
    run = run_python(ROOT / "examples/spar_substructures.py", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    error, bound = map(float, re.search(r"off by (\S+), with the bound (\S+)", run.stdout).groups())
    assert error <= bound <= 1e-3 and run.stdout.count("(a proved bound)") == 2
    assert all((tmp_path / f"outer.{suffix}").stat().st_size for suffix in ("op4", "pch"))


def test_the_netlist_example(tmp_path):
    need_program("ngspice")
    run = run_python(ROOT / "examples/rc_netlist.py", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    peak, difference = map(float, re.search(r"at (\S+) V.* within (\S+) V", run.stdout).groups())
    cards = [line[0] for line in (tmp_path / "small_bus.cir").read_text().splitlines() if line[0].isalpha()]
    assert peak > 0.05 and difference < 1e-3 and set(cards) == {"R", "C"} and len(cards) < 320
