import numpy as np
import pytest

import lsmor
from benchmarks.workloads import heat2d
from lsmor import krylov
from tests.support import oracles, random_models, textbook
from tests.support.ranks import spread, whole


def operator(model, shift):
    """M and the start block."""
    A, B, E = oracles.dense(model["A"]), model["B"], oracles.dense(model.get("E", np.eye(len(model["B"]))))
    return [
        np.linalg.solve(E if shift == np.inf else shift * E - A, X) for X in (A if shift == np.inf else E, B)
    ]


def check(found, model, shift, comm=None):
    V, W, (M, start) = whole(found.right, comm), whole(found.left, comm), operator(model, shift)
    assert np.allclose(W.T @ V, np.eye(len(found.T)), atol=1e-8)
    assert np.allclose(W.T @ M @ V, found.T, atol=1e-8 * abs(found.T).max())
    assert np.allclose(V @ (W.T @ M @ start), M @ start, atol=1e-8 * abs(M @ start).max())


def outside_band(T, width):
    return max(abs(np.triu(T, width + 1)).max(), abs(np.tril(T, -width - 1)).max()) / abs(T).max()


@pytest.mark.collective
@pytest.mark.parametrize("shift", [np.inf, 2.0])
def test_block_arnoldi_and_lanczos(comm, shift):
    model = random_models.nonsymmetric(0, inputs=2, outputs=2)
    found = krylov.arnoldi(spread(model, comm), 9, shift=shift, backend="scipy")
    check(found, model, shift, comm)
    assert not np.tril(found.T, -4).any()
    model |= {"B": model["B"][:, :1], "C": model["C"][:1]}
    found = krylov.lanczos(spread(model, comm), 8, shift=shift, backend="scipy")
    check(found, model, shift, comm)
    assert outside_band(found.T, 1) < 1e-7


@pytest.mark.collective
def test_symmetric_lanczos_is_orthonormal_in_the_mass(comm):
    model = heat2d(12, 1)
    found = krylov.lanczos(spread(model, comm), 8, shift=0, symmetric=True, backend="scipy")
    check(found, model, 0, comm)
    assert outside_band(found.T, 1) < 1e-12


def test_the_books_symmetric_example():
    A, start = np.array([[2, 1, 2, 1], [1, 2, 0, 1], [2, 0, 2, 1], [1, 1, 1, 0]]), np.eye(4, 1)
    T = krylov.lanczos(lsmor.System(A, start, start.T), 4, symmetric=True).T
    assert np.allclose(T.diagonal(), [2, 8 / 3, 4 / 3, 0])
    assert np.allclose(abs(T.diagonal(1)), [2.449490, 0.235702, 1.224745], atol=1e-6)


def test_an_indefinite_mass_is_refused():
    system = lsmor.System(-np.diag([1.0, 2, 3, 4]), np.ones(4), np.ones(4), E=np.diag([1.0, 1, 1, -1]))
    with pytest.raises(lsmor.InputError, match="definite"):
        krylov.lanczos(system, 4, symmetric=True)


def test_look_ahead_passes_the_cd_players_breakdown():
    model = textbook.case_study("cdplayer")
    found = krylov.lanczos(lsmor.System(**model), 1)
    assert found.blocks == (2,)
    check(krylov.lanczos(lsmor.System(**model), 10), model, np.inf)


def test_the_books_restart():
    model = textbook.companion([-24, -8, -12, -3], [-12, 6, 1, 1])
    found = krylov.lanczos(lsmor.System(**model), 3).restarted([1])
    s = np.array([1j, 3])
    small = {"A": found.T, "B": found.left.T @ model["B"], "C": model["C"] @ found.right}
    assert np.allclose(oracles.response(small, s).ravel(), (13 * s + 38) / (9 * (s + 2) ** 2))


@pytest.mark.collective
def test_a_restart_is_the_process_from_filtered_starts(comm):
    model = random_models.stable(5, n=20, inputs=1, outputs=1)
    found = krylov.lanczos(spread(model, comm), 9, backend="scipy").restarted([0.5, 1 + 2j])
    A, one = model["A"], np.eye(20)
    polynomial = (A - 0.5 * one) @ (A @ A - 2 * A + 5 * one)
    afresh = krylov.lanczos(lsmor.System(A, polynomial @ model["B"], model["C"] @ polynomial), 6)
    assert np.allclose(np.poly(found.T), np.poly(afresh.T), rtol=1e-6)


@pytest.mark.collective
def test_a_rational_basis_holds_the_solves_and_drops_repeats(comm):
    model = random_models.nonsymmetric(1, outputs=1)
    model["C"] = np.vstack([model["C"]] * 2)
    V = whole(krylov.rational_krylov(spread(model, comm), [1, 1, 3j], dual=True, backend="scipy"), comm)
    x = np.linalg.solve(oracles.dense(model["E"]).T * 3j - model["A"].T, model["C"].T)
    assert V.shape[1] == 4 and np.allclose(V.T @ V, np.eye(4)) and np.allclose(V @ (V.T @ x), x)


def test_eigenpairs_of_a_public_system():
    found = krylov.eigenpairs(lsmor.gallery.heat2d(40), 3)
    assert np.allclose(found.values, -(np.pi**2) * np.array([2, 5, 5]), rtol=3e-3)
