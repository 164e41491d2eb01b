"""Matrices with no header and one entry a line, as Abaqus and CalculiX export them.

A line is `row column value`, or `node, direction, node, direction, value`. A load has no column.
No file says how large its matrix is, so the files of a model are numbered together.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.formats import limits
from lsmor.formats.columns import Layout, line_of_entry, read_numbers
from lsmor.formats.contents import LONE, Contents, place
from lsmor.formats.roles import SQUARE_ROLES
from lsmor.formats.text import decoded, fault, plain_text
from lsmor.formats.triangles import completed
from lsmor.systems.labels import DIRECTIONS_PER_NODE

_COMMENT, _LOAD = rb"(?m)^[ \t]*\*\*[^\n]*", rb"(?im)^[ \t]*\*CLOAD(?:[ \t]*,[ \t]*REAL)?[ \t\r]*$"
_FIRST_ENTRY = re.compile(rb"\s*(?:[+-]?\d+[ \t,]+){2}[+-]?[\d.]")


@dataclass(frozen=True)
class Entries:
    path: Path
    rows: Array
    columns: Array | None
    values: Array
    by_place: bool
    """Whether rows and columns are places of nodes. Otherwise they count from 0."""


def is_entry_list(start: bytes) -> bool:
    text = re.sub(_COMMENT, b"", decoded(start).encode())
    return bool(_FIRST_ENTRY.match(text) or re.match(rb"(?i)\s*\*CLOAD", text))


def read(path: Path) -> Contents:
    text, load_cases = bytes(plain_text(path)), 0
    if b"*" in text:
        text, load_cases = re.subn(_LOAD, b"", re.sub(_COMMENT, b"", text))
    if load_cases > 1:
        raise InputError(f"{path} has {load_cases} load cases: keep one, or choose inputs by node")
    first = text.lstrip().partition(b"\n")[0]
    width = len(first.replace(b",", b" ").split())
    by_place = width == (3 if load_cases else 5)
    integers = (1 if load_cases else 2) * (1 + by_place)
    # Beside blanks that separate the numbers, a comma can only be a decimal one.
    is_listed = by_place or re.match(rb"[+-]?\d+\s*,", first)
    text = text.replace(b",", b" ") if is_listed else text
    table = read_numbers(path, text, 1, Layout(integers, 1, signed=by_place))
    indices = table[:, :integers].astype(np.int64)
    if by_place:
        is_bad = (indices[:, 1::2] < 0) | (indices[:, 1::2] >= DIRECTIONS_PER_NODE)
        indices, cause = place(indices[:, ::2], indices[:, 1::2]), "this is no direction of a node"
    else:
        is_bad, indices, cause = indices < 1, indices - 1, "rows and columns count from 1"
    if is_bad.any():
        raise fault(path, line_of_entry(text, int(np.argmax(is_bad.any(axis=1)))), cause)
    columns = None if load_cases else indices[:, 1]
    return Contents({LONE: Entries(path, indices[:, 0], columns, table[:, -1], by_place)})


def numbered(
    variables: Mapping[str, Any], places: Array | None, mirror: bool | None
) -> tuple[dict[str, Any], Array | None]:
    """The variables with every list made a matrix, and the places of their unknowns if those are known."""
    lists = {name: value for name, value in variables.items() if isinstance(value, Entries)}
    squares = [value for name, value in lists.items() if name in SQUARE_ROLES] or list(lists.values())
    if not lists:
        return dict(variables), places
    if len({entries.by_place for entries in lists.values()}) > 1:
        raise InputError(
            f"some of {', '.join(str(e.path) for e in lists.values())} name nodes, and others rows"
        )
    named = np.unique(np.concatenate([np.unique(part) for entries in squares for part in _indices(entries)]))
    if squares[0].by_place:
        places = named
    sizes = [
        value.shape[0] for name, value in variables.items() if name in SQUARE_ROLES and name not in lists
    ]
    order = len(places) if places is not None else max([int(named.max(initial=-1)) + 1, *sizes])
    limits.check_filled(squares[0].path, order, sum(len(entries.values) for entries in squares) + sum(sizes))
    matrices = {name: _matrix(name, entries, order, places, mirror) for name, entries in lists.items()}
    if leading := next((name for name in "AK" if name in lists), None):
        is_used = np.isin(np.arange(order), named) | squares[0].by_place | bool(sizes) | (places is not None)
        if leading == "K":
            _check_stiffness(lists["K"], matrices["K"], matrices.get("M"), is_used)
        # Abaqus leaves gaps in the numbering. Held at zero, such an unknown is removed later.
        matrices[leading] = matrices[leading] + sp.diags_array(~is_used * (1.0 if leading == "K" else -1.0))
    return dict(variables) | matrices, places


def _indices(entries: Entries) -> list[Array]:
    return [entries.rows] if entries.columns is None else [entries.rows, entries.columns]


def _matrix(name: str, entries: Entries, order: int, places: Array | None, mirror: bool | None) -> Any:
    indices = _indices(entries)
    if entries.by_place and places is not None:
        if not all(np.isin(part, places).all() for part in indices):
            raise InputError(f"{entries.path} names a node or a direction that the model's matrices lack")
        indices = [np.searchsorted(places, part) for part in indices]
    ends = [int(part.max(initial=0)) + 1 for part in indices]
    if max(ends) > order:
        raise InputError(f"{entries.path} has the row or column {max(ends)}, outside 1 to {order}")
    if entries.columns is None:
        return np.bincount(indices[0], entries.values, order)[:, None]
    if not (name in SQUARE_ROLES or entries.by_place or min(ends) == order):
        shape = (order, ends[1]) if name.upper() in ("B", "F") else (ends[0], order)
        return sp.coo_array((entries.values, tuple(indices)), shape=shape)
    stored = sp.csr_array((entries.values, tuple(indices)), shape=(order, order))
    # Entries on both sides of the diagonal, at the same places, make a whole matrix.
    if mirror is False or sp.triu(stored, 1).multiply(stored.T).nnz:
        return stored
    whole = completed(entries.path, stored).tocsr()
    if name not in ("K", "M", "damping") and whole.count_nonzero() > stored.count_nonzero():
        telemetry.note(
            f"{entries.path} holds one triangle, which was mirrored: --no-mirror keeps it as it is"
        )
    return whole


def _check_stiffness(entries: Entries, K: Any, M: Any, is_used: Array) -> None:
    """A list has no end mark, so a cut shows only in the diagonal entries that it lacks."""
    is_constraint = (np.diff(K.indptr) > 0) & (M is None or M.diagonal() == 0)
    if not (lacking := int(np.sum(is_used & (K.diagonal() == 0) & ~is_constraint))):
        return
    cause = f"{entries.path} gives no stiffness to {lacking} of the {K.shape[0]} unknowns"
    if np.diff(K.indptr)[K.diagonal() == 0].any() or lacking > 6 or not entries.by_place:
        raise InputError(f"{cause}: is it truncated?")
    telemetry.note(f"{cause}: unless they are free masses, it is truncated")
