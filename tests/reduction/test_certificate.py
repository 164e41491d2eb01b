"""The bound of the certified projection, against exact dense norms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsmor
from lsmor.operators.realization import realize
from lsmor.projection.certified import certified_surrogate
from lsmor.projection.task import Task
from lsmor.surrogates.goal import Goal
from lsmor.transforms.preparation import Prepared
from lsmor.verification.verifier import Verifier
from tests.support import oracles, random_models
from tests.support.ranks import spread

pytestmark = pytest.mark.collective


def project(system, rounds, tol=1e-7):
    task = Task(system, Goal(tol=tol), Verifier(Prepared(system)), lambda found: found, False)
    return certified_surrogate(task, max_rounds=rounds)


@given(random_models.seeds, st.sampled_from([0.0, 0.3, 5.0]), st.integers(1, 3), st.integers(1, 2))
def test_the_bound_holds_wherever_the_projection_stops(comm, seed, skew, rounds, inputs):
    model = random_models.dissipative(seed, n=90, inputs=inputs, outputs=1, skew=skew, decades=5)
    with realize(spread(model, comm), "scipy") as system:
        surrogate = project(system, rounds)
    assert surrogate.model.is_stable
    error = oracles.hinf_norm(oracles.difference(model, surrogate.model))
    gain = oracles.hinf_norm(model)
    if error < 1e-9 * gain:  # SLICOT's own rounding reaches 1e-10 here, and that of direct solves 1e-14
        frequencies = [0, *np.geomspace(1e-2, 1e7, 40), *abs(surrogate.model.poles.imag)]
        error = gain * (oracles.sampled_error(model, surrogate.model, frequencies) - 1e-13)
    assert error <= surrogate.error


@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_the_bound_holds_with_inexact_solves(comm, skew):
    model = random_models.dissipative(4, n=200, inputs=1, outputs=1, skew=skew, decades=6)
    with realize(spread(model, comm), "scipy") as system:
        factor_all, noise = system.pencil.factor_all, 1 + 1e-2 * system.space.random(1)

        def sloppy(shifts):
            exact = factor_all(shifts)
            return replace(
                exact, apply=lambda blocks, transpose: [noise * X for X in exact.solve(blocks, transpose)]
            )

        system.pencil.factor_all = sloppy
        for rounds in (2, 3):
            surrogate = project(system, rounds)
            assert oracles.hinf_norm(oracles.difference(model, surrogate.model)) <= surrogate.error


@given(random_models.seeds, st.sampled_from([0.0, 2.0]), st.sampled_from([1e-2, 1e-4, 1e-6]))
def test_the_result_is_within_its_bound_which_is_tight(comm, seed, skew, tol):
    model = random_models.dissipative(seed, n=70, inputs=1, outputs=2, skew=skew)
    result = lsmor.reduce(spread(model, comm), tol=tol, solver="certified", backend="scipy")
    error = oracles.hinf_norm(oracles.difference(model, result.model)) / oracles.hinf_norm(model)
    assert result.error.kind == "bound"
    assert result.stable
    assert error <= result.error.value <= min(tol, 1.01 * error + 0.2 * tol)
    assert np.all(np.diff(result.hsv) <= 0)
