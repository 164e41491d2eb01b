"""Reduce a model and save the result."""

import argparse
from typing import Any

from lsmor import telemetry
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_model
from lsmor.errors import ConvergenceError
from lsmor.formats.loading import load
from lsmor.formats.saving import check_destination
from lsmor.methods.registry import all_methods
from lsmor.reduction.reduce import reduce
from lsmor.reduction.result import Result
from lsmor.report.text import timing_table, verdict
from lsmor.surrogates.goal import Goal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="where the reduced model goes")
    add("--tol", type=float, help="the error allowed, relative to the peak gain (default 1e-4)")
    add("--atol", type=float, help="the absolute error allowed")
    add("--order", type=int, help="the number of states; with a tolerance, the most allowed")
    options.add_band(parser)
    add("--method", default="auto", metavar="NAME", help=", ".join(all_methods()))
    add("--points", type=options.point, nargs="+", metavar="S", help="interpolation or expansion points")
    add(
        "--option",
        type=options.keyword,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of the method",
    )
    options.add_backend(parser)
    add("--groups", type=int, help="how many groups of ranks factor different shifts at the same time")


def run(args: argparse.Namespace, console: Console) -> None:
    request = {name: getattr(args, name) for name in ("tol", "atol", "order", "band")}
    Goal.checked(**request)
    console.space.agree(check_destination, args.output)
    request |= {"method": args.method, "backend": args.backend, "groups": args.groups}
    request |= {name: _loaded(name, value) for name, value in args.option} | (
        {"points": args.points} if args.points else {}
    )
    with telemetry.recording() as ledger:
        with telemetry.phase("read"):
            system = load_model(args, console)
        telemetry.progress(f"read {system.order} unknowns, {system.inputs} inputs, {system.outputs} outputs")
        try:
            result, shortfall = reduce(system, **request), None
        except ConvergenceError as failure:
            if not isinstance(failure.result, Result):
                raise
            result, shortfall = failure.result, failure
        with telemetry.phase("write"):
            result.save(args.output)
    timings = {**ledger.seconds, **result.timings}
    text = f"{verdict(result)}\nsaved     {args.output}" + (
        f"\n\n{timing_table(timings)}" if args.verbose else ""
    )
    console.show(result.summary() | {"timings": timings, "notes": ledger.notes}, text)
    if shortfall:
        raise shortfall


def _loaded(name: str, value: Any) -> Any:
    """On the command line, an option that is a system is the name of its file."""
    return load(value) if name in ("input_weight", "output_weight", "controller") else value
