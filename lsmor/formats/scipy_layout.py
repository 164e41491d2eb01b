"""A sparse matrix as the arrays that `scipy.sparse.save_npz` stores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from lsmor import telemetry
from lsmor.errors import InputError
from lsmor.formats import limits
from lsmor.formats.sliced import as_numbers

FIELDS = ("data", "indices", "indptr", "row", "col", "coords", "shape", "format", "offsets", "_is_array")


def is_sparse(fields: Mapping[str, Any]) -> bool:
    return "data" in fields and "shape" in fields


def described(where: object, fields: Mapping[str, Any]) -> tuple[str, tuple[int, int]]:
    """The format, which is csr, csc or coo, and the shape."""
    sides = np.asarray(fields["shape"])
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or np.ndim(fields["data"]) == 0:
        raise InputError(f"{where} is damaged: its shape is not two whole numbers")
    limits.check_shape(where, shape := (int(sides[0]), int(sides[1])))
    stated = np.asarray(fields.get("format", "")).ravel()[:1].tolist() or [""]
    kind = (stated[0].decode(errors="replace") if isinstance(stated[0], bytes) else str(stated[0]))[:3]
    if not kind and "indptr" in fields:
        kind = "csr" if np.size(fields["indptr"]) == shape[0] + 1 else "csc"
        if shape[0] == shape[1]:
            telemetry.note(f"{where} does not name its format, and is taken as CSR")
    kind = kind or "coo"
    if kind not in ("csr", "csc", "coo"):
        raise InputError(f"{where} has the sparse format {kind!r}: save it as CSR, CSC or COO")
    needed = ("indices", "indptr") if kind != "coo" else () if "coords" in fields else ("row", "col")
    if any(name not in fields or np.ndim(fields[name]) != 1 for name in ("data", *needed)):
        raise InputError(f"{where} is damaged: it needs the vectors {', '.join(('data', *needed))}")
    if kind != "coo" and len(fields["indptr"]) != shape[kind == "csc"] + 1:
        raise InputError(f"{where} is damaged: its pointers do not fit its size {shape[0]} x {shape[1]}")
    return kind, shape


def from_coordinates(where: object, fields: Mapping[str, Any], shape: tuple[int, int]) -> Any:
    try:
        places = np.asarray(fields["coords"] if "coords" in fields else [fields["row"], fields["col"]])
        if places.dtype.kind not in "iu":
            raise ValueError("its indices are not whole numbers")
        return sp.coo_array((as_numbers(where, np.asarray(fields["data"])), tuple(places)), shape=shape)
    except (ValueError, TypeError, OverflowError) as failure:
        raise InputError(f"{where} is damaged: {failure}") from None
