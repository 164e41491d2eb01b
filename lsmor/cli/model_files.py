"""The flags that say how to read a model."""

import argparse
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lsmor import telemetry
from lsmor.cli.console import Console
from lsmor.errors import InputError
from lsmor.formats.loading import load
from lsmor.reduction.projection import load_result
from lsmor.reduction.result import Result
from lsmor.reduction.storage import is_result_file
from lsmor.systems.base import LinearSystem
from lsmor.systems.parametric import ParametricSystem, point_of, ranges_of

_READING_OPTIONS = ("inputs", "outputs", "node_map", "dt", "mirror", "rayleigh", "modal_damping")
_READING_SWITCHES = ("negate_a", "own_pins")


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
    add("--own-pins", action="store_true", help="name each output like its input: one netlist pin a port")
    add = parser.add_argument_group("parameters").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--terms",
        type=_term,
        metavar="NAME:ROLE=MATRIX",
        help="a variable or file, as in top:A=-H_top.mtx",
        **several,
    )
    add("--ranges", type=_range, metavar="NAME=LOW:HIGH", help="as in top=1:1e4", **several)
    add_member(add)


def add_member(add: Callable[..., object]) -> None:
    text = "take the one member with these values"
    add("--at", type=_value, nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=text)


def load_model(args: argparse.Namespace, console: Console) -> LinearSystem:
    """Return one system, which of a parametric model is the member that --at names."""
    return one_member(load_family(args, console))


def load_family(args: argparse.Namespace, console: Console) -> LinearSystem | ParametricSystem:
    options = {name: getattr(args, name) for name in (*_READING_OPTIONS, *_READING_SWITCHES)}
    terms = dict[str, dict[str, str]]()
    for (name, role), matrix in _once("--terms", args.terms).items():
        terms.setdefault(name, {})[role] = matrix
    ranges, values = _once("--ranges", args.ranges), _once("--at", args.at)
    model = load(
        args.model, matrices=dict(args.matrix), terms=terms, ranges=ranges, comm=console.comm, **options
    )
    return member_at(model, values)


def load_model_or_result(
    args: argparse.Namespace, console: Console
) -> LinearSystem | ParametricSystem | Result:
    """Read the model. A saved result brings its error along, unless the flags make another model of it."""
    path = Path(args.model or ".").expanduser()
    if not console.space.agree(lambda: path.is_file() and is_result_file(path)):
        return load_family(args, console)
    is_changed = any(getattr(args, name) for name in _READING_SWITCHES) or any(
        getattr(args, name) is not None for name in _READING_OPTIONS
    )
    if not (is_changed or args.matrix or args.terms or args.ranges):
        result = load_result(path, comm=console.comm)
        return result.at(**_once("--at", args.at)) if args.at else result
    telemetry.note(
        f"the flags change the model in {path.name}, so the error refers to it and not to its original"
    )
    return load_family(args, console)


def member_at(model: Any, values: Mapping[str, float]) -> Any:
    """Return the member with these values or, if there are none, the model itself."""
    if values:
        point_of(ranges_of(model), values)
    return model.at(**values) if values else model


def one_member(source: Any) -> Any:
    """Return a model or a result that has no parameters left, or raise InputError."""
    if ranges := ranges_of(source.model if isinstance(source, Result) else source):
        raise InputError(
            f"this needs one member of the model: add --at {' '.join(f'{name}=VALUE' for name in ranges)}"
        )
    return source


def _once(flag: str, pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{flag} has {repeated[0]!r} twice")
    return dict(pairs)


def _term(text: str) -> tuple[tuple[str, str], str]:
    if not (found := re.fullmatch(r"([^=]+):(\w+)=(.+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME:ROLE=MATRIX")
    return (found[1], found[2]), found[3]


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=LOW:HIGH") from None
    return name, (low, high)


def _value(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE") from None


def _assignment(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=NAME")
    return role, name
