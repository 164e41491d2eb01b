"""What `reduce` returns."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.errors import InputError
from lsmor.formats.saving import is_own_format, write_model
from lsmor.records.result import Record
from lsmor.reduction.storage import write_result
from lsmor.report.page import notebook_html
from lsmor.report.text import verdict


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Record):
    """A reduced model and what is known of it. All but the bases is the same on every rank."""

    def project(self, state: Any) -> Array:
        """Return the reduced state for a full one. Collective.

        Args:
            state: This rank's rows of a full state, or of several as columns.

        Raises:
            InputError: The result has no bases, or the state has the wrong size.
        """
        basis = self._checked(self.left_basis)
        state = np.asarray(state)
        if not self._space.all(state.shape[:1] == basis.shape[:1]):
            raise InputError(f"a full state has {len(basis)} rows, but this has the shape {state.shape}")
        return self._space.gram(basis, state)

    def lift(self, state: Any) -> Tall:
        """Return this rank's rows of the full state for a reduced one.

        Args:
            state: A reduced state, or several as columns.

        Raises:
            InputError: The result has no bases, or the state has the wrong size.
        """
        basis, state = self._checked(self.right_basis), np.asarray(state)
        if state.shape[:1] != basis.shape[1:]:
            raise InputError(
                f"a reduced state has {basis.shape[1]} rows, but this has the shape {state.shape}"
            )
        return basis @ state

    def save(self, path: str | PathLike[str], *, bases: bool = False) -> None:
        """Write the model and its assessment, in the format that the name says. Collective.

        Args:
            path: The file. An .h5 file holds the whole result, for `load_result`.
            bases: Whether an .h5 file gets the bases too.

        Raises:
            InputError: The format cannot hold the model or the bases, or the file cannot be written.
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

    def _checked(self, basis: Tall | None) -> Tall:
        if basis is None:
            raise InputError(f"this result has no bases: they were not saved, or {self.method!r} made none")
        return basis


def check_holds_bases(*paths: str | PathLike[str]) -> None:
    if not any(map(is_own_format, paths)):
        raise InputError("only an .h5 file can hold the bases")
