"""Reduction of a family of systems with one basis. docs/parametric.md has the method and its proofs."""
