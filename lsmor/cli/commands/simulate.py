"""Compute a model's response in time."""

import argparse

import numpy as np

from lsmor.analysis.time import simulate
from lsmor.arrays import Array
from lsmor.atomic import check_writable
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_model_or_result, one_member
from lsmor.errors import InputError
from lsmor.formats.table import read_table, write_table
from lsmor.formats.text import printable
from lsmor.options import positive, whole_number
from lsmor.reduction.result import Result
from lsmor.systems.base import LinearSystem, port_labels

_SIGNALS = ("step", "impulse", "none")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--signal", default="step", help="step, impulse, none, or a CSV file of times and inputs")
    add("--channel", type=int, default=0, metavar="K", help="the input of a step or impulse, from 0")
    add("--end", type=float, metavar="T", help="the last time, unless a file gives the times")
    add("--steps", type=int, default=100, metavar="N", help="the number of intervals up to then")
    add("--initial-state", metavar="FILE", help="a CSV file with one number for each state, reduced or full")
    add("--tol", type=float, default=1e-6, help="the accuracy of a large model's time steps")
    add("-o", "--output", metavar="OUT.csv", help="where the outputs go, in place of standard output")
    options.add_backend(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    agree = console.space.agree
    if args.output:
        agree(check_writable, args.output)
    source = one_member(load_model_or_result(args, console))
    system = source._system if isinstance(source, Result) else source
    times, inputs = agree(_signal, args, system)
    start = agree(read_table, args.initial_state).values.ravel() if args.initial_state else None
    found = simulate(
        source, times, inputs, channel=args.channel, initial_state=start, tol=args.tol, backend=args.backend
    )
    names = ["time", *port_labels(system)[1]]
    table = np.column_stack([found.times, found.outputs])
    if args.output:
        agree(write_table, args.output, names, table)
    lines = [
        "\t".join(map(printable, names)),
        *("\t".join(f"{value:.10g}" for value in row) for row in table),
    ]
    figures = {"times": found.times, "outputs": found.outputs, "names": names[1:], "error": found.error}
    console.show(figures, f"saved     {args.output}" if args.output else "\n".join(lines))


def _signal(args: argparse.Namespace, system: LinearSystem) -> tuple[Array, Array | str]:
    if args.signal not in _SIGNALS:
        table, inputs = read_table(args.signal), port_labels(system)[0]
        values, others = table.values, [name for name in table.names if name not in inputs]
        if len(others) == 1 and sorted(table.names) == sorted([*others, *inputs]):  # named columns go by name
            values = values[:, [table.names.index(name) for name in (*others, *inputs)]]
        if values.shape[1] != 1 + system.inputs:
            raise InputError(
                f"{args.signal} has {values.shape[1]} columns, but needs the time and {system.inputs} inputs"
            )
        return values[:, 0], values[:, 1:]
    steps = whole_number("--steps", args.steps)
    if system.dt:
        return system.dt * np.arange(
            1 + (steps if args.end is None else round(args.end / system.dt))
        ), args.signal
    if args.end is None:
        raise InputError("say how long to simulate, with --end T")
    return np.linspace(0, positive("--end", args.end), steps + 1), args.signal
