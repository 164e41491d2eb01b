"""A netlist in modified nodal form. The inputs are currents into the pins, and the outputs their voltages."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lsmor.errors import InputError
from lsmor.formats.contents import Contents
from lsmor.formats.netlist import Element, read_netlist
from lsmor.formats.text import fault, quoted

_GROUND = ("0", "gnd")


def read(path: Path) -> Contents:
    """The unknowns are the voltages of the nodes, and then the currents of the inductors."""
    netlist = read_netlist(path)
    parts = [element for element in netlist.elements if element.kind != "k"]
    names = dict.fromkeys(end for element in parts for end in element.ends if end not in _GROUND)
    nodes = {name: index for index, name in enumerate(names)}
    _check_grounded(path, parts, nodes)
    resistors = [part for part in parts if part.kind == "r" and part.value]
    capacitors = [part for part in parts if part.kind == "c"]
    # A resistor of zero is a wire, and so is an inductor of zero.
    branches = [part for part in parts if part.kind == "l" or (part.kind == "r" and not part.value)]
    R, C, L = (_incidence(elements, nodes) for elements in (resistors, capacitors, branches))
    conductance = R @ sp.diags_array(1 / _values(resistors), shape=(len(resistors),) * 2) @ R.T
    capacitance = C @ sp.diags_array(_values(capacitors), shape=(len(capacitors),) * 2) @ C.T
    couplings = [element for element in netlist.elements if element.kind == "k"]
    variables: dict[str, Any] = {
        "E": sp.block_diag([capacitance, _inductance(path, branches, couplings)], format="csr"),
        "A": sp.block_array([[-conductance, -L], [L.T, None]], format="csr") if branches else -conductance,
    }
    pins = [pin for pin in netlist.pins if pin.lower() not in _GROUND]
    for pin in pins:
        if pin.lower() not in nodes:
            raise InputError(f"{path}: no element touches the pin {quoted(pin)}")
    if len({pin.lower() for pin in pins}) < len(pins):
        raise InputError(f"{path}: the subcircuit names a pin twice")
    if pins:
        places = [nodes[pin.lower()] for pin in pins], range(len(pins))
        B = sp.csr_array((np.ones(len(pins)), places), shape=(len(nodes) + len(branches), len(pins)))
        variables |= {"B": B, "C": B.T, "input_names": tuple(pins), "output_names": tuple(pins)}
    return Contents(variables, {role: role for role in "AEBC" if role in variables}, nodes=nodes)


def _values(elements: Sequence[Element]) -> Any:
    return np.array([element.value for element in elements])


def _incidence(elements: Sequence[Element], nodes: Mapping[str, int]) -> Any:
    ends = np.array([nodes.get(end, len(nodes)) for element in elements for end in element.ends], dtype=int)
    entries = np.tile([1.0, -1.0], len(elements)), (ends, np.arange(len(ends)) // 2)
    return sp.csr_array(entries, shape=(len(nodes) + 1, len(elements)))[:-1]


def _check_grounded(path: Path, parts: Sequence[Element], nodes: Mapping[str, int]) -> None:
    if not nodes:
        raise InputError(f"{path} has no resistor, capacitor or inductor")
    ends = np.array([[nodes.get(end, len(nodes)) for end in part.ends] for part in parts]).T
    graph = sp.coo_array((np.ones(len(parts)), tuple(ends)), shape=(len(nodes) + 1,) * 2)
    islands = connected_components(graph, directed=False)[1]
    if len(floating := np.flatnonzero(islands[ends[0]] != islands[-1])):
        part = parts[floating[0]]
        cause = "has no path to ground, so its voltages are undefined: name its reference node 0"
        raise fault(path, part.line, f"{quoted(part.name)} {cause}")


def _inductance(path: Path, branches: Sequence[Element], couplings: Sequence[Element]) -> Any:
    own, numbers = _values(branches), dict[str, int]()
    for number, branch in enumerate(branches):
        if numbers.setdefault(branch.name.lower(), number) != number:
            raise fault(path, branch.line, f"the name {quoted(branch.name)} is used twice")
    matrix = sp.lil_array((len(branches),) * 2)
    for coupling in couplings:
        first, second = (numbers.get(end, -1) for end in coupling.ends)
        if min(first, second) < 0 or first == second or min(own[first], own[second]) <= 0:
            raise fault(
                path, coupling.line, f"{quoted(coupling.name)} must name two inductors of the circuit"
            )
        if abs(coupling.value) > 1:
            raise fault(path, coupling.line, f"the coupling {coupling.value:g} lies outside -1 to 1")
        matrix[first, second] += coupling.value * np.sqrt(own[first]) * np.sqrt(own[second])
    return matrix + matrix.T + sp.diags_array(own, shape=matrix.shape)
