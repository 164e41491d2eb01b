"""Which of a file's variables is which matrix of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.formats.sliced import Sliced

Shape = tuple[int, int]

SQUARE_ROLES = ("A", "E", "M", "K", "damping")
OUTPUT_ROLES = ("C", "C_velocity")
ROLES = (*SQUARE_ROLES, "B", *OUTPUT_ROLES, "D")
KNOWN_NAMES = (*ROLES, "Cp", "Cv", "Ts")

_SETTLE = "with matrices={{'{0}': NAME}} or --matrix {0}=NAME"


@dataclass
class _Pool:
    """The variables that have no role yet, by their names within one struct."""

    where: object
    shapes: Mapping[str, Shape]
    scope: str
    roles: dict[str, str]

    def find(self, *names: str, shape: Shape | None = None) -> str | None:
        """The first of these that is there, in any letter case but preferably in this one."""
        free = [name for name in self.shapes if name not in self.roles.values() and all(self.shapes[name])]
        free = [name for name in free if shape in (None, self.shapes[name])]
        for wanted in (self.scope + name for name in names):
            if wanted in free:
                return wanted
            # Lower-case scalars are often counts or constants: m inputs, a conductivity k.
            alike = [name for name in free if name.lower() == wanted.lower()]
            if found := next((name for name in alike if self._may_be_matrix(name)), None):
                return found
        return None

    def assign(self, role: str, *names: str, shape: Shape | None = None) -> None:
        if role not in self.roles and (name := self.find(*names, shape=shape)):
            self.roles[role] = name

    def _may_be_matrix(self, name: str) -> bool:
        return self.shapes[name] != (1, 1) or self.scope + "B" not in self.shapes


def is_matrix(value: Any) -> bool:
    is_array = sp.issparse(value) or isinstance(value, np.ndarray)
    return isinstance(value, Sliced) or (is_array and value.ndim == 2 and value.dtype.kind in "biufc")


def assign_roles(where: object, shapes: Mapping[str, Shape], chosen: Mapping[str, str]) -> dict[str, str]:
    """The variable for each role. Those that the user has `chosen` stand."""
    for role, name in chosen.items():
        if name not in shapes:
            raise InputError(
                f"{where} has no matrix {name!r} to take as {role}, nor is that a file: " + _listing(shapes)
            )
    pool = _Pool(where, shapes, _scope(where, shapes, chosen), dict(chosen))
    if "K" not in chosen:
        pool.assign("A", "MA", "A")
    (_first_order if "A" in pool.roles else _second_order)(pool, chosen)
    return pool.roles


def _scope(where: object, shapes: Mapping[str, Shape], chosen: Mapping[str, str]) -> str:
    """The struct that holds the model, as the start of its fields' names."""
    leading = [chosen[role] for role in ("A", "K") if role in chosen]
    leading = leading or [name for name in shapes if name.rpartition(".")[2].lower() in ("a", "ma", "k")]
    leading = [name for name in leading if shapes[name] != (1, 1)] or leading
    scopes = sorted({name[: name.rfind(".") + 1] for name in leading})
    if len(scopes) > 1:
        raise InputError(f"{where} holds several models ({', '.join(leading)}): choose {_SETTLE.format('A')}")
    return scopes[0] if scopes else ""


def _first_order(pool: _Pool, chosen: Mapping[str, str]) -> None:
    square = pool.shapes[pool.roles["A"]]
    if "A" not in chosen and pool.find("K", shape=square) and pool.find("M", shape=square):
        raise InputError(
            f"{pool.where} has A as well as M and K, all of one size: "
            f"choose the first-order model {_SETTLE.format('A')}, or the second-order one by naming K"
        )
    # COMSOL also stores A = Mc^-1 MA, which needs no mass matrix.
    comsol = pool.roles["A"].lower().endswith("ma")
    pool.assign("E", *(("Mc", "E") if comsol else ("E",)))
    if "E" not in pool.roles and (mass := pool.find("M", shape=square)):
        pool.roles["E"] = mass
        telemetry.note(f"{mass} is taken as E, the matrix of x'")
    pool.assign("B", *(("MB", "B") if comsol else ("B",)))
    pool.assign("C", "C")
    pool.assign("D", "D")


def _second_order(pool: _Pool, chosen: Mapping[str, str]) -> None:
    pool.assign("K", "K")
    pool.assign("M", "M")
    if not {"M", "K"} <= pool.roles.keys():
        raise InputError(
            f"{pool.where} has neither A nor both M and K: {_listing(pool.shapes)}. "
            f"Say which is which {_SETTLE.format('A')}"
        )
    square = pool.shapes[pool.roles["K"]]
    pool.assign("damping", "damping")
    if "damping" not in pool.roles:
        candidates = [name for letter in "DE" if (name := pool.find(letter, shape=square))]
        if len(candidates) > 1:
            raise InputError(
                f"in {pool.where}, {' or '.join(candidates)} could be the damping: "
                f"choose {_SETTLE.format('damping')}"
            )
        square_c = None if square == (1, 1) else pool.find("C", shape=square)
        if name := candidates[0] if candidates else square_c:
            pool.roles["damping"] = name
            telemetry.note(f"{name} is taken as the damping, since it has the size of K")
    pool.assign("B", "B", "F")
    pool.assign("C", "Cp", "C")
    pool.assign("C_velocity", "C_velocity", "Cv")
    pool.assign("D", "D")


def _listing(shapes: Mapping[str, Shape]) -> str:
    listed = [f"{name} ({rows} x {columns})" for name, (rows, columns) in list(shapes.items())[:12]]
    return f"it holds {', '.join(listed) or 'no matrix'}" + " and more" * (len(shapes) > len(listed))
