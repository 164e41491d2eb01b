"""First-order systems."""

from collections.abc import Sequence
from typing import Any

from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem


class System(LinearSystem):
    """E x' = A x + B u, y = C x + D u; or, with a sampling time `dt`, E x[k+1] = A x[k] + B u[k].

    The matrices are NumPy arrays, SciPy sparse matrices or PETSc matrices, and are copied.
    `E` is None where it is the identity. PETSc matrices bring their communicator and row partition;
    with `comm`, each rank passes its own consecutive rows of A and E.
    """

    A: Any
    E: Any
    dt: float | None

    _square_matrices = ("A", "E")

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        comm: Any = None,
    ) -> None:
        space = coerce.row_space("A", A, comm)
        vars(self).update(
            _space=space,
            A=coerce.square("A", A, space),
            E=None if E is None else coerce.square("E", E, space),
            dt=coerce.sampling_time(dt),
        )
        self._set_ports(B, C, D, input_names, output_names)
