"""What a file may claim. Each limit is far above real models, and is checked before memory is taken."""

from lsmor.errors import InputError

MAX_SIDE = 2**31 - 1
MAX_PORTS = 5000
MAX_VARIABLES = 10_000
MAX_NESTING = 16

# Compressed data may grow to this many times its size, plus an allowance.
MAX_EXPANSION = 200
TEXT_ALLOWANCE = 2**26
BINARY_ALLOWANCE = 2**28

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
