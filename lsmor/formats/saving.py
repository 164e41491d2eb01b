"""Writing models. The name of the file chooses the format."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lsmor.atomic import check_writable, replacing
from lsmor.errors import InputError
from lsmor.formats import matlab, matrix_market
from lsmor.formats.affine import first_order_stacks
from lsmor.formats.fmu.archive import write_fmu
from lsmor.formats.fmu.equations import Equations
from lsmor.formats.hdf5_writer import writing
from lsmor.formats.subcircuit import subcircuit
from lsmor.parallel.space import Space
from lsmor.systems.base import LinearSystem, port_labels, space_of
from lsmor.systems.first_order_form import first_order_matrices, require_matrices
from lsmor.systems.parametric import ParametricSystem, base_of

Assessment = Mapping[str, Any]
Model = LinearSystem | ParametricSystem

_HDF5_SUFFIXES, _SPICE_SUFFIXES = (".h5", ".hdf5"), (".cir", ".sp", ".spice", ".sub", ".lib")


def save(path: str | PathLike[str], system: Model) -> None:
    """Write a system to a file. Collective.

    Args:
        path: Its suffix chooses the format: .h5 at any size; .mat, .npz, .mtx, .cir or .fmu for a small one.
        system: A System, a SecondOrderSystem or a ParametricSystem. The last fits no .mtx or .cir.

    Raises:
        InputError: The file cannot be written, the format cannot hold the system, or it is matrix-free.
    """
    require_matrices(base_of(system))
    write_model(path, system, {}, space_of(base_of(system)))


def is_own_format(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _HDF5_SUFFIXES


def check_destination(
    path: str | PathLike[str], dt: float | None = None, is_parametric: bool = False
) -> None:
    """Raise InputError now if a model of this kind could not be written there later."""
    check_writable(path)
    if is_parametric and not is_own_format(path) and _writer(Path(path)) in (_write_subcircuit, _write_set):
        raise InputError(
            f"{path} has no place for parameters: use .h5, .fmu, .mat or .npz, or choose values with `at`"
        )
    if not is_own_format(path) and _writer(Path(path)) in (_write_subcircuit, _write_unit) and dt:
        kind = "a SPICE subcircuit" if _writer(Path(path)) is _write_subcircuit else "lsmor's FMU"
        raise InputError(f"cannot write {path}: {kind} has no discrete time")


def write_model(path: str | PathLike[str], model: Model, assessment: Assessment, ranks: Space) -> None:
    """Collective over `ranks`, which hold the model by rows or each whole."""
    ranks.agree(check_destination, path, base_of(model).dt, isinstance(model, ParametricSystem))
    if not is_own_format(path):
        ranks.agree(_writer(Path(path)), Path(path).expanduser(), model, assessment)
        return
    with writing(Path(path), ranks) as file:
        file.system(model)


def _writer(path: Path) -> Callable[[Path, Model, Assessment], None]:
    writers = {".mat": _write_matlab, ".npz": _write_numpy, ".mtx": _write_set, ".fmu": _write_unit}
    writers |= dict.fromkeys(_SPICE_SUFFIXES, _write_subcircuit)
    if path.suffix.lower() not in writers:
        raise InputError(
            f"cannot tell the format of {path}: end its name in .mat, .h5, .npz, .mtx, .cir or .fmu"
        )
    return writers[path.suffix.lower()]


def _variables(model: Model, assessment: Assessment) -> dict[str, Any]:
    base = base_of(model)
    extras = {"Ts": base.dt, "input_names": base.input_names, "output_names": base.output_names}
    if isinstance(
        model, ParametricSystem
    ):  # under other names, so that no reader takes the base for the whole
        matrices = {
            f"{role}_terms": np.moveaxis(stack, 0, 2) for role, stack in first_order_stacks(model).items()
        }
        matrices["ranges"], extras["parameter_names"] = (
            np.array(list(model.ranges.values())),
            tuple(model.ranges),
        )
    else:
        matrices = first_order_matrices(model)
    return {
        **matrices,
        **{name: value for name, value in extras.items() if value},
        **assessment,
    }


def _remark(assessment: Assessment) -> str:
    figures = (f"{name} = {value}" for name, value in assessment.items() if name != "hsv")
    return ", ".join(["written by lsmor", *figures])


def _write_matlab(path: Path, model: Model, assessment: Assessment) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        matlab.write_variables(file, _variables(model, assessment))


def _write_numpy(path: Path, model: Model, assessment: Assessment) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **_variables(model, assessment))


def _write_subcircuit(path: Path, model: Model, assessment: Assessment) -> None:
    text = subcircuit(
        path.stem, first_order_matrices(model), *port_labels(base_of(model)), _remark(assessment)
    )
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="ascii", errors="replace")


def _write_unit(path: Path, model: Model, assessment: Assessment) -> None:
    write_fmu(
        path,
        Equations.of_family(model) if isinstance(model, ParametricSystem) else Equations.of(model),
        _remark(assessment),
    )


def _write_set(path: Path, model: Model, assessment: Assessment) -> None:
    """`rom.mtx` stands for rom.A.mtx, rom.B.mtx and so on. None is replaced until all are written."""
    model = base_of(model)
    matrices = first_order_matrices(model) | ({"Ts": [[model.dt]]} if model.dt else {})
    names = {"B": model.input_names, "C": model.output_names}
    with ExitStack() as files:
        for role, matrix in matrices.items():
            scratch = files.enter_context(replacing(path.with_suffix(f".{role}.mtx")))
            matrix_market.write_matrix(scratch, matrix, _remark(assessment), names.get(role))
    # Left by an earlier model, these would be read as part of this one.
    for role in {"E", "Ts"} - matrices.keys():
        path.with_suffix(f".{role}.mtx").unlink(missing_ok=True)
