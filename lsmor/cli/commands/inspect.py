"""Say what a model is like, and what reducing it will involve."""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np

from lsmor.analysis.diagnosis import diagnose
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    options.add_backend(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    found = diagnose(load_model(args, console), backend=args.backend)
    rows = [*found.facts.items(), *(("repair", text) for text in found.repairs)]
    rows += [*(("REFUSAL", text) for text in found.refusals), ("outlook", found.outlook)]
    console.show(asdict(found), "\n".join(f"{name:<19}{_words(value)}" for name, value in rows))


def _words(value: Any) -> str:
    if isinstance(value, dict):
        kind, (low, high) = (
            "symmetric," if value["symmetric"] else "not symmetric, its symmetric part",
            value["row scales"],
        )
        return (
            f"{value['entries']} entries, {kind} {value['symmetric part']}, rows from {low:.1e} to {high:.1e}"
        )
    if isinstance(value, np.ndarray):
        return ", ".join(f"{pole:.6g}" if pole.imag else f"{pole.real:.6g}" for pole in value) or "none"
    return str(value)
