"""Models kept as one file a matrix: `rail.A`, `rail_A.mtx`, or `A.mtx` in a folder."""

import re
from collections import defaultdict
from pathlib import Path

from lsmor.errors import InputError
from lsmor.formats.roles import KNOWN_NAMES
from lsmor.formats.text import reading

_EXTENSION = r"(?:\.(?:mtx|mm|txt|dat))?(?:\.gz)?"
_MEMBER = re.compile(rf"(?:(.+?)[._-])??({'|'.join(KNOWN_NAMES)}){_EXTENSION}", re.IGNORECASE)


def members(path: Path) -> dict[str, Path]:
    """The files, by variable, of the set that is named by its folder, its stem or one of its files."""
    folder = path if path.is_dir() else path.parent
    sets: dict[str, list[tuple[str, Path]]] = defaultdict(list)
    with reading(path):
        for file in sorted(folder.iterdir()):
            if (named := _MEMBER.fullmatch(file.name)) and file.is_file() and file.name[0] != ".":
                sets[named[1] or ""].append((named[2], file))
    if path.is_dir():
        sets = {stem: files for stem, files in sets.items() if len(files) > 1} or sets
        if len(sets) > 1:
            raise InputError(f"{path} holds several models: name one of {', '.join(map(repr, sets))}")
        stem = next(iter(sets), "")
    elif path.exists() and (named := _MEMBER.fullmatch(path.name)):
        stem = named[1] or ""
    else:
        stem = path.name.removesuffix(".mtx").rstrip("._-")
    found: dict[str, Path] = {}
    for name, file in sets.get(stem, []):
        if found.setdefault(name, file) != file:
            raise InputError(f"both {found[name]} and {file} could be {name}: remove or rename one")
    return found
