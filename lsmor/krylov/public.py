"""The Krylov processes as users call them. All are collective.

At a finite shift s they work with M = (sE - A)^-1 E, and start from (sE - A)^-1 B.
At infinity they work with M = E^-1 A, and start from E^-1 B.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lsmor.arrays import Array, Tall
from lsmor.dense.lr import look_ahead, lr_restart
from lsmor.errors import InputError
from lsmor.krylov.eigen import MAX_RESTARTS, TOLERANCE, Eigenpairs, eigenpairs_near
from lsmor.krylov.moments import Expansion
from lsmor.krylov.rational import Factors, Interpolation, checked_points
from lsmor.operators.realization import Realization, realize
from lsmor.options import positive, whole_number
from lsmor.parallel.space import Space
from lsmor.systems.base import LinearSystem


@dataclass(frozen=True, kw_only=True, eq=False)
class Factorization:
    """left' right = I and left' M right = T. The bases hold this rank's rows."""

    right: Tall = field(repr=False)
    left: Tall = field(repr=False)
    T: Array
    """Block Hessenberg from `arnoldi`, block tridiagonal from `lanczos`."""
    blocks: tuple[int, ...] = ()
    """The width of each two-sided step. More than 1 is a look-ahead over a breakdown."""
    _space: Space = field(repr=False)

    def restarted(self, shifts: Any) -> "Factorization":
        """Filter both start vectors by M - shift I for each shift, by LR steps on T and with no product by M.

        Each shift costs a column, and a complex one implies its conjugate. Eigenvalues of T as shifts are
        removed from it.
        """
        upper = np.array(checked_points(shifts, "shifts"), dtype=complex)
        if len(upper) + np.count_nonzero(upper.imag) >= len(self.T) or np.isinf(upper).any():
            raise InputError(f"a restart takes finite shifts, and fewer than the {len(self.T)} columns")
        try:
            step = self._space.agree(lr_restart, self.T, upper)
        except np.linalg.LinAlgError as failure:
            raise InputError(f"{failure}: move the shift a little") from None
        T = step.left.T @ self.T @ step.right
        return replace(self, right=self.right @ step.right, left=self.left @ step.left, T=T, blocks=())


def arnoldi(
    system: LinearSystem, size: int, *, shift: float = math.inf, backend: str = "auto"
) -> Factorization:
    """An orthonormal block Krylov basis. It has fewer than `size` columns if it is invariant."""
    with realize(system, backend) as realization, Expansion(realization, _point(shift), False) as spaces:
        size = spaces.expand(whole_number("size", size))
        V = np.array(spaces.right.V)
    return Factorization(right=V, left=V, T=spaces.right.H[:size], _space=realization.space)


def lanczos(
    system: LinearSystem,
    size: int,
    *,
    shift: float = math.inf,
    symmetric: bool = False,
    backend: str = "auto",
) -> Factorization:
    """Biorthogonal Krylov bases from B and from C', with look-ahead, which may add columns.

    With `symmetric`, for symmetric A and definite E, there is one basis, orthonormal in the product of E.
    """
    size = whole_number("size", size)
    with realize(system, backend) as realization:
        realization.pencil.require_transpose("the Lanczos process")
        return (_symmetric_lanczos if symmetric else _two_sided_lanczos)(realization, size, _point(shift))


def rational_krylov(system: LinearSystem, points: Any, *, dual: bool = False, backend: str = "auto") -> Tall:
    """A real orthonormal basis of (sE - A)^-1 B over the points and their conjugates.

    Each repetition of a point adds the next derivative. With `dual` it is of (sE - A)^-T C'.
    """
    with realize(system, backend) as realization:
        if dual:
            realization.pencil.require_transpose("the dual space")
        spaces = Interpolation(realization.T if dual else realization, two_sided=False)
        with Factors(spaces.system.pencil) as factors:
            spaces.add(factors, checked_points(points))
    return np.array(spaces.V)


def eigenpairs(
    system: LinearSystem,
    count: int,
    *,
    shift: complex = 0.0,
    left: bool = False,
    engine: str = "auto",
    tol: float = TOLERANCE,
    max_iterations: int = MAX_RESTARTS,
    backend: str = "auto",
) -> Eigenpairs:
    """The `count` poles nearest to the shift, with multiplicity, and their vectors.

    engine: "arnoldi", lsmor's implicitly restarted method and the default; "arpack"; or "slepc".
    A ConvergenceError carries the pairs as far as they got.
    """
    count, tol = whole_number("count", count), positive("tol", tol)
    if not np.isfinite(shift):
        raise InputError("the shift must be finite")
    with realize(system, backend) as realization:
        pencil = realization.pencil
        if left:
            pencil.require_transpose("a left eigenvector")
        return eigenpairs_near(
            pencil, shift, count, left=left, engine=engine, tol=tol, max_restarts=max_iterations
        )


def _point(shift: Any) -> Any:
    return checked_points([shift], "shift")[0]


def _symmetric_lanczos(system: Realization, size: int, shift: float) -> Factorization:
    space, refusal = (
        system.space,
        InputError("symmetric Lanczos needs a symmetric A and a positive definite E"),
    )
    if not system.pencil.symmetric:
        raise refusal
    with Expansion(system, shift, False, with_mass=True) as spaces:
        size, process = spaces.expand(size), spaces.right
        V, mixing = np.array(process.V), np.ones((size, 1))
        # A direction of negative energy is dropped like a dependent one, which breaks the recurrence.
        image = process.operator(V @ mixing)
        if (not size and space.any(system.B)) or space.norm(
            image - process.basis.array @ (process.H @ mixing)
        ) > 1e-5 * space.norm(image):
            raise refusal
    T = process.H[:size]
    return Factorization(right=V, left=system.pencil.apply_E(V), T=(T + T.T) / 2, _space=space)


def _two_sided_lanczos(system: Realization, size: int, shift: float) -> Factorization:
    with Expansion(system, shift, True) as spaces:
        for wanted in range(size, 2 * size + 10):
            reached = spaces.expand(wanted)
            try:
                moments = spaces.moments(reached)
                overlap = np.eye(reached) if moments.overlap is None else moments.overlap
                X, Y, blocks = system.space.agree(look_ahead, overlap)
            except np.linalg.LinAlgError:
                continue
            (V, W), T = spaces.bases(reached), Y.T @ overlap @ moments.T @ X
            return Factorization(right=V @ X, left=W @ Y, T=T, blocks=tuple(blocks), _space=system.space)
    raise InputError("the Lanczos process breaks down, and looking ahead does not help: try another shift")
