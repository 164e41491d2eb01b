"""What is known of a reduced model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

from lsmor.arrays import Array, Tall
from lsmor.parallel.space import Space
from lsmor.records.figure import ErrorFigure
from lsmor.systems.base import port_labels
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem


@dataclass(frozen=True, eq=False)
class Curves:
    """The samples that a result is drawn from."""

    frequencies: Array
    reduced: Array
    full: Array
    """That of the surrogate; empty if the method built none."""
    full_error: float
    """How far the surrogate can be from the full model."""
    poles: Array
    times: Array
    """Those over which a step response is worth showing."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """The fields of a Result. All but the bases are the same on every rank."""

    model: System | SecondOrderSystem
    error: ErrorFigure
    stable: bool
    met: bool
    """Whether the request was met. If not, the result came inside a ConvergenceError."""
    method: str
    full_order: int
    request: Mapping[str, Any] = field(repr=False)
    """`tol`, `atol`, `order`, `band`, `per` and `method` as applied, and the method's options as text."""
    hsv: Array = field(repr=False)
    """Hankel singular values, or the method's own; empty for a method that has none."""
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Figures that only this method has."""
    factorizations: int = 0
    seconds: float = 0.0
    timings: Mapping[str, float] = field(default_factory=dict, repr=False)
    """Seconds by phase."""
    history: tuple[tuple[str, float, float], ...] = field(default=(), repr=False)
    """For each step of an iteration: its name, its error and its aim."""
    right_basis: Tall | None = field(default=None, repr=False)
    """This rank's rows of the matrix that `lift` applies. None where the model is not a projection."""
    left_basis: Tall | None = field(default=None, repr=False)
    """This rank's rows of the matrix whose transpose `project` applies."""
    _space: Space = field(repr=False)
    _sample: Callable[[], Curves] = field(repr=False)
    _errors: tuple[float, ...] = field(repr=False)
    """Absolute: that of the whole response, then each output's, then each input's."""
    _exempt: tuple[bool, ...] = field(repr=False)
    """In the same order."""
    _parts: int = field(default=1, repr=False)
    """2 if the full state is positions and velocities."""

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def exempt(self) -> tuple[str, ...]:
        """The outputs and inputs that rounding hides, and that are so not held to their own peaks."""
        inputs, outputs = port_labels(self.model)
        return tuple(compress((*outputs, *inputs), self._exempt[1:]))

    def summary(self) -> dict[str, Any]:
        """The figures that `--json` prints."""
        error = self.error
        return {
            "order": self.order,
            "full_order": self.full_order,
            "method": self.method,
            "stable": self.stable,
            "met": self.met,
            "error": {
                "value": error.value,
                "kind": error.kind,
                "absolute": error.absolute,
                "band": error.band,
                "per_output": list(error.per_output),
            },
            "exempt": list(self.exempt),
            "factorizations": self.factorizations,
            "seconds": self.seconds,
            "timings": dict(self.timings),
            "notes": list(self.notes),
        }

    @cached_property
    def _curves(self) -> Curves:
        return self._sample()
