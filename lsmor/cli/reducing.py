"""What the commands `reduce` and `project` share: their flags, and the way from a file to a saved result."""

import argparse
import secrets
import signal
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from lsmor import telemetry
from lsmor.backends.choice import Backend
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.destinations import Destinations
from lsmor.cli.model_files import add_model
from lsmor.errors import ConvergenceError
from lsmor.formats.netlist_summary import summarize
from lsmor.formats.saving import check_second_order, is_netlist, is_own_format
from lsmor.formats.sources import read_array
from lsmor.reduction.result import Result, check_holds_bases
from lsmor.report.page import write_html
from lsmor.report.text import netlist_line, timing_table, verdict
from lsmor.surrogates.goal import PER, Goal
from lsmor.systems.base import LinearSystem
from lsmor.systems.parametric import ParametricSystem, base_of, ranges_of


def add_arguments(parser: argparse.ArgumentParser, default_tolerance: float, order_help: str) -> None:
    add_model(parser)
    add = parser.add_argument
    options.add_outputs(parser)
    add("--bases", action="store_true", help="add the maps between full and reduced states to an .h5 file")
    add("--report", metavar="FILE.html", help="write a page with the verdict and plots")
    add(
        "--tol",
        type=float,
        help=f"the error allowed, relative to the peak gain (default {default_tolerance:g})",
    )
    add("--atol", type=float, help="the absolute error allowed")
    add("--order", type=int, help=order_help)
    options.add_band(parser)
    add(
        "--per",
        choices=PER,
        default="system",
        help="hold each output to its own peak, or each frequency to its own gain",
    )
    options.add_backend(parser)
    add("--groups", type=int, help="how many groups of ranks factor different shifts at the same time")
    add("--memory", type=float, metavar="GB", help="what each rank may use, in place of what is free")
    add("--block-size", type=int, metavar="N", help="for multigrid on a structure: the unknowns of each node")
    add("--coordinates", metavar="FILE", help="a table or matrix with a row for each node, for the same")
    add("--rigid-modes", metavar="FILE", help="in their place, the rigid-body motions as columns")
    add("--checkpoint", metavar="DIR", help="save progress there, and resume from it")


def checked_request(args: argparse.Namespace, console: Console) -> dict[str, Any]:
    """Return the keywords of both commands, checked so that a slip shows before a long read."""
    goal = {name: getattr(args, name) for name in ("tol", "atol", "order", "band", "per")}
    Goal.checked(**goal)
    Backend(args.backend, args.groups, memory=args.memory)
    files = {name: path for name in ("coordinates", "rigid_modes") if (path := getattr(args, name))}
    mesh = {name: console.space.agree(read_array, path, name) for name, path in files.items()}
    return (
        goal
        | mesh
        | {name: getattr(args, name) for name in ("backend", "groups", "memory", "block_size", "checkpoint")}
    )


def run(
    args: argparse.Namespace,
    console: Console,
    read: Callable[[argparse.Namespace, Console], LinearSystem | ParametricSystem | Result],
    compute: Callable[[Any], Result],
) -> None:
    if args.checkpoint and hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # while reading and writing there is nothing to save
    outputs = Destinations(args, console, args.output, [args.report], bool(args.terms and not args.at))
    if args.bases:
        check_holds_bases(*args.output)
    with telemetry.recording() as ledger:
        source = read(args, console)
        model = source.model if isinstance(source, Result) else source
        system = base_of(model)
        telemetry.progress(f"read {system.order} unknowns, {system.inputs} inputs, {system.outputs} outputs")
        outputs.check(system.dt, bool(ranges_of(model)))
        for path in args.output:
            check_second_order(path, model)
        try:
            result, shortfall = compute(source), None
        except ConvergenceError as failure:
            if not isinstance(failure.result, Result):
                raise
            result, shortfall = failure.result, failure
        if args.bases and result.right_basis is None:
            telemetry.note(f"there are no bases to save: {result.method!r} made none, or the file had none")
        result = replace(result, notes=tuple(ledger.notes), timings={**ledger.seconds, **result.timings})
        with telemetry.phase("write"):
            _save(args, result, outputs, console)
            netlist_figures, netlist_lines = netlist_report(outputs.saved, result.model, args.model, console)
    timings = {**result.timings, "write": ledger.seconds["write"]}
    if args.report:
        with telemetry.muted(), telemetry.step("writing the report"):
            title = Path(args.model or dict(args.matrix).popitem()[1]).name
            page = {"system": system if system is source else None, "title": title, "backend": args.backend}
            outputs.write(args.report, partial(write_html, result), **page)
    lines = [
        verdict(result),
        *netlist_lines,
        outputs.saved_line(),
        *(["", timing_table(timings)] if args.verbose else []),
    ]
    figures = {"notes": ledger.notes, "timings": timings, "saved": outputs.saved, **netlist_figures}
    console.show(result.summary() | figures, "\n".join(lines))
    outputs.raise_failures()
    if shortfall:
        raise shortfall


def _save(args: argparse.Namespace, result: Result, outputs: Destinations, console: Console) -> None:
    with_bases = args.bases and result.right_basis is not None
    # The small files go first, since the bases may fill the disk.
    for path in sorted(args.output, key=lambda path: with_bases and is_own_format(path)):
        outputs.write(path, result.save, bases=with_bases and is_own_format(path))
    outputs.saved.sort(key=args.output.index)
    if not outputs.saved:
        rescue = console.space.agree(lambda: f"{tempfile.gettempdir()}/lsmor-{secrets.token_hex(4)}.h5")
        telemetry.note(f"no output could be written, so the result goes to {rescue}")
        outputs.write(rescue, result.save)


def netlist_report(
    paths: list[str], model: LinearSystem | ParametricSystem, original: str | None, console: Console
) -> tuple[dict[str, Any], list[str]]:
    """Return what the summary says of a netlist among the saved files: for programs, and for people."""
    if not (path := next(filter(is_netlist, paths), None)):
        return {}, []
    summary = console.space.agree(summarize, path, base_of(model), original)
    return {"netlist": asdict(summary)}, [netlist_line(summary)]
