"""Millions of unknowns, and two ranks against one: python -m benchmarks.scaling [PART ...]"""

import argparse

import numpy as np

import lsmor
from benchmarks.harness import alternating_runs, measure, print_table
from lsmor import telemetry
from lsmor.backends.choice import Backend
from lsmor.operators.realization import realize
from lsmor.parallel.launch import world
from lsmor.projection.certificate import Certificate
from lsmor.projection.galerkin import Galerkin
from tests.support.oracles import response

PHASES = ("factor", "solve", "orthogonalize", "project", "certify")


def reducing(model, side, options):
    system = getattr(lsmor.gallery, model)(side, comm=world())

    def run():
        with telemetry.recording() as ledger:
            result = lsmor.reduce(system, **options)
        small = {name: getattr(result.model, name) for name in "ABCD"}
        return result.summary() | {"counts": ledger.counts, "model": small}

    return run


def solving(model, side, frequencies):
    system = getattr(lsmor.gallery, model)(side, ports=4, comm=world())

    def run():
        with realize(system, Backend("multigrid", tol=1e-5)) as full:
            return full.transfer(1j * frequencies)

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


def multigrid(_):
    run = measure(reducing, "heat3d", 100, {"tol": 1e-4}, ranks=2)
    table({"heat3d(100), 2 ranks": run})
    frequencies = np.array([0, 1e2, 1e3])
    exact = measure(solving, "heat3d", 100, frequencies, ranks=2).value
    errors = np.linalg.norm(exact - response(run.value["model"], 1j * frequencies), 2, axis=(1, 2))
    print(
        *run.value["notes"],
        f"Errors at {frequencies} rad/s: {errors / np.linalg.norm(exact[0], 2)}\n",
        sep="\n",
    )


def two_ranks(repeats):
    for model, side, backends in (
        ("heat2d", 700, ["auto", "petsc"]),
        ("heat3d", 50, ["auto", "petsc", "multigrid"]),
    ):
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
    parts = {part.__name__.replace("_", "-"): part for part in (growth, multigrid, two_ranks, traffic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {list(parts)}")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args.repeats)
