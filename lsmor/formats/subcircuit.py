"""A model as a SPICE subcircuit: of resistors and capacitors if it is such a network, or else of sources.

With controlled sources, each state is the voltage of a node, and its equation is that node's sum of currents.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.formats.rc_network import Network, rc_network
from lsmor.formats.sparse_form import sparse_form
from lsmor.systems.base import LinearSystem, port_labels, space_of
from lsmor.systems.pins import has_own_pins

_INSIDE = "lsmor_"


@dataclass(frozen=True)
class Pins:
    """The inputs, and then those outputs that share no pin with an input."""

    names: tuple[str, ...]
    inputs: int
    of_output: tuple[int, ...]
    """For each output, the number of its pin."""

    @classmethod
    def of(cls, model: LinearSystem) -> "Pins":
        """A name that is both an input and an output is one pin, with its current in and its voltage out."""
        if has_own_pins(model):
            own = model.input_names or tuple(f"p{index}" for index in range(model.inputs))
            return cls(own, len(own), tuple(range(len(own))))
        inputs, outputs = port_labels(model)
        names, of_output = list(inputs), []
        for port in outputs:
            is_shared = inputs.count(port) == outputs.count(port) == 1
            of_output.append(inputs.index(port) if is_shared else len(names))
            names += [] if is_shared else [port]
        return cls(tuple(names), len(inputs), tuple(of_output))

    @property
    def are_ports(self) -> bool:
        return len(self.names) == self.inputs == len(self.of_output)


def subcircuit(name: str, model: LinearSystem, error: float | None, remark: str) -> Iterator[str]:
    """Yield the lines. This rank must hold the whole model."""
    if space_of(model).comm:
        raise InputError(
            "only a model that one rank holds whole can be written as a netlist: reduce it first"
        )
    pins = Pins.of(model)
    nodes, network = _node_names(pins.names), rc_network(model, pins.of_output) if pins.are_ports else None
    yield f"* {remark}"
    for index, (port, node) in enumerate(zip(pins.names, nodes, strict=True)):
        is_input, is_output = index < pins.inputs, index in pins.of_output
        role = "voltage out" if not is_input else "current in, voltage out" if is_output else "voltage in"
        yield f"* pin {node}: {role}, for the port {port!a}"
    yield from (f".subckt {_node_names([name])[0]} {nodes[0]}", *(f"+ {node}" for node in nodes[1:]))
    yield from (
        _plain_elements(network, nodes) if network else _sources(sparse_form(model, error), pins, nodes)
    )
    yield ".ends"


def _plain_elements(network: Network, pins: list[str]) -> Iterator[str]:
    if negative := network.negative_elements:
        telemetry.note(
            f"{negative} of the netlist's {network.conductances.nnz + network.capacitances.nnz} elements are "
            "negative, which a few simulators refuse: to remove them would change the model"
        )
    nodes = _nodes("x", network.conductances.shape[0])
    for node, pin in zip(network.port_nodes, pins, strict=True):
        nodes[node] = pin
    for letter, branches in (("R", network.conductances), ("C", network.capacitances)):
        values = 1 / branches.data if letter == "R" else branches.data
        for index, (start, end, value) in enumerate(
            zip(branches.row, branches.col, values.tolist(), strict=True)
        ):
            yield f"{letter}{index} {nodes[start]} {0 if start == end else nodes[end]} {value!r}"


def _sources(matrices: Mapping[str, Array], pins: Pins, nodes: list[str]) -> Iterator[str]:
    sources = nodes[: pins.inputs]
    states, sums = (_nodes(letter, len(matrices[rows])) for letter, rows in ("xA", "yC"))
    for index, (pin, total) in enumerate(zip(pins.of_output, sums, strict=True)):
        driven = f"{_INSIDE}v{index}" if pin < pins.inputs else nodes[pin]
        yield from (f"Ry{index} {total} 0 1", f"Ey{index} {driven} 0 {total} 0 1")
        if pin < pins.inputs:
            sources[pin] = current = f"{_INSIDE}u{index}"
            yield from (f"Vu{index} {nodes[pin]} {driven} 0", f"Hu{index} {current} 0 Vu{index} 1")
    yield from _state_equations(matrices, states, sources)
    yield from _currents("c", matrices["C"], sums, states)
    yield from _currents("d", matrices["D"], sums, sources)


def two_pin_network(name: str, R: Array, C: Array, is_ladder: bool) -> str:
    """A chain of resistors. Each has a capacitor across it or, in a ladder, from its start to ground."""
    nodes = ["junction", *(f"n{index}" for index in range(1, len(R))), "ambient"]
    lines = [
        "* written by lsmor: a current of 1 A stands for 1 W, and 1 V for 1 K",
        f".subckt {_node_names([name])[0]} junction ambient",
    ]
    for index, (resistance, capacity) in enumerate(zip(R.tolist(), C.tolist(), strict=True)):
        lines.append(f"R{index + 1} {nodes[index]} {nodes[index + 1]} {resistance!r}")
        lines += [f"C{index + 1} {nodes[index]} {0 if is_ladder else nodes[index + 1]} {capacity!r}"] * bool(
            capacity
        )
    return "\n".join([*lines, ".ends", ""])


def _state_equations(matrices: Mapping[str, Array], states: list[str], sources: list[str]) -> Iterator[str]:
    # Conductances of order one keep the simulator's pivots and tolerances meaningful.
    sizes = abs(matrices["A"]).max(axis=1, initial=0)[:, None]
    sizes = np.where(sizes > 0, sizes, sizes.max(initial=0) or 1)
    yield from _currents("a", matrices["A"] / sizes, states, states)
    yield from _currents("b", matrices["B"] / sizes, states, sources)
    E = matrices.get("E", np.eye(len(states))) / sizes
    for index in np.flatnonzero(E.diagonal()):
        yield f"Cx{index} {states[index]} 0 {float(E[index, index])!r}"
    coupling, rates = E - np.diag(E.diagonal()), _nodes("r", len(states))
    henries = abs(coupling).max(axis=0, initial=0)
    for index in np.flatnonzero(henries):  # a state's rate of change is the voltage over an inductor
        yield f"Gr{index} 0 {rates[index]} {states[index]} 0 1"
        yield f"Lr{index} {rates[index]} 0 {float(henries[index])!r}"
    yield from _currents("e", -coupling / np.where(henries > 0, henries, 1), states, rates)


def _currents(letter: str, gains: Array, into: Sequence[str], controls: Sequence[str]) -> Iterator[str]:
    for row, column in zip(*np.nonzero(gains), strict=True):
        yield f"G{letter}{row}_{column} 0 {into[row]} {controls[column]} 0 {float(gains[row, column])!r}"


def _nodes(letter: str, count: int) -> list[str]:
    return [f"{_INSIDE}{letter}{index}" for index in range(count)]


def _node_names(names: Sequence[str]) -> list[str]:
    """Distinct in any letter case, and with nothing that a simulator would take for more than a name."""
    taken, safe = {"0", "gnd", "time", "temper", "params"}, []
    for name in names:
        node = re.sub(r"\W", "_", name[:60], flags=re.ASCII) or "pin"
        node = f"p{node}" if node.lower().startswith(_INSIDE) else node
        while node.lower() in taken:
            node += "_"
        taken.add(node.lower())
        safe.append(node)
    return safe
