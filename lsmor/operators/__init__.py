"""Pencils: what the large-scale algorithms see of a system."""
