"""Tests of passivity and contractivity, for systems of any size. All are collective."""

from lsmor.analysis.norms import of_surrogate
from lsmor.dense import passivity
from lsmor.errors import InputError
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem


def is_passive(system: LinearSystem, *, tol: float = 1e-8, backend: str = "auto") -> bool:
    """Whether H is positive real: no growing mode, and H + H^H >= 0 up to `tol` times the peak gain."""
    if isinstance(system, LinearSystem) and system.inputs != system.outputs:
        raise InputError(
            f"passivity needs a square system, but this has {system.inputs} inputs and "
            f"{system.outputs} outputs: is_contractive takes any shape"
        )
    return of_surrogate(
        lambda s: passivity.is_passive(s.whole, tol) and passivity.is_inductive(s.slope, tol),
        system,
        Goal.checked(tol),
        backend,
    )


def is_contractive(system: LinearSystem, *, tol: float = 1e-8, backend: str = "auto") -> bool:
    """Whether the system is stable with a peak gain of at most 1 + `tol`."""
    return of_surrogate(
        lambda s: not s.fixed_order and passivity.is_contractive(s.model, tol),
        system,
        Goal.checked(tol),
        backend,
    )
