"""Proper orthogonal decomposition, for linear and nonlinear models."""

from lsmor.snapshots.decomposition import Pod, pod

__all__ = ["Pod", "pod"]
