"""A projection in the user's own terms: a small family, and the maps between its states and the full ones."""

from typing import Any

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array, Tall
from lsmor.krylov.basis import combine
from lsmor.parametric.large import ROLES
from lsmor.parametric.small import ROUNDING, SmallFamily
from lsmor.parametric.space import FamilySpace
from lsmor.systems.parametric import ParametricSystem, middle_of


def public_family(model: SmallFamily, like: ParametricSystem) -> ParametricSystem:
    """Return the small family, with the parameters counted from zero and the same roles as the large one."""
    layout, base = model.layout, like.base
    terms, port_terms, matrices = layout.terms, layout.port_terms, model.matrices.copy()
    # Rounding must not give a state a negative mass, and so a pole far out on the right.
    least = ROUNDING / 2 * model.magnitudes[model.mass_term]
    if model.coercivity.is_passive and np.linalg.eigvalsh(matrices[model.mass_term])[0] < least:
        matrices[model.mass_term] += least * np.eye(model.size)

    def part(role: str, parameter: int) -> Array:
        is_port = role in ("B", "C", "C_velocity")
        degree, sign = (int(role == "C_velocity"), 1.0) if is_port else ROLES[layout.degree][role]
        monomials, stack = (port_terms, model.ports) if is_port else (terms, matrices)
        weights = (
            monomials.parameters == parameter if parameter else monomials.of_parameters(0 * terms.origin)
        )
        matrix = sign * np.tensordot(weights * (monomials.degrees == degree), stack, axes=1)
        return (
            matrix
            if not is_port
            else matrix[:, layout.inputs]
            if role == "B"
            else matrix[:, layout.outputs].T
        )

    optional = [role for role in ("damping", "C_velocity") if getattr(base, role, None) is not None]
    own: dict[str, Any] = {
        role: part(role, 0) for role in {*ROLES[layout.degree], "B", "C"} - {"damping"} | {*optional}
    }
    own |= {
        name: getattr(base, name)
        for name in ("D", "input_names", "output_names", "modal_damping")
        if hasattr(base, name)
    }
    parts = {
        name: {role: part(role, 1 + place) for role in roles}
        for place, (name, roles) in enumerate(like.terms.items())
    }
    return ParametricSystem(type(base)(**own, mirror=False), parts, like.ranges)


def bases(space: FamilySpace, basis: Array) -> tuple[Tall, Tall]:
    """Return the right and the left basis in the user's states. Collective.

    The left one projects in the product of the mass, which keeps the heat or the momentum of a state.
    """
    large, V = space.large, combine(space.span.V, basis)
    middle = np.array(list(middle_of(large.family.ranges).values()))
    momenta, forces = large.coefficient(large.degree, middle) @ V, space.reference.energy.apply(V)
    # A little of the norm's own matrix settles the states that have no mass.
    weighed = momenta + np.sqrt(EPS) * (np.trace(large.space.gram(V, momenta)) or 1) / V.shape[1] * forces
    weighed = weighed @ large.space.agree(np.linalg.inv, large.space.gram(V, weighed))
    right, left = (scipy.linalg.block_diag(*[block] * large.degree) for block in (V, weighed))
    return large.prepared.expand(right), large.prepared.expand_functionals(left)
