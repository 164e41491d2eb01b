"""The entry point: from a system and a request to a result."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import WHOLE_AXIS
from lsmor.backends.choice import Backend
from lsmor.checkpoints.stages import checkpointing
from lsmor.dense.polynomial import with_slope
from lsmor.diagnosis.preparation import prepare
from lsmor.errors import ConvergenceError
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import find_method, takes_unstable
from lsmor.reduction.identity import as_text, difference, identity
from lsmor.reduction.result import ErrorFigure, Result
from lsmor.report.curves import Curves, Dense, sampled_curves
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Bases
from lsmor.systems.base import LinearSystem
from lsmor.systems.convert import as_system
from lsmor.systems.first_order import System
from lsmor.systems.second_order import SecondOrderSystem


def reduce(
    system: LinearSystem,
    *,
    tol: float | None = None,
    atol: float | None = None,
    order: int | None = None,
    band: tuple[float, float] | None = None,
    method: str = "auto",
    backend: str = "auto",
    groups: int | None = None,
    memory: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Find a small model with the input-output behaviour of `system`. Collective.

    tol, atol: the error allowed in the frequency response, relative to the peak gain or absolute.
        Meeting either is enough. With neither, and no order, tol is 1e-4.
    order: the number of states; beside a tolerance, the most that may be used.
    band: the frequencies (low, high), in rad/s, that the error refers to.
    method, options: a method's name and its own keywords.
    backend: "scipy", "petsc", "multigrid" or "dense" in place of the fastest solver at hand.
    groups: how many groups of ranks factor different shifts at the same time.
    memory: the gigabytes that each rank may use, in place of its share of what is free.
    checkpoint: a folder where progress is saved, and from which the same call resumes.
    comm: an mpi4py communicator over which to share out a system that each rank holds whole.

    Raises InputError for a request that cannot be served, and ConvergenceError, which carries the best
    result, for one that was not met.
    """
    start = perf_counter()
    goal = Goal.checked(tol, atol, order, band)
    run = find_method(method, options)
    solvers = Backend(backend, groups, goal.tol, memory)
    with telemetry.recording() as ledger:
        prepared = prepare(system, solvers, comm, any_sign=takes_unstable(method))
        with prepared.checked() as realization, ExitStack() as cleanup:
            if checkpoint is not None:
                with telemetry.phase("checkpoint"):
                    own = identity(system, _request(goal, method, options))
                folder, ranks = Path(checkpoint).expanduser(), realization.space
                cleanup.enter_context(checkpointing(folder, ranks, own, partial(difference, own)))
            job = Job(system, realization, goal, cleanup=cleanup, prepared=prepared)
            reduced = _with_polynomial_part(run(job, **options), system)
        goal = reduced.goal or goal
        shortfall = _shortfall(reduced, goal)
        _remark_on(reduced, goal, shortfall)
    bases, seconds = reduced.bases, perf_counter() - start
    result = Result(
        model=reduced.structured or as_system(reduced.model, like=system),
        error=_figure(reduced, goal),
        stable=reduced.stable,
        met=shortfall is None,
        method=reduced.method or method,
        full_order=system.order,
        request=_request(goal, method, options),
        hsv=reduced.hsv,
        notes=realization.space.agree(tuple, ledger.notes),
        details=reduced.details,
        factorizations=ledger.counts["factorizations"],
        seconds=seconds,
        timings={**ledger.seconds, "other": seconds - sum(ledger.seconds.values())},
        history=realization.space.agree(tuple, ledger.history),
        right_basis=prepared.expanded(bases.right) if bases else None,
        left_basis=prepared.expanded(bases.left) if bases else None,
        _space=prepared.space,
        _sample=_sampler(job, reduced, goal),
        _parts=2 if isinstance(system, SecondOrderSystem) else 1,
    )
    if shortfall:
        raise ConvergenceError(shortfall, result)
    return result


def _request(goal: Goal, method: str, options: dict[str, Any]) -> dict[str, Any]:
    band = None if goal.band == WHOLE_AXIS else goal.band
    asked = {"tol": goal.tol, "atol": goal.atol, "order": goal.order, "band": band, "method": method}
    return asked | {name: as_text(value) for name, value in options.items()}


def _sampler(job: Job, reduced: Reduced, goal: Goal) -> Callable[[], Curves]:
    """It keeps only small matrices, and costs nothing unless the result is drawn."""
    best = job.best_surrogate()
    full, error = (Dense(best.whole, best.slope), float(best.error)) if best else (None, 0.0)
    return partial(sampled_curves, Dense(reduced.model, reduced.slope), full, error, goal.band)


def _with_polynomial_part(reduced: Reduced, system: LinearSystem) -> Reduced:
    if reduced.slope is None:
        return reduced
    parts: dict[str, Any] = with_slope(reduced.model, reduced.slope)
    model = System(
        **parts, dt=reduced.model.dt, input_names=system.input_names, output_names=system.output_names
    )
    bases = reduced.bases
    if bases:
        bases += Bases(bases.space, *[np.zeros((len(bases.right), model.order - reduced.order))] * 2)
    return replace(reduced, structured=model, bases=bases)


def _figure(reduced: Reduced, goal: Goal) -> ErrorFigure:
    relative = reduced.error / reduced.gain if reduced.gain else math.inf if reduced.error else 0.0
    band = None if goal.band == WHOLE_AXIS else goal.band
    return ErrorFigure(value=float(relative), absolute=float(reduced.error), kind=reduced.kind, band=band)


def _shortfall(reduced: Reduced, goal: Goal) -> str | None:
    if reduced.shortfall or reduced.error <= goal.allowed_error(reduced.gain):
        return reduced.shortfall
    figure, order = _figure(reduced, goal), reduced.order
    reached = f"{figure.value:.2e}" if goal.tol else f"{figure.absolute:.2e}"
    asked = f"tol = {goal.tol:g}" if goal.tol else f"atol = {goal.atol:g}"
    cause = "more states are needed" if order == goal.order else "rounding or the method allows no less"
    if reduced.kind == "estimate" and goal.band[1] == math.inf and order != goal.order:
        cause += ". If the model has many resonances, give a band"
    return (
        f"the tolerance {asked} was not met: the best model, of order {order}, reaches {reached}, and {cause}"
    )


def _remark_on(reduced: Reduced, goal: Goal, shortfall: str | None) -> None:
    order = reduced.order
    if goal.order is not None and not goal.has_tolerance and order < goal.order and not reduced.explained:
        telemetry.note(
            f"the order is {order}, not {goal.order}: more states add nothing, or would split a pair"
        )
    if not reduced.stable:
        telemetry.note("the reduced model is not stable: it has poles on or beyond the edge of stability")
    if shortfall:
        telemetry.note(shortfall)
