"""The variables at a path, whatever the format. The content decides, not the extension."""

from pathlib import Path
from typing import Any

from lsmor.errors import InputError
from lsmor.formats import matlab, matrix_market, sets
from lsmor.formats.text import read_bytes

_START = 4096


def read_variables(path: Path) -> dict[str, Any]:
    if path.is_file() and matlab.is_matlab(read_bytes(path, _START)):
        return matlab.read_variables(path)
    if files := sets.members(path):
        return {name: read_matrix(file) for name, file in files.items()}
    if path.is_dir():
        raise InputError(f"the folder {path} holds no matrices with names like A.mtx or model.A")
    read_matrix(path)
    raise InputError(f"{path} is one matrix: a model needs a set of them, such as model.A and model.B")


def read_matrix(path: Path) -> Any:
    start = read_bytes(path, _START)
    if matrix_market.is_matrix_market(start):
        return matrix_market.read_matrix(path)
    if not start.strip():
        raise InputError(f"{path} is empty")
    raise InputError(f"{path} is in no format that lsmor reads: it is neither MATLAB nor Matrix Market")
