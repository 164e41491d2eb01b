"""From a file's variables to the arguments of a system, all checked."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse as sp

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.formats import limits
from lsmor.formats.roles import SQUARE_ROLES, assign_roles, is_matrix
from lsmor.formats.sliced import Sliced
from lsmor.systems import coerce

_SETTINGS: dict[str, dict[str, tuple[str, ...]]] = {
    "A": {"dt": ("Ts", "dt"), "input_names": ("input_names",), "output_names": ("output_names",)},
    "K": {name: (name,) for name in ("modal_damping", "input_names", "output_names")},
}


def system_parts(path: object, variables: Mapping[str, Any], chosen: Mapping[str, str]) -> dict[str, Any]:
    """Keywords for System, or for SecondOrderSystem if K is among them. The output matrices come tall."""
    matrices = {name: value for name, value in variables.items() if is_matrix(value)}
    roles = assign_roles(path, {name: value.shape for name, value in matrices.items()}, chosen)
    leading = "A" if "A" in roles else "K"
    if stray := roles.keys() & ({"M", "K", "damping", "C_velocity"} if leading == "A" else {"A", "E"}):
        raise InputError(f"a model with {leading} has no {' or '.join(sorted(stray))}")
    order = _order(path, {role: matrices[name] for role, name in roles.items() if role in SQUARE_ROLES})
    parts = {role: checked_matrix(role, name, matrices[name], order) for role, name in roles.items()}
    scope = roles[leading][: roles[leading].rfind(".") + 1]
    for setting, names in _SETTINGS[leading].items():
        if name := next((scope + name for name in names if scope + name in variables), None):
            roles[setting], parts[setting] = name, _setting(setting, name, variables[name])
    _announce(path, roles, [name for name in variables if name not in roles.values()])
    return parts


def _order(path: object, squares: Mapping[str, Any]) -> int:
    role = "A" if "A" in squares else "K"
    order, columns = squares[role].shape
    if order != columns:
        raise InputError(f"{role} must be square, but is {order} x {columns}")
    limits.check_filled(path, order, sum(matrix.size for matrix in squares.values()))
    return int(order)


def checked_matrix(role: str, name: str, matrix: Any, order: int) -> Any:
    """Return a matrix that fits its role, tall if it is B or C, or raise InputError."""
    rows, columns = matrix.shape
    label = role if name == role else f"{role} ({name})"
    if role in SQUARE_ROLES and matrix.shape != (order, order):
        raise InputError(f"{label} is {rows} x {columns}, but must be {order} x {order}")
    is_on_disk = isinstance(matrix, Sliced)
    if role in SQUARE_ROLES:
        return matrix if is_on_disk else coerce.real_matrix(label, matrix)
    if role != "D" and order not in matrix.shape:
        side = "rows" if role == "B" else "columns"
        raise InputError(f"{label} is {rows} x {columns}, but must have {order} {side}")
    limits.check_ports(label, max(matrix.shape) if role == "D" else rows + columns - order)
    if role == "D":
        return coerce.real_matrix(label, matrix.whole() if is_on_disk else matrix)
    matrix = matrix if is_on_disk else coerce.real_matrix(label, matrix)
    is_turned = (rows if role == "B" else columns) != order
    if is_turned:
        telemetry.note(f"{label} is {rows} x {columns}, so its transpose is used")
    if is_turned == (role == "B"):
        return matrix.T.tocsr() if sp.issparse(matrix) else matrix.T
    return matrix


def _setting(setting: str, name: str, value: Any) -> Any:
    if setting.endswith("_names"):
        return value if isinstance(value, tuple) else None
    if not (is_matrix(value) and value.shape == (1, 1)):
        raise InputError(f"{name} must be one number")
    number = float(coerce.real_matrix(name, value.whole() if isinstance(value, Sliced) else value)[0, 0])
    if setting == "dt" and number:
        number = 1.0 if number == -1 else number  # MATLAB's mark for a sampling time left open
        telemetry.note(f"{name} makes this a discrete-time model with the step {number:g}; dt=0 overrides it")
    return number


def _announce(path: object, roles: Mapping[str, str], unused: list[str]) -> None:
    used = ", ".join(role if role == name else f"{role} = {name}" for role, name in roles.items())
    rest = f"; unused: {', '.join(unused[:12])}" + " and more" * (len(unused) > 12) if unused else ""
    telemetry.progress(f"{path}: {used}{rest}")
