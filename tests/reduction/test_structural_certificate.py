"""The bound for structures with Rayleigh damping, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lsmor
from benchmarks.field_models import block
from benchmarks.workloads import membrane
from lsmor import telemetry
from lsmor.dense.structural import DampingLaw
from lsmor.projection.structural_certificate import amplification
from tests.support import oracles, random_models
from tests.support.ranks import spread

collective = pytest.mark.collective
_SIZES = st.sampled_from([0.0, 1e-4, 1e-2, 3.0])


@given(
    _SIZES, _SIZES, st.sampled_from([0.0, 0.3]), st.sampled_from([0.5, 40.0]), st.sampled_from([1e-2, 1e3])
)
def test_the_amplification_covers_every_mode(alpha, beta, low, high, longest):
    if not alpha + beta:
        return
    s = 1j * np.geomspace(low or 1e-5, high, 400)[:, None]
    times = np.append(np.geomspace(1e-6 * longest, longest, 200), np.minimum(1 / abs(s[:, 0]) ** 2, longest))
    gains = 1 / abs(1 + beta * s + (s * s + alpha * s) * times)
    assert (1 - 1e-12) * gains.max() <= amplification(DampingLaw(alpha, beta), (low, high), longest) < np.inf


def exact_response(model, frequencies):
    M, K, damping = (oracles.dense(model[name]) for name in ("M", "K", "damping"))
    return np.array(
        [model["C"] @ np.linalg.solve(K - w * w * M + 1j * w * damping, model["B"]) for w in frequencies]
    )


@collective
@given(
    random_models.seeds,
    st.sampled_from([(0.1, 0.004), (0.0, 0.002), (0.2, 0.0)]),
    st.sampled_from([0.3, 1e-4]),
)
def test_the_bound_holds_at_and_between_the_resonances(comm, seed, rayleigh, tol):
    random, model = np.random.default_rng(seed), membrane(12, 2)
    model["K"] = model["K"] + sp.diags_array(random.uniform(0, 0.2, 144))
    model |= {
        "damping": rayleigh[0] * model["M"] + rayleigh[1] * model["K"],
        "C": random.standard_normal((2, 144)),
    }
    projection = lsmor.project(spread(model, comm), tol=tol, band=(0, 12), backend="scipy")
    natural = np.sqrt(np.linalg.eigvals(np.linalg.solve(model["M"].toarray(), model["K"].toarray())).real)
    frequencies = np.append(np.linspace(0, 12, 30), natural[natural < 12])
    errors = exact_response(model, frequencies) - oracles.response(projection.model, 1j * frequencies)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= projection.error.absolute
    assert projection.error.kind == "bound" or tol > 0.1 or not all(rayleigh)


@collective
def test_a_beam_needs_no_solve_at_any_frequency(comm):
    model = block(4, ports=4)
    with telemetry.recording() as ledger:
        result = lsmor.reduce(spread(model, comm), tol=1e-3, band=(0, 5e4), backend="scipy", groups=1)
    assert result.error.kind == "bound" and ledger.counts["factorizations"] <= 4
    peaks = abs(np.linalg.eigvals(oracles.standard(result.model)[0]).imag)
    assert oracles.sampled_error(model, result.model, [0, 5e4, *peaks[peaks < 5e4]]) <= result.error.value


def test_a_dashpot_that_hides_in_the_rounding_of_a_norm_forfeits_the_proof():
    model = membrane(24)
    extra = sp.coo_array(([3e-13 * model["damping"][5, 5]], ([5], [5])), shape=model["damping"].shape)
    result = lsmor.reduce(
        lsmor.SecondOrderSystem(**model | {"damping": model["damping"] + extra}), band=(0, 12)
    )
    assert result.error.kind == "estimate"
