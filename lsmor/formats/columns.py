"""Long columns of numbers in text: checked line by line, and respelled for a fast but lax parser.

SciPy's parser reads 1.5D+03, 1.5-100 and 1,5 up to the first odd character and drops the rest in silence.
With each run of digits shortened to one, millions of lines have a handful of forms. Those are checked.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np

from lsmor.arrays import Array
from lsmor.formats.limits import MAX_SIDE
from lsmor.formats.text import NUMBER, fault, numbered_lines, quoted, to_number

_CHUNK = 2**18
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_EXPONENTS_TO_E = bytes.maketrans(b"dDqQ", b"eeee")
_INTEGER = rb"\+?0"
_REAL = rb"[+-]?(?:0\.?|0?\.0)(?:[eEdDqQ][+-]?0|[+-]0)?"
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-]\d{3}(?!\d))")


def read_numbers(
    path: Path,
    body: bytes,
    first_line: int,
    integers: int,
    reals: int,
    signed: bool = False,
    repeated: bool = False,
) -> Array:
    """As a table of floats. With `repeated`, a line may hold any number of entries."""
    text = plain_lines(path, body, first_line, integers, reals, signed, repeated)
    table = np.fromstring(text if text.strip() else b"", sep=" ").reshape(-1, integers + reals)
    is_bad = (abs(table[:, :integers]) > MAX_SIDE).any(axis=1) | ~np.isfinite(table).all(axis=1)
    if is_bad.any():
        line = first_line + (0 if repeated else line_of_entry(text, int(np.argmax(is_bad))) - 1)
        raise fault(path, line, f"a number {'from here on ' * repeated}is out of range")
    return table


def line_of_entry(text: bytes, index: int) -> int:
    entry = next(islice(re.finditer(rb"\S[^\n]*", text), index, None))
    return text.count(b"\n", 0, entry.start()) + 1


def plain_lines(
    path: Path,
    body: bytes,
    first_line: int,
    integers: int,
    reals: int,
    signed: bool = False,
    repeated: bool = False,
) -> bytes:
    """`body` as C would print it. Each line must be blank, or have these columns. Comments are dropped."""
    refuse = partial(_refuse, path, body, first_line, integers, reals, signed, repeated)
    forms = set().union(*map(_forms, _chunks(body)))
    text, seen = body, b"\n".join(forms)
    if b"%" in seen:
        text, forms = re.sub(rb"%[^\n]*", b"", text), {form.partition(b"%")[0] for form in forms}
        seen = b"\n".join(forms)
    entry = rb"\s+".join([rb"[+-]?0" if signed else _INTEGER] * integers + [_REAL] * reals)
    line = re.compile(rb"\s*(?:%s(?:\s+|$))%s" % (entry, b"*+" if repeated else b"?"))
    if not all(map(line.fullmatch, forms)):
        refuse()
    if reals and _ends_inside_a_number(body):
        last = first_line + body.count(b"\n")
        raise fault(path, last, "the last number lacks the exponent of the others: is the file truncated?")
    if re.search(rb"[dDqQ]", seen):
        text = text.translate(_EXPONENTS_TO_E)
    if re.search(rb"[0.][+-]", seen):
        text = _BARE_EXPONENT.sub(b"e", text)
        if re.search(rb"[\d.][+-]", text):
            refuse()
    if b"+" in seen.lower().replace(b"e+", b""):
        text = text.replace(b"+", b"")
    return text


def count_entries(text: bytes) -> int:
    return sum(1 for _ in re.finditer(rb"\S[^\n]*", text))


def _chunks(body: bytes) -> Iterator[memoryview]:
    """Whole lines, few enough to stay in the cache."""
    start = 0
    while start < len(body):
        stop = body.find(b"\n", start + _CHUNK) + 1 or len(body)
        yield memoryview(body)[start:stop]
        start = stop


def _forms(chunk: memoryview) -> set[bytes]:
    characters = np.frombuffer(chunk, np.uint8)
    other = characters - np.uint8(ord("0")) > 9
    kept = np.ones(len(other), bool)
    np.logical_or(other[1:], other[:-1], out=kept[1:])
    return set(characters.compress(kept).tobytes().translate(_DIGITS_TO_ZERO).split(b"\n"))


def _ends_inside_a_number(body: bytes) -> bool:
    *others, last = (
        bool(re.search(rb"\d(?:[eEdD][+-]|[+-]\d)\d\d+\s*$", line)) for line in body[-600:].split(b"\n")
    )
    return not (body[-1:].isspace() or last) and len(others) > 3 and all(others[1:])


def _refuse(
    path: Path, body: bytes, first_line: int, integers: int, reals: int, signed: bool, repeated: bool
) -> NoReturn:
    for number, line in numbered_lines(body.decode(errors="replace"), first_line):
        words = line.partition("%")[0].split()
        for column, word in enumerate(words):
            if "," in word:
                cause = "has a comma: write decimal points, with blanks between the numbers"
            elif column < integers or not reals:
                cause = (
                    ""
                    if re.fullmatch(r"[+-]?[0-9]+" if signed else r"\+?[0-9]+", word)
                    else "is not a row or column number"
                )
            elif NUMBER.fullmatch(word):
                cause = ""
            else:
                cause = "is not a number" if to_number(word) is None else "is not finite"
            if cause:
                raise fault(path, number, f"{quoted(word)} {cause}")
        if len(words) not in (0, integers + reals) and not repeated:
            cut = ": is the file truncated?" if len(words) < integers + reals else ""
            raise fault(path, number, f"{len(words)} numbers, where {integers + reals} are expected{cut}")
    raise fault(path, first_line, "from here on, the numbers are not separated by plain blanks")
