"""The flags that say how to read a model."""

import argparse

from lsmor.cli.console import Console
from lsmor.formats.loading import load
from lsmor.systems.base import LinearSystem


def add_model(parser: argparse.ArgumentParser, metavar: str = "MODEL") -> None:
    parser.add_argument("model", metavar=metavar, help="a model file, or the name of a set of files")


def load_model(args: argparse.Namespace, console: Console) -> LinearSystem:
    return load(args.model, comm=console.comm)
