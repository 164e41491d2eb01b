"""What `reduce` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lsmor.arrays import Array, Band, Tall
from lsmor.errors import InputError
from lsmor.formats.saving import is_own_format, write_model
from lsmor.parallel.space import Space
from lsmor.reduction.storage import read_result, write_result
from lsmor.report.curves import Curves
from lsmor.report.page import notebook_html
from lsmor.report.text import verdict
from lsmor.surrogates.surrogate import ErrorKind
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem


@dataclass(frozen=True, kw_only=True)
class ErrorFigure:
    """The largest error of the frequency response, over `band` or else over all frequencies."""

    value: float
    """Relative to the peak gain."""
    absolute: float
    kind: ErrorKind
    """"bound" is proved; "estimate" was checked against the full model; "sampled" may lie below the truth."""
    band: Band | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A reduced model and what is known of it. All but the bases is the same on every rank."""

    model: System | SecondOrderSystem
    error: ErrorFigure
    stable: bool
    met: bool
    """Whether the request was met. If not, the result came inside a ConvergenceError."""
    method: str
    full_order: int
    request: Mapping[str, Any] = field(repr=False)
    """`tol`, `atol`, `order`, `band` and `method` as they applied, and the method's options as text."""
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
    _parts: int = field(default=1, repr=False)
    """2 if the full state is positions and velocities."""

    @property
    def order(self) -> int:
        return self.model.order

    def project(self, state: Any) -> Array:
        """The reduced state for this rank's rows of a full one, or of each column of several. Collective."""
        basis = self._checked(self.left_basis)
        state = np.asarray(state)
        if not self._space.all(state.shape[:1] == basis.shape[:1]):
            raise InputError(f"a full state has {len(basis)} rows, but this has the shape {state.shape}")
        return self._space.gram(basis, state)

    def lift(self, state: Any) -> Tall:
        """This rank's rows of the full state for a reduced one, or for each column of several."""
        basis, state = self._checked(self.right_basis), np.asarray(state)
        if state.shape[:1] != basis.shape[1:]:
            raise InputError(
                f"a reduced state has {basis.shape[1]} rows, but this has the shape {state.shape}"
            )
        return basis @ state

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
            },
            "factorizations": self.factorizations,
            "seconds": self.seconds,
            "timings": dict(self.timings),
            "notes": list(self.notes),
        }

    def save(self, path: str | PathLike[str], *, bases: bool = False) -> None:
        """Write the model and its assessment, in the format that the name says. Collective.

        An .h5 file holds the whole result for `load_result`, and on request the `bases`.
        """
        if bases:
            check_holds_bases(path)
            self._checked(self.right_basis)
        if is_own_format(path):
            write_result(Path(path), self, bases)
            return
        assessment = {
            "error": self.error.value,
            "error_kind": self.error.kind,
            "met": self.met,
            "stable": self.stable,
            "method": self.method,
            "hsv": self.hsv,
        }
        write_model(path, self.model, assessment, self._space)

    def __str__(self) -> str:
        return verdict(self)

    def _repr_html_(self) -> str:
        return notebook_html(self)

    @cached_property
    def _curves(self) -> Curves:
        return self._sample()

    def _checked(self, basis: Tall | None) -> Tall:
        if basis is None:
            raise InputError(f"this result has no bases: they were not saved, or {self.method!r} made none")
        return basis


def load_result(path: str | PathLike[str], *, comm: Any = None) -> Result:
    """A result that was saved as .h5. With `comm`, each rank gets an even share of the bases' rows."""
    stored = read_result(Path(path).expanduser(), comm)
    return Result(error=ErrorFigure(**stored.pop("error")), **stored)


def check_holds_bases(*paths: str | PathLike[str]) -> None:
    if not any(map(is_own_format, paths)):
        raise InputError("only an .h5 file can hold the bases")
