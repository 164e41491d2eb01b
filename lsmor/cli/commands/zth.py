"""Write the thermal impedance curves of a model, self and mutual, over logarithmic time.

The inputs are powers and the outputs are temperatures. A full model is first reduced, to a tolerance that is
relative at each frequency of the band that the times set. A saved result is used as it is.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lsmor import telemetry, thermal
from lsmor.arrays import Array
from lsmor.atomic import check_writable, replacing
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, check_not_an_input, load_model_or_result, one_member
from lsmor.errors import InputError
from lsmor.formats.saving import check_destination
from lsmor.formats.table import write_table
from lsmor.options import whole_number
from lsmor.reduction.reduce import reduce
from lsmor.reduction.result import Result
from lsmor.report.plots import plot_zth
from lsmor.report.text import verdict
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import port_labels

_PICTURES = (".png", ".svg", ".pdf")
_NETWORKS: dict[str, Callable[..., thermal.Foster | thermal.Cauer]] = {
    "foster": thermal.foster,
    "cauer": thermal.cauer,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT.csv", help="where the curves go")
    add("--times", type=float, nargs=2, default=(1e-6, 100.0), metavar=("FIRST", "LAST"), help="in seconds")
    add("--per-decade", type=int, default=10, metavar="N", help="the times in each decade (default 10)")
    add(
        "--tol", type=float, default=1e-3, help="the relative error allowed at each frequency (default 0.001)"
    )
    add("--plot", metavar="FILE", help=f"draw the curves: {', '.join(_PICTURES)}")
    for name in _NETWORKS:
        add(
            f"--{name}",
            metavar="FILE.cir",
            help=f"write the {name.title()} network of the port that --port names",
        )
    add("--port", default="0", help="the number or name of that input (default 0)")
    add("--save", metavar="FILE", help="write the reduced model too, such as rom.fmu")
    options.add_backend(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    (first, last), band, agree = args.times, thermal.band_of(*args.times), console.space.agree
    count = round(whole_number("--per-decade", args.per_decade) * np.log10(last / first))
    times, saved = np.geomspace(first, last, max(count, 1) + 1), agree(_checked_destinations, args)
    Goal.checked(args.tol)
    source = one_member(load_model_or_result(args, console))
    if isinstance(source, Result):
        result = source
        if result.request.get("per") != "frequency" or (result.error.band or band)[1] < band[1]:
            telemetry.note(
                "this result's error is not relative at each frequency up to "
                f"{band[1]:g} rad/s, so the curves may be far off at early times: give the full model"
            )
    else:
        result = reduce(source, tol=args.tol, band=band, per="frequency", backend=args.backend)
    curves, (inputs, outputs) = agree(thermal.zth, result, times), port_labels(result._system)
    names = [f"{output} from {source}" for output in outputs for source in inputs]
    agree(
        write_table, args.output, ["time", *names], np.column_stack([times, curves.reshape(len(times), -1)])
    )
    if args.save:
        result.save(args.save)
    agree(_write_others, args, result, times)
    figures = result.summary() | {"times": times, "zth": curves, "saved": saved}
    console.show(figures, f"{verdict(result)}\n{options.saved_line(saved)}")


def _checked_destinations(args: argparse.Namespace) -> list[str]:
    paths = [path for path in (args.output, args.save, args.plot, args.foster, args.cauer) if path]
    if args.plot and Path(args.plot).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot tell the format of {args.plot}: end its name in {', '.join(_PICTURES)}")
    if args.save:
        check_destination(args.save)
    for path in paths:
        check_writable(path)
    check_not_an_input(args, paths)
    return paths


def _write_others(args: argparse.Namespace, result: Result, times: Array) -> None:
    if args.plot:
        with replacing(args.plot) as scratch:
            plot_zth(result, times).savefig(scratch, dpi=150)
    port = (
        int(args.port)
        if args.port.isdecimal() and args.port not in port_labels(result._system)[0]
        else args.port
    )
    for name, network in _NETWORKS.items():
        if path := getattr(args, name):
            network(result, input=port).save(path)
