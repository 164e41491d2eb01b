"""A Matrix Market file of ten million entries, beside scipy.io.mmread: python -m benchmarks.reading"""

import tempfile
from pathlib import Path

import scipy.io

import lsmor
from benchmarks.harness import alternating_runs, print_table
from lsmor.formats.matrix_market import read_matrix


def reading(path, program):
    return lambda: (read_matrix if program == "lsmor" else scipy.io.mmread)(path).nnz


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(
            path := Path(folder) / "A.mtx", lsmor.gallery.heat2d(1055).E, precision=17, symmetry="general"
        )
        runs = alternating_runs({name: (reading, (path, name), 1) for name in ("mmread", "lsmor")}, 7)
    rows = [
        [
            name,
            run.value,
            f"{run.seconds:.2f}",
            f"{run.seconds / runs['mmread'].seconds:.2f}",
            f"{run.megabytes[0]:.0f}",
        ]
        for name, run in runs.items()
    ]
    print_table(["Reader", "Entries", "Seconds", "Times mmread", "MB"], rows)
