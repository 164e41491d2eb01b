"""Hankel-norm approximation."""

from dataclasses import replace
from functools import partial

import numpy as np

from lsmor.dense.balancing import Balancing
from lsmor.dense.hankel import dilation
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.methods.families import in_continuous_time
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, reduce_surrogate
from lsmor.options import positive


@method("hankel", sized_by="level")
def hankel(
    job: Job, *, level: float | None = None, keep_feedthrough: bool = False, solver: str = "auto"
) -> Reduced:
    """The model of least error in the Hankel norm: with k states, exactly the next Hankel value.

    level: instead, the least order whose Hankel error is below this, by the suboptimal construction.
    keep_feedthrough: leave D as it is.
    By default it is that of the all-pass dilation, which is more accurate.
    """
    if level is not None:
        positive("level", level)
        job = (
            job
            if job.goal.has_tolerance or job.goal.order is not None
            else job.with_surrogate_accuracy(level)
        )
    family_of = in_continuous_time(partial(_family, level))

    def with_own_feedthrough(full: StateSpace) -> Family:
        family = family_of(full)
        return replace(
            family, at=lambda order: Projected(replace(family.at(order).model, D=full.D)), a_priori=None
        )

    return reduce_surrogate(
        job, with_own_feedthrough if keep_feedthrough else family_of, solver, may_weigh=level is None
    )


def _family(level: float | None, full: StateSpace) -> Family:
    balancing = Balancing(full)
    model, values = balancing.minimal.model, np.append(balancing.values, 0)

    def at(order: int) -> Projected:
        if order == model.order:
            return Projected(model)
        return Projected(dilation(model, values[: model.order], level or values[order])[0])

    orders = balancing.orders_of_minimal()
    if level:
        return Family(
            at,
            [min(int(np.sum(values > level * (1 + 1e-9))), model.order)],
            balancing.values,
            of_surrogate=lambda order: {"hankel_error": level},
        )
    return Family(
        at,
        orders,
        balancing.values,
        balancing.values,
        a_priori=lambda order: balancing.twice_the_tail()[order],
        of_surrogate=lambda order: {"hankel_error": float(values[order])},
    )
