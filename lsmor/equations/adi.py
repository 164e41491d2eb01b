"""Low-rank ADI for Lyapunov equations."""

from collections import deque
from collections.abc import Callable, Sequence
from math import hypot, sqrt

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Tall
from lsmor.equations.compression import compressed
from lsmor.krylov.basis import Columns
from lsmor.operators.pencil import Inverse, Pencil, factor_near

_RECENT_COLUMNS = 40
_DIVERGED = 1e12
_MAX_REUSES, _WORTH_REUSING = 4, 0.5


class Adi:
    """The iterate X = Z Z' for A X E' + E X A' + B B' = 0, whose residual is W W' throughout.

    With `transpose` and C' for B, it is the observability gramian of the same pencil. Collective.
    """

    def __init__(self, pencil: Pencil, B: Tall, transpose: bool = False) -> None:
        self.pencil, self.transpose, self.W = pencil.T if transpose else pencil, transpose, B
        self.recent: deque[Tall] = deque(maxlen=max(4, _RECENT_COLUMNS // B.shape[1]))
        """The last blocks of Z, which shift rules project on."""
        self._Z, self._compress_at = Columns(pencil.space), 200
        self._scale = pencil.space.norm(B)
        self.residuals = [1.0 if self._scale else 0.0]
        """||W W'|| / ||B B'|| after each step."""

    def step(self, resolvent: Inverse, s: complex) -> None:
        """Take the shift s, Re s > 0, and with it its conjugate."""
        V = resolvent.solve(self.W, self.transpose)
        if s.imag == 0:
            gain = 2 * s.real
            self._append(sqrt(gain) * V)
        else:  # both from one solve, which keeps Z real
            gain, ratio = 4 * s.real, s.real / s.imag
            V, V_imag = V.real + ratio * V.imag, V.imag
            self._append(sqrt(gain) * V)
            self._append(sqrt(gain) * hypot(1, ratio) * V_imag)
        self.W = self.W - gain * self.pencil.apply_E(V)
        self.residuals.append((self.pencil.space.norm(self.W) / self._scale) ** 2)

    def factor(self) -> Tall:
        return self._Z.array

    def _append(self, block: Tall) -> None:
        self.recent.append(block)
        self._Z.append(block)
        if self._Z.count >= self._compress_at:
            narrow, self._Z = compressed(self.pencil.space, self._Z.array), Columns(self.pencil.space)
            self._Z.append(narrow)
            self._compress_at = max(self._compress_at, 2 * narrow.shape[1])


ShiftRule = Callable[[Adi], complex]


def iterate(pencil: Pencil, iterates: Sequence[Adi], rule: ShiftRule, tol: float, max_shifts: int) -> bool:
    """Advance several iterates with shared factorizations. Returns whether all residuals reached `tol`."""
    for _ in range(max_shifts):
        active = [adi for adi in iterates if adi.residuals[-1] > tol]
        if not active:
            break
        leader = max(active, key=lambda adi: adi.residuals[-1])
        if not leader.residuals[-1] < _DIVERGED:
            return False
        telemetry.progress(
            f"ADI: residual {leader.residuals[-1]:.1e}", error=leader.residuals[-1], target=tol
        )
        (s,), resolvents = factor_near(pencil, [rule(leader)])
        with Inverse(resolvents) as resolvent:
            for _ in range(_MAX_REUSES):
                for adi in active:
                    adi.step(resolvent, s)
                active = [
                    adi for adi in active if tol < adi.residuals[-1] < _WORTH_REUSING * adi.residuals[-2]
                ]
    return bool(np.max([adi.residuals[-1] for adi in iterates]) <= tol)
