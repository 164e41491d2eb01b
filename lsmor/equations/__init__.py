"""Low-rank solvers for large matrix equations."""
