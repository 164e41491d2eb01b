"""Krylov spaces, and eigenvalues from them."""

from lsmor.krylov.convergence import Convergence
from lsmor.krylov.eigen import Eigenpairs
from lsmor.krylov.public import Factorization, arnoldi, eigenpairs, lanczos, rational_krylov

__all__ = [
    "Convergence",
    "Eigenpairs",
    "Factorization",
    "arnoldi",
    "eigenpairs",
    "lanczos",
    "rational_krylov",
]
