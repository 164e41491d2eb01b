"""The node and the direction of each unknown: CalculiX's .dof file, and ANSYS' .mapping file."""

import re
from pathlib import Path

import numpy as np

from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.formats.contents import place
from lsmor.formats.text import fault, numbered_lines, quoted, read_text
from lsmor.systems.labels import DIRECTIONS_PER_NODE, direction

_FIRST_UNNAMED = 32
_CALCULIX = re.compile(r"([0-9]{1,12})\.([0-9]{1,2})")
_ANSYS = re.compile(r"([0-9]{1,12})\s+([0-9]{1,12})\s+([A-Za-z]\w{0,7})")


def map_beside(matrix: Path) -> Path | None:
    bare = matrix.with_suffix("") if matrix.suffix == ".gz" else matrix
    candidates = (
        matrix.with_name(f"{stem}.{suffix}{packed}")
        for stem in (bare.name, bare.stem)
        for suffix in ("mapping", "MAPPING", "dof", "DOF")
        for packed in ("", ".gz")
    )
    return next((path for path in candidates if path.is_file()), None)


def read_places(path: Path) -> Array:
    places, unnamed = list[int](), dict[str, int]()
    for number, line in numbered_lines(read_text(path)):
        if found := _CALCULIX.fullmatch(line):
            node, code = found[1], direction(found[2])
        elif (found := _ANSYS.fullmatch(line)) and int(found[1]) == len(places) + 1:
            node, code = found[2], direction(found[3])
            code = code or unnamed.setdefault(found[3].lower(), _FIRST_UNNAMED + len(unnamed))
        elif not places and line[0].isalpha():
            continue
        else:
            code = None
        if code is None or code >= DIRECTIONS_PER_NODE:
            expected = f"'NODE.DIRECTION' or '{len(places) + 1} NODE DIRECTION'"
            raise fault(path, number, f"{quoted(line)} is not of the form {expected}")
        places.append(place(int(node), code))
    if not places or len(set(places)) < len(places):
        raise InputError(f"{path} names {'a direction of a node twice' if places else 'no nodes'}")
    return np.array(places)
