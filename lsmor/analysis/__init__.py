"""Responses, norms and properties of systems."""

from lsmor.analysis.dissipation import is_contractive, is_passive
from lsmor.analysis.frequency import frequency_response
from lsmor.analysis.norms import h2_norm, hankel_values, hinf_norm

__all__ = ["frequency_response", "h2_norm", "hankel_values", "hinf_norm", "is_contractive", "is_passive"]
