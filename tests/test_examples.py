import re

from tests.support.needs import ROOT, need, run_python


def test_the_scikit_fem_example():
    need("skfem")
    run = run_python(ROOT / "examples/from_scikit_fem.py")
    assert run.returncode == 0, run.stderr
    assert "(bound)" in run.stdout and float(re.search(r"within (\S+)", run.stdout)[1]) < 1e-2
