"""Reduce a model, a saved projection or an earlier result, and save the result."""

import argparse
from functools import partial
from typing import Any

from lsmor.cli import options, reducing
from lsmor.cli.console import Console
from lsmor.cli.model_files import check_not_an_input, load_model_or_result
from lsmor.formats.loading import load
from lsmor.formats.sources import read_array
from lsmor.methods.registry import all_methods, find_method
from lsmor.reduction.family import METHOD, Extras
from lsmor.reduction.reduce import reduce
from lsmor.surrogates.goal import DEFAULT_TOLERANCE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reducing.add_arguments(
        parser, DEFAULT_TOLERANCE, "the number of states; with a tolerance, the most allowed"
    )
    add = parser.add_argument
    add("--method", default="auto", metavar="NAME", help=", ".join([*all_methods(), METHOD]))
    add("--field", action="store_true", help="hold the lifted unknowns to the tolerance too")
    add(
        "--initial-states",
        metavar="FILE",
        help="a table or matrix with full states as columns, to keep exactly",
    )
    add("--points", type=options.point, nargs="+", metavar="S", help="interpolation or expansion points")
    add(
        "--option",
        type=options.keyword,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of the method",
    )


def run(args: argparse.Namespace, console: Console) -> None:
    own = {name: _loaded(name, value) for name, value in args.option}
    own |= {"points": args.points} if args.points else {}
    request = reducing.checked_request(args, console)
    if args.initial_states:
        console.space.agree(
            check_not_an_input, args, filter(None, [*args.output, args.report]), args.initial_states
        )
        request["initial_states"] = console.space.agree(read_array, args.initial_states, "initial_states")
    if args.terms or args.field or args.initial_states or args.method == METHOD or "cells" in own:
        request["field"] = Extras.checked(args.method, args.field, None, own).field
    else:
        find_method(args.method, own)
    reducing.run(args, console, load_model_or_result, partial(reduce, method=args.method, **request, **own))


def _loaded(name: str, value: Any) -> Any:
    """On the command line, an option that is a system is the name of its file."""
    return load(value) if name in ("input_weight", "output_weight", "controller") else value
