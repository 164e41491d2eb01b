"""A netlist as a model. By default the inputs are currents into the pins, and the outputs their voltages."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.formats import limits
from lsmor.formats.circuits.circuit import Circuit
from lsmor.formats.circuits.equations import Equations
from lsmor.formats.circuits.graph import outside_nets, pairs
from lsmor.formats.circuits.probes import Finder, Probe, names_in, source_input, source_output
from lsmor.formats.circuits.terminals import Terminals
from lsmor.formats.contents import Contents
from lsmor.formats.netlist import read_netlist
from lsmor.formats.ports import listed_choices
from lsmor.formats.text import listed

_MANY_PINS = 500


def read(path: Path, inputs: Any = None, outputs: Any = None) -> Contents:
    """Read a netlist as a model. `inputs` and `outputs` are the user's choices, as `load` takes them."""
    choices = {"input": listed_choices("input", inputs), "output": listed_choices("output", outputs)}
    circuit = read_netlist(path, names_in([*choices["input"], *choices["output"]]))
    if not (circuit.resistors.values or circuit.capacitors.values or circuit.branches or circuit.controls):
        raise InputError(f"{path} has no resistor, capacitor or inductor")
    finder = Finder(circuit)
    inputs, outputs = (finder.probes(side, names) for side, names in choices.items())
    are_own, is_held = not (inputs or outputs), _held_nodes(circuit, [*inputs, *outputs])
    terminals = Terminals(circuit, is_held, [*inputs, *outputs])
    inputs, outputs = _completed(circuit, terminals, inputs, outputs)
    _note_silenced_sources(circuit, inputs)
    ports = [*inputs, *outputs]
    measured = [port.place for port in ports]
    if any(port.row is not None for port in ports):  # joining the ends of a wire would shift the rows
        measured += range(len(circuit.branches))
    equations = Equations(circuit, terminals.references, is_held, measured)
    if not equations.order:
        raise InputError(f"{path}: every node is tied to ground")
    variables: dict[str, Any] = dict(zip("EA", equations.matrices(terminals.sensed), strict=True))
    if inputs:
        variables |= {"B": _tall(equations, "input", inputs), "C": _tall(equations, "output", outputs).T}
        variables |= {"input_names": _names(inputs), "output_names": _names(outputs)}
    return Contents(
        variables,
        {role: role for role in "AEBC" if role in variables},
        nodes=_node_rows(circuit, equations),
        pinout=terminals.pinout(ports, are_own, _kept_elements(circuit, is_held)),
        has_chosen_ports=not are_own,
    )


def _held_nodes(circuit: Circuit, chosen: Sequence[Probe]) -> Array:
    """Mark the nodes that are taken as ground.

    In a chip's wiring, a net with no port has a driver that is not in the file. It holds the net still.
    """
    if not circuit.is_interconnect:
        return np.zeros(len(circuit.names), dtype=bool)
    ports = [node for probe in chosen for node in probe.nodes]
    ports += [circuit.branches[probe.place].ends[0] for probe in chosen if isinstance(probe.place, int)]
    is_held = outside_nets(circuit, ports or [circuit.nodes.get(circuit.key(pin), 0) for pin in circuit.pins])
    if is_held.any():
        ends = pairs(circuit.capacitors)
        grounded = int((is_held[ends].any(axis=1) & ((ends > 0) & ~is_held[ends]).any(axis=1)).sum())
        telemetry.note(
            f"{circuit.path}: the nets that have no port are left out, with {is_held.sum()} of the "
            f"{len(is_held) - 1} nodes"
            + f"; the {grounded} capacitors that couple to them go to ground"
            * bool(grounded)
        )
    return is_held


def _completed(
    circuit: Circuit, terminals: Terminals, inputs: list[Probe], outputs: list[Probe]
) -> tuple[list[Probe], list[Probe]]:
    """Fill in the side that the user has left open, and the ports that were chosen by number."""
    own_inputs, own_outputs = terminals.own_ports()
    sources = {source.driven: source for source in circuit.sources.values()}
    if not circuit.pins:
        active = [source for source in circuit.sources.values() if not source.is_zero]
        own_inputs = [source_input(source) for source in active]
        own_outputs = [source_output(circuit, source) for source in active]
        if active and not inputs:
            telemetry.note(
                f"{circuit.path}: the inputs are the sources {listed(_names(own_inputs))}, in V or A; "
                "their values and waveforms are not read"
            )
    inputs, outputs = _by_number("input", inputs, own_inputs), _by_number("output", outputs, own_outputs)
    if inputs and not outputs and (circuit.is_interconnect or not circuit.pins):
        outputs = [source_output(circuit, sources[port.place]) if port.sign < 0 else port for port in inputs]
    if circuit.is_interconnect and not inputs:
        inputs = outputs
    inputs, outputs = inputs or own_inputs, outputs or own_outputs
    if (circuit.pins or inputs) and not (inputs and outputs):
        raise InputError(
            f"{circuit.path}: no pin is left to be an {'output' if inputs else 'input'}: choose one"
        )
    if (count := max(len(inputs), len(outputs))) > limits.MAX_PORTS:
        raise InputError(
            f"{circuit.path} has {count} ports, over the limit of {limits.MAX_PORTS}: choose some with "
            "inputs=[NAME] or --inputs NAME"
        )
    if circuit.is_interconnect and count > _MANY_PINS:
        telemetry.note(
            f"{circuit.path} has {count} ports, and the time to reduce it grows with their cube: to take "
            f"a few nets, write inputs=['net:NAME'] or --inputs net:NAME. The nets are {listed(circuit.nets)}"
        )
    return inputs, outputs


def _by_number(side: str, chosen: list[Probe], own: list[Probe]) -> list[Probe]:
    for probe in chosen:
        if probe.port is not None and probe.port >= len(own):
            raise InputError(
                f"there is no {side} {probe.name!r}: the model has {len(own)} ports, which count from 0"
            )
    return [probe if probe.port is None else own[probe.port]._replace(name=probe.name) for probe in chosen]


def _note_silenced_sources(circuit: Circuit, inputs: Sequence[Probe]) -> None:
    driven = {port.place for port in inputs if port.sign < 0}
    if names := [own.name for own in circuit.sources.values() if not (own.is_zero or own.driven in driven)]:
        telemetry.note(
            f"{circuit.path}: the sources {listed(names)} are no inputs, and are set to zero: a voltage "
            "source is a wire and a current source is open. The model has none of their bias"
        )


def _tall(equations: Equations, side: str, ports: Sequence[Probe]) -> Any:
    numbered = [(port.row, column) for column, port in enumerate(ports) if port.row is not None]
    for row, column in numbered:
        if row >= equations.order:
            cause = f"the model has {equations.order} rows, which count from 0"
            raise InputError(f"there is no {side} {ports[column].name!r}: {cause}")
    at_rows = sp.csr_array(
        (np.ones(len(numbered)), tuple(pairs(numbered).T)), shape=(equations.order, len(ports))
    )
    signs = sp.diags_array([port.sign for port in ports])
    return sp.csr_array(equations.columns([port.place for port in ports]) @ signs + at_rows)


def _names(ports: Sequence[Probe]) -> tuple[str, ...]:
    return tuple(port.name for port in ports)


def _node_rows(circuit: Circuit, equations: Equations) -> dict[str, int]:
    """Return the unknown of each node.

    Where wires join several nodes, it has the name of a pin, or else of the first.
    """
    rows, firsts = np.unique(equations.node_rows, return_index=True)
    names = [circuit.names[node] for node in firsts[rows >= 0].tolist()]
    for key in map(circuit.key, reversed(circuit.pins)):
        if (row := equations.node_rows[circuit.nodes.get(key, 0)]) >= 0:
            names[row] = key
    return {name: row for row, name in enumerate(names)}


def _kept_elements(circuit: Circuit, is_held: Array) -> int:
    if not is_held.any():
        return circuit.elements
    branches = pairs(branch.ends for branch in circuit.branches)
    ends = np.vstack([pairs(circuit.resistors), pairs(circuit.capacitors), branches])
    return int(((ends > 0) & ~is_held[ends]).any(axis=1).sum())
