"""This checkout beside an earlier commit, on one core: python -m benchmarks.against_release [COMMIT]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.harness import ONE_THREAD, ROOT, print_table

# workload: (its arguments, the request)
WORKLOADS = [
    ("heat2d", (300,), {"order": 30}),
    ("heat3d", (24,), {"order": 30}),
    ("convection2d", (200,), {"order": 20}),
    ("heat2d", (150, 1), {"order": 10}),
    ("heat2d", (150, 10), {"order": 60}),
    ("heat3d", (16, 2), {"order": 12}),
    ("convection2d", (120, 3, 200.0), {"order": 30}),
    ("heat2d", (300,), {"tol": 1e-4}),
    ("convection2d", (120,), {"tol": 1e-6}),
    ("heat2d", (50, 40), {"tol": 1e-4}),
    ("heat3d", (30,), {"tol": 1e-4, "backend": "multigrid"}),
]

# It runs in the folder of either version, and so uses only what every release has.
_RUN = """
import json, sys, time
import lsmor
from benchmarks import workloads
name, arguments, request = json.loads(sys.argv[1])
model = getattr(workloads, name)(*arguments)
start = time.process_time()
result = lsmor.reduce(lsmor.System(**model), **request)
print(json.dumps([time.process_time() - start, result.order, result.error.value, result.error.kind]))
"""


def run(folder, workload):
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", _RUN, json.dumps(workload)]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def row(earlier, workload, repeats):
    """The two versions take turns, so a drift of the machine hits both alike."""
    pairs = [(run(earlier, workload), run(ROOT, workload)) for _ in range(repeats)]
    name, arguments, request = workload
    (then, now), ratio = pairs[0], median(old[0] / new[0] for old, new in pairs)
    return [
        f"{name}({', '.join(map(str, arguments))})",
        ", ".join(f"{key} {value}" for key, value in request.items()),
        *(f"{median(pair[side][0] for pair in pairs):.2f}" for side in (0, 1)),
        f"{ratio:.2f}",
        *(f"{order}, {kind} {value:.2e}" for _, order, value, kind in (then, now)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="60e3677", help="by default, release 0.1.0")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header = [
            "Workload",
            "Request",
            "Seconds then",
            "Seconds now",
            "Speed-up",
            "Order and error then",
            "Now",
        ]
        print_table(header, [row(folder, workload, args.repeats) for workload in WORKLOADS])
