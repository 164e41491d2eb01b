"""A list of nodes, labels or rows, as a preprocessor writes a node set."""

import re
from pathlib import Path

from lsmor.errors import InputError
from lsmor.formats.text import fault, numbered_lines, quoted, read_text

_ENTRY = re.compile(r"(?:row:)?-?[0-9]{1,12}(?::\w{1,8})?")


def read_unknowns(path: Path) -> list[str]:
    """Return the entries between commas, semicolons and blanks. Lines of text above them are a title."""
    entries = list[str]()
    for number, line in numbered_lines(read_text(path)):
        words = [word.strip('"') for word in re.split(r"[\s,;]+", line.partition("#")[0].lower()) if word]
        if "generate" in words:
            raise fault(path, number, "a generated set is not read: list its nodes")
        stray = next((word for word in words if word and not _ENTRY.fullmatch(word)), None)
        if stray and (entries or _ENTRY.fullmatch(words[0])):
            raise fault(path, number, f"{quoted(stray)} is not of the form 1042, 1042:z or row:17")
        entries += [] if stray else filter(None, words)
    if not entries:
        raise InputError(f"{path} lists no node, as 1042, no direction, as 1042:z, and no row, as row:17")
    return entries
