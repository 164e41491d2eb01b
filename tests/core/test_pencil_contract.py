"""One contract for every backend and structure."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from lsmor import telemetry
from lsmor.backends.choice import Backend
from lsmor.backends.family import Combination, MatrixFamily
from lsmor.errors import SingularError
from lsmor.operators.pencil import factor_near
from lsmor.operators.realization import realize
from tests.support import hard_cases, oracles, random_models
from tests.support.needs import need
from tests.support.ranks import spread

pytestmark = pytest.mark.collective


@pytest.fixture(params=["auto", "dense", "scipy", "petsc", "petsc in 2 groups"])
def backend(request):
    name = request.param.split()[0]
    if name == "petsc":
        need("petsc4py")
    return Backend(name, 2 if "groups" in request.param else None)


def second_order():
    first, other = random_models.nonsymmetric(1), random_models.nonsymmetric(2)
    ports = {"B": first["B"], "C": first["C"], "C_velocity": other["C"]}
    return {"M": first["E"], "K": -first["A"], "damping": -0.1 * other["A"], **ports}


def saddle_point():
    model, G = random_models.dissipative(3, skew=0), sp.eye_array(10, 60) - sp.eye_array(10, 60, k=20)
    A, E = sp.block_array([[model["A"], G.T], [G, None]]), sp.block_diag([model["E"], sp.csr_array((10, 10))])
    return {"A": A, "E": E, "B": np.ones((70, 1)), "C": np.arange(70.0)[None]}


MODELS = {
    "nonsymmetric": lambda: random_models.nonsymmetric(0),
    "symmetric": lambda: random_models.dissipative(0, skew=0),
    "saddle point": saddle_point,
    "second order": second_order,
}


@pytest.mark.parametrize("name", MODELS)
def test_solves_invert_the_pencil_and_its_transpose(name, backend, comm):
    model, shifts = MODELS[name](), [0.0, 3.5, -7.0, 2 + 30j, 1000j]
    with realize(spread(model, comm), backend) as system:
        pencil, space = system.pencil, system.space
        E, A, _, _ = system.gather()
        real = space.random(3)
        assert_allclose(space.gather(pencil.T.apply_A(real)), A.T @ space.gather(real), atol=1e-11)
        assert_allclose(space.gather(pencil.T.apply_E(real)), E.T @ space.gather(real), atol=1e-11)
        with pencil.factor_all(shifts) as inverses:
            for block in (real, real + 1j * space.random(3, seed=1)):
                for view, flip in ((inverses, lambda M: M), (inverses.T, np.transpose)):
                    for s, X in zip(shifts, view.solve([block] * len(shifts)), strict=True):
                        expected = np.linalg.solve(flip(s * E - A), space.gather(block))
                        assert X.dtype == expected.dtype
                        assert_allclose(space.gather(X), expected, atol=1e-9 * abs(expected).max())
        points = [1j, 2 + 3j, 0.5]
        assert_allclose(system.transfer(points), oracles.response(model, points), rtol=1e-9)
        if name != "saddle point":
            with pencil.T.factor_E() as inverse:
                assert_allclose(E.T @ space.gather(inverse.solve(real)), space.gather(real), atol=1e-10)


def test_second_order_solves_keep_their_digits_at_large_shifts(comm):
    with realize(spread(second_order(), comm)) as system, system.pencil.factor(1e8) as resolvent:
        block = system.space.random(1)
        for pencil, X in (
            (system.pencil, resolvent.solve(block)),
            (system.pencil.T, resolvent.T.solve(block)),
        ):
            assert_allclose(1e8 * pencil.apply_E(X) - pencil.apply_A(X), block, atol=1e-12)


def test_singular_matrices_are_named_and_leave_the_pencil_usable(backend, comm):
    with realize(spread(hard_cases.insulated(12), comm), backend) as system:
        with pytest.raises(SingularError, match="at s = 0 is singular"):
            system.pencil.factor(0.0)
        assert np.isfinite(system.transfer([1.0])).all()
    with realize(spread(hard_cases.one_reachable(), comm), backend) as system:
        with pytest.raises(SingularError, match="at s = -3 is singular"):
            system.pencil.factor(-3.0)
        (moved,), inverses = factor_near(system.pencil, [-3.0])
        inverses.close()
        assert 0 < abs(moved + 3) < 0.1


def test_bad_scaling_is_not_taken_for_singularity(backend, comm):
    model = hard_cases.clamped(10)
    scales = 10 ** np.random.default_rng(0).uniform(-9, 9, len(model["B"]))
    T, T_inverse = sp.diags_array(scales), sp.diags_array(1 / scales)
    scaled = {name: T @ model[name] @ T for name in "AE"} | {"B": T @ model["B"], "C": model["C"] @ T}
    similar = {name: T @ model[name] @ T_inverse for name in "AE"} | {
        "B": scaled["B"],
        "C": model["C"] @ T_inverse,
    }
    for twin in (scaled, similar):
        with realize(spread(twin, comm), backend) as system:
            assert_allclose(system.transfer([0, 5j]), oracles.response(model, [0, 5j]), rtol=1e-8)


def indefinite_mass():
    model = hard_cases.clamped(12)
    return model | {"E": model["E"] - 0.5 * sp.diags_array(model["E"].diagonal())}


@pytest.mark.parametrize(
    ("model", "dissipative"),
    [
        (random_models.dissipative(0), True),
        (hard_cases.clamped(12), True),
        (hard_cases.insulated(12), False),
        (hard_cases.one_unstable(12), False),
        (hard_cases.wrong_sign(12), False),
        (random_models.nonsymmetric(0), False),
        (indefinite_mass(), False),
    ],
)
def test_dissipativity_is_proved_or_denied(model, dissipative, backend, comm):
    with realize(spread(model, comm), backend) as system:
        energy = system.pencil.energy()
        assert (energy is not None) == dissipative
        if energy:
            block = system.space.random(2)
            assert_allclose(energy.apply(energy.inverse.solve(block)), block, atol=1e-10)


def test_negative_eigenvalues_are_counted(backend, comm):
    model = hard_cases.clamped(12)
    poles = scipy.linalg.eigvalsh(model["A"].toarray(), model["E"].toarray())
    with realize(spread(model, comm), backend) as system:
        family = MatrixFamily([system.pencil.E, system.pencil.A], backend)
        for s in (0.0, -30.0, -400.0):
            with family.factor(Combination((s, -1), "sE - A", inertia=True)) as factor:
                assert factor.negative_pivots == np.sum(poles > s)
        family.close()


def test_a_proof_is_not_taken_from_the_factor_before(backend, comm):
    model = hard_cases.one_unstable(12)
    with realize(spread(model, comm), backend) as system:
        system.pencil.factor(100.0).close()
        assert system.pencil.energy() is None


def test_mumps_retries_with_more_workspace(comm, monkeypatch):
    need("petsc4py")
    from lsmor.backends import mumps

    attempts, new_ksp = [], mumps._new_ksp

    def counted(*arguments):
        attempts.append(arguments)
        return new_ksp(*arguments)

    monkeypatch.setattr(mumps, "_new_ksp", counted)
    # With no spare workspace, the pivots that this weak diagonal delays do not fit.
    monkeypatch.setattr(mumps, "EXTRA_WORKSPACE_PERCENT", (0, *mumps.EXTRA_WORKSPACE_PERCENT))
    K = hard_cases.clamped(40)["A"]
    ones, weak = np.ones((2 * K.shape[0], 1)), sp.diags_array(1e-9 * K.diagonal())
    saddle = {"A": sp.block_array([[weak, K], [K, weak]]), "B": ones, "C": ones.T}
    with telemetry.recording() as ledger, realize(spread(saddle, comm), "petsc") as system:
        assert_allclose(system.transfer([0.0]), oracles.response(saddle, [0.0]), rtol=1e-8)
    assert ledger.counts["factorizations"] == 1
    assert len(attempts) > 1


def test_a_vanishing_pivot_is_not_taken_for_singularity(backend, comm):
    """The second diagonal pivot is 1e-16. At some sizes, SuperLU's later ones then cancel to zero."""
    for size in range(4, 13):
        K = scipy.linalg.block_diag(1, np.random.default_rng(size).uniform(-1, 1, (size - 1, size - 1)))
        K[0, 1], K[1, 0], K[1, 2:], K[2:, 1] = 1, 1 - 2.0**-53, 8, 8
        np.fill_diagonal(K, 1)
        A = -sp.block_diag([sp.csr_array(K), sp.eye_array(400)], format="csr")  # too sparse for LAPACK
        model = {"A": A, "B": np.ones((size + 400, 1)), "C": np.eye(size, size + 400)}
        with realize(spread(model, comm), backend) as system:
            assert_allclose(system.transfer([0.0]), oracles.response(model, [0.0]), atol=1e-10)
