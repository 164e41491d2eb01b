"""Structures with a bound, Craig-Bampton beside a plain SciPy script, and an RC netlist in ngspice.

python -m benchmarks.substructures [bound] [large] [craig-bampton] [netlist]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import lsmor
from benchmarks.field_models import block, block_nodes, power_grid, rc_netlist
from benchmarks.harness import alternating_runs, measure, print_table
from lsmor.cli.main import main as command

# The tenth natural frequency of block(8) is at 53,038 rad/s.
TEN_MODES, GIGAHERTZ = 5.4e4, 2e9 * np.pi


def with_bound(k):
    system = lsmor.SecondOrderSystem(**block(k))

    def run():
        result = lsmor.reduce(system, tol=1e-4, band=(0, 5e4))
        return system.order, result.structure.order, f"{result.error.value:.1e} {result.error.kind}"

    return run


def end_face(k):
    nodes = np.flatnonzero(block_nodes(k)[:, 0] == 0.4)
    return (3 * nodes[:, None] + np.arange(3)).ravel()


def by_lsmor(k):
    system, rows = lsmor.SecondOrderSystem(**block(k)), end_face(k)

    def run():
        result = lsmor.reduce(system, method="craig-bampton", interface=rows, tol=1e-3, band=(0, TEN_MODES))
        return result.model.K, result.model.M, f"{result.details['frequency_error']:.1e}"

    return run


def by_script(k, modes):
    """The textbook method, which knows nothing of its error."""
    model, rows = block(k), end_face(k)

    def run():
        K, M = model["K"].tocsc(), model["M"].tocsc()
        inner = np.setdiff1d(np.arange(K.shape[0]), rows)
        K_ii, M_ii = K[inner][:, inner], M[inner][:, inner]
        lu = splu(K_ii)
        T = np.zeros((K.shape[0], len(rows) + modes))
        T[rows, np.arange(len(rows))] = 1
        T[inner, : len(rows)] = -lu.solve(K[inner][:, rows].toarray())
        T[inner, len(rows) :] = eigsh(K_ii, modes, M_ii, sigma=0, OPinv=LinearOperator(K_ii.shape, lu.solve))[
            1
        ]
        return T.T @ (K @ T), T.T @ (M @ T), "none"

    return run


def craig_bampton(k=8):
    model = block(k)
    exact = np.sort(eigsh(model["K"], 10, model["M"], sigma=0)[0])

    def error_of(K, M, _):
        return abs(np.sqrt(scipy.linalg.eigvalsh(K, M)[:10] / exact) - 1).max()

    # The usual rule takes twice as many modes as frequencies. Only the exact ones tell how many it needs.
    enough = next(modes for modes in range(20, 200, 5) if error_of(*by_script(k, modes)()) <= 1e-3)
    scripts = {f"SciPy script, {modes} modes": (by_script, (k, modes), 1) for modes in (20, enough)}
    runs, rows = alternating_runs({"lsmor": (by_lsmor, (k,), 1), **scripts}, 7), []
    for name, run in runs.items():
        figures = len(run.value[0]), run.value[2], f"{error_of(*run.value):.1e}", f"{run.seconds:.2f}"
        rows.append([name, *figures, f"{runs['lsmor'].seconds / run.seconds:.2f}"])
    header = [
        "Program",
        "Unknowns",
        "Bound on the frequencies",
        "True error of the first 10",
        "Seconds",
        "lsmor over it",
    ]
    print_table(header, rows)


def transient(folder, name, pins):
    """Return ngspice's seconds, the times and the pins' voltages, under loads that switch in 0.5 ns."""
    loads = [
        f"I{pin} n{pin} 0 pulse(0 {1 + pin % 5}m {0.1 * pin:.1f}n 0.5n 0.5n 1n 4n)" for pin in range(pins)
    ]
    nodes = " ".join(f"n{pin}" for pin in range(pins))
    control = [".control", "tran 20p 4n", "linearize", f"wrdata {name}.out {nodes}", "quit", ".endc", ".end"]
    (folder / "bench.sp").write_text(
        "\n".join(["bench", f".include {name}.cir", f"X1 {nodes} {name}", *loads, *control])
    )
    start = time.perf_counter()
    subprocess.run(["ngspice", "-b", "bench.sp"], cwd=folder, check=True, capture_output=True, timeout=3000)
    return time.perf_counter() - start, np.loadtxt(folder / f"{name}.out")[:, 1::2]


def netlist(k=100, pins=20):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "full.cir").write_text(rc_netlist("full", power_grid(k, pins)))
        files = [str(folder / "full.cir"), "-o", str(folder / "rom.cir")]
        command(["reduce", *files, "--tol", "1e-3", "--band", "0", str(GIGAHERTZ)])
        runs, rows = {name: transient(folder, name, pins) for name in ("full", "rom")}, []
        for name, (seconds, voltages) in runs.items():
            count = sum(line[:1] in "RC" for line in (folder / f"{name}.cir").read_text().splitlines())
            error = abs(voltages - runs["full"][1]).max() / abs(runs["full"][1]).max()
            rows.append([name, count, f"{error:.1e}", f"{seconds:.2f}", f"{runs['full'][0] / seconds:.0f}"])
    print_table(
        ["Netlist", "Elements", "Difference of the transient", "Seconds in ngspice", "Times faster"], rows
    )


def main(parts):
    if sizes := [6] * ("bound" in parts) + [22] * ("large" in parts):
        runs = {k: measure(with_bound, k) for k in sizes}
        print_table(
            ["Model", "Unknowns", "Reduced", "Figure", "Seconds", "MB"],
            [
                [f"block({k})", *run.value, f"{run.seconds:.1f}", round(run.megabytes[0])]
                for k, run in runs.items()
            ],
        )
    if "craig-bampton" in parts:
        craig_bampton()
    if "netlist" in parts:
        netlist()


if __name__ == "__main__":
    main(sys.argv[1:] or ["bound", "large", "craig-bampton", "netlist"])
