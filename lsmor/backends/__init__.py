"""Sparse and dense factorizations of linear combinations of matrices."""
