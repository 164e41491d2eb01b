"""Methods that pyMOR or SLICOT have too. pyMOR is imported late, since under MPI it takes over."""

import numpy as np
import pytest
import scipy.linalg
import slycot

import lsmor
from benchmarks import peers
from tests.support import oracles, random_models

POINTS = 1j * np.geomspace(0.05, 50, 25)


def apart(first, second, points=POINTS):
    return oracles.relative_error(oracles.response(first, points), oracles.response(second, points))


def with_unstable_poles(seed):
    model = random_models.stable(seed)
    return model | {"A": model["A"] + 0.9 * np.eye(12)}


@pytest.mark.parametrize("seed", range(3))
def test_loewner(seed):
    from pymor.reductors.loewner import LoewnerReductor

    samples = oracles.response(random_models.stable(seed, n=6), POINTS[1:])
    theirs = peers.as_dict(LoewnerReductor(POINTS[1:], samples).reduce(r=6))
    ours = lsmor.fit.from_frequency_response(POINTS[1:].imag, samples)
    assert ours.order == 6 and apart(theirs, ours.model, 1.3 * POINTS) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_truncated_realization(seed):
    from pymor.reductors.era import ERAReductor

    model = random_models.stable(seed, dt=1.0)
    h = np.array([model["C"] @ np.linalg.matrix_power(model["A"], k) @ model["B"] for k in range(401)])
    theirs = peers.as_dict(ERAReductor(h, 1.0, force_stability=False).reduce(r=5))
    ours = lsmor.fit.from_markov_parameters(h, order=5, dt=1.0)
    assert apart(theirs, ours.model, np.exp(1j * np.linspace(0, 3, 20))) < 1e-5


def test_pod():
    from pymor.algorithms.pod import pod
    from pymor.operators.numpy import NumpyMatrixOperator

    mass = random_models.dissipative(0)["E"]
    snapshots = np.random.default_rng(0).normal(size=(60, 15)) * 0.5 ** np.arange(15)
    product = NumpyMatrixOperator(mass.toarray())
    modes, values = pod(product.source.from_numpy(snapshots), product, modes=6)
    ours = lsmor.snapshots.pod(snapshots, order=6, mass=mass)
    assert np.allclose(ours.values[:6], values)
    assert np.allclose(abs(ours.basis.T @ mass @ modes.to_numpy()), np.eye(6), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_balancing_of_an_unstable_system(seed):
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import FDBTReductor

    model = with_unstable_poles(seed)
    theirs = peers.as_dict(FDBTReductor(LTIModel.from_matrices(*oracles.standard(model))).reduce(7))
    assert (
        apart(theirs, lsmor.reduce(lsmor.System(**model), method="unstable-balanced", order=7).model) < 1e-6
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["balanced", "residualized"])
def test_keeping_the_unstable_part_as_slicot_does(seed, method):
    A, B, C, D = oracles.standard(model := with_unstable_poles(seed))
    if method == "balanced":
        theirs = dict(zip("ABC", slycot.ab09md("C", "B", "N", 12, 2, 2, A, B, C, nr=8)[1:4], strict=True))
    else:
        theirs = dict(zip("ABCD", slycot.ab09nd("C", "B", "N", 12, 2, 2, A, B, C, D, nr=8)[1:5], strict=True))
    assert apart(theirs, lsmor.reduce(lsmor.System(**model), method=method, order=8).model) < 1e-7


@pytest.mark.parametrize("variant", ["position", "velocity", "position-velocity", "velocity-position"])
def test_second_order_balancing(variant):
    from pymor.models.iosys import SecondOrderModel
    from pymor.reductors import sobt

    random = np.random.default_rng(0)
    K = 9 * scipy.linalg.toeplitz([2.0, -1, *[0] * 10])
    M, damping = np.diag(random.uniform(1, 2, 12)), np.diag(random.uniform(0.5, 2, 12))
    B, C = random.normal(size=(12, 1)), random.normal(size=(1, 12))
    reductor = getattr(sobt, f"SOBT{''.join(word[0] for word in variant.split('-'))}Reductor")
    theirs = reductor(SecondOrderModel.from_matrices(M, damping, K, B, C)).reduce(4)
    system = lsmor.SecondOrderSystem(M, K, B, C, damping)
    ours = lsmor.reduce(system, method="second-order-balanced", variant=variant, order=4).model
    expected = theirs.transfer_function.freq_resp(POINTS.imag)
    assert oracles.relative_error(expected, oracles.response(ours, POINTS)) < 1e-6
