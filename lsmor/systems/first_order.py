"""First-order systems."""

from collections.abc import Sequence
from typing import Any, Self

from lsmor.errors import InputError
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem
from lsmor.systems.callbacks import Operator, Shifted, ShiftedCallbacks, operator_space


class System(LinearSystem):
    """E x' = A x + B u, y = C x + D u; or, with a sampling time `dt`, E x[k+1] = A x[k] + B u[k].

    The matrices are NumPy arrays, SciPy sparse matrices or PETSc matrices, and are copied.
    `E` is None where it is the identity. PETSc matrices bring their communicator and row partition;
    with `comm`, each rank passes its own consecutive rows of A and E.
    `mirror` completes symmetric A and E from one triangle; False says that a triangle is meant.
    """

    A: Any
    E: Any

    _shifted = ShiftedCallbacks()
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
        mirror: bool | None = None,
        comm: Any = None,
    ) -> None:
        space = coerce.row_space("A", A, comm)
        vars(self).update(
            _space=space,
            A=coerce.square("A", A, space),
            E=None if E is None else coerce.square("E", E, space),
            dt=coerce.sampling_time(dt),
        )
        self._settle_triangles(mirror)
        self._set_ports(B, C, D, input_names, output_names)

    @classmethod
    def from_operators(
        cls,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float | None = None,
        *,
        A_transpose: Any = None,
        E_transpose: Any = None,
        symmetric: bool = False,
        solve: Shifted | None = None,
        solve_transpose: Shifted | None = None,
        preconditioner: Shifted | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        comm: Any = None,
    ) -> Self:
        """A system known only by its action on vectors. With `comm`, each has this rank's rows, as B has.

        A, E: functions of a real vector, SciPy LinearOperators, or PETSc matrices, shells included.
        A_transpose, E_transpose: likewise, where A and E do not bring their own and are not `symmetric`.
        solve(s, b), solve_transpose(s, b): (sE - A)^-1 b and (sE - A)^-T b; s and b may be complex.
            Without them lsmor iterates.
        preconditioner(s, b): a linear approximation of `solve` for those iterations; s and b are real.
        """
        space, system = operator_space(A, B, comm), object.__new__(cls)
        vars(system).update(
            _space=space,
            _shifted=ShiftedCallbacks(solve, solve if symmetric else solve_transpose, preconditioner),
            A=Operator("A", A, A_transpose, symmetric, space),
            E=None if E is None else Operator("E", E, E_transpose, symmetric, space),
            dt=coerce.sampling_time(dt),
        )
        system._set_ports(B, C, D, input_names, output_names)
        return system

    def _spread(self, comm: Any) -> Self:
        if isinstance(self.A, Operator) and comm is not None and comm.size > self._space.ranks:
            raise InputError("operators cannot be shared out by rows: pass comm to System.from_operators")
        return super()._spread(comm)
