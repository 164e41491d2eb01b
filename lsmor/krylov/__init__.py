"""Krylov spaces."""
