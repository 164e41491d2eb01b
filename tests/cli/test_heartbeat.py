import ctypes
import json

import scipy.io

from benchmarks.workloads import heat2d
from lsmor.backends.superlu import SuperLU
from lsmor.cli import heartbeat
from lsmor.cli.main import main


def test_a_factorization_that_holds_the_interpreter_still_shows_progress(tmp_path, capfd, monkeypatch):
    factor, calls = SuperLU.factor, []

    def slow(*arguments):
        if not calls:
            calls.append(ctypes.PyDLL(None).usleep(1_500_000))  # as PETSc does, it keeps the lock
        return factor(*arguments)

    monkeypatch.setattr(heartbeat, "SILENCE", 0.1)
    monkeypatch.setattr(SuperLU, "factor", slow)
    scipy.io.savemat(tmp_path / "plate.mat", heat2d(24, 1))
    line = [
        "reduce",
        str(tmp_path / "plate.mat"),
        "-o",
        str(tmp_path / "rom.mat"),
        "--backend",
        "scipy",
        "--json",
    ]
    assert main(line) == 0
    printed = capfd.readouterr()
    assert "still factoring" in printed.err and json.loads(printed.out)["met"]
    calls.clear()
    assert main([*line, "--quiet"]) == 0 and not capfd.readouterr().err
