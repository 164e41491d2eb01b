"""A small parametric model as stacks of matrices: the constant one, and then one for each parameter."""

import numpy as np
import scipy.linalg

from lsmor.arrays import DENSE_LIMIT, Array
from lsmor.errors import InputError
from lsmor.parallel.ports import as_dense
from lsmor.systems.base import space_of, stored_parts
from lsmor.systems.first_order import System
from lsmor.systems.parametric import ParametricSystem


def first_order_stacks(family: ParametricSystem) -> dict[str, Array]:
    """Return E, A, B, C and D. The state of a structure is its positions and then its velocities."""
    base, order = family.base, family.order
    if order > DENSE_LIMIT or space_of(base).comm:
        raise InputError(
            f"only a model of up to {DENSE_LIMIT} unknowns, held on one rank, can be made dense: "
            "reduce it first, or save it as .h5"
        )
    if getattr(base, "modal_damping", None):
        raise InputError(
            "modal damping is not affine in the parameters: save one member, from `at`, or use .h5"
        )
    parts = [
        stored_parts(base, ("A", "E", "M", "K", "damping", "B", "C", "C_velocity", "D")),
        *family.terms.values(),
    ]
    parts[0] = {"E": np.eye(order)} | dict(parts[0])

    def stack(role: str, like: str = "") -> Array:
        zero = np.zeros(parts[0][like or role].shape)
        return np.array([as_dense(own.get(role, zero)) for own in parts])

    if isinstance(base, System):
        return {role: stack(role) for role in "EABCD"}
    one, B = stack("E"), stack("B")
    return {
        "E": np.array(list(map(scipy.linalg.block_diag, one, stack("M")))),
        "A": np.block([[0 * one, one], [-stack("K"), -stack("damping", "K")]]),
        "B": np.concatenate([0 * B, B], axis=1),
        "C": np.concatenate([stack("C"), stack("C_velocity", "C")], axis=2),
        "D": stack("D"),
    }
