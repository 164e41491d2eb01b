"""The bound for structures, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmor
from benchmarks.field_models import block
from benchmarks.workloads import membrane
from lsmor import telemetry
from lsmor.dense.paths import Rayleigh, paths_of
from lsmor.dense.response import transfer
from lsmor.dense.structural import DampingLaw
from lsmor.operators.realization import realize
from lsmor.projection.structural_premises import fitted_law
from tests.support import oracles, random_models, structures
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
    bound = Rayleigh(DampingLaw(alpha, beta), (low, high)).amplification(longest)
    assert (1 - 1e-12) * gains.max() <= bound < np.inf


@given(random_models.seeds, st.sampled_from([0.002, 0.05, 0.6]))
def test_the_paths_of_modal_damping_cover_the_difference_of_any_two_models(seed, ratio):
    """The sum holds for any signed combination of modes, as a Galerkin error is."""
    random = np.random.default_rng(seed)
    squares, signs = 10 ** random.uniform(-1, 5, 4), random.standard_normal(4)
    w = np.append(np.linspace(0, 1, 200), np.sqrt(squares).clip(max=1))[:, None]
    truth = abs((1 / (squares - w**2 + 2j * ratio * w * np.sqrt(squares))) @ signs).max()
    total = 0
    for path in paths_of(DampingLaw(ratio=ratio), (0, 1)):
        low, high = path.band
        places = np.append(np.geomspace(low or 1e-4, min(high, 1e9), 300), [low, *squares.clip(low, high)])
        places = np.append(places, w**2) if path.direction != 1 else places
        values = transfer(path.modes(squares, np.ones((4, 1))), 1j * places)[:, :, 0]
        assert np.allclose(values, 1 / (squares + path.direction * places[:, None]), rtol=1e-10, atol=0)
        total += path.weight * abs(values @ signs).max()
    assert truth <= total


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


@collective
@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("kind", structures.DAMPINGS)
@settings(max_examples=3)
@given(random_models.seeds, st.sampled_from([0.1, 1e-4]))
def test_each_kind_of_damping_has_a_bound_whether_the_beam_is_held_or_free(comm, kind, is_free, seed, tol):
    model = structures.damped_beam(kind, is_free, np.random.default_rng(seed))
    projection = lsmor.project(spread(model, comm), tol=tol, band=(0, 4e4), backend="scipy")
    frequencies = np.append(np.linspace(1e3, 4e4, 6), structures.natural_frequencies(model, 4e4))
    errors = structures.response(model, frequencies) - oracles.response(projection.model, 1j * frequencies)
    assert projection.error.kind == "bound"
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= projection.error.absolute


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", structures.DAMPINGS)
def test_a_free_beam_has_a_bound_at_a_tight_tolerance(kind, seed):
    model = structures.damped_beam(kind, True, np.random.default_rng(seed))
    projection = lsmor.project(lsmor.SecondOrderSystem(**model), tol=1e-7, band=(0, 4e4))
    frequencies = np.append(np.linspace(1e3, 4e4, 6), structures.natural_frequencies(model, 4e4))
    errors = structures.response(model, frequencies) - oracles.response(projection.model, 1j * frequencies)
    assert projection.error.kind == "bound"
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= projection.error.absolute


@pytest.mark.parametrize("kind", structures.DAMPINGS)
def test_the_default_result_is_a_symmetric_definite_structure_in_first_order_form(tmp_path, kind):
    model = structures.damped_beam(kind, False, np.random.default_rng(0), k=3)
    result = lsmor.reduce(lsmor.SecondOrderSystem(**model), tol=1e-4, band=(0, 4e4))
    small, frequencies = result.structure, structures.natural_frequencies(model, 4e4)
    assert result.error.kind == "bound" and result.model.A.shape == (2 * small.order,) * 2 and len(result.hsv)
    for matrix in (small.M, small.K, small.damping):
        assert (
            np.allclose(matrix, matrix.T, rtol=0, atol=1e-13 * matrix.max())
            and np.linalg.eigvalsh(matrix)[0] > 0
        )
    for response in (
        structures.response(vars(small), frequencies),
        oracles.response(result.model, 1j * frequencies),
    ):
        assert abs(response - structures.response(model, frequencies)).max() <= result.error.absolute
    result.save(tmp_path / "rom.h5")
    assert np.array_equal(lsmor.load_result(tmp_path / "rom.h5").structure.K, small.K)
    assert lsmor.reduce(result, tol=1e-2).structure.order < small.order


def test_an_order_beside_the_tolerance_still_counts_states():
    system, asked = lsmor.SecondOrderSystem(**membrane(24, 2)), {"tol": 1e-2, "band": (0, 25)}
    states = lsmor.reduce(system, **asked).order
    assert lsmor.reduce(system, order=states, **asked).structure.order == states // 2
    assert (smaller := lsmor.reduce(system, order=states - 2, **asked)).met and smaller.order <= states - 2


def test_a_tower_that_is_held_by_few_roundings_of_its_entries_is_not_taken_for_free():
    system = lsmor.SecondOrderSystem(**structures.tower(2000), rayleigh=(0.05, 0))
    try:
        result = lsmor.project(system, tol=1e-2, band=(0, 100), solver="second-order")
    except lsmor.ConvergenceError as failure:  # rounding decides whether a solve can check the resonance
        result = failure.result
        assert any("singular to working precision" in note for note in result.notes)
    assert result.stable
    assert result.model.K.diagonal().min() == pytest.approx(structures.TOWER_FREQUENCIES[0] ** 2, rel=1e-2)


def test_a_free_beam_on_a_dashpot_to_the_ground_has_an_estimate():
    model = structures.damped_beam("stiffness", True, np.random.default_rng(0))
    model["damping"] = model["damping"] + sp.coo_array(([1e3], ([0], [0])), shape=model["K"].shape)
    result = lsmor.reduce(lsmor.SecondOrderSystem(**model), tol=1e-3, band=(1e3, 4e4), solver="second-order")
    assert result.error.kind == "estimate"


def test_a_dashpot_that_hides_in_the_rounding_of_a_norm_is_not_taken_for_rayleigh_damping():
    model = membrane(24)
    extra = sp.coo_array(([3e-13 * model["damping"][5, 5]], ([5], [5])), shape=model["damping"].shape)
    for damping, has_law in ((model["damping"], True), (model["damping"] + extra, False)):
        with realize(lsmor.SecondOrderSystem(**model | {"damping": damping})) as system:
            assert bool(fitted_law(system.pencil).law) == has_law


def test_rayleigh_damping_is_recognized_on_a_graded_mesh():
    lengths = np.geomspace(1e-4, 1, 300)
    K = sp.diags_array(
        [-1 / lengths[1:], 1 / lengths + np.append(1 / lengths[1:], 0), -1 / lengths[1:]], offsets=[-1, 0, 1]
    )
    system = lsmor.SecondOrderSystem(
        sp.diags_array(lengths), K, np.eye(300, 1), np.eye(1, 300), rayleigh=(1e-3, 1e-2)
    )
    with realize(system) as realized:
        law = fitted_law(realized.pencil).law
    assert law.alpha == pytest.approx(1e-3, rel=1e-12) and law.beta == pytest.approx(1e-2, rel=1e-12)


@collective
@pytest.mark.parametrize("kind", ["rayleigh", "dashpot"])
def test_the_bound_holds_under_gyroscopic_damping(comm, kind):
    model = structures.with_gyroscope(structures.damped_beam(kind, False, np.random.default_rng(0)))
    projection = lsmor.project(spread(model, comm), tol=1e-4, band=(0, 4e4), backend="scipy")
    frequencies = np.append(np.linspace(0, 4e4, 6), structures.damped_frequencies(model, 4e4))
    exact, allowed = structures.response(model, frequencies), projection.error.absolute
    errors = exact - oracles.response(projection.model, 1j * frequencies)
    assert projection.error.kind == "bound" and np.linalg.norm(errors, 2, axis=(1, 2)).max() <= allowed
    spun_back = structures.response(model | {"damping": model["damping"].T}, frequencies)
    assert abs(spun_back - exact).max() > 100 * allowed
