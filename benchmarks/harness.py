"""Runs each contender in a process of its own, on one thread, and prints tables."""

import importlib
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class Run:
    value: Any
    seconds: float
    cpu_seconds: float
    megabytes: list[float]
    """The peak resident memory of each rank, set-up included."""


def measure(prepare, *arguments, ranks=1, timeout=3600):
    """`prepare(*arguments)` does the untimed set-up and returns the function to time."""
    module = sys.modules[prepare.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "run.pickle"
        exchange.write_bytes(pickle.dumps((module, prepare.__name__, arguments)))
        launcher = ["mpirun", "--timeout", str(timeout), "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, "-m", "benchmarks.harness", str(exchange)]
        subprocess.run(
            command, cwd=ROOT, env=os.environ | ONE_THREAD, check=True, timeout=timeout + 30 * (ranks > 1)
        )
        return Run(*pickle.loads(exchange.read_bytes()))


def median_run(prepare, *arguments, repeats=5, ranks=1):
    """A short run feels a noisy machine more than a long one does."""
    return alternating_runs({"": (prepare, arguments, ranks)}, repeats)[""]


def alternating_runs(cases, repeats):
    """The median run of each case (prepare, arguments, ranks). They take turns, so a drift hits all alike."""
    rounds = [
        {
            name: measure(prepare, *arguments, ranks=ranks)
            for name, (prepare, arguments, ranks) in cases.items()
        }
        for _ in range(repeats)
    ]
    return {
        name: sorted((runs[name] for runs in rounds), key=lambda run: run.seconds)[repeats // 2]
        for name in cases
    }


def print_table(header, rows):
    """In Markdown, as the docs hold it."""
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), end="\n\n", flush=True)


def _peak_megabytes():
    # ru_maxrss would start from the parent's peak, which survives exec.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _serve(exchange):
    from lsmor.parallel.launch import world
    from lsmor.parallel.space import Space

    space = Space(0, world())
    module, name, arguments = pickle.loads(exchange.read_bytes())
    timed = getattr(importlib.import_module(module), name)(*arguments)
    space.sum(0)  # all ranks start together
    start, cpu_start = time.perf_counter(), time.process_time()
    value = timed()
    times = time.perf_counter() - start, time.process_time() - cpu_start
    megabytes = space.collect(_peak_megabytes())
    if space.is_root:
        exchange.write_bytes(pickle.dumps((value, *times, megabytes)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
