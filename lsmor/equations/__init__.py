"""Low-rank solvers for large matrix equations."""

from lsmor.equations.public import cross_gramian, lyapunov, riccati, stein, sylvester
from lsmor.equations.solution import Solution

__all__ = ["Solution", "cross_gramian", "lyapunov", "riccati", "stein", "sylvester"]
