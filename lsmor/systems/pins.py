"""What a system remembers of the pins of a netlist, so that a reduced one can take the original's place.

One mark says that each input makes one pin with its output, whatever their names, as in the models of the
method `pact`. The other is the `Pinout`.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from lsmor.errors import InputError
from lsmor.systems.base import LinearSystem
from lsmor.systems.parametric import ParametricSystem, base_of

Model = TypeVar("Model", bound=LinearSystem | ParametricSystem)


@dataclass(frozen=True)
class Pinout:
    """What the ports alone do not say about the subcircuit that a system was read from."""

    order: tuple[str, ...] = ()
    """All its pins, unless the user chose ports in another order."""
    others: tuple[str, ...] = ()
    """The pins that are no ports: references, and those that nothing touches."""
    common: str = "0"
    """The node against which the ports are measured."""
    references: dict[str, str] = field(default_factory=dict)
    """For each port that is measured against another pin, that pin."""
    global_nodes: tuple[str, ...] = ()
    """The pins that .global connects, and that are not on the subcircuit's card."""
    elements: int | None = None
    """The number of elements of the original."""

    def as_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Pinout":
        try:
            given = json.loads(text)
            lists = {name: tuple(map(str, given[name])) for name in ("order", "others", "global_nodes")}
            references = {port: str(pin) for port, pin in given["references"].items()}
            return cls(
                common=str(given["common"]), references=references, elements=int(given["elements"]), **lists
            )
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise InputError("the file's record of a netlist's pins is damaged") from None


def pinout_of(model: LinearSystem | ParametricSystem) -> Pinout | None:
    pinout: Pinout | None = base_of(model)._pinout
    return pinout


def has_own_pins(model: LinearSystem | ParametricSystem) -> bool:
    return bool(base_of(model)._own_pins)


def with_shared_names(model: Model) -> Model:
    """Return the same model with each output named like its input, so that the two make one pin."""
    system = base_of(model)
    if system.inputs != system.outputs:
        raise InputError(
            f"one pin for each port needs as many inputs as outputs, not {system.inputs} and {system.outputs}"
        )
    names = system.input_names or tuple(f"p{index}" for index in range(system.inputs))
    return _marked(model, input_names=names, output_names=names)


def with_own_pins(model: Model, mark: bool) -> Model:
    """Return the same model with a mark: for a reduced one, `has_own_pins` of its original."""
    return _marked(model, _own_pins=mark)


def with_pinout(model: Model, pinout: Pinout | None) -> Model:
    """Return the same model with a pinout: for a reduced one, that of its original."""
    return _marked(model, _pinout=pinout) if pinout else model


def _marked(model: Model, **marks: Any) -> Model:
    marked = object.__new__(type(model))
    if isinstance(model, ParametricSystem):
        vars(marked).update(vars(model), base=_marked(model.base, **marks))
    else:
        vars(marked).update(vars(model), **marks)
    return marked
