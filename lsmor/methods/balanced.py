"""Balanced truncation and residualization."""

from collections.abc import Callable

from lsmor.dense.balancing import Balancing
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, reduce_surrogate


@method("balanced")
def balanced(job: Job, *, balancing_free: bool = False, solver: str = "auto") -> Reduced:
    """Drop the states that are both hard to reach and hard to observe. Exact at infinite frequency.

    balancing_free: the same transfer function, from well-conditioned bases in place of balanced ones.
    """
    cut = Balancing.balancing_free if balancing_free else Balancing.truncated
    return reduce_surrogate(job, lambda model: _family(model, cut), solver)


@method("residualized")
def residualized(job: Job, *, solver: str = "auto") -> Reduced:
    """Let those states settle at once instead. Keeps the DC gain, and changes D."""
    return reduce_surrogate(job, lambda model: _family(model, Balancing.residualized), solver)


def _family(model: StateSpace, cut: Callable[[Balancing, int], Projected]) -> Family:
    balancing = Balancing(model)
    return Family(
        lambda order: cut(balancing, order),
        balancing.orders(),
        balancing.values,
        balancing.values,
        a_priori=lambda order: balancing.twice_the_tail()[order],
    )
