"""Running the programs that read lsmor's files."""

import subprocess

import numpy as np


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def simulated(folder, name, pins, source, analysis="ac dec 8 1meg 5g"):
    """The first column, and the voltages of the pins."""
    nodes = [f"n{index}" for index in range(pins)]
    script = [".control", "set wr_singlescale", "set numdgt=14", analysis]
    script += [f"wrdata out.txt {' '.join(f'v({node})' for node in nodes)}", "quit", ".endc", ".end"]
    cards = ["bench", f".include {name}.cir", f"X1 {' '.join(nodes)} {name}", *source, ".options reltol=1e-6"]
    (folder / "bench.cir").write_text("\n".join(cards + script))
    run(folder, "ngspice", "-b", "bench.cir")
    table = np.loadtxt(folder / "out.txt")
    return table[:, 0], table[:, 1::2] + 1j * table[:, 2::2] if analysis.startswith("ac") else table[:, 1:]
