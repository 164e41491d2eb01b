"""Kernels for small dense models."""
