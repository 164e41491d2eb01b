"""Write the full model's fields from a result that was saved with its bases.

The fields are those of a response at chosen times, of chosen modes, or of reduced states from a file.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np

from lsmor import telemetry
from lsmor.analysis.shapes import mode_shapes
from lsmor.analysis.time import simulate
from lsmor.arrays import Array
from lsmor.cli import model_files, options, signals
from lsmor.cli.console import Console
from lsmor.cli.destinations import Destinations
from lsmor.errors import InputError
from lsmor.formats import fields
from lsmor.formats.fe.node_maps import read_places
from lsmor.formats.labelling import place_label
from lsmor.formats.meshes import read_mesh
from lsmor.formats.signals import times_and_inputs
from lsmor.formats.sources import read_array
from lsmor.reduction.projection import load_result
from lsmor.reduction.result import Result
from lsmor.units import in_hertz

Columns = tuple[Array, list[str], dict[str, Array]]
"""Reduced states, a title for each, and what they belong to."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, choose = parser.add_argument, parser.add_mutually_exclusive_group(required=True).add_argument
    add("model", metavar="RESULT.h5", help="a result that was saved with --bases")
    suffixes = f"{', '.join(fields.ARRAY_SUFFIXES)}; with a mesh, {' or '.join(fields.MESH_SUFFIXES)}"
    add("-o", "--output", required=True, action="append", metavar="OUT", help=f"{suffixes}; may be repeated")
    choose("--times", type=float, nargs="+", metavar="T", help="the times of the response to --signal")
    choose("--modes", type=int, nargs="+", metavar="K", help="modes of the reduced model; 1 is the slowest")
    choose("--states", metavar="FILE", help="a table or matrix with reduced states as columns")
    signals.add_arguments(parser)
    add("--mesh", metavar="FILE", help="an .inp deck, or any mesh that meshio reads")
    add("--node-map", metavar="FILE", help="the node and direction of each unknown, if the result lacks them")
    model_files.add_member(parser.add_argument)


def run(args: argparse.Namespace, console: Console) -> None:
    for path in args.output:
        fields.check_field_destination(path, bool(args.mesh))
    outputs = Destinations(args, console, others=args.output)
    lifted = cache(partial(_lifted, args))  # the fields go to one file, so the root alone calls this
    count = console.space.agree(lambda: len(lifted()[0].titles))
    outputs.add(str(file) for path in args.output for file in fields.steps_beside(path, count))
    for path in args.output:
        outputs.write_on_root(path, lambda path: fields.write_fields(path, *lifted()))
    if console.space.is_root:
        found = lifted()[0]
        figures = {"unknowns": len(found.values), **found.coordinates, "saved": outputs.saved}
        lines = [f"fields    {count} of {len(found.values)} unknowns each", outputs.saved_line()]
        console.show(figures, "\n".join([*found.titles * bool(args.modes), *lines]))
    outputs.raise_failures()


def _lifted(args: argparse.Namespace) -> tuple[fields.Fields, fields.Placement | None]:
    result = load_result(args.model)
    result = model_files.one_member(result.at(**dict(args.at)) if args.at else result)
    if result.right_basis is None:
        raise InputError(
            f"{args.model} has no bases: save the result with --bases, by a method that makes them"
        )
    labels = _labels(args.node_map, result)
    placement = None
    if args.mesh:
        placement = fields.placed(read_mesh(Path(args.mesh).expanduser()), labels, result.full_order)
    choose = _at_times if args.times else _of_modes if args.modes else _from_file
    states, titles, coordinates = choose(args, result)
    # Of a structure's state, the positions come first.
    values = result.lift(states)[: result.full_order]
    if args.modes:
        values = values / values[abs(values).argmax(axis=0), np.arange(len(titles))]
        values = values if values.imag.any() else values.real
        telemetry.note(
            "these are the reduced model's modes, which lack any that the ports do not excite and see"
        )
    elif not result.field_error:
        telemetry.note(
            "the error figure covers the outputs, and not these fields: for that, reduce with --field"
        )
    return fields.Fields(values, titles, coordinates, labels), placement


def _labels(node_map: str | None, result: Result) -> list[str] | None:
    if not node_map:
        return None if result._labels is None else list(result._labels)
    places = read_places(Path(node_map).expanduser(), result.full_order)
    if len(places) != result.full_order:
        raise InputError(f"{node_map} has {len(places)} unknowns, but the full model has {result.full_order}")
    return list(map(place_label, places.tolist()))


def _at_times(args: argparse.Namespace, result: Result) -> Columns:
    (signal, start), system, chosen = signals.read_files(args), result._system, np.unique(args.times)
    times, inputs = times_and_inputs(args.signal, signal, system) if signal else (np.zeros(1), args.signal)
    last = times[-1] if signal else np.finfo(float).max
    if not times[0] <= chosen[0] <= chosen[-1] <= last:
        raise InputError(f"--times must lie from {times[0]:g}" + f" to {last:g}" * bool(signal))
    if system.dt:
        steps = (chosen - times[0]) / system.dt
        if not np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
            raise InputError(f"the times of a discrete system must be multiples of {system.dt:g}")
        grid = times if signal else system.dt * np.arange(1 + options.step_count(steps[-1]))
        columns = steps.round().astype(int)
    else:
        grid = np.union1d(times[times < chosen[-1]], chosen)
        columns = np.searchsorted(grid, chosen)
    if not isinstance(inputs, str):
        inputs = np.transpose([np.interp(grid, times, column) for column in inputs.T])
    states = simulate(result, grid, inputs, channel=args.channel, initial_state=start, states=True).states
    assert states is not None
    return states[:, columns], [f"t = {time:.12g}" for time in chosen], {"times": chosen}


def _of_modes(args: argparse.Namespace, result: Result) -> Columns:
    poles, shapes = mode_shapes(result.structure or result._system)
    chosen = np.unique(args.modes)
    if not 1 <= chosen[0] <= chosen[-1] <= len(poles):
        raise InputError(f"the reduced model has the modes 1 to {len(poles)}")
    poles = poles[chosen - 1]
    titles = [
        f"mode {number}, {in_hertz(pole.imag) if pole.imag else f'pole {pole.real + 0:.4g} rad/s'}"
        for number, pole in zip(chosen, poles, strict=True)
    ]
    coordinates = {"modes": chosen, "poles": poles, "frequencies_hz": poles.imag / (2 * np.pi)}
    return shapes[:, chosen - 1], titles, coordinates


def _from_file(args: argparse.Namespace, result: Result) -> Columns:
    states = read_array(args.states, "states")
    return states, [f"state {column}" for column in range(states.shape[1])], {}
