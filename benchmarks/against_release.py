"""This checkout beside a release, tuned pyMOR and its own solves: python -m benchmarks.against_release"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import peers
from benchmarks.field_models import block, package, power_grid
from benchmarks.harness import ONE_THREAD, ROOT, measure, print_table
from benchmarks.workloads import convection2d, first_order, heat2d, heat3d

# (the model, its arguments, the request, how many times faster than release 0.1.0 it is meant to be)
WORKLOADS = [
    (heat2d, (300,), {"order": 30}, 2),
    (heat3d, (24,), {"order": 30}, 1.7),
    (convection2d, (200,), {"order": 20}, 2),
    (heat2d, (50, 40), {"tol": 1e-4}, 8),
    (power_grid, (100, 50), {"tol": 1e-3}, 6),
    (package, (30, 36), {"tol": 1e-3}, 3),
    (block, (10, 20), {"tol": 1e-3, "band": (0, 5e4)}, 4),
    (heat3d, (50,), {"tol": 1e-4, "backend": "multigrid"}, 3),
    (package, (60,), {"tol": 1e-4, "backend": "multigrid"}, 3),
]
HEADER = [
    "Workload",
    "Request",
    "Then",
    "Now",
    "Speed-up",
    "Goal",
    "MB then",
    "MB now",
    "Result then",
    "Result now",
]
HEADER += ["Beside pyMOR", "Over its solves"]

# It runs in the folder of either version, and so uses only what every release has.
_RUN = """
import json, pickle, sys, time
import lsmor
with open(sys.argv[1], "rb") as file:
    model, request = pickle.load(file)
start = time.process_time()
result = lsmor.reduce((lsmor.SecondOrderSystem if "K" in model else lsmor.System)(**model), **request)
seconds, peak = time.process_time() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
solving = (result.timings["factor"] + result.timings["solve"]) / result.seconds
figure = f"{result.order}, {result.error.kind} {result.error.value:.2e}"
figures = dict(seconds=seconds, mb=int(peak) * 1.024e-3, order=result.order, figure=figure, solving=solving)
print(json.dumps(figures))
"""


def run(folder, job):
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output([sys.executable, "-c", _RUN, job], cwd=folder, env=environment))


def with_pymor(number, order):
    from pymor.reductors.bt import BTReductor

    build, arguments, *_ = WORKLOADS[number]
    model = build(*arguments)
    full, _ = peers.pymor_model(first_order(model) if "K" in model else model, tuned=True)
    return lambda: BTReductor(full).reduce(order).order


def beside_pymor(number, order, seconds, limit):
    """pyMOR is given the order, and proves no error."""
    try:
        return f"{measure(with_pymor, number, order, timeout=limit).cpu_seconds / seconds:.0f}"
    except subprocess.TimeoutExpired:
        return f"over {limit / seconds:.0f}"
    except subprocess.CalledProcessError:
        return "fails"


def row(earlier, number, repeats, pymor_seconds):
    """The two versions take turns, so a drift of the machine hits both alike."""
    build, arguments, request, goal = WORKLOADS[number]
    (job := earlier / "job.pickle").write_bytes(pickle.dumps((build(*arguments), request)))
    pairs = [(run(earlier, job), run(ROOT, job)) for _ in range(repeats)]
    (then, now), seconds = pairs[0], [median(pair[side]["seconds"] for pair in pairs) for side in (0, 1)]
    return [
        f"{build.__name__}({', '.join(map(str, arguments))})",
        ", ".join(f"{key} {value}" for key, value in request.items()),
        *(f"{value:.2f}" for value in seconds),
        f"{median(old['seconds'] / new['seconds'] for old, new in pairs):.1f}",
        goal,
        *(f"{figures['mb']:.0f}" for figures in (then, now)),
        then["figure"],
        now["figure"],
        beside_pymor(number, now["order"], seconds[1], pymor_seconds) if pymor_seconds else "",
        f"{1 / now['solving']:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="60e3677", help="by default, release 0.1.0")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(WORKLOADS)), help="counting from 0")
    parser.add_argument("--pymor-seconds", type=int, default=150, help="its limit a row; 0 leaves it out")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print_table(
            HEADER, [row(Path(folder), number, args.repeats, args.pymor_seconds) for number in args.rows]
        )
