"""Each method's own guarantee."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import lsmor
from benchmarks.workloads import convection2d, heat2d
from tests.support import hard_cases, oracles, random_models, textbook
from tests.support.ranks import spread, whole

METHODS = ["arnoldi", "lanczos", "rational-krylov", "irka", "least-squares", "modal", "cross-gramian"]


def run(model, comm=None, **options):
    return lsmor.reduce(spread(model, comm), backend="scipy", **options)


def moments(model, point, count):
    A, B, C, _ = oracles.standard(model)
    M = A if point == np.inf else np.linalg.inv(point * np.eye(len(A)) - A)
    return np.array([C @ np.linalg.matrix_power(M, j + (point != np.inf)) @ B for j in range(count)])


def matched(full, small, point, most=12):
    exact = moments(full, point, most)
    gaps = abs(exact - moments(small, point, most)).max(axis=(1, 2)) / abs(exact).max(axis=(1, 2))
    return int(np.argmax(np.append(gaps > 1e-9, True)))


def true_error(model, result):
    return oracles.hinf_norm(oracles.difference(model, result.model)) / oracles.hinf_norm(model)


def port(model):
    return model | {"C": model["B"].T}


@pytest.mark.collective
@pytest.mark.parametrize("point", [np.inf, 1.5])
@pytest.mark.parametrize(("method", "count"), [("arnoldi", 3), ("lanczos", 6)])
def test_block_moments_are_matched(comm, method, count, point):
    model = random_models.nonsymmetric(1, inputs=2, outputs=2)
    result = run(model, comm, method=method, order=6, points=point, stabilize=False)
    assert matched(model, result.model, point) == count


@pytest.mark.collective
@pytest.mark.parametrize("two_sided", [False, True])
def test_rational_krylov_interpolates_with_multiplicity(comm, two_sided):
    model, points = random_models.nonsymmetric(2, inputs=2, outputs=2), [0.5, 0.5, 4j, np.inf]
    result = run(model, comm, method="rational-krylov", points=points, two_sided=two_sided)
    assert result.order == 10
    for point, count in ((0.5, 2), (4j, 1), (-4j, 1), (np.inf, 1)):
        assert matched(model, result.model, point) == count * (1 + two_sided)


@pytest.mark.collective
def test_tangential_interpolation(comm):
    model, points = random_models.nonsymmetric(3), [1, 2 - 3j]
    right, left = np.array([[1, 2], [1j, 1]]), np.array([[1, 0, 1], [2, 1j, 0]])
    result = run(
        model, comm, method="rational-krylov", points=points, right_directions=right, left_directions=left
    )
    errors = oracles.response(model, points) - oracles.response(result.model, points)
    assert result.order == 3 and abs(errors).max() > 1e-3
    assert all(
        abs(e @ b).max() + abs(c @ e).max() < 1e-10 for e, b, c in zip(errors, right, left, strict=True)
    )


@pytest.mark.collective
@pytest.mark.parametrize("dt", [None, 0.1])
def test_irka_meets_the_optimality_conditions(comm, dt):
    model = random_models.stable(4, n=30, dt=dt)
    result = run(model, comm, method="irka", order=6, change_tol=1e-10)
    assert result.details["converged"] and result.stable
    assert_optimal(model, result.model, 1e-7)
    balanced = run(model, comm, order=6).model
    assert result.details["h2_error"] == pytest.approx(
        oracles.h2_norm(oracles.difference(model, result.model))
    )
    assert result.details["h2_error"] < oracles.h2_norm(oracles.difference(model, balanced))


def assert_optimal(model, small, tol):
    poles, vectors = np.linalg.eig(small.A)
    for pole, b, c in zip(poles, np.linalg.solve(vectors, small.B), (small.C @ vectors).T, strict=True):
        point = 1 / pole if small.dt else -pole
        exact = moments(model, point, 2)
        value, slope = (exact - moments(small, point, 2)) / abs(exact).max(axis=(1, 2), keepdims=True)
        b, c = b / np.linalg.norm(b), c / np.linalg.norm(c)
        assert max(abs(value @ b).max(), abs(c @ value).max(), abs(c @ slope @ b)) < tol


@pytest.mark.collective
def test_irka_can_be_polished_on_the_full_system(comm):
    model = convection2d(23, 2)
    result = run(model, comm, method="irka", order=4, change_tol=1e-9, polish=True)
    assert result.details["converged"] and result.error.kind == "bound"
    assert_optimal(model, result.model, 1e-7)


def test_irka_says_when_it_has_not_converged():
    result = run(random_models.stable(4, n=30), method="irka", order=6, max_iterations=1)
    assert result.stable and not result.details["converged"] and "did not converge" in result.notes[0]


@pytest.mark.collective
@given(random_models.seeds)
def test_least_squares_is_stable_and_interpolates(comm, seed):
    model = random_models.stable(seed, inputs=1)
    result = run(model, comm, method="least-squares", points=[0.7, 0.7, 1 + 1j])
    assert result.stable and result.order == 4
    assert matched(model, result.model, 0.7) >= 2 and matched(model, result.model, 1 + 1j) >= 1


@pytest.mark.collective
@pytest.mark.parametrize(
    ("method", "options"), [("prima", {"points": [1, 5j]}), ("spectral-zeros", {"order": 6})]
)
@given(random_models.seeds)
def test_passivity_is_kept(comm, method, options, seed):
    model = port(random_models.dissipative(seed, n=25)) | {"D": 0.1 * np.eye(2)}
    result = run(model, comm, method=method, **options)
    H = oracles.response(result.model, 1j * np.geomspace(1e-3, 1e5, 60))
    assert (
        result.order >= 5 and result.stable and np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1)).min() > 0
    )


def test_methods_that_keep_passivity_need_it():
    model = random_models.stable(1)
    with pytest.raises(lsmor.InputError, match="needs a passive system"):
        run(model, method="spectral-zeros", order=4)
    with pytest.raises(lsmor.ConvergenceError, match="not passive"):
        run(model, method="prima", order=4)


@pytest.mark.collective
@pytest.mark.parametrize(("select", "engine"), [("dominance", "auto"), ("gain", "arnoldi"), ("band", "auto")])
def test_modal_truncation_keeps_the_systems_own_poles(comm, select, engine):
    model = hard_cases.penzl()
    result = run(model, comm, method="modal", order=9, select=select, engine=engine, band=(0, 1e3))
    spins = [-1 + 1j * w for w in (100, 200, 400)]
    expected = {
        "dominance": [*spins, -1, -2, -3],
        "gain": [*spins[:2], -1, -2, spins[2], -3],
        "band": -np.arange(1, 10),
    }
    assert np.allclose(np.sort_complex(result.details["poles"].round(6)), np.sort_complex(expected[select]))
    V, W = whole(result.right_basis, comm), whole(result.left_basis, comm)
    assert np.allclose(model["A"] @ V, V @ result.model.A, atol=1e-7) and np.allclose(W.T @ V, np.eye(9))


def test_modal_truncation_by_band_alone_with_static_correction():
    model = heat2d(25, 1)
    result = run(model, method="modal", select="band", band=(0, 150), static_correction=True)
    poles = scipy.linalg.eigvalsh(model["A"].toarray(), model["E"].toarray())
    assert np.allclose(np.sort(result.details["poles"]), np.unique(poles[poles > -150].round(6)))
    assert oracles.sampled_error(model, result.model, [0]) <= 1e-6


@pytest.mark.collective
@pytest.mark.parametrize("options", [{}, {"rank": 16}])
def test_the_cross_gramian_balances_a_single_channel(comm, options):
    model = convection2d(12, 1)
    small = run(model, comm, method="cross-gramian", order=6, **options).model
    gap = oracles.hinf_norm(oracles.difference(run(model, order=6).model, small))
    assert gap < 1e-2 * oracles.hankel_values(model)[6]


@given(random_models.seeds)
def test_the_symmetrizer_keeps_stability_and_its_bound(seed):
    model = random_models.stable(seed, outputs=3)
    result = run(model, method="cross-gramian", order=5)
    assert result.stable and (result.hsv >= oracles.hankel_values(model) * (1 - 1e-6)).all()
    assert oracles.hinf_norm(oracles.difference(model, result.model)) <= 2 * result.hsv[result.order :].sum()


@pytest.mark.collective
@pytest.mark.parametrize("method", [*METHODS, "prima", "spectral-zeros"])
def test_a_tolerance_is_met_with_a_bound_on_a_large_system(comm, method):
    model = port(heat2d(23, 2)) if method in ("modal", "prima", "spectral-zeros") else convection2d(23, 2)
    tol = 2e-2 if method == "modal" else 1e-4
    if method == "spectral-zeros":  # without a feedthrough it truncates nothing of a diffusion
        model["D"] = abs(oracles.response(model, [0])).max() * np.eye(2)
    result = run(model, comm, method=method, tol=tol)
    error = oracles.sampled_error(model, result.model, [0, *np.geomspace(1, 1e6, 25)])
    assert result.stable and result.error.kind == "bound" and tol / 1e3 < error <= result.error.value <= tol
    state = np.arange(result.order, dtype=float)
    assert np.allclose(result.project(result.lift(state)), state, atol=1e-4)
    assert np.allclose(model["C"] @ whole(result.right_basis, comm), result.model.C, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_figure_is_the_true_error(method, dt):
    model = random_models.stable(7, n=24, dt=dt)
    result = run(model, method=method, tol=1e-2)
    assert (
        result.stable
        and true_error(model, result) <= result.error.value <= 1.01 * true_error(model, result) + 1e-9
    )


@pytest.mark.collective
@pytest.mark.parametrize("method", [*METHODS, "prima", "spectral-zeros"])
@pytest.mark.parametrize("n", [1, 2, 50])
def test_the_identity_has_one_state(comm, method, n):
    result = run(hard_cases.identity(n), comm, method=method, order=5)
    assert result.order == 1 and result.notes
    assert np.allclose(oracles.response(result.model, [0, 1j]).ravel(), [n, n / (1 + 1j)])


@pytest.mark.parametrize("method", METHODS)
def test_no_input_leaves_the_feedthrough(method):
    result = run(random_models.stable(0) | {"B": np.zeros((12, 2)), "D": np.ones((2, 2))}, method=method)
    assert result.order == 0 and (result.model.D == 1).all()


@pytest.mark.parametrize("method", METHODS)
def test_unstable_poles_are_kept(method):
    model = hard_cases.one_unstable(15)
    result = run(model, method=method, tol=1e-2)
    assert not result.stable and np.linalg.eigvals(result.model.A).real.max() == pytest.approx(
        10.178, rel=1e-3
    )
    assert oracles.sampled_error(model, result.model, np.geomspace(1, 1e4, 9)) < 1e-2


@pytest.mark.parametrize("tangential", [False, True])
def test_adaptive_points_find_the_resonances_in_a_band(tangential):
    model = textbook.case_study("iss")
    result = run(model, method="rational-krylov", tol=1e-3, band=(0.1, 12), tangential=tangential)
    resonances = np.linalg.eigvals(oracles.dense(model["A"])).imag
    frequencies = [*np.linspace(0.1, 12, 50), *resonances[(resonances > 0.1) & (resonances < 12)]]
    assert result.order < 60 and oracles.sampled_error(model, result.model, frequencies) <= 1e-3


@pytest.mark.parametrize("method", ["arnoldi", "rational-krylov"])
def test_without_a_transpose_the_error_is_sampled(method):
    model = convection2d(14, 1)
    system = lsmor.System.from_operators(
        model["A"].__matmul__, model["B"], model["C"], E=model["E"].__matmul__
    )
    result = lsmor.reduce(system, method=method, tol=1e-4)
    assert result.error.kind == "sampled" and true_error(model, result) < 3e-4
    with pytest.raises(lsmor.InputError, match="these would run: arnoldi"):
        lsmor.reduce(system, method="irka")
