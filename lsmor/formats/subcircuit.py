"""A small model as a SPICE subcircuit of capacitors and controlled sources.

Each state is the voltage of a node, and its equation is that node's sum of currents.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lsmor.arrays import Array

_INSIDE = "lsmor_"


def subcircuit(
    name: str, matrices: Mapping[str, Array], inputs: Sequence[str], outputs: Sequence[str], remark: str
) -> str:
    """A name that is both an input and an output is one pin, with its current in and its voltage out."""
    shared = {port for port in inputs if inputs.count(port) == outputs.count(port) == 1}
    ports = [*inputs, *(port for port in outputs if port not in shared)]
    pins, lines = _node_names(ports), [f"* {remark}"]
    sources, own_pins = pins[: len(inputs)], iter(pins[len(inputs) :])
    sinks = [sources[inputs.index(port)] if port in shared else next(own_pins) for port in outputs]
    for index, (port, pin) in enumerate(zip(ports, pins, strict=True)):
        role = (
            "current in, voltage out"
            if port in shared
            else "voltage in"
            if index < len(inputs)
            else "voltage out"
        )
        lines.append(f"* pin {pin}: {role}, for the port {port!a}")
    lines += [f".subckt {_node_names([name])[0]} {pins[0]}", *(f"+ {pin}" for pin in pins[1:])]
    states, sums = (_nodes(letter, len(matrices[rows])) for letter, rows in ("xA", "yC"))
    for index, (port, pin, total) in enumerate(zip(outputs, sinks, sums, strict=True)):
        driven = f"{_INSIDE}v{index}" if port in shared else pin
        lines += [f"Ry{index} {total} 0 1", f"Ey{index} {driven} 0 {total} 0 1"]
        if port in shared:
            sources[inputs.index(port)] = current = f"{_INSIDE}u{index}"
            lines += [f"Vu{index} {pin} {driven} 0", f"Hu{index} {current} 0 Vu{index} 1"]
    lines += _state_equations(matrices, states, sources)
    lines += [*_currents("c", matrices["C"], sums, states), *_currents("d", matrices["D"], sums, sources)]
    return "\n".join([*lines, ".ends", ""])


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
