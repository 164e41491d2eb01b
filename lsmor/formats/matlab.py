"""MATLAB's .mat files, up to version 7."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from lsmor.errors import InputError
from lsmor.formats import limits
from lsmor.formats.contents import Contents
from lsmor.formats.text import read_bytes

_HEADER = 128
_COMPRESSED = 15
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}


def is_matlab(start: bytes) -> bool:
    if start.startswith(b"MATLAB 5") or start[124:_HEADER] in _BYTE_ORDERS:
        return True
    # Version 4 has no signature, only the first variable's type, size, and length of name.
    kind, rows, columns, imaginary, length = struct.unpack("<5i", start[:20].ljust(20, b"\xff"))
    return 0 <= kind <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length <= 64


def read(path: Path) -> Contents:
    """The fields of a struct are named `struct.field`."""
    data = read_bytes(path)
    if data.startswith(b"MATLAB") or data[124:_HEADER] in _BYTE_ORDERS:
        _check_elements(path, data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = scipy.io.loadmat(io.BytesIO(data))
        return Contents(dict(_flattened({name: value for name, value in stored.items() if name[:2] != "__"})))
    except Exception as failure:  # SciPy raises a dozen kinds for a damaged file
        raise InputError(f"{path} is truncated or damaged: {failure}") from None


def write_variables(file: BinaryIO, variables: Mapping[str, Any]) -> None:
    scipy.io.savemat(file, {name: _storable(value) for name, value in variables.items()}, oned_as="column")


def _storable(value: Any) -> Any:
    if isinstance(value, tuple) and all(isinstance(item, str) for item in value):
        return np.array(value, dtype=object)  # a cell array, since a char matrix pads its rows
    return sp.csc_matrix(value) if sp.issparse(value) else value


def _check_elements(path: Path, data: bytes) -> None:
    """Walk over the variables without reading them."""
    if len(data) < _HEADER or data[124:_HEADER] not in _BYTE_ORDERS:
        raise InputError(f"{path} is truncated or damaged: its header is incomplete")
    tag = struct.Struct(_BYTE_ORDERS[data[124:_HEADER]] + "II")
    position, count, expanded = _HEADER, 0, 0
    while position < len(data):
        kind, size = tag.unpack(data[position : position + 8].ljust(8, b"\xff"))
        start, position, count = position + 8, position + 8 + size, count + 1
        if position > len(data):
            raise InputError(f"{path} is truncated: variable {count} runs past its end, at {len(data)} bytes")
        limits.check_variable_count(path, count)
        if kind == _COMPRESSED:
            try:
                inner = zlib.decompressobj().decompress(data[start : min(position, start + 4096)], 8)
            except zlib.error as failure:
                raise InputError(f"{path} is damaged: {failure}") from None
            expanded += tag.unpack(inner.ljust(8, b"\0"))[1]
            limits.check_expansion(path, len(data), expanded)


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        is_array = type(value) is np.ndarray
        if is_array and value.dtype.names and value.size == 1 and prefix.count(".") < limits.MAX_NESTING:
            yield from _flattened(dict(zip(value.dtype.names, value.item(), strict=True)), f"{prefix}{name}.")
        elif is_array and value.dtype.kind in "OU" and all(map(_is_text, value.flat)):
            yield prefix + name, tuple("".join(np.ravel(item)).rstrip() for item in value.flat)
        else:
            if sp.issparse(value) and value.format == "csc":
                value.check_format(full_check=True)
            yield prefix + name, value


def _is_text(item: Any) -> bool:
    return np.asarray(item).dtype.kind == "U"
