"""A one-sided projection of the surrogate, which keeps a circuit passive."""

from contextlib import suppress
from functools import partial

import numpy as np

from lsmor.arrays import Band
from lsmor.dense.limited import dual
from lsmor.dense.response import on_axis, pole_frequency_grid, states, transfer
from lsmor.dense.snapshots import GreedyBasis
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.errors import ConvergenceError, InputError
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, reduce_surrogate


@method("galerkin")
def galerkin(job: Job) -> Reduced:
    """Project the surrogate with one basis, made of its responses where the error is largest.

    It needs continuous time, `E = E' >= 0` and `A + A' <= 0`. The model is then stable, and passive if
    `C = B'`. It has no options.

    Raises:
        InputError: The system does not have that form.

    References:
        A. Odabasioglu, M. Celik and L. T. Pileggi, "PRIMA: passive reduced-order interconnect macromodeling
        algorithm", IEEE Transactions on Computer-Aided Design of Integrated Circuits and Systems, 1998.
    """
    collocated = job.realization.is_collocated
    return reduce_surrogate(job, partial(_family, job.goal.band, collocated), _dissipative_solver(job))


def has_dissipative_surrogate(job: Job) -> bool:
    """Return True if the method applies. A passive result that was saved may lack the coordinates for it."""
    try:
        job.surrogate(_dissipative_solver(job))
    except (InputError, ConvergenceError):
        return False
    return True


def _dissipative_solver(job: Job) -> str:
    """Return the name of a route whose surrogate has A + A' <= 0 in its own coordinates."""
    if job.surrogate().route in ("certified", "congruence"):
        return "auto"
    with suppress(InputError):
        job.surrogate("certified")
        return "certified"
    return "congruence"


def _family(band: Band, collocated: bool, full: StateSpace) -> Family:
    frequencies = pole_frequency_grid(full, band)
    points = on_axis(frequencies[frequencies < np.inf])
    exact = transfer(full, points)
    sides = [states(side, points) for side in ((full,) if collocated else (full, dual(full)))]
    basis = GreedyBasis(sides, lambda V: exact - transfer(full.project(V, V), points))
    return Family(lambda order: Projected.of(full, *[basis.first(order)] * 2), range(full.order + 1))
