"""A list of nodes, labels or rows, as a preprocessor writes a node set."""

import re
from pathlib import Path

from lsmor.errors import InputError
from lsmor.formats.text import fault, numbered_lines, quoted, read_text

_ENTRY = re.compile(r"(?:row:)?-?[0-9]{1,12}(?::\w{1,8})?")


def read_unknowns(path: Path) -> list[str]:
    """Return the entries between commas, semicolons and blanks. Lines of words above them are a title."""
    entries = list[str]()
    for number, line in numbered_lines(read_text(path)):
        cells = re.split(r"[\s,;]+", line.partition("#")[0].lower())
        words = [re.sub(r"(?<=[0-9])\.0+$", "", word) for cell in cells if (word := cell.strip('"'))]
        if "generate" in words:
            raise fault(path, number, "a generated set is not read: list its nodes")
        strays = [word for word in words if not _ENTRY.fullmatch(word)]
        is_title = not entries and 2 * len(strays) > len(words) and any(word[0].isalpha() for word in strays)
        if strays and not is_title:
            raise fault(path, number, f"{quoted(strays[0])} is not of the form 1042, 1042:z or row:17")
        entries += [] if strays else words
    if not entries:
        raise InputError(f"{path} lists no node, as 1042, no direction, as 1042:z, and no row, as row:17")
    return entries
