"""The solvers as users call them. The system supplies A, E, B and C, as matrices or operators.

All are collective. One that does not converge raises a ConvergenceError, which carries its best Solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Tall
from lsmor.backends.choice import Backend
from lsmor.dense.optimal import cross_values
from lsmor.equations.cross import restarted_cross_gramian
from lsmor.equations.drivers import Iterate, adaptively
from lsmor.equations.gramians import Gramians, Scheme
from lsmor.equations.radi import Radi
from lsmor.equations.solution import Solution, lyapunov_residual, relative, triangles
from lsmor.equations.sparse_dense import solve_sylvester
from lsmor.errors import ConvergenceError, InputError
from lsmor.krylov.convergence import Convergence
from lsmor.operators.cayley import as_continuous
from lsmor.operators.realization import Realization, realize
from lsmor.options import positive, whole_number
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem


def lyapunov(
    system: LinearSystem,
    *,
    dual: bool = False,
    solver: str = "adi",
    shifts: Any = None,
    shift_count: int | None = None,
    truncation: float | None = None,
    tol: float | None = 1e-10,
    max_iterations: int = 200,
    backend: str = "auto",
) -> Solution:
    """Solve A X E' + E X A' + B B' = 0; with `dual`, A' X E + E' X A + C' C = 0.

    solver: "adi", "smith", "cyclic-smith", "modified-smith" or "rational-krylov".
    shifts: "projection", which adapts and is the default but for Smith's; or a cycle: `shift_count` of
        "penzl" or "wachspress", or the numbers given, from either half plane. Conjugates are implied.
    truncation: for "modified-smith", the relative size below which singular values of the factor are dropped.
        `details` then has `norm_bound` and `trace_bound`, which limit what that has taken from X.
    tol: the relative residual to reach. With None, exactly `max_iterations` are made.
    max_iterations: of adaptive shifts, or of cycles.
    """
    if getattr(system, "dt", None):
        raise InputError("the gramians of a discrete-time system solve a Stein equation: use stein")
    scheme = Scheme(solver, shifts, shift_count, truncation)
    return _solved(system, dual, tol, backend, lambda side: _gramian(side, scheme, tol, max_iterations))


def stein(
    system: LinearSystem,
    *,
    dual: bool = False,
    solver: str = "adi",
    shifts: Any = None,
    shift_count: int | None = None,
    truncation: float | None = None,
    tol: float | None = 1e-10,
    max_iterations: int = 200,
    backend: str = "auto",
) -> Solution:
    """Solve A X A' - E X E' + B B' = 0, or its dual. The keywords are those of `lyapunov`.

    It is solved as the Lyapunov equation of (A - E, A + E), so a shift s damps the pole (1 - s)/(1 + s).
    """
    scheme = Scheme(solver, shifts, shift_count, truncation)
    return _solved(
        system, dual, tol, backend, lambda side: _gramian(replace(side, dt=1.0), scheme, tol, max_iterations)
    )


def riccati(
    system: LinearSystem,
    *,
    dual: bool = False,
    tol: float | None = 1e-10,
    max_iterations: int = 200,
    backend: str = "auto",
) -> Solution:
    """Solve the filter equation A X E' + E X A' - E X C' C X E' + B B' = 0 by RADI.

    With `dual` it is the regulator's, A' X E + E' X A - E' X B B' X E + C' C = 0. `details["gain"]` is
    E X C', or E' X B. X is the stabilizing solution if each unstable pole is both reached and seen.
    """
    if getattr(system, "dt", None):
        raise InputError("the Riccati solver takes continuous-time systems only")

    def solve(side: Realization) -> Solution:
        radi = Radi(side.pencil, side.B, side.Ct)
        converged = adaptively(
            side.pencil, [radi], tol or 0.0, whole_number("max_iterations", max_iterations)
        )
        residual = lyapunov_residual(side.pencil, radi.factor(), side.B, side.Ct)
        return _symmetric(radi, converged, residual, {"gain": radi.K})

    return _solved(system, dual, tol, backend, solve)


def sylvester(system: LinearSystem, G: Any, M: Any, *, dual: bool = False, backend: str = "auto") -> Solution:
    """Solve A X + E X G + M = 0 for a small square G and a tall M; with `dual`, A' X + E' X G + M = 0.

    It is a direct method, and X is the solution's `factor`.
    """

    def solve(side: Realization) -> Solution:
        space, pencil, tall = side.space, side.pencil, coerce.ports("M", M, side.space)
        small = coerce.small_matrix("G", G, (tall.shape[1], tall.shape[1]))
        X = solve_sylvester(pencil, small, tall)
        residual = relative(space, *triangles(space, [pencil.apply_A(X) + pencil.apply_E(X @ small), tall]))
        convergence = Convergence(True, 0, np.array([residual]))
        return Solution(factor=X, right_factor=np.eye(len(small)), residual=residual, convergence=convergence)

    return _solved(system, dual, 1e-8, backend, solve)


def cross_gramian(
    system: LinearSystem, rank: int, *, tol: float = 1e-6, max_iterations: int = 40, backend: str = "auto"
) -> Solution:
    """Approximate the X of A X E + E X A + B C = 0, or of its discrete form, at a given rank.

    It is restarted until the eigenvalues of X E settle to `tol`; `details["values"]` has their moduli.
    Those are the Hankel values if the transfer function is symmetric. The residual depends on the rank.
    """

    def solve(side: Realization) -> Solution:
        if side.D.shape[0] != side.D.shape[1]:
            raise InputError("a cross gramian needs as many inputs as outputs")
        side.pencil.require_transpose("the cross gramian")
        found = restarted_cross_gramian(
            side, whole_number("rank", rank), positive("tol", tol), max_iterations
        )
        (U, L), values = found.factors(), side.space.agree(cross_values, found.projected.model)
        return Solution(
            factor=U,
            right_factor=L,
            residual=found.residual(side),
            convergence=found.convergence,
            details={"values": values},
        )

    return _solved(system, False, np.inf, backend, solve)


def _gramian(system: Realization, scheme: Scheme, tol: float | None, max_iterations: int) -> Solution:
    pencil, B = as_continuous(system, system.B)
    with Gramians(pencil, [(B, False)], scheme) as gramians:
        converged = gramians.advance(tol or 0.0, whole_number("max_iterations", max_iterations))
    (iterate,) = gramians.iterates
    return _symmetric(iterate, converged, lyapunov_residual(pencil, iterate.factor(), B), gramians.details())


def _symmetric(iterate: Iterate, converged: bool, residual: float, details: dict[str, Any]) -> Solution:
    Z: Tall = np.array(iterate.factor())
    convergence = Convergence(converged, len(iterate.residuals) - 1, np.array(iterate.residuals))
    return Solution(factor=Z, right_factor=Z, residual=residual, convergence=convergence, details=details)


def _solved(
    system: LinearSystem,
    dual: bool,
    tol: float | None,
    backend: str,
    solve: Callable[[Realization], Solution],
) -> Solution:
    if tol is not None and tol != np.inf:
        positive("tol", tol)
    with telemetry.recording() as ledger, realize(system, Backend(backend)) as realization:
        if dual:
            realization.pencil.require_transpose("the dual equation")
        solution = solve(realization.T if dual else realization)
    solution = replace(solution, factorizations=ledger.counts["factorizations"])
    convergence = solution.convergence
    if tol is not None and not convergence.converged:
        diverged = not convergence.residuals[-1] < 1e3
        cause = (
            "the system is probably unstable" if diverged else "allow more iterations, or use other shifts"
        )
        raise ConvergenceError(
            f"the residual is still {solution.residual:.1e} after {convergence.iterations} steps: {cause}",
            solution,
        )
    if tol is not None and solution.residual > 10 * tol:
        telemetry.note(
            f"rounding, truncation or inexact solves leave the true residual at {solution.residual:.1e}"
        )
    return solution
