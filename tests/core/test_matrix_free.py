import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import lsmor
from benchmarks import workloads
from benchmarks.workloads import heat2d
from lsmor import analysis
from lsmor.operators.realization import realize
from tests.support import oracles, random_models
from tests.support.needs import need
from tests.support.ranks import uneven_space

collective = pytest.mark.collective


def callbacks(model, comm, *wanted):
    """The arguments of from_operators, as a PDE code that owns its own communication would give them."""
    space, A, E = uneven_space(len(model["B"]), comm), model["A"], model["E"]

    def local(function):
        return lambda *arguments: space.take(function(*arguments[:-1], space.gather(arguments[-1])))

    offered = {
        "A_transpose": local(lambda x: A.T @ x),
        "E_transpose": local(lambda x: E.T @ x),
        "solve": local(lambda s, b: spsolve(sp.csc_array(s * E - A), b)),
        "solve_transpose": local(lambda s, b: spsolve(sp.csc_array(s * E - A).T, b)),
        "preconditioner": local(lambda s, b: b / (s * E - A).diagonal()),
        "symmetric": True,
    }
    given = {
        "A": local(lambda x: A @ x),
        "E": local(lambda x: E @ x),
        "B": space.take(model["B"]),
        "C": model["C"],
    }
    return given | {name: offered[name] for name in wanted} | {"comm": comm}


@collective
@pytest.mark.parametrize("extras", [("solve", "solve_transpose"), ("preconditioner",), ()])
def test_solves_invert_the_pencil_and_its_transpose(extras, comm):
    model = random_models.nonsymmetric(0, n=30)
    system = lsmor.System.from_operators(**callbacks(model, comm, "A_transpose", "E_transpose", *extras))
    assert max(lsmor.check_operators(system).values()) < 1e-12
    with realize(system) as realization:
        pencil, block = realization.pencil, realization.space.random(2) * [1, 0]
        for s, view in ((2.0, pencil), (1 + 5j, pencil), (3j, pencil.T)):
            with view.factor(s) as resolvent:
                X = resolvent.solve(block)
            assert_allclose(s * view.apply_E(X) - view.apply_A(X), block, atol=1e-9)
        assert_allclose(pencil.apply_E(pencil.T.factor_E().solve(block), True), block, atol=1e-9)


@collective
def test_a_matrix_free_heat_model_has_the_transfer_function_of_the_assembled_one(comm):
    model, frequencies = workloads.heat2d(23, ports=1), np.array([0, 30, 1e3])
    system = lsmor.System.from_operators(**callbacks(model, comm, "symmetric"))
    expected = oracles.response(model, 1j * frequencies)
    assert_allclose(
        analysis.frequency_response(system, frequencies), expected, atol=1e-9 * abs(expected).max()
    )
    result = lsmor.reduce(
        lsmor.System.from_operators(**callbacks(model, comm, "symmetric", "solve")), tol=1e-5
    )
    assert (result.error.kind, result.stable) == ("estimate", True)
    assert oracles.sampled_error(model, result.model, np.geomspace(1, 1e6, 30)) <= result.error.value <= 1e-5


@collective
def test_petsc_shells_and_assembled_matrices_keep_their_partition(comm):
    need("petsc4py")
    from lsmor.backends.petsc import PETSc, communicator, csr_arrays

    model = random_models.nonsymmetric(1, n=30)
    space = uneven_space(30, comm)
    A, E = (
        PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr_arrays(rows, space), comm=communicator(space))
        for rows in (space.take(sp.csr_array(model[name])) for name in "AE")
    )
    B = [A.createVecLeft() for _ in model["B"].T]
    for vector, column in zip(B, model["B"].T, strict=True):
        vector.setArray(space.take(column))

    class Shell:
        def mult(self, _, x, y):
            A.mult(x, y)

        def multTranspose(self, _, x, y):
            A.multTranspose(x, y)

    shell, before = PETSc.Mat().createPython(A.getSizes(), Shell(), comm=A.comm), A.norm()
    for system in (
        lsmor.System(A, B, model["C"], E=E),
        lsmor.System.from_operators(shell, B, model["C"], E=E),
    ):
        result = lsmor.reduce(system, tol=1e-6)
        assert oracles.sampled_error(model, result.model, np.geomspace(0.1, 1e3, 9)) <= 1e-6
        assert len(result.right_basis) == space.local_size
    assert A.norm() == before
    with pytest.raises(lsmor.InputError, match=r"use System\.from_operators"):
        lsmor.System(shell, B, model["C"])


def test_linear_operators_bring_their_transpose_or_lack_it():
    model = random_models.stable(0)
    A, B, C = (model[name] for name in "ABC")
    result = lsmor.reduce(lsmor.System.from_operators(aslinearoperator(A), B, C), order=4)
    assert_allclose(result.hsv[:4], oracles.hankel_values(model)[:4])
    one_way = lsmor.System.from_operators(LinearOperator(A.shape, matvec=A.dot), B, C)
    with pytest.raises(lsmor.InputError, match=r"needs the operators' transpose.*these would run"):
        lsmor.reduce(one_way, method="balanced")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda given: {"A": lambda x: given["A"](x) + 1}, "A is not linear"),
        (lambda given: {"A_transpose": given["A"]}, "A is not matched by the transpose"),
        (lambda given: {"symmetric": True}, "A is not symmetric"),
        (lambda given: {"solve": lambda s, b: -given["solve"](s, b)}, "solve leaves the relative residual 2"),
        (lambda given: {"solve": lambda s, b: given["solve"](s, b).real}, r"s = 1\+1i"),
        (lambda given: {"E": lambda x: x[1:]}, "E must return a vector as long"),
        (lambda given: {"E": lambda x: x * np.nan}, "E returned something that is not a finite"),
    ],
)
def test_a_wrong_callback_is_named(fault, message):
    given = callbacks(random_models.nonsymmetric(0, n=20), None, "solve")
    with pytest.raises(lsmor.InputError, match=message):
        lsmor.check_operators(lsmor.System.from_operators(**given | fault(given)))


def test_an_iteration_that_fails_says_so():
    shift = lsmor.System.from_operators(lambda x: np.roll(x, 1), np.eye(200, 1), np.ones((1, 200)))
    with pytest.raises(lsmor.ConvergenceError, match="better preconditioner"):
        analysis.frequency_response(shift, 0)


@pytest.mark.parametrize("failure", ["raises", "drops the imaginary part", "takes the real part"])
@pytest.mark.parametrize("method", ["auto", "irka", "rational-krylov"])
def test_a_solver_for_real_shifts_is_enough_for_a_symmetric_model(failure, method):
    model = heat2d(24, 2)
    A, E = model["A"], model["E"]
    factored = functools.cache(lambda s: scipy.sparse.linalg.splu((s * E - A).tocsc()))
    as_real = {
        "raises": float,
        "drops the imaginary part": lambda s: np.array(s).astype(float).item(),
        "takes the real part": np.real,
    }

    def solve(s, b):
        return factored(as_real[failure](s)).solve(b.real)

    system = lsmor.System.from_operators(A, model["B"], model["C"], E=E, symmetric=True, solve=solve)
    result = lsmor.reduce(system, tol=1e-4, method=method)
    assert oracles.sampled_error(model, result.model, [0, 20, 300, 1e4]) <= 1.05 * result.error.value
    assert (
        oracles.relative_error(
            oracles.response(model, [50j]), lsmor.analysis.frequency_response(system, [50])
        )
        < 1e-8
    )
