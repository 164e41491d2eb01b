import subprocess
from pathlib import Path

import pytest

from tests.support.needs import ROOT, clean_environment, need_mpi

FOLDERS = sorted(
    {
        path.parent.name
        for path in Path(__file__).parent.glob("*/test_*.py")
        if "mark.collective" in path.read_text()
    }
)


@pytest.mark.parametrize("folder", FOLDERS)
def test_collective_tests_pass_on_three_ranks(folder):
    need_mpi()
    command = [ROOT / "scripts/test-mpi", f"tests/{folder}"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=540, env=clean_environment())
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-6000:]
    assert run.stdout.count(" passed") == 3
