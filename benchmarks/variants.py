"""Other methods on a large system, beside the default: python -m benchmarks.variants"""

import lsmor
from benchmarks import workloads
from benchmarks.harness import median_run, print_table

REQUESTS = {"auto": {}, "hankel": {}, "lqg": {}, "frequency-limited": {"band": (1e2, 1e4)}}


def reduction(method):
    system = lsmor.System(**workloads.heat2d(300))
    return lambda: lsmor.reduce(system, order=30, method=method, **REQUESTS[method]).error


if __name__ == "__main__":
    runs = {method: median_run(reduction, method, repeats=3) for method in REQUESTS}
    print_table(
        ["Method", "Seconds", "Times the default", "Bound"],
        [
            [
                name,
                f"{run.seconds:.1f}",
                f"{run.seconds / runs['auto'].seconds:.2f}",
                f"{run.value.value:.1e}",
            ]
            for name, run in runs.items()
        ],
    )
