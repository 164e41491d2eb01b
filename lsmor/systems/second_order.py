"""Second-order systems."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsmor.arrays import Array
from lsmor.errors import InputError
from lsmor.systems import coerce
from lsmor.systems.base import LinearSystem


class SecondOrderSystem(LinearSystem):
    """M q'' + damping q' + K q = B u, y = C q + C_velocity q' + D u.

    The matrices are taken as by `System`. `C` may be None if there are only velocity outputs.
    """

    M: Any
    K: Any
    damping: Any
    C_velocity: Array | None
    dt = None

    _square_matrices = ("M", "K", "damping")
    _output_matrices = ("C", "C_velocity")

    def __init__(
        self,
        M: Any,
        K: Any,
        B: Any,
        C: Any,
        damping: Any = None,
        *,
        C_velocity: Any = None,
        D: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        comm: Any = None,
    ) -> None:
        space = coerce.row_space("M", M, comm)
        if C_velocity is not None:
            C_velocity = coerce.ports("C_velocity", C_velocity, space, outputs=True)
            C = np.zeros_like(C_velocity) if C is None else C
        vars(self).update(
            _space=space,
            M=coerce.square("M", M, space),
            K=coerce.square("K", K, space),
            damping=None if damping is None else coerce.square("damping", damping, space),
            C_velocity=C_velocity,
        )
        self._set_ports(B, C, D, input_names, output_names)
        if C_velocity is not None and len(C_velocity) != self.outputs:
            raise InputError(f"C has {self.outputs} rows but C_velocity has {len(C_velocity)}")
