"""The flags that say how to read a model."""

import argparse

from lsmor.cli.console import Console
from lsmor.formats.loading import load
from lsmor.systems.base import LinearSystem


def add_model(parser: argparse.ArgumentParser, metavar: str = "MODEL") -> None:
    parser.add_argument("model", metavar=metavar, help="a model file, or the name of a set of files")
    add = parser.add_argument_group("reading the model").add_argument
    add(
        "--matrix",
        type=_assignment,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="which variable is which matrix, as in E=mass",
    )
    add("--dt", type=float, help="the sampling time; 0 for continuous time")


def load_model(args: argparse.Namespace, console: Console) -> LinearSystem:
    return load(args.model, matrices=dict(args.matrix), dt=args.dt, comm=console.comm)


def _assignment(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=NAME")
    return role, name
