"""Responses and norms of systems."""

from lsmor.analysis.frequency import frequency_response
from lsmor.analysis.norms import h2_norm, hankel_values, hinf_norm

__all__ = ["frequency_response", "h2_norm", "hankel_values", "hinf_norm"]
