"""Parametric reduction: its time beside one fixed reduction and beside pyMOR, and its errors by full solves.

python -m benchmarks.parametric [small] [large] [others]
"""

import itertools
import sys

import numpy as np
import scipy.sparse as sp

import lsmor
from benchmarks.harness import measure, print_table
from tests.support import families

TOL, TOP = 1e-3, 5e4
CASES = {
    "package(20)": (lambda: families.package(20), None),
    "package(58)": (lambda: families.package(58), None),
    "channel(100), speed 0 to 100": (lambda: families.channel(100, (0, 100)), None),
    "block(4), modulus and density": (lambda: families.beam(4), (0, TOP)),
}
HEADER = [
    "Model",
    "Run",
    "Order",
    "Figure",
    "True error",
    "error_at over true",
    "Seconds",
    "Over fixed",
    "MB",
]


def fixed(case):
    family, band = CASES[case][0](), CASES[case][1]
    if case.startswith("package"):
        system = family.at(top=10, bottom=2000, sides=10)
    else:
        system = family.at(**{name: (low + high) / 2 for name, (low, high) in family.ranges.items()})
    return lambda: lsmor.reduce(system, tol=TOL, band=band).summary()


def parametric(case, options):
    family, band = CASES[case][0](), CASES[case][1]

    def run():
        result = lsmor.reduce(family, tol=TOL, band=band, **options)
        return result.summary(), result.model, result._error_model

    return run


def by_pymor(case, order):
    """pyMOR's weak greedy, with a real shift and the port as further parameters. It is told the order."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ConstantParameterFunctional, ProjectionParameterFunctional
    from pymor.reductors.coercive import CoerciveRBReductor

    set_log_levels({"pymor": "ERROR"})
    set_defaults({"pymor.bindings.scipy.ScipySpSolveSolver.permc_spec": "MMD_AT_PLUS_A"})
    family = CASES[case][0]()
    base, films = family.base, [-terms["A"] for terms in family.terms.values()]

    def combination(matrices, weights):
        return LincombOperator([NumpyMatrixOperator(matrix) for matrix in matrices], weights)

    def weights(name, count):
        return [ProjectionParameterFunctional(name, count, index) for index in range(count)]

    matrices = list(map(sp.csc_matrix, (-base.A, base.E, *films)))
    model = StationaryModel(
        combination(matrices, [1.0, *weights("shift", 1), *weights("films", len(films))]),
        combination(np.hsplit(base.B, base.inputs), weights("port", base.inputs)),
    )
    points = [list(values.values()) for values in families.points(family, 16, seed=1)]
    training = [
        model.parameters.parse({"films": point, "shift": [shift], "port": port})
        for point, shift, port in itertools.product(
            points, [0, *10.0 ** np.arange(-1, 5)], np.eye(base.inputs)
        )
    ]

    def run():
        product = NumpyMatrixOperator(sp.csc_matrix(sum(films, -base.A)))
        reductor = CoerciveRBReductor(
            model, product=product, coercivity_estimator=ConstantParameterFunctional(1.0)
        )
        rb_greedy(model, reductor, training, max_extensions=order)
        V = reductor.bases["RB"].to_numpy()
        small = lsmor.System(V.T @ (base.A @ V), V.T @ base.B, base.C @ V, E=V.T @ (base.E @ V))
        terms = {name: {"A": V.T @ (own["A"] @ V)} for name, own in family.terms.items()}
        return lsmor.ParametricSystem(small, terms, family.ranges)

    return run


def samples(case, points, frequencies):
    """The full model's response at the corners and at random points."""
    family, found = CASES[case][0](), []
    for values in families.points(family, points):
        own = np.array(frequencies)
        if CASES[case][1]:
            own = np.append(own, families.resonances(family, values, TOP))
        if family.order < 50_000:
            found.append((values, own, families.response(family, values, own)))
        else:  # SuperLU would take minutes for each
            found.append((values, own, lsmor.analysis.frequency_response(family.at(**values), own)))
    return found


def checked(model, figures, truth):
    """The largest true error, and the range of each member's own figure over its true error."""
    shares, ratios = [], []
    for values, frequencies, full in truth:
        errors, gains = (
            np.linalg.norm(H, 2, axis=(1, 2))
            for H in (full - families.response(model, values, frequencies), full)
        )
        shares.append(errors.max() / gains.max())
        if figures:
            ratios.append(figures.figure_at(np.array(list(values.values()))).value / shares[-1])
    return f"{max(shares):.1e}", f"{min(ratios):.1f} to {max(ratios):.0f}" if ratios else ""


def rows(case, truth, variants, with_pymor=False):
    one = measure(fixed, case)

    def row(label, run, order, figure, checks):
        times = f"{run.cpu_seconds:.1f}", f"{run.cpu_seconds / one.cpu_seconds:.1f}"
        return [case, label, order, figure, *checks, *times, f"{run.megabytes[0]:.0f}"]

    def words(summary):
        return summary["order"], f"{summary['error']['value']:.1e} {summary['error']['kind']}"

    yield row("one member", one, *words(one.value), ("", ""))
    for label, options in variants.items():
        summary, model, figures = (run := measure(parametric, case, options)).value
        yield row(label, run, *words(summary), checked(model, figures, truth))
    if with_pymor:
        run = measure(by_pymor, case, summary["order"])
        yield row("pyMOR", run, run.value.order, "none", checked(run.value, None, truth))


def main(parts):
    both, axis = {"the ranges": {}, "the ranges, `cells=0`": {"cells": 0}}, [0, *10.0 ** np.arange(-1, 5)]
    if "small" in parts:
        print_table(HEADER, rows("package(20)", samples("package(20)", 50, axis), both, with_pymor=True))
    if "large" in parts:
        print_table(HEADER, rows("package(58)", samples("package(58)", 4, [0]), {"the ranges": {}}))
    for case in list(CASES)[2:] if "others" in parts else ():
        frequencies = np.linspace(0, TOP, 6) if CASES[case][1] else [0, *np.geomspace(3, 3e4, 13)]
        print_table(HEADER, rows(case, samples(case, 50, frequencies), {"the ranges": {}}))


if __name__ == "__main__":
    main(sys.argv[1:] or ["small", "large", "others"])
