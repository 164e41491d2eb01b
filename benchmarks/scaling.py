"""Millions of unknowns, and two ranks against one: python -m benchmarks.scaling [PART ...]"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import lsmor
from benchmarks.harness import ONE_THREAD, alternating_runs, measure, print_table
from lsmor import telemetry
from lsmor.backends.choice import Backend
from lsmor.operators.realization import realize
from lsmor.parallel.launch import world
from lsmor.projection.certificate import Certificate
from lsmor.projection.galerkin import Galerkin

PHASES = ("factor", "solve", "orthogonalize", "project", "certify")


def reducing(model, side, options, ports=4):
    system = getattr(lsmor.gallery, model)(side, ports=ports, comm=world())

    def run():
        with telemetry.recording() as ledger:
            result = lsmor.reduce(system, **options)
        return result.summary() | {"counts": ledger.counts}

    return run


def row(name, run):
    figures = run.value
    phases = [f"{figures['timings'].get(phase, 0):.1f}" for phase in PHASES]
    error = f"{figures['error']['value']:.1e} {figures['error']['kind']}"
    memory = " + ".join(f"{megabytes:.0f}" for megabytes in run.megabytes)
    return [name, figures["order"], error, f"{run.seconds:.1f}", *phases, memory]


def table(runs):
    header = ["Run", "Order", "Error", "Seconds", *(phase.capitalize() for phase in PHASES), "MB"]
    print_table(header, [row(name, run) for name, run in runs.items()])


def growth(repeats):
    cases = {f"heat2d({side})": (reducing, ("heat2d", side, {"tol": 1e-5}), 1) for side in (316, 1000)}
    table(runs := alternating_runs(cases, repeats))
    small, large = runs.values()
    inside = large.value["timings"]["factor"] + large.value["timings"]["solve"]
    time, memory = large.seconds / small.seconds, large.megabytes[0] / small.megabytes[0]
    print(f"Time grows {time:.1f} times, and memory {memory:.1f} times.")
    print(f"The larger run takes {large.seconds / inside:.2f} times the time inside the solver.\n")


def sizes(_):
    """Ten times the unknowns, twice over. The largest run needs a quarter of an hour and 20 GiB."""
    options = {"tol": 1e-3, "backend": "multigrid"}
    table(
        {f"heat3d({side}, ports=2)": measure(reducing, "heat3d", side, options, 2) for side in (46, 100, 215)}
    )


def ports(_):
    table(
        {
            f"heat2d(50, ports={count})": measure(reducing, "heat2d", 50, {"tol": 1e-4}, count)
            for count in (10, 100)
        }
    )
    table({"heat2d(1000, ports=1000)": measure(reducing, "heat2d", 1000, {"tol": 1e-2}, 1000)})


def multigrid(_):
    table({"heat3d(100)": measure(reducing, "heat3d", 100, {"tol": 1e-4})})


def two_ranks(repeats):
    for model, side, backends in (("heat2d", 700, ["auto", "petsc"]), ("heat3d", 50, ["auto"])):
        cases = {
            f"{model}({side}), {backend}, {ranks} rank(s)": (
                reducing,
                (model, side, {"tol": 1e-5, "backend": backend}),
                ranks,
            )
            for backend in backends
            for ranks in (1, 2)
            if (backend, ranks) != ("petsc", 2)
        }
        table(runs := alternating_runs(cases, repeats))
        one, two = (
            min(run.seconds for run in runs.values() if len(run.megabytes) == ranks) for ranks in (1, 2)
        )
        alone, shared = list(runs.values())[:2]
        print(f"The fastest run on two ranks is {one / two:.2f} times faster than the fastest on one.")
        print(f"By default, a rank holds {max(shared.megabytes) / alone.megabytes[0]:.2f} of the memory.\n")


def resuming(_):
    """A job is killed at 70 % of its time, and started again. The times include the start of Python."""
    with tempfile.TemporaryDirectory() as folder:
        lsmor.save(model := f"{folder}/model.h5", lsmor.gallery.heat3d(44))

        def seconds(backend, state, *flags, timeout=None):
            command = f"-m lsmor reduce {model} -o {folder}/rom.mat -q --backend {backend}"
            flags += ("--checkpoint", f"{folder}/{state}")
            start = time.perf_counter()
            with contextlib.suppress(subprocess.TimeoutExpired):
                subprocess.run(
                    [sys.executable, *command.split(), *flags],
                    env=os.environ | ONE_THREAD,
                    timeout=timeout,
                    stdout=subprocess.DEVNULL,
                    check=True,
                )
            return time.perf_counter() - start

        rows = []
        for backend in ("auto", "petsc"):
            fresh = seconds(backend, f"{backend}-whole")
            seconds(backend, backend, timeout=0.7 * fresh)
            resumed, finished = seconds(backend, backend), seconds(backend, backend)
            report = seconds(backend, backend, "--report", f"{folder}/rom.html") - finished
            rows.append([backend, *(f"{value:.1f}" for value in (fresh, resumed, finished, report))])
    print_table(["Backend", "Fresh", "Resumed", "Resumed when finished", "Added by a report"], rows)


def traffic(_):
    rows = []
    for side in (100, 200, 400):
        counts = measure(stepping, side, ranks=2).value
        rows.append(
            [side**2, *(counts[name] for name in ("collectives", "reduced bytes", "exchanged bytes"))]
        )
    print_table(["Unknowns", "Collectives", "Reduced bytes", "Exchanged bytes"], rows)


def stepping(side):
    """One Krylov step of 8 columns on a basis of 8, with its projection and its forecast."""

    def run():
        with realize(lsmor.gallery.heat2d(side, comm=world()), Backend(groups=1)) as system:
            galerkin = Galerkin(system, energy := system.pencil.energy())
            once = [np.ones(8, int)]
            galerkin.take_steps(energy.inverse.batch, 1, [galerkin.chains[0].sources.block()], once)
            with telemetry.recording() as ledger:
                galerkin.take_steps(energy.inverse.batch, 1, [system.pencil.apply_E(galerkin.span.V)], once)
                Certificate(galerkin, (0, np.inf)).forecast()
        return ledger.counts

    return run


if __name__ == "__main__":
    parts = {
        part.__name__.replace("_", "-"): part
        for part in (growth, multigrid, sizes, ports, two_ranks, resuming, traffic)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {list(parts)}")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args.repeats)
