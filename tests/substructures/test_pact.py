"""RC networks that keep their port nodes, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lsmor
from tests.support import oracles, random_models
from tests.support.ranks import spread


def network(random, size=90, ports=4, grounded=True, bare=0.0):
    """A tree of resistors with a few loops, coupling capacitors, and a share of nodes that have none."""

    def laplacian(first, second, values):
        edges = sp.csr_array(np.eye(size)[first] - np.eye(size)[second])
        return edges.T @ sp.diags_array(values) @ edges

    nodes, has_mass = np.arange(1, size), random.random(size) >= bare
    parents = np.maximum(nodes - random.integers(1, 6, size - 1), 0)
    G = laplacian(nodes, parents, 10 ** random.uniform(-2, 0, size - 1))
    G += laplacian(*random.choice(size, (2, 5), replace=False), np.full(5, 0.1))
    G += sp.diags_array(0.01 * grounded * (np.arange(size) % 40 == 7))
    E = sp.diags_array(has_mass * 10 ** random.uniform(-14, -13, size))
    E += laplacian(*random.choice(np.flatnonzero(has_mass), (2, 8), replace=False), np.full(8, 2e-14))
    B = np.eye(size)[:, random.choice(size, ports, replace=False)]
    return {"A": -sp.csr_array(G), "E": sp.csr_array(E), "B": B, "C": B.T}


@pytest.mark.collective
@pytest.mark.parametrize("top", [1e9, 3e10, np.inf])
@given(random_models.seeds, st.booleans(), st.sampled_from([0, 0.3]), st.sampled_from([1e-2, 1e-5]))
def test_the_figure_holds_and_the_network_is_passive(comm, top, seed, grounded, bare, tol):
    model = network(np.random.default_rng(seed), grounded=grounded, bare=bare)
    result = lsmor.reduce(spread(model, comm), method="pact", tol=tol, band=(0, top))
    small, points = result.model, 1j * np.geomspace(1e8, min(top, 1e16), 25)
    errors = oracles.response(model, points) - oracles.response(small, points)
    assert (
        np.linalg.norm(errors, 2, axis=(1, 2)).max()
        <= result.error.absolute * {"bound": 1, "estimate": 2}[result.error.kind]
    )
    assert result.stable == grounded and np.array_equal(small.B, np.eye(small.order, 4)) and small.order < 70
    for matrix in (small.E, -small.A):
        sizes = np.sqrt(abs(matrix.diagonal())) + 1e-300
        assert (
            np.array_equal(matrix, matrix.T)
            and np.linalg.eigvalsh(matrix / sizes / sizes[:, None])[0] > -1e-9
        )


@pytest.mark.parametrize("order", [4, 9])
def test_two_moments_of_the_admittance_are_exact(order):
    model = network(np.random.default_rng(0))
    small = lsmor.reduce(lsmor.System(**model), method="pact", order=order).model
    flexibility = np.linalg.solve(-model["A"].toarray(), model["B"])
    constraint_modes = flexibility @ (conductance := np.linalg.inv(model["C"] @ flexibility))
    assert small.order == order and np.allclose(-small.A[:4, :4], conductance, rtol=1e-9)
    assert np.allclose(small.E[:4, :4], constraint_modes.T @ model["E"] @ constraint_modes, rtol=1e-9, atol=0)
    assert np.count_nonzero(small.A[4:]) == np.count_nonzero(small.E[4:, 4:]) == order - 4


def test_many_floating_nets_need_no_search_for_their_poles():
    nets = [network(np.random.default_rng(seed), 20, 2, grounded=False) for seed in range(120)]
    model = {name: sp.block_diag([sp.csr_array(net[name]) for net in nets], format="csr") for name in "AEBC"}
    result = lsmor.reduce(lsmor.System(**model), method="pact", tol=1e-2, band=(0, 1e9))
    small = np.linalg.inv(1e9j * result.model.E - result.model.A)[:2, :2]
    assert result.error.kind == "bound" and result.order < 400
    assert abs(small - oracles.response(nets[0], [1e9j])[0]).max() <= result.error.absolute


def test_what_is_no_rc_network_between_nodes_is_refused():
    model = network(np.random.default_rng(0))
    island = {name: sp.block_diag([model[name], [[value]]]) for name, value in (("A", 0.0), ("E", 1e-13))}
    island |= {"B": np.pad(model["B"], ((0, 1), (0, 0))), "C": np.pad(model["C"], ((0, 0), (0, 1)))}
    for changed, cause in (
        (model | {"C": model["C"][::-1]}, "currents into distinct nodes"),
        (model | {"B": 2 * model["B"], "C": 2 * model["C"]}, "currents into distinct nodes"),
        (model | {"A": model["A"] + 1e-3 * sp.eye_array(90, k=50)}, "symmetric"),
        (model | {"E": model["E"] + 1e-12 * (sp.eye_array(90, k=1) + sp.eye_array(90, k=-1))}, "negative"),
        (island, "path of resistors"),
    ):
        with pytest.raises(lsmor.InputError, match=cause):
            lsmor.reduce(lsmor.System(**changed), method="pact")
