"""Reading models."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.formats.assembly import system_parts
from lsmor.formats.roles import OUTPUT_ROLES, SQUARE_ROLES
from lsmor.formats.sources import read_variables
from lsmor.formats.spreading import own_rows
from lsmor.parallel.space import Space
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem

_TALL_ROLES = (*SQUARE_ROLES, "B", *OUTPUT_ROLES)


def load(
    path: str | PathLike[str],
    *,
    matrices: Mapping[str, str] | None = None,
    dt: float | None = None,
    mirror: bool | None = None,
    negate_a: bool = False,
    rayleigh: tuple[float, float] | None = None,
    modal_damping: float | None = None,
    comm: Any = None,
) -> System | SecondOrderSystem:
    """The model in a .mat file, or in a Matrix Market set named by its folder, its stem or one file.

    matrices: which variable is which matrix, where the names do not say: {"E": "mass"}.
    dt: the sampling time, or 0 for continuous time, whatever the file says.
    mirror: complete symmetric matrices from one triangle; False says that a triangle is meant.
    negate_a: for a file whose A is the stiffness K of E x' + K x = B u.
    rayleigh, modal_damping: for a second-order model, as in SecondOrderSystem.
    comm: each of its ranks gets its own rows. Collective.
    """
    source, ranks = Path(path).expanduser(), Space(0, comm)
    with telemetry.recording() as ledger:
        whole = ranks.each(
            lambda: system_parts(source, read_variables(source), matrices or {}) if ranks.is_root else {}
        )
    notes = ranks.agree(lambda: ledger.notes)
    for text in [] if ranks.is_root else notes:
        telemetry.note(text)
    parts: dict[str, Any] = ranks.agree(
        lambda: {key: None if key in _TALL_ROLES else part for key, part in whole.items()}
    )
    space = Space.split(ranks.agree(lambda: whole["B"].shape[0]), comm)
    for role in (role for role in _TALL_ROLES if role in parts):
        rows = own_rows(whole.pop(role, None), space)
        parts[role] = rows.T if role in OUTPUT_ROLES else rows
    damping = {"rayleigh": rayleigh, "modal_damping": modal_damping}
    if "K" in parts:
        if dt or negate_a:
            raise InputError(
                f"{source} holds a second-order model, which has no {'dt' if dt else 'A to negate'}"
            )
        parts |= {name: value for name, value in damping.items() if value is not None}
        return SecondOrderSystem(**{"C": None, **parts}, mirror=mirror, comm=comm)
    if any(value is not None for value in damping.values()):
        raise InputError(f"{source} holds a first-order model, which takes no damping")
    parts |= {"A": -parts["A"] if negate_a else parts["A"], "dt": parts.get("dt") if dt is None else dt}
    return System(**parts, mirror=mirror, comm=comm)
