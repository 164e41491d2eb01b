"""One gramian and IRKA, beside default pyMOR on one core: python -m benchmarks.engines"""

import lsmor
from benchmarks import peers, workloads
from benchmarks.harness import measure, median_run, print_table
from tests.support import oracles

IRKA_ORDER = 20


def pymor_gramian():
    model, factorizations = peers.pymor_model(workloads.heat2d(300))
    return lambda: (len(model.gramian("c_lr")), len(factorizations), "")


def lsmor_gramian(solver):
    model = workloads.heat2d(300)

    def run():
        solution = lsmor.equations.lyapunov(lsmor.System(**model), solver=solver, tol=1e-10)
        return solution.factor.shape[1], solution.factorizations, f"{solution.residual:.1e}"

    return run


def pymor_irka():
    from pymor.reductors.h2 import IRKAReductor

    model, factorizations = peers.pymor_model(workloads.heat2d(100))
    reductor = IRKAReductor(model)
    return lambda: (peers.as_dict(reductor.reduce(IRKA_ORDER)), len(factorizations), len(reductor.conv_crit))


def lsmor_irka():
    model = workloads.heat2d(100)

    def run():
        result = lsmor.reduce(lsmor.System(**model), method="irka", order=IRKA_ORDER)
        small = {name: getattr(result.model, name) for name in "ABC"}
        return small, result.factorizations, result.details["iterations"]

    return run


def costs(run, reference):
    return f"{run.seconds:.2f}", f"{reference.seconds / run.seconds:.1f}", f"{run.megabytes[0]:.0f}"


if __name__ == "__main__":
    runs = {"pyMOR": measure(pymor_gramian)}
    runs |= {
        f"lsmor, {solver}": median_run(lsmor_gramian, solver, repeats=3)
        for solver in ("adi", "rational-krylov")
    }
    print_table(
        ["Gramian", "Seconds", "Speed-up", "MB", "Columns", "Factorizations", "True residual"],
        [[name, *costs(run, runs["pyMOR"]), *run.value] for name, run in runs.items()],
    )
    runs = {"pyMOR": measure(pymor_irka), "lsmor": median_run(lsmor_irka, repeats=3)}
    # Its proved error is thousands of times below those that are compared.
    full = lsmor.reduce(lsmor.System(**workloads.heat2d(100)), tol=1e-9).model
    errors = {
        name: oracles.h2_norm(oracles.difference(full, run.value[0])) / oracles.h2_norm(full)
        for name, run in runs.items()
    }
    print_table(
        ["IRKA", "Seconds", "Speed-up", "MB", "Factorizations", "Iterations", "Relative H2 error"],
        [
            [name, *costs(run, runs["pyMOR"]), *run.value[1:], f"{errors[name]:.3e}"]
            for name, run in runs.items()
        ],
    )
