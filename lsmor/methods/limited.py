"""Balanced truncation over a band of frequencies."""

from functools import partial

from lsmor.arrays import Band
from lsmor.dense.balancing import Balancing
from lsmor.dense.limited import band_limited_factors
from lsmor.dense.statespace import StateSpace
from lsmor.methods.job import Job, Reduced
from lsmor.methods.registry import method
from lsmor.methods.selection import Family, reduce_surrogate


@method("frequency-limited")
def frequency_limited(job: Job, *, solver: str = "auto") -> Reduced:
    return reduce_surrogate(job, partial(_family, job.goal.band), solver)


def _family(band: Band, full: StateSpace) -> Family:
    balancing = Balancing(full, *band_limited_factors(full, band))
    return Family(balancing.truncated, balancing.orders(), balancing.values)
