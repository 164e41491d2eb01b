"""Reduce a model and save the result."""

import argparse
import signal
from dataclasses import replace
from pathlib import Path
from typing import Any

from lsmor import telemetry
from lsmor.atomic import check_writable
from lsmor.backends.choice import Backend
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_model
from lsmor.errors import ConvergenceError, InputError
from lsmor.formats.loading import load
from lsmor.formats.saving import check_destination, is_own_format
from lsmor.methods.registry import all_methods, find_method
from lsmor.reduction.reduce import reduce
from lsmor.reduction.result import Result, check_holds_bases
from lsmor.report.page import write_html
from lsmor.report.text import timing_table, verdict
from lsmor.surrogates.goal import Goal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    options.add_outputs(parser)
    add("--bases", action="store_true", help="add the maps between full and reduced states to an .h5 file")
    add("--report", metavar="FILE.html", help="write a page with the verdict and plots")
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
    add("--memory", type=float, metavar="GB", help="what each rank may use, in place of what is free")
    add("--checkpoint", metavar="DIR", help="save progress there, and resume from it")


def run(args: argparse.Namespace, console: Console) -> None:
    if args.checkpoint and hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # while reading and writing there is nothing to save
    request = _checked_request(args)
    console.space.agree(_check_destinations, args, None)
    with telemetry.recording() as ledger:
        system = load_model(args, console)
        telemetry.progress(f"read {system.order} unknowns, {system.inputs} inputs, {system.outputs} outputs")
        console.space.agree(_check_destinations, args, system.dt)
        try:
            result, shortfall = reduce(system, **request), None
        except ConvergenceError as failure:
            if not isinstance(failure.result, Result):
                raise
            result, shortfall = failure.result, failure
        if args.bases and result.right_basis is None:
            telemetry.note(f"the method {result.method!r} made no bases to save")
        result = replace(result, notes=tuple(ledger.notes), timings={**ledger.seconds, **result.timings})
        with telemetry.phase("write"):
            for path in args.output:
                result.save(path, bases=args.bases and is_own_format(path) and result.right_basis is not None)
    timings = {**result.timings, "write": ledger.seconds["write"]}
    if args.report:
        with telemetry.muted():
            title = Path(args.model or dict(args.matrix).popitem()[1]).name
            write_html(result, args.report, system=system, title=title, backend=args.backend)
    saved = [*args.output, *filter(None, [args.report])]
    lines = [
        verdict(result),
        options.saved_line(saved),
        *(["", timing_table(timings)] if args.verbose else []),
    ]
    console.show(result.summary() | {"timings": timings, "saved": saved}, "\n".join(lines))
    if shortfall:
        raise shortfall


def _checked_request(args: argparse.Namespace) -> dict[str, Any]:
    """So that a slip shows before a long read."""
    goal = {name: getattr(args, name) for name in ("tol", "atol", "order", "band")}
    own = {name: _loaded(name, value) for name, value in args.option}
    own |= {"points": args.points} if args.points else {}
    Goal.checked(**goal)
    Backend(args.backend, args.groups, memory=args.memory)
    find_method(args.method, own)
    how = {name: getattr(args, name) for name in ("method", "backend", "groups", "memory", "checkpoint")}
    return goal | how | own


def _check_destinations(args: argparse.Namespace, dt: float | None) -> None:
    for path in args.output:
        check_destination(path, dt)
    if args.bases:
        check_holds_bases(*args.output)
    if args.report:
        check_writable(args.report)
    sources = {Path(name).resolve() for name in (args.model, *dict(args.matrix).values()) if name}
    for path in filter(None, [*args.output, args.report]):
        if Path(path).resolve() in sources and Path(path).exists():
            raise InputError(f"{path} is the model itself: name another file for the result")


def _loaded(name: str, value: Any) -> Any:
    """On the command line, an option that is a system is the name of its file."""
    return load(value) if name in ("input_weight", "output_weight", "controller") else value
