import re

import fmpy

from tests.support.needs import ROOT, need, run_python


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
