"""Say what a model is like, and what reducing it will involve."""

import argparse
from dataclasses import asdict

from lsmor.analysis.diagnosis import diagnose
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_model
from lsmor.report.text import diagnosis_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    options.add_backend(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    found = diagnose(load_model(args, console), backend=args.backend)
    console.show(asdict(found), "\n".join(f"{name:<19}{words}" for name, words in diagnosis_rows(found)))
