"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import io
import math
import re
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.formats import limits, scipy_layout
from lsmor.formats.contents import LONE, Contents
from lsmor.formats.sliced import compressed_rows
from lsmor.formats.text import read_bytes

_FIELD = re.compile(rf"(?:(.+?)[._/])??({'|'.join(scipy_layout.FIELDS)})")


def is_numpy(start: bytes) -> bool:
    return start.startswith((b"PK\3\4", npy.MAGIC_PREFIX))


def read(path: Path) -> Contents:
    """A sparse matrix A is the arrays A_data, A_indices and so on; or a file of its own."""
    data = read_bytes(path)
    try:
        arrays = _members(path, data) if data.startswith(b"PK") else {LONE: _array(data)}
    except InputError:
        raise
    except Exception as failure:  # zipfile and NumPy raise many kinds for a damaged file
        raise InputError(f"{path} is truncated or damaged: {failure}") from None
    if arrays.get(LONE, 0) is None:
        raise InputError(f"{path} holds pickled objects, which could run code: save plain arrays")
    if pickled := [name for name, array in arrays.items() if array is None]:
        raise InputError(
            f"{path} holds {pickled[0]!r} as a pickled object, which could run code. "
            "Store a sparse matrix as the arrays NAME_data, NAME_indices, NAME_indptr and NAME_shape"
        )
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, array in arrays.items():
        if named := _FIELD.fullmatch(name):
            groups[named[1] or LONE][named[2]] = array
    sparse = {name: fields for name, fields in groups.items() if scipy_layout.is_sparse(fields)}
    used = {id(array) for fields in sparse.values() for array in fields.values()}
    variables = {name: _plain(array) for name, array in arrays.items() if id(array) not in used}
    return Contents(variables | {name: _sparse(f"{path} {name}".strip(), sparse[name]) for name in sparse})


def _members(path: Path, data: bytes) -> dict[str, Array | None]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_variable_count(path, len(members))
        limits.check_expansion(path, len(data), sum(member.file_size for member in members))
        if not members or any(member.compress_type > zipfile.ZIP_DEFLATED for member in members):
            raise InputError(f"{path} is an archive that NumPy did not write: unpack it")
        # A bounded read stops a member that expands beyond what it declares.
        return {m.filename[:-4]: _array(archive.open(m).read(m.file_size + 1)) for m in members}


def _array(data: bytes) -> Array | None:
    """None if it is pickled."""
    file = io.BytesIO(data)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, is_fortran, dtype = read_header(file)
    if dtype.hasobject:
        return None
    if not 0 <= math.prod(shape) * max(dtype.itemsize, 1) <= len(data) - file.tell():
        raise ValueError(f"an array claims the shape {shape}, but has only {len(data)} bytes")
    flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")


def _plain(array: Any) -> Any:
    if array.dtype.kind in "SU":
        return tuple(
            item.decode(errors="replace") if isinstance(item, bytes) else item for item in array.flat
        )
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _sparse(where: str, fields: dict[str, Any]) -> Any:
    kind, shape = scipy_layout.described(where, fields)
    if kind == "coo":
        return scipy_layout.from_coordinates(where, fields, shape)
    rows = compressed_rows(where, fields["indptr"], fields["indices"], fields["data"], shape[kind == "csr"])
    return rows if kind == "csr" else rows.T
