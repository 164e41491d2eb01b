"""The checks that stand between a proof and the word "bound". None of them factors a large matrix."""

import numpy as np

from lsmor.arrays import Array, Band, Tall
from lsmor.dense.response import (
    channel_norms,
    on_axis,
    point_chunks,
    solved_transfer,
    spectral_norms_of,
    transfer,
)
from lsmor.dense.statespace import StateSpace
from lsmor.parallel.ports import touched_rows
from lsmor.transforms.preparation import Prepared
from lsmor.transforms.transform import ASSEMBLY_ROUNDING, assembled, part_count
from lsmor.verification.frequencies import suspect_frequencies

_DIRECT_SOLVES = 12


def reproduces_given(prepared: Prepared) -> bool:
    """Return True if the transforms have kept the transfer function, to rounding. Collective.

    They have if, on a random block, the maps R and L turn the given matrices and ports into the new ones,
    and the equations that were removed hold by themselves.
    """
    if not prepared.steps or not prepared.is_exact:
        return prepared.is_exact
    given, system, space = prepared.given, prepared.system, prepared.given.space
    parts, Z = part_count(given), system.space.random(1)
    X = prepared.expand(Z)
    is_removed = prepared.expand_functionals(np.ones_like(Z))[:, 0] == 0

    def agree(found: Tall, expected: Tall, terms: Tall) -> bool:
        return space.all(abs(found - expected) <= ASSEMBLY_ROUNDING * terms)

    def on_equations(block: Tall) -> Tall:
        return np.vsplit(prepared.restrict_sources(np.vstack([block] * parts)), parts)[-1]

    unknowns, new_unknowns, removed = (
        X[: len(X) // parts],
        Z[: len(Z) // parts],
        is_removed[: len(X) // parts],
    )
    matrices = list(zip(assembled(given).matrices, assembled(system).matrices, strict=True))
    for old, new in matrices:
        image, terms = old @ unknowns, abs(old) @ abs(unknowns)
        if not agree(on_equations(image), new @ new_unknowns, abs(on_equations(terms))):
            return False
        # A penalty row keeps its mass, which its stiffness dwarfs.
        is_solved = removed & (unknowns[:, 0] == 0) if old is not matrices[0][0] else removed
        if not agree(image[is_solved], 0 * image[is_solved], terms[is_solved]):
            return False
    # The adjoint state shows what a removed row would have passed on from B, and the state does so for C.
    Y = prepared.expand(Z, dual=True)
    for ports, new_ports, states in ((given.inputs, system.inputs, Y), (given.outputs, system.outputs, X)):
        terms = space.gram(abs(ports), abs(states))
        if not agree(space.gram(ports, states), system.space.gram(new_ports, Z), np.sqrt(space.size) * terms):
            return False
    is_penalty = np.tile(assembled(given).matrices[0].off_diagonal_counts() > 0, parts)
    return not space.any(touched_rows(given.inputs) & is_removed & ~is_penalty) and np.array_equal(
        given.D, system.D
    )


def evaluation_error(model: StateSpace, band: Band) -> Array:
    """Return by channel how far the response from a model's Schur form lies from that of direct solves."""
    if not np.tril(model.A, -2).any() and not np.triu(model.A, 2).any():
        return np.zeros(1 + sum(model.D.shape))
    frequencies = np.append(suspect_frequencies(model, band, _DIRECT_SOLVES), band[0])
    chunks, norms = point_chunks(on_axis(frequencies, model.dt), model.D.size), spectral_norms_of(model)
    errors = (
        channel_norms(transfer(model, points) - solved_transfer(model, points), norms) for points in chunks
    )
    return np.concatenate(list(errors)).max(axis=0)
