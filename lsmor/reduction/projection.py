"""The expensive step of a reduction on its own, and results read back from their files."""

from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lsmor.backends.choice import Backend
from lsmor.errors import ConvergenceError
from lsmor.methods.automatic import auto, auto_under_decay, must_stay_passive
from lsmor.methods.decay import under_decay
from lsmor.methods.job import Job, Reduced
from lsmor.methods.second_order import as_second_order
from lsmor.methods.undamped import is_undamped
from lsmor.projection.structural import is_structure
from lsmor.reduction.pipeline import Request, from_system
from lsmor.reduction.reduce import reduce
from lsmor.reduction.result import Result
from lsmor.reduction.storage import read_result
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem
from lsmor.systems.foreign import takes_foreign_models

DEFAULT_TOLERANCE = 1e-6
_METHOD = "projection"
# No method follows, and a certified projection may end at 1.5 times its aim.
_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection(Result):
    """A mid-sized model with a verified error, from which smaller ones follow with no new factorization."""

    def reduce(
        self,
        *,
        tol: float | None = None,
        atol: float | None = None,
        order: int | None = None,
        band: tuple[float, float] | None = None,
        per: str = "system",
        method: str = "auto",
        **options: Any,
    ) -> Result:
        """Return a small model whose error figure and bases refer to the original system. Collective.

        Args:
            tol: The error allowed, relative to the peak gain. With no tolerance and no order, it is 1e-4.
            atol: The absolute error allowed. Meeting either tolerance is enough.
            order: The number of states. Beside a tolerance, it is the most that may be used.
            band: The frequencies (low, high), inside the projection's own band, which is the default.
            per: "system", "output" or "frequency": the gain that `tol` refers to.
            method: The name of a method. "auto" chooses one.
            **options: The method's own keywords.

        Returns:
            The reduced model. Its error figure includes the projection's own error.

        Raises:
            InputError: The request cannot be served.
            ConvergenceError: The request was not met, as when `tol` lies below the projection's own error.
        """
        return reduce(self, tol=tol, atol=atol, order=order, band=band, per=per, method=method, **options)


@takes_foreign_models
def project(
    system: LinearSystem,
    *,
    tol: float | None = None,
    atol: float | None = None,
    order: int | None = None,
    band: tuple[float, float] | None = None,
    per: str = "system",
    solver: str = "auto",
    backend: str = "auto",
    groups: int | None = None,
    memory: float | None = None,
    block_size: int | None = None,
    coordinates: Any = None,
    rigid_modes: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    comm: Any = None,
) -> Projection:
    """Pay for the large model once, and return a projection to try orders, tolerances and methods on.

    Collective.

    Args:
        system: A System or a SecondOrderSystem, or a model of python-control, SciPy or pyMOR.
        tol: The projection's own error, relative to the peak gain. Later tolerances should be ten times as
            large or more. With no tolerance and no order, it is 1e-6.
        atol: Its absolute error. Meeting either tolerance is enough.
        order: In place of a tolerance, the largest order that the projection is to serve.
        band: The frequencies (low, high) that the error refers to, in rad/s or as texts such as "5kHz".
        per: "system"; "output" to hold each output to `tol` of its own peak; or "frequency" to hold the error
            at each frequency of the band to `tol` of the gain there.
        solver: The route to take, in place of the first that the verifier accepts.
        backend: "scipy", "petsc", "multigrid" or "dense", in place of the fastest solver at hand.
        groups: How many groups of ranks factor different shifts at the same time.
        memory: The gigabytes that each rank may use, in place of its share of what is free.
        block_size: For multigrid on a structure, the unknowns of each node. They must go node by node.
        coordinates: With it or alone, a row for each node, from which multigrid takes the rigid-body motions.
        rigid_modes: In their place, those motions as columns.
        checkpoint: A folder where progress is saved, and from which the same call resumes.
        comm: An mpi4py communicator over which to share out a system that each rank holds whole.

    Returns:
        The mid-sized model with its error figure. Its `reduce` gives smaller ones.

    Raises:
        InputError: The system or the request cannot be served. The message names the cause.
        ConvergenceError: The tolerance was not met. The exception's `result` is the best projection reached.

    Examples:
        >>> import lsmor
        >>> projection = lsmor.project(lsmor.gallery.heat2d(10), tol=1e-6)
        >>> small = projection.reduce(order=6)
        >>> small.order, small.factorizations
        (6, 0)
    """
    goal = Goal.checked(tol, atol, order, band, per)
    goal = replace(goal, tol=DEFAULT_TOLERANCE, is_default=False) if goal.is_default else goal
    request = Request(goal, _METHOD, _whole_surrogate, {} if solver == "auto" else {"solver": solver})
    result, shortfall = from_system(
        system,
        request,
        Backend(backend, groups, goal.tol, memory),
        checkpoint,
        comm,
        (block_size, coordinates, rigid_modes),
    )
    projection = Projection(**{field.name: getattr(result, field.name) for field in fields(Result)})
    if shortfall:
        raise ConvergenceError(shortfall, projection)
    return projection


def load_result(path: str | PathLike[str], *, comm: Any = None) -> Result:
    """Read a result or a projection that was saved as .h5. Collective.

    Args:
        path: The file.
        comm: An mpi4py communicator. Each rank then gets an even share of the rows of the bases.

    Returns:
        The Result or the Projection. It can lift and project states if it was saved with its bases.

    Raises:
        InputError: The file cannot be read, holds no result, or comes from a later release.

    Examples:
        >>> import tempfile, lsmor
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lsmor.reduce(lsmor.gallery.heat2d(10), order=6).save(f"{folder}/plate.h5")
        ...     lsmor.load_result(f"{folder}/plate.h5").order
        6
    """
    stored = read_result(Path(path).expanduser(), comm)
    return (Projection if stored["method"] == _METHOD else Result)(**stored)


def _whole_surrogate(job: Job, solver: str = "auto") -> Reduced:
    """Return the surrogate itself as the reduced model. This is the method of `project`."""
    if "transpose" not in job.realization.pencil.capabilities or is_undamped(job):  # these have no surrogate
        return replace(auto(job, solver=solver), method=_METHOD)
    if decayed := under_decay(job):
        return replace(auto_under_decay(decayed, solver), method=_METHOD)
    job = replace(job, goal=replace(job.goal, share=_SHARE))
    is_second_order = solver == "auto" and is_structure(job.realization)
    surrogate = job.surrogate("second-order" if is_second_order else solver)
    if form := surrogate.structure:
        identity = np.eye(2 * form.model.size)
        bases, structured = form.lift(identity, identity), as_second_order(form.model, job.system)
        reduced = Reduced(surrogate.model, surrogate, bases=bases, structured=structured)
    else:
        details = {"route": surrogate.route} | ({"passive": True} if must_stay_passive(job, solver) else {})
        reduced = replace(Reduced.uncut(surrogate), details=details)
    return replace(reduced, goal=job.goal, explained=True)
