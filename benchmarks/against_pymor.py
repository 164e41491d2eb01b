"""lsmor and pyMOR side by side on one core: python -m benchmarks.against_pymor [WORKLOAD ...]"""

import argparse

import numpy as np

import lsmor
from benchmarks import peers, workloads
from benchmarks.harness import measure, median_run, print_table
from tests.support.oracles import difference, hinf_norm, parts, relative_error, response

# name: (workload, its arguments, order, a factor on time)
GOALS = {
    "heat2d(300)": ("heat2d", (300,), 30, 1),
    "heat3d(24)": ("heat3d", (24,), 30, 1),
    "convection2d(200)": ("convection2d", (200,), 20, 1),
}
OTHERS = {
    "heat2d(150), 1 port": ("heat2d", (150, 1), 10, 1),
    "heat2d(150), 10 ports, microseconds": ("heat2d", (150, 10), 60, 1e-6),
    "heat3d(16), 2 ports, days": ("heat3d", (16, 2), 12, 1e5),
    "convection2d(120), 3 ports, fast wind": ("convection2d", (120, 3, 200.0), 30, 1),
}


def build(case):
    workload, arguments, order, time = (GOALS | OTHERS)[case]
    model = getattr(workloads, workload)(*arguments)
    return model | {"E": time * model["E"]}, order


def with_lsmor(case, backend):
    model, order = build(case)

    def run():
        result = lsmor.reduce(lsmor.System(**model), order=order, backend=backend)
        small = {name: value for name, value in parts(result.model).items() if name in "ABCD"}
        return small, result.factorizations, result.hsv[order], result.error.value

    return run


def with_pymor(case, tuned):
    from pymor.reductors.bt import BTReductor

    model, order = build(case)
    full, factorizations = peers.pymor_model(model, tuned)
    return lambda: (peers.as_dict(BTReductor(full).reduce(order)), len(factorizations), None, None)


def compare(case):
    runs = {
        "pyMOR": measure(with_pymor, case, False),
        "pyMOR tuned": measure(with_pymor, case, True),
        "lsmor": median_run(with_lsmor, case, "auto"),
        "lsmor, SciPy only": median_run(with_lsmor, case, "scipy"),
    }
    reference, next_value = runs["pyMOR"], runs["lsmor"].value[2]
    rates = abs(np.linalg.eigvals(runs["lsmor"].value[0]["A"]))
    points = 1j * np.array([0, *np.geomspace(rates.min(), 10 * rates.max(), 7)])
    exact = response(build(case)[0], points)
    for name, run in runs.items():
        small, factorizations, _, bound = run.value
        yield [
            case,
            name,
            f"{run.seconds:.2f}",
            f"{reference.seconds / run.seconds:.1f}",
            f"{run.megabytes[0]:.0f}",
            factorizations,
            f"{relative_error(exact, response(small, points)):.1e}",
            f"{bound:.1e}" if bound else "",
            f"{hinf_norm(difference(reference.value[0], small)) / next_value:.3f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(GOALS), help=f"of {[*GOALS, *OTHERS]}")
    parser.add_argument("--others", action="store_true", help="other sizes, port counts and time scales")
    args = parser.parse_args()
    header = [
        "Workload",
        "Program",
        "Seconds",
        "Speed-up",
        "MB",
        "Factorizations",
        "Sampled error",
        "Bound",
        "Distance",
    ]
    print_table(header, [row for case in (OTHERS if args.others else args.cases) for row in compare(case)])
