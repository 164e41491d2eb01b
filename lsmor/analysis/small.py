"""Properties that need a system's dense matrices. They take at most 3000 states, and are collective."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lsmor.arrays import DENSE_LIMIT, Array
from lsmor.dense import bilinear
from lsmor.dense.balancing import Balancing
from lsmor.dense.coordinates import equilibrated, without_mass
from lsmor.dense.lyapunov import reachability_factor
from lsmor.dense.sign import sign_factor
from lsmor.dense.staircase import minimal, reachable_basis
from lsmor.dense.statespace import StateSpace
from lsmor.errors import InputError
from lsmor.operators.realization import realize
from lsmor.options import one_of, positive
from lsmor.systems.base import LinearSystem
from lsmor.systems.convert import as_system
from lsmor.systems.first_order import System

T = TypeVar("T")

_SOLVERS = {"hammarling": reachability_factor, "sign": sign_factor}


def of_dense(function: Callable[[StateSpace], T], system: LinearSystem, dual: bool = False) -> T:
    """On E^-1 A, E^-1 B and C, in the system's own states."""
    with realize(system) as whole:
        if whole.space.size > DENSE_LIMIT:
            raise InputError(
                f"this takes at most {DENSE_LIMIT} states, not {whole.space.size}: reduce the system first"
            )
        E, A, B, C = (whole.T if dual else whole).gather()

    def run() -> T:
        standard = without_mass(E, A, B, C, whole.D.T if dual else whole.D, whole.dt)
        inverse = standard.maps[0] @ standard.maps[1].T
        return function(StateSpace(inverse @ A, inverse @ B, C, standard.model.D, whole.dt))

    return whole.space.agree(run)


def gramian_factor(system: LinearSystem, *, dual: bool = False, solver: str = "hammarling") -> Array:
    """U with U U' the reachability gramian; with `dual`, the observability one.

    solver: "hammarling", or "sign" for the sign iteration.
    """
    return of_dense(_SOLVERS[one_of("solver", solver, _SOLVERS)], system, dual)


def poles(system: LinearSystem) -> Array:
    """Rightmost first. For a large system use `lsmor.krylov.eigenpairs`."""
    return of_dense(lambda model: np.sort_complex(np.linalg.eigvals(model.A))[::-1], system)


def inertia(system: LinearSystem) -> tuple[int, int, int]:
    """The numbers of stable poles, of those on the edge up to rounding, and of unstable ones."""

    def count(model: StateSpace) -> tuple[int, int, int]:
        A = equilibrated(model).model.A
        found, scale = np.linalg.eigvals(A), float(np.linalg.norm(A, 1))
        depths = abs(found) - 1 if model.dt else found.real
        on_edge = abs(depths) <= 1e-14 * scale
        return int(np.sum(~on_edge & (depths < 0))), int(on_edge.sum()), int(np.sum(~on_edge & (depths > 0)))

    return of_dense(count, system)


def reachable_order(system: LinearSystem, *, dual: bool = False, tol: float = 1e-10) -> int:
    """The dimension of the reachable space; with `dual`, the number of observable states."""

    def rank(model: StateSpace) -> int:
        scaled = equilibrated(model).model
        return int(reachable_basis(scaled.A, scaled.B, positive("tol", tol)).shape[1])

    return of_dense(rank, system, dual)


def minimal_realization(system: LinearSystem, *, tol: float = 1e-10) -> System:
    """Without the states that cannot be reached or observed. It need not be stable."""
    return as_system(
        of_dense(lambda model: minimal(equilibrated(model).model, positive("tol", tol)), system), system
    )


def balanced_realization(system: LinearSystem) -> System:
    """Minimal, with equal diagonal gramians. With one input and output it is the canonical form, B >= 0."""

    def balanced(model: StateSpace) -> StateSpace:
        found = Balancing(model).minimal.model
        signs = np.diag(np.where(found.B[:, 0] < 0, -1.0, 1.0))
        return found.project(signs, signs)

    return as_system(of_dense(balanced, system), system)


def from_hankel_values(values: Any, *, signs: Any = 1, weights: Any = 1) -> System:
    """The balanced canonical form with these distinct Hankel values, B = weights and C = signs weights."""
    sigma = np.atleast_1d(values).astype(float)
    s, b = (np.broadcast_to(given, sigma.shape).astype(float) for given in (signs, weights))
    if (sigma <= 0).any() or len(set(sigma)) < len(sigma) or (abs(s) != 1).any() or (b <= 0).any():
        raise InputError(
            "the values must be positive and distinct, the signs 1 or -1, and the weights positive"
        )
    return System(-np.outer(b, b) / (np.outer(s, s) * sigma[:, None] + sigma), b, s * b)


def bilinear_map(system: LinearSystem, *, dt: float = 1.0) -> System:
    """By z = (1 + s)/(1 - s): a discrete system as a continuous one, or the reverse, labelled with `dt`."""

    def mapped(model: StateSpace) -> StateSpace:
        try:
            return (
                bilinear.to_continuous(model) if model.dt else bilinear.to_discrete(model, positive("dt", dt))
            )
        except np.linalg.LinAlgError:
            raise InputError(f"the bilinear map sends the pole {-1 if model.dt else 1} to infinity") from None

    return as_system(of_dense(mapped, system), system)


def pseudospectrum(system: LinearSystem, points: Any) -> Array:
    """The least singular value of zI - E^-1 A at each z: the least change that makes z a pole."""
    grid = np.asarray(points, dtype=complex)

    def distances(model: StateSpace) -> Array:
        one = np.eye(model.order)
        return np.array([np.linalg.svd(z * one - model.A, compute_uv=False)[-1] for z in grid.flat])

    return of_dense(distances, system).reshape(grid.shape)


def numerical_abscissa(system: LinearSystem) -> float:
    """The fastest rate at which the state's length can grow for a moment."""
    return of_dense(lambda model: float(np.linalg.eigvalsh(model.A + model.A.T)[-1] / 2), system)
