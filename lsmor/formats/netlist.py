"""The cards of a SPICE netlist of resistors, capacitors and inductors."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lsmor import telemetry
from lsmor.formats.text import decoded, fault, numbered_lines, quoted, read_text

_SCALES = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12, "f": -15}
_VALUE = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[ed]([+-]?[0-9]{1,4}))?(meg|mil|[tgkmuµμnpf]?)([a-zω]*)"
)
_SIGN_OF_NETLIST = re.compile(r"(?im)^\s*(?:\.subckt\s|[rlc]\S*\s+\S+\s+\S+\s+(?:[rlc]\s*=\s*)?[-+.\d{'])")
_REMARK = re.compile(r";|(?:^|\s)(?:\$|//)")
# They say what to do with the circuit, and do not change it.
_HARMLESS = re.compile(
    r"\.(?:ac|dc|op|tran|noise|tf|pz|four|print|plot|probe|save|meas(?:ure)?|opt(?:ions?)?|width|title|ic|"
    r"nodeset|temp|backanno)"
)


@dataclass(frozen=True, slots=True)
class Element:
    """For a coupling K, the two `ends` are inductors."""

    line: int
    name: str
    ends: tuple[str, str]
    value: float

    @property
    def kind(self) -> str:
        return self.name[0].lower()


@dataclass
class Netlist:
    pins: list[str] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)


def is_netlist(start: bytes) -> bool:
    return bool(_SIGN_OF_NETLIST.search(decoded(start)))


def read_netlist(path: Path) -> Netlist:
    """The one subcircuit if there is one; what surrounds it is then a test bench."""
    outside, inside, pins = list[tuple[int, list[str]]](), list[tuple[int, list[str]]](), None
    opened_at = 0
    for line, words in _cards(path):
        card = words[0].lower()
        if card == ".subckt":
            if pins is not None:
                raise fault(path, line, "a second subcircuit: flatten the netlist, or keep only one")
            if len(words) < 3 or any("=" in word or word.lower() == "params:" for word in words):
                raise fault(path, line, "a subcircuit needs a name and pins, and no parameters")
            pins, opened_at = words[2:], line
        elif card == ".ends":
            opened_at = 0
        elif card == ".end":
            break
        elif not _HARMLESS.fullmatch(card):
            (inside if opened_at else outside).append((line, words))
    if opened_at:
        raise fault(path, opened_at, "this subcircuit has no .ends: is the file truncated?")
    if pins is not None and outside:
        telemetry.note(f"{path}: the {len(outside)} cards outside the subcircuit are left out")
    return Netlist(pins or [], [_element(path, *card) for card in (outside if pins is None else inside)])


def count_elements(path: Path) -> int:
    """Count those of any kind in the subcircuit, or in the whole file if it has none."""
    with telemetry.muted():
        cards = [words[0].lower() for _, words in _cards(path)]
    cards = cards[cards.index(".subckt") if ".subckt" in cards else 0 :]
    inside = itertools.takewhile(lambda card: card not in (".ends", ".end"), cards)
    return sum(card[0] != "." for card in inside)


def _cards(path: Path) -> Iterator[tuple[int, list[str]]]:
    start, words, is_script = 0, list[str](), False
    for number, text in numbered_lines(read_text(path)):
        if number == 1 and not text.lower().startswith(".subckt"):
            if _SIGN_OF_NETLIST.match(text):
                telemetry.note(
                    f"{path}: SPICE takes the first line as a title, so {quoted(text)} is left out"
                )
            continue
        text = "" if text[0] == "*" else _REMARK.split(text, maxsplit=1)[0]
        parts = (re.sub(r"\s*=\s*", "=", text) if "=" in text else text).removeprefix("+").split()
        if is_script or not parts or parts[0].lower() == ".control":
            is_script = (is_script or bool(parts)) and text.lower().strip() != ".endc"
        elif text[0] == "+":
            if not words:
                raise fault(path, number, "'+' continues a line, but there is none before it")
            words += parts
        else:
            yield from [(start, words)] * bool(words)
            start, words = number, parts
    yield from [(start, words)] * bool(words)


def _element(path: Path, line: int, words: list[str]) -> Element:
    name, kind = words[0], words[0][0].lower()
    if kind not in "rlck":
        raise fault(path, line, f"{quoted(name)} is not read: only R, L, C and the couplings K are")
    if len(words) < 4:
        raise fault(
            path, line, f"{quoted(name)} needs two {'inductors' if kind == 'k' else 'nodes'} and a value"
        )
    value = _value(path, line, words[3].lower().removeprefix(f"{kind}="))
    for word in words[4:]:
        key, _, setting = word.lower().partition("=")
        if key == "m" and kind != "k" and (count := _value(path, line, setting)) > 0:
            value = value * count if kind == "c" else value / count
        elif key != "ic":
            raise fault(path, line, f"{quoted(word)} in {quoted(name)} is not read: only a plain value is")
    return Element(line, name, (words[1].lower(), words[2].lower()), value)


def _value(path: Path, line: int, word: str) -> float:
    """Letters after the scale are a unit, and mean nothing: 1F is a femtofarad."""
    found = _VALUE.fullmatch(word)
    # Simulators disagree on whether x is 1e6 and a is 1e-18, or only a unit.
    if not found or (not found[3] and found[4][:1] in ("x", "a", "e")):
        raise fault(path, line, f"{quoted(word)} is not a plain value such as 4.7k, 1.5e-12 or 2meg")
    value = float(f"{found[1]}e{int(found[2] or 0) + _SCALES.get(found[3], 0)}")
    if not np.isfinite(value) or 0 < abs(value) < 1e-300:
        raise fault(path, line, f"{quoted(word)} is out of range")
    return value * 25.4e-6 if found[3] == "mil" else value
