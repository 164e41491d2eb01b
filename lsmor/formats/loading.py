"""Reading models."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.formats import nodal
from lsmor.formats.assembly import system_parts
from lsmor.formats.labelling import labels_of, own_labels
from lsmor.formats.ports import chosen_ports, with_ports
from lsmor.formats.roles import OUTPUT_ROLES, SQUARE_ROLES
from lsmor.formats.sources import holds_netlist, read_contents
from lsmor.formats.spreading import own_rows
from lsmor.formats.terms import Ranges, Terms, named_in, stored_terms, with_terms
from lsmor.parallel.space import Space
from lsmor.systems.first_order import System
from lsmor.systems.parametric import checked_ranges
from lsmor.systems.pins import with_own_pins, with_pinout, with_shared_names
from lsmor.systems.second_order import SecondOrderSystem

_TALL_ROLES = (*SQUARE_ROLES, "B", *OUTPUT_ROLES)


def load(
    path: str | PathLike[str] | None = None,
    *,
    matrices: Mapping[str, Any] | None = None,
    inputs: Sequence[int | str] | None = None,
    outputs: Sequence[int | str] | None = None,
    node_map: str | PathLike[str] | None = None,
    dt: float | None = None,
    mirror: bool | None = None,
    negate_a: bool = False,
    rayleigh: tuple[float, float] | None = None,
    modal_damping: float | None = None,
    own_pins: bool = False,
    terms: Terms | None = None,
    ranges: Ranges | None = None,
    comm: Any = None,
) -> Any:
    """Read a model from a file or a set of files. Collective.

    Args:
        path: The file; or, for a set, its folder, its stem or one of its files.
        matrices: For each role, a variable's name, a file of one matrix, or an array, as in
            {"E": "mass", "B": "loads.csv"}.
        inputs: The ports, such as [0, 2], ["row:17"] or ["tip=1042:z"].
        outputs: Likewise, and also such as ["1042:z:velocity"].
        node_map: The .dof or .mapping file, where it does not lie beside the matrices.
        dt: The sampling time, or 0 for continuous time, whatever the file says.
        mirror: True completes symmetric matrices from one triangle. False says that a triangle is meant.
        negate_a: For a file whose A is the stiffness K of E x' + K x = B u.
        rayleigh: For a second-order model, as in SecondOrderSystem.
        modal_damping: Likewise.
        own_pins: Name each output like its input, or both p0, p1 and so on. A netlist then has one pin for
            each port, which takes a current and gives a voltage.
        terms: For a parametric model, as in ParametricSystem. A term may also be the name of a variable or
            of a file, as in {"top": {"A": "-H_top"}}. `mirror` and `negate_a` apply to the terms too.
        ranges: Their ranges. They may also replace those that a saved parametric model has.
        comm: An mpi4py communicator. Each of its ranks gets its own rows.

    Returns:
        A System or a SecondOrderSystem or, if there are terms, a ParametricSystem.

    Raises:
        InputError: A file cannot be read, or the files and the arguments do not make one model.
    """
    if path is None and not matrices:
        raise InputError("name a model's file, or a file for each of its matrices")
    source, map_file = (None if name is None else Path(name).expanduser() for name in (path, node_map))
    ranks, where, whole = Space(0, comm), source or "the model", dict[str, Any]()
    stored, stored_ranges = ranks.agree(stored_terms, source) if source else ({}, {})
    terms, ranges = {**stored, **(terms or {})}, {**stored_ranges, **(ranges or {})}
    checked_ranges(terms, ranges)
    if (inputs or outputs) and any({"B", "C"} & set(parts) for parts in terms.values()):
        raise InputError("inputs and outputs cannot be chosen anew for a model with terms in B or C")

    def read_on_root() -> tuple[dict[str, Any], int, list[Any], list[str]]:
        with telemetry.recording() as ledger:
            if source and not (matrices or map_file) and holds_netlist(source):
                contents = nodal.read(source, inputs, outputs)  # the ports decide which nets are read
            else:
                contents = read_contents(source, matrices or {}, map_file, mirror)
            whole.update(system_parts(where, contents.variables, contents.roles, mirror, named_in(terms)))
        if "B" not in whole and inputs is None:
            raise InputError(
                f"{where} has no B: choose its inputs, as in inputs=['1042:z'] or --inputs row:17, "
                "or name the matrix with matrices={'B': NAME} or --matrix B=NAME"
            )
        ports = [chosen_ports(*side, whole, contents) for side in (("input", inputs), ("output", outputs))]
        small = {key: None if key in _TALL_ROLES else part for key, part in whole.items()}
        order = whole["K" if "K" in whole else "A"].shape[0]
        whole["labels"] = labels_of(contents, order)
        # The mark is that of the file's own ports.
        small["own_pins"] = None if inputs or outputs or matrices else contents.own_pins
        small["pinout"] = contents.pinout
        return small, order, ports, ledger.notes

    with telemetry.phase("read"), telemetry.step("reading"):
        parts, order, ports, notes = ranks.agree(read_on_root)
        for text in [] if ranks.is_root else notes:
            telemetry.note(text)
        space = Space.split(order, comm)
        parts |= {role: own_rows(whole.pop(role, None), space) for role in _TALL_ROLES if role in parts}
        parts["labels"] = own_labels(whole.pop("labels", None), space)
        parts = with_ports(parts, ports[0], ports[1], space)
        parts |= {role: parts[role].T for role in OUTPUT_ROLES if role in parts}
        damping = {"rayleigh": rayleigh, "modal_damping": modal_damping}
        damping = {name: value for name, value in damping.items() if value is not None}
        mark, pinout = parts.pop("own_pins"), parts.pop("pinout")
        system = _system(where, parts | {"mirror": mirror, "comm": comm}, dt, negate_a, damping)
        system = with_pinout(system if mark is None else with_own_pins(system, mark), pinout)
        system = with_shared_names(system) if own_pins else system
        return with_terms(system, source, terms, ranges, mirror, negate_a) if terms else system


def _system(
    where: object, parts: dict[str, Any], dt: float | None, negate_a: bool, damping: Mapping[str, Any]
) -> System | SecondOrderSystem:
    if "K" in parts:
        if dt or negate_a:
            raise InputError(f"{where} is of second order, and so has no {'dt' if dt else 'A to negate'}")
        if parts.pop("dt", None) and dt is None:
            raise InputError(
                f"{where} has a sampling time, but a second-order model must be in continuous time: "
                "save it with sparssdata, or set the time aside with dt=0 or --dt 0"
            )
        return SecondOrderSystem(**{"C": None, **parts, **damping})
    if damping:
        raise InputError(f"{where} is a first-order model, which takes no damping")
    parts |= {"A": -parts["A"] if negate_a else parts["A"], "dt": parts.get("dt") if dt is None else dt}
    return System(**parts)
