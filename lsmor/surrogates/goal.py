"""What the user asked for, and what that asks of a surrogate."""

import math
from dataclasses import dataclass
from typing import Any, Self

from lsmor.arrays import EPS, WHOLE_AXIS, Band
from lsmor.dense.balancing import Balancing
from lsmor.dense.norms import sampled_peak
from lsmor.dense.statespace import StateSpace
from lsmor.errors import InputError
from lsmor.options import positive, whole_number

DEFAULT_TOLERANCE = 1e-4

# The surrogate's error uses up this share of the error allowed, so it seldom costs a state.
_SHARE_OF_TOLERANCE, _SHARE_OF_HANKEL_VALUE = 0.05, 0.1


@dataclass(frozen=True)
class Goal:
    """The error must be within `tol` times the peak gain, or within `atol`; `order` caps the model's size."""

    tol: float | None = None
    atol: float | None = None
    order: int | None = None
    band: Band = WHOLE_AXIS
    is_default: bool = False
    """Whether the user asked for neither a tolerance nor an order."""
    share: float = _SHARE_OF_TOLERANCE
    """How much of the tolerance the surrogate may use up."""

    @classmethod
    def checked(cls, tol: Any = None, atol: Any = None, order: Any = None, band: Any = None) -> Self:
        tol, atol = (
            None if value is None else positive(name, value) for name, value in (("tol", tol), ("atol", atol))
        )
        if tol is not None and atol is None and tol < EPS:
            raise InputError(f"tol = {tol:g} cannot be reached: double precision resolves only {EPS:.1e}")
        order = None if order is None else whole_number("order", order, least=0)
        is_default = tol is None and atol is None and order is None
        return cls(DEFAULT_TOLERANCE if is_default else tol, atol, order, checked_band(band), is_default)

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.atol is not None

    def allowed_error(self, gain: float) -> float:
        """The absolute error that meets the tolerance; infinite if there is none."""
        return max((self.tol or 0) * gain, self.atol or 0) if self.has_tolerance else math.inf

    def surrogate_target(self, draft: StateSpace, gain: float | None = None) -> float:
        """The absolute error that a surrogate may have, judged from a stable draft of it."""
        if self.has_tolerance:
            return self.share * self.allowed_error(
                sampled_peak(draft, self.band)[0] if gain is None else gain
            )
        if self.order is None or self.order >= draft.order:
            return 0.0
        # No model of this order does better than the next Hankel value.
        return float(_SHARE_OF_HANKEL_VALUE * Balancing(draft).values[self.order])


def checked_band(band: Any) -> Band:
    if band is None:
        return WHOLE_AXIS
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        raise InputError(f"band must be two frequencies (low, high) in rad/s, not {band!r}") from None
    if not 0 <= low < high:
        raise InputError(f"band must have 0 <= low < high, but is ({low:g}, {high:g})")
    return low, high
