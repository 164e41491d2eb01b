"""Write a model in another format. As .h5 it can be of any size, and each rank then reads its own rows."""

import argparse

from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.cli.model_files import add_model, load_family
from lsmor.cli.reducing import netlist_report
from lsmor.formats.saving import check_destination, check_second_order, save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    options.add_outputs(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    for path in args.output:
        console.space.agree(check_destination, path)
    system = load_family(args, console)
    for path in args.output:
        check_second_order(path, system)
    for path in args.output:
        save(path, system)
    # Nothing was reduced, so the netlist is not compared with the original.
    figures, lines = netlist_report(args.output, system, None, console)
    console.show(
        {"order": system.order, "saved": args.output, **figures},
        "\n".join([*lines, options.saved_line(args.output)]),
    )
