"""The small algorithms that the figures rest on, against exact arithmetic and SLICOT."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lsmor
from lsmor.arrays import EPS
from lsmor.dense import peaks
from lsmor.dense.compensated import COMPENSATED_EPS, compensated_product
from lsmor.dense.peaks import enclose_peaks
from lsmor.dense.response import transfer
from lsmor.dense.spectral import split_stable
from lsmor.dense.statespace import StateSpace
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.space import Space
from lsmor.projection.one_sided import OneSidedSpace, Term
from tests.support import oracles, random_models
from tests.support.ranks import spread, whole

exact = np.vectorize(Fraction, otypes=[object])


@pytest.mark.collective
@given(random_models.seeds)
def test_compensated_products_keep_what_cancels(comm, seed):
    random, n = np.random.default_rng(seed), 20
    units = 10 ** random.uniform(-10, 10, (n, 1))
    edges = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    K = (edges.T @ sp.diags_array(10 ** random.uniform(0, 12, n - 1)) @ edges).toarray() / units.T
    X = units * (1 + 1e-9 * random.normal(size=(n, 2)))
    truth, space = (exact(K) @ exact(X)).astype(float), Space.split(n, comm)
    allowed = EPS * abs(truth) + COMPENSATED_EPS * abs(K) @ abs(X)
    sparse = RowMatrix(space.take(sp.csr_array(K)), space).compensated() @ space.take(X)
    assert (abs(K @ X - truth) > allowed).any()
    assert (abs(compensated_product(K, X) - truth) <= allowed).all()
    assert (abs(whole(sparse, comm) - truth) <= allowed).all()


@given(random_models.seeds, st.sampled_from([None, 0.1]))
def test_the_peaks_from_samples_enclose_slicots_norms(seed, dt):
    model = random_models.stable(seed, inputs=3, dt=dt) | {"D": np.ones((2, 3))}
    rows = [model | {"C": model["C"][[i]], "D": model["D"][[i]]} for i in range(2)]
    columns = [model | {"B": model["B"][:, [j]], "D": model["D"][:, [j]]} for j in range(3)]
    truth = np.array([oracles.hinf_norm(part) for part in (model, *rows, *columns)])
    found = enclose_peaks(StateSpace(*oracles.standard(model), dt), (0, np.inf), rtol=1e-4).bounds
    assert (truth * (1 - 1e-8) <= found).all() and (found <= truth * (1 + 2e-4)).all()


@given(st.floats(-12, 12), st.floats(-9, -1), st.floats(0.5, 2))
def test_a_sharp_peak_is_found_in_any_band(exponent, damping, top):
    w, zeta = 10**exponent, 10**damping
    model = StateSpace(
        w * np.array([[-zeta, 1], [-1, -zeta]]), np.eye(2, 1) * w, np.eye(2)[1:], np.zeros((1, 1))
    )
    frequency = min(top, np.sqrt(1 - zeta**2))
    truth = 1 / abs((1j * frequency + zeta) ** 2 + 1)
    assert truth * (1 - 1e-6) <= enclose_peaks(model, (0.1 * w, top * w)).bounds[0] <= 1.02 * truth


@given(random_models.seeds)
def test_the_peaks_of_many_damped_poles_are_enclosed_through_a_few(seed):
    random = np.random.default_rng(seed)
    rates, (B, C) = 10 ** random.uniform(-2, 2, 120), random.normal(size=(2, 120, 2))
    A, B = -np.diag(rates), B * rates[:, None]
    A[:2, :2] = rates[0] * np.array([[-1e-3, 1], [-1, -1e-3]])
    B[:2] *= 10 ** random.uniform(-4, -1)
    truth = oracles.hinf_norm({"A": A, "B": B, "C": C.T})
    reached, bounds = enclose_peaks(StateSpace(A, B, C.T, np.zeros((2, 2))), (0, np.inf))
    assert reached[0] * (1 - 1e-8) <= truth <= bounds[0] <= 1.011 * truth


@given(random_models.seeds, st.sampled_from([0.0, 0.5]), st.sampled_from([1e-2, 0.5]))
def test_the_peaks_in_a_band_are_enclosed_through_few_of_the_poles_outside(seed, low, rtol):
    random = np.random.default_rng(seed)
    natural, damping = 10 ** random.uniform(-0.2, 1.5, 60), 10 ** random.uniform(-3, -0.5, 60)
    B, C = random.normal(size=(2, 60, 2))
    blocks = [w * np.array([[0, 1], [-1, -2 * ratio]]) for w, ratio in zip(natural, damping, strict=True)]
    model = StateSpace(
        scipy.linalg.block_diag(*blocks), np.kron(B, [[0], [1]]), np.kron(C.T, [1, 0]), np.zeros((2, 2))
    )
    near = (natural[:, None] * (1 + damping[:, None] * np.linspace(-2, 2, 41))).ravel()
    s = 1j * np.append(np.linspace(low, 1, 300), near[(near > low) & (near < 1)])[:, None, None]
    truth = np.linalg.norm(
        C.T * natural / (s**2 + 2 * damping * natural * s + natural**2) @ B, 2, axis=(1, 2)
    ).max()
    sampled = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            peaks, "transfer", lambda model, points: sampled.extend(points) or transfer(model, points)
        )
        bound = enclose_peaks(model, (low, 1), rtol=rtol).bounds[0]
    assert truth <= bound <= (1.01 + rtol) * truth and len(sampled) < 4 * model.order


@given(random_models.seeds)
def test_poles_over_twenty_decades_keep_their_relative_accuracy(seed):
    random = np.random.default_rng(seed)
    poles = np.sort(10 ** random.uniform(-10, 10, 8)) * random.choice([-1, -1, 1], 8)
    order = random.permutation(8)
    A = (np.diag(poles) + np.diag(abs(poles[1:]), -1))[np.ix_(order, order)]
    stable, rest = split_stable(StateSpace(A, np.ones((8, 1)), np.ones((1, 8)), np.zeros((1, 1))))
    assert np.allclose(np.sort(stable.model.poles.real), np.sort(poles[poles < 0]), rtol=1e-8, atol=0)
    assert np.allclose(np.sort(rest.model.poles.real), poles[poles > 0], rtol=1e-8, atol=0)


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5])
def test_a_rotated_chain_of_integrators_is_kept_at_zero(length):
    A = scipy.linalg.block_diag(np.eye(length, k=1), -np.diag([1.0, 2, 3]))
    Q = np.linalg.qr(np.random.default_rng(length).normal(size=A.shape))[0]
    result = lsmor.reduce(lsmor.System(Q @ A @ Q.T, Q.sum(axis=1), Q.sum(axis=1)), tol=1e-6)
    assert not result.stable and np.sum(np.linalg.eigvals(result.model.A) == 0) == length


@pytest.mark.collective
@pytest.mark.parametrize(("n", "leak"), [(60, 1e-9), (520, 1e-6), (520, 1e-11)])
def test_the_bound_of_an_ill_conditioned_ladder_holds_in_exact_arithmetic(comm, n, leak):
    random = np.random.default_rng(n)
    edges = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    K = edges.T @ sp.diags_array(random.uniform(1, 3, n - 1)) @ edges + sp.diags_array(leak * np.eye(n)[0])
    model = {"A": -K, "B": np.eye(n, 1, 1 - n), "C": np.eye(1, n, n - 1)}
    result, pivot = lsmor.reduce(spread(model, comm), tol=1e-5, backend="scipy"), Fraction(K.diagonal()[0])
    for diagonal, coupling in zip(K.diagonal()[1:], K.diagonal(1), strict=True):
        pivot = Fraction(diagonal) - Fraction(coupling) ** 2 / pivot
    assert result.stable and result.error.kind == "bound"
    assert abs(oracles.response(result.model, [0]).item() - float(1 / pivot)) <= result.error.absolute


@pytest.mark.collective
def test_one_space_projects_every_combination_of_its_terms(comm):
    random, space = np.random.default_rng(0), Space.split(30, comm)
    general, B = random.normal(size=(30, 30)), random.normal(size=(30, 2))
    dense = [general @ general.T + np.eye(30), general + general.T, general - general.T, general]
    S, symmetric, skew, other = (RowMatrix(space.take(matrix), space) for matrix in dense)
    terms = [
        Term(symmetric.__matmul__),
        Term(skew.__matmul__, -1),
        Term(other.__matmul__, 0, other.T.__matmul__),
    ]
    span, weights = OneSidedSpace(space, S.__matmul__, terms, space.take(B)), [1, 0.3, 2j, -0.5]
    for _ in range(2):
        span.take_steps(np.copy, other.__matmul__, space.take(random.normal(size=(30, 2))), 6)
        span.update()
    V, combined = whole(span.V, comm), sum(w * matrix for w, matrix in zip(weights, dense, strict=True))
    assert np.allclose([np.eye(12), *span.matrices], [V.T @ matrix @ V for matrix in dense])
    for transpose, matrix in ((False, combined), (True, combined.T)):
        expected = B - matrix @ V @ np.linalg.solve(V.T @ matrix @ V, V.T @ B)
        assert np.allclose(whole(span.residual(weights, space.take(B), transpose), comm), expected)
