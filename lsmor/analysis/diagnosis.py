"""What a model is like, before it is reduced."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsmor import telemetry
from lsmor.arrays import SMALL, Array
from lsmor.backends.family import MatrixFamily
from lsmor.errors import InputError
from lsmor.operators.definiteness import definiteness
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import Realization
from lsmor.operators.second_order import CompanionPencil
from lsmor.projection.projector import Projector
from lsmor.projection.structural import is_structure
from lsmor.surrogates.goal import Goal
from lsmor.systems.base import LinearSystem
from lsmor.transforms.infinity import NoSplitError, split_at_infinity
from lsmor.transforms.preparation import Prepared, prepare
from lsmor.transforms.unstable import symmetric_unstable, unstable_near


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnosis:
    facts: dict[str, Any]
    """By name: sizes, symmetry, definiteness, scaling, massless unknowns, null space and unstable poles."""
    repairs: tuple[str, ...]
    """What `reduce` will mend, and what it will warn of."""
    refusals: tuple[str, ...]
    """Why `reduce` will refuse the model, each with its cure."""
    outlook: str


def diagnose(system: LinearSystem, *, backend: str = "auto") -> Diagnosis:
    """It costs a few factorizations. Collective."""
    with telemetry.recording() as ledger:
        prepared = prepare(system, backend)
        facts: dict[str, Any] = {"unknowns": system.order, "inputs": system.inputs, "outputs": system.outputs}
        refusals, outlook = prepared.refusals, "matrix-free: its error will be an estimate, or sampled"
        with prepared.system as repaired:
            if isinstance(repaired.pencil, MatrixPencil | CompanionPencil):
                facts |= {"boundary_rows": prepared.given.space.size - repaired.space.size} | _of_matrices(
                    repaired.pencil
                )
                try:
                    outlook = "it will be refused" if refusals else _dynamics(repaired, facts)
                except InputError as failure:
                    refusals, outlook = (str(failure),), "it will be refused"
    return Diagnosis(facts=facts, repairs=tuple(ledger.notes), refusals=refusals, outlook=outlook)


def _of_matrices(pencil: MatrixPencil | CompanionPencil) -> dict[str, Any]:
    is_first = isinstance(pencil, MatrixPencil)
    facts, space = dict[str, Any](), pencil.matrices[0].space
    for name, matrix in zip(("A", "E") if is_first else ("K", "M", "damping"), pencil.matrices, strict=True):
        sizes, family = matrix.row_maxima(), MatrixFamily([matrix.symmetric_part()], pencil.backend)
        kind = definiteness(family, sign=-1 if name == "A" else 1)
        family.close()
        sign = "negative" if name == "A" else "positive"
        facts[name] = {
            "entries": space.sum(int(np.count_nonzero(matrix.local.data))),
            "symmetric": matrix.is_symmetric,
            "symmetric_part": f"{sign} {kind}" if kind.endswith("definite") else "indefinite",
            "row_scales": [space.min(sizes[sizes > 0]), space.max(sizes)] if space.any(sizes) else [0, 0],
        }
    return facts | {"massless_unknowns": space.sum(int(np.sum(pencil.matrices[1].row_maxima() == 0)))}


def _dynamics(system: Realization, facts: dict[str, Any]) -> str:
    pencil = system.pencil
    if isinstance(pencil, CompanionPencil) and is_structure(system):
        with Realization(
            MatrixPencil(-pencil.K, pencil.M, pencil.backend), system.B, system.Ct, system.D
        ) as modes:
            assert isinstance(modes.pencil, MatrixPencil)
            squares = _poles(
                symmetric_unstable(modes.pencil)
                if modes.pencil.is_coercive
                else unstable_near(modes.pencil, 0.0)
            )
        facts |= {"null_space": int(np.sum(squares == 0)), "unstable_poles": np.sqrt(squares[squares != 0])}
        if pencil.is_undamped:
            return "an undamped structure: give a band, or damping"
        return "a structure: projected as such, with an estimate of the error"
    if isinstance(pencil, MatrixPencil) and not pencil.has_regular_E:
        try:
            facts["grows_at_infinity"] = bool(split_at_infinity(system).slope.any())
        except NoSplitError:
            return "a descriptor system with no clear limit at infinite frequency: give a band"
    if system.space.size <= SMALL:
        with Projector(Prepared(system)) as projector:
            kept = projector.surrogate(Goal(tol=1e-4)).kept
        poles, outlook = kept.poles if kept else np.zeros(0, complex), "small: treated exactly, with a bound"
    elif system.dt:
        return "discrete: low-rank gramians, with an estimate of the error"
    elif energy := pencil.energy():
        energy.inverse.close()
        poles, outlook = np.zeros(0, complex), "dissipative: its error will be a proved bound"
    elif isinstance(pencil, MatrixPencil) and pencil.symmetric and pencil.is_coercive:
        poles, outlook = (
            _poles(symmetric_unstable(pencil)),
            "those poles are kept, and the rest gets a proved bound",
        )
    else:
        poles, outlook = (
            _poles(unstable_near(pencil, 0.0)),
            "its error will be an estimate. Only poles near 0 were sought",
        )
    facts |= {"null_space": int(np.sum(poles == 0)), "unstable_poles": poles[poles != 0]}
    return outlook


def _poles(unstable: Any) -> Array:
    poles = np.linalg.eigvals(unstable.poles).astype(complex) if unstable else np.zeros(0, complex)
    return np.where(abs(poles) <= 1e-7 * abs(unstable.poles).max(), 0, poles) if unstable else poles
