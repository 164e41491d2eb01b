"""Saving a reduction's progress, and taking it up again on any number of ranks."""
