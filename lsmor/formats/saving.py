"""Writing models. The name of the file chooses the format."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from lsmor.atomic import check_writable, replacing
from lsmor.errors import InputError
from lsmor.formats import matlab, matrix_market
from lsmor.formats.first_order_form import first_order_matrices
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem

Model = System | SecondOrderSystem
Writer = Callable[[Path, Model, Mapping[str, Any]], None]


def check_destination(path: str | PathLike[str]) -> None:
    """Raise InputError now if `save` could not write there later."""
    check_writable(path)
    _writer(Path(path))


def save(path: str | PathLike[str], model: Model, assessment: Mapping[str, Any]) -> None:
    _writer(Path(path))(Path(path).expanduser(), model, assessment)


def _writer(path: Path) -> Writer:
    writers: dict[str, Writer] = {".mat": _write_matlab, ".mtx": _write_set}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot tell the format of {path}: end its name in {' or '.join(writers)}")
    return writers[path.suffix.lower()]


def _write_matlab(path: Path, model: Model, assessment: Mapping[str, Any]) -> None:
    extras = {"Ts": model.dt, "input_names": model.input_names, "output_names": model.output_names}
    variables = first_order_matrices(model) | {name: value for name, value in extras.items() if value}
    with replacing(path) as scratch, scratch.open("wb") as file:
        matlab.write_variables(file, variables | dict(assessment))


def _write_set(path: Path, model: Model, assessment: Mapping[str, Any]) -> None:
    """`rom.mtx` stands for rom.A.mtx, rom.B.mtx and so on. None is replaced until all are written."""
    matrices = first_order_matrices(model) | ({"Ts": [[model.dt]]} if model.dt else {})
    verdict = ", ".join(f"{name} = {value}" for name, value in assessment.items() if name != "hsv")
    with ExitStack() as files:
        for name, matrix in matrices.items():
            scratch = files.enter_context(replacing(path.with_suffix(f".{name}.mtx")))
            matrix_market.write_matrix(scratch, matrix, verdict)
    for name in {
        "E",
        "Ts",
    } - matrices.keys():  # left by an earlier model, it would be read as part of this one
        path.with_suffix(f".{name}.mtx").unlink(missing_ok=True)
