"""The error figure of a result."""

from dataclasses import dataclass
from typing import Literal

from lsmor.arrays import Band

ErrorKind = Literal["bound", "estimate", "sampled"]


@dataclass(frozen=True, kw_only=True)
class ErrorFigure:
    """The largest error of the frequency response, over `band` or else over all frequencies."""

    value: float
    """Relative to the peak gain."""
    absolute: float
    kind: ErrorKind
    """"bound" is proved; "estimate" was checked against the full model; "sampled" may lie below the truth."""
    band: Band | None = None
    per_output: tuple[float, ...] = ()
    """Each output's error over that output's own peak. It is of the same kind as `value`."""
