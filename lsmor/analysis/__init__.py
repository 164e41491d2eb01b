"""Responses, norms and properties of systems."""

from lsmor.analysis.comparison import Comparison, compare
from lsmor.analysis.decay import Decay, decay
from lsmor.analysis.diagnosis import Diagnosis, diagnose
from lsmor.analysis.dissipation import is_contractive, is_passive
from lsmor.analysis.frequency import frequency_response
from lsmor.analysis.norms import h2_norm, hankel_values, hinf_norm, is_stable, nehari, norm
from lsmor.analysis.small import (
    balanced_realization,
    bilinear_map,
    from_hankel_values,
    gramian_factor,
    inertia,
    minimal_realization,
    numerical_abscissa,
    poles,
    pseudospectrum,
    reachable_order,
)
from lsmor.analysis.time import Trajectory, simulate

__all__ = [
    "Comparison",
    "Decay",
    "Diagnosis",
    "Trajectory",
    "balanced_realization",
    "bilinear_map",
    "compare",
    "decay",
    "diagnose",
    "frequency_response",
    "from_hankel_values",
    "gramian_factor",
    "h2_norm",
    "hankel_values",
    "hinf_norm",
    "inertia",
    "is_contractive",
    "is_passive",
    "is_stable",
    "minimal_realization",
    "nehari",
    "norm",
    "numerical_abscissa",
    "poles",
    "pseudospectrum",
    "reachable_order",
    "simulate",
]
