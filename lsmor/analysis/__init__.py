"""Responses, norms and properties of systems."""

from lsmor.analysis.comparison import Comparison, compare
from lsmor.analysis.diagnosis import Diagnosis, diagnose
from lsmor.analysis.dissipation import is_contractive, is_passive
from lsmor.analysis.frequency import frequency_response
from lsmor.analysis.norms import h2_norm, hankel_values, hinf_norm
from lsmor.analysis.time import Trajectory, simulate

__all__ = [
    "Comparison",
    "Diagnosis",
    "Trajectory",
    "compare",
    "diagnose",
    "frequency_response",
    "h2_norm",
    "hankel_values",
    "hinf_norm",
    "is_contractive",
    "is_passive",
    "simulate",
]
