"""What a file may claim. Each limit is far above real models, and is checked before memory is taken."""

from lsmor.errors import InputError

MAX_SIDE = 2**31 - 1
MAX_PORTS = 5000
MAX_VARIABLES = 10_000
MAX_NESTING = 16
MAX_TEXTS = 100_000

# Compressed data may grow to this many times its size, plus an allowance.
MAX_EXPANSION = 200
TEXT_ALLOWANCE = 2**26
BINARY_ALLOWANCE = 2**28

# Deflate cannot shrink data by more than 1032 times. What goes beyond that was never stored.
MAX_DEFLATION = 1100
UNSTORED_ALLOWANCE = 2**24

# Where most ports have no entry at all: how many of those there may be, and their number times the unknowns.
FREE_PORTS, FREE_PORT_ENTRIES = 256, 2**27

# Beyond this many unknowns, a model must store about one entry for each.
FREE_ORDER = 10**5


def check_shape(where: object, shape: tuple[int, ...]) -> None:
    if not all(0 <= side <= MAX_SIDE for side in shape):
        size = " x ".join(map(str, shape))
        raise InputError(f"{where} claims the size {size}, but the limit is {MAX_SIDE} rows or columns")


def check_expansion(where: object, stored: int, expanded: int, allowance: int = BINARY_ALLOWANCE) -> None:
    if expanded > allowance + MAX_EXPANSION * stored:
        raise InputError(
            f"{where} expands from {stored} to {expanded} bytes, over the limit of {MAX_EXPANSION} times "
            f"plus {allowance >> 20} MiB: if it is a real model, store it sparse or without compression"
        )


def check_variable_count(where: object, count: int) -> None:
    if count > MAX_VARIABLES:
        raise InputError(f"{where} holds more than the limit of {MAX_VARIABLES} variables")


def check_filled(where: object, order: int, entries: int) -> None:
    if order > max(FREE_ORDER, 2 * entries):
        raise InputError(f"{where} claims {order} unknowns, but holds only {entries} entries")


def check_ports(where: object, count: int) -> None:
    if count > MAX_PORTS:
        raise InputError(f"{where} has {count} ports, over the limit of {MAX_PORTS}")


def check_ports_filled(where: object, order: int, ports: int, entries: int) -> None:
    """Refuse a B or a C whose ports are mostly empty.

    Several methods hold B and C dense, so an empty port costs as much as any other.
    """
    empty = ports - entries
    if empty > entries and (empty > FREE_PORTS or order * (empty - 1) > FREE_PORT_ENTRIES):
        raise InputError(
            f"{where} claims {ports} ports on {order} unknowns, but holds only {entries} entries"
        )


def check_stored(where: object, stored: int, expanded: int) -> None:
    if expanded > UNSTORED_ALLOWANCE + MAX_DEFLATION * stored:
        raise InputError(
            f"{where} expands from {stored} to {expanded} bytes, most of which were never written: "
            "if it is a real model, store it sparse"
        )


class Allowance:
    """What all the variables of one file may take together."""

    def __init__(self, where: object, stored: int) -> None:
        self._where, self._stored = where, stored
        self._bytes = self._variables = self._texts = 0

    def take_bytes(self, count: int) -> None:
        self._bytes += count
        check_expansion(self._where, self._stored, self._bytes)

    def take_variable(self) -> None:
        self._variables += 1
        check_variable_count(self._where, self._variables)

    def admits_texts(self, count: int) -> bool:
        """Return True if a list is worth reading. Texts serve only as the names of ports."""
        self._texts += count if count <= MAX_PORTS else 0
        return count <= MAX_PORTS and self._texts <= MAX_TEXTS
