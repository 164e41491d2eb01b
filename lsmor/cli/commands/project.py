"""Pay for a large model once, and save a projection from which `reduce` makes small models."""

import argparse
from functools import partial

from lsmor.cli import reducing
from lsmor.cli.console import Console
from lsmor.cli.model_files import load_model
from lsmor.errors import InputError
from lsmor.formats.saving import is_own_format
from lsmor.reduction.projection import DEFAULT_TOLERANCE, project


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reducing.add_arguments(parser, DEFAULT_TOLERANCE, "in place of a tolerance, the largest order to serve")


def run(args: argparse.Namespace, console: Console) -> None:
    if not any(map(is_own_format, args.output)):
        raise InputError("only an .h5 file holds a projection with its error: name one with -o")
    reducing.run(args, console, load_model, partial(project, **reducing.checked_request(args, console)))
