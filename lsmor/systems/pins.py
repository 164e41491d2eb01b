"""Whether each input of a system makes one pin with its output, although no names say so.

A reduced model has lost C = B', so it carries a mark. Equal names would do too, but would rename its ports in
every other format.
"""

from typing import TypeVar

import scipy.sparse as sp

from lsmor.systems.base import LinearSystem, space_of
from lsmor.systems.first_order import System
from lsmor.systems.parametric import ParametricSystem, base_of

Model = TypeVar("Model", bound=LinearSystem | ParametricSystem)


def has_own_pins(model: LinearSystem | ParametricSystem) -> bool:
    """Return the model's mark, or else True for a first-order one with C = B' and no names. Collective."""
    system = base_of(model)
    if system._own_pins is not None:
        return system._own_pins
    is_named = system.input_names or system.output_names
    if is_named or not isinstance(system, System) or system.inputs != system.outputs:
        return False
    terms = model.terms.values() if isinstance(model, ParametricSystem) else ()
    none = sp.csr_array(system._B.shape)
    pairs = [(system._B, system._Ct), *((parts.get("B", none), parts.get("C", none.T).T) for parts in terms)]
    return space_of(system).all([not (sp.csr_array(B) != sp.csr_array(Ct)).nnz for B, Ct in pairs])


def with_own_pins(model: Model, mark: bool) -> Model:
    """Return the same model with a mark: for a reduced one, `has_own_pins` of its original."""
    marked = object.__new__(type(model))
    if isinstance(model, ParametricSystem):
        vars(marked).update(vars(model), base=with_own_pins(model.base, mark))
    else:
        vars(marked).update(vars(model), _own_pins=mark)
    return marked
