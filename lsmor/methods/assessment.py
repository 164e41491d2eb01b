"""The error figure of a model that a method built on the full pencil."""

from lsmor import telemetry
from lsmor.dense.norms import peak_gain
from lsmor.dense.statespace import StateSpace
from lsmor.methods.job import Job, Reduced
from lsmor.surrogates.sampling import Samples
from lsmor.surrogates.surrogate import Surrogate

_SAMPLES = 16


def against_surrogate(job: Job, model: StateSpace, surrogate: Surrogate) -> Reduced:
    """The distance to the surrogate plus the surrogate's error: a bound if the latter is one."""
    band = job.goal.band

    def assess() -> Reduced:
        error = surrogate.error + peak_gain(surrogate.whole - model, band).upper
        gain = surrogate.gain(band)
        return Reduced(model, error, gain, surrogate.kind, model.is_stable, shortfall=surrogate.shortfall)

    with telemetry.phase("dense"):
        return job.realization.space.agree(assess)


def by_sampling(job: Job, model: StateSpace, doubt: StateSpace | None = None) -> Reduced:
    """The largest error at a few frequencies, which the true error may exceed. `doubt` guesses the error."""
    samples = Samples(job.realization, job.goal.band)
    samples.add_suspects(model, doubt, _SAMPLES)
    stable = job.realization.space.agree(lambda: model.is_stable)
    return Reduced(model, samples.error(model), samples.gain(), "sampled", stable)
