"""The flags that say how to read a model."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from lsmor import telemetry
from lsmor.cli.console import Console
from lsmor.errors import InputError
from lsmor.formats.loading import load
from lsmor.reduction.projection import load_result
from lsmor.reduction.result import Result
from lsmor.reduction.storage import is_result_file
from lsmor.systems.base import LinearSystem

_READING_OPTIONS = ("inputs", "outputs", "node_map", "dt", "mirror", "negate_a", "rayleigh", "modal_damping")


def add_model(parser: argparse.ArgumentParser, metavar: str = "MODEL") -> None:
    parser.add_argument(
        "model", metavar=metavar, nargs="?", help="a model file, or the name of a set of files"
    )
    add = parser.add_argument_group("reading the model").add_argument
    add(
        "--matrix",
        type=_assignment,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="a matrix's variable or file, as in E=mass or K=stiffness.mtx",
    )
    for side, example in (("inputs", "row:17"), ("outputs", "1042:z:velocity")):
        add(
            f"--{side}",
            nargs="+",
            action="extend",
            metavar="PORT",
            help=f"as in 0 2, {example} or tip=1042:z",
        )
    add("--node-map", metavar="FILE", help="the .dof or .mapping file, if it is not beside the matrices")
    add("--dt", type=float, help="the sampling time; 0 for continuous time")
    add(
        "--mirror",
        action=argparse.BooleanOptionalAction,
        help="complete symmetric matrices from one triangle",
    )
    add("--negate-a", action="store_true", help="the file's A is a stiffness: use -A")
    add("--rayleigh", type=float, nargs=2, metavar=("ALPHA", "BETA"), help="add the damping ALPHA M + BETA K")
    add("--modal-damping", type=float, metavar="RATIO", help="of critical damping, in every mode")


def load_model(args: argparse.Namespace, console: Console) -> LinearSystem:
    options = {name: getattr(args, name) for name in _READING_OPTIONS}
    return load(args.model, matrices=dict(args.matrix), comm=console.comm, **options)


def load_model_or_result(args: argparse.Namespace, console: Console) -> LinearSystem | Result:
    """A saved result brings its error along, unless the flags make another model of it."""
    path = Path(args.model or ".").expanduser()
    if not console.space.agree(lambda: path.is_file() and is_result_file(path)):
        return load_model(args, console)
    is_changed = args.negate_a or any(
        getattr(args, name) is not None for name in _READING_OPTIONS if name != "negate_a"
    )
    if not (is_changed or args.matrix):
        return load_result(path, comm=console.comm)
    telemetry.note(
        f"the flags change the model in {path.name}, so the error refers to it and not to its original"
    )
    return load_model(args, console)


def check_not_an_input(
    args: argparse.Namespace, destinations: Iterable[str], *other_inputs: str | None
) -> None:
    sources = {
        Path(name).resolve() for name in (args.model, *dict(args.matrix).values(), *other_inputs) if name
    }
    for path in destinations:
        if Path(path).resolve() in sources and Path(path).exists():
            raise InputError(f"{path} is the model itself: name another file for the result")


def _assignment(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=NAME")
    return role, name
