"""Small models of the kinds that trip reduction tools, as dicts of a system's arguments."""

import numpy as np
import scipy.sparse as sp


def _ones(A):
    n = A.shape[0]
    return {"A": sp.csc_array(A), "B": np.ones((n, 1)), "C": np.ones((1, n))}


def penzl():
    spins = [np.array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    model = _ones(sp.block_diag([*spins, sp.diags_array(-np.arange(1.0, 1001))]))
    model["B"][:6] = model["C"][:, :6] = 10
    return model


def identity(n=50):
    return _ones(-sp.eye_array(n))


def one_reachable():
    return {**_ones(sp.diags_array(-np.arange(1.0, 51))), "B": np.eye(50, 1)}


def _square(k):
    """Bilinear elements on the unit square, boundary nodes included."""
    h, x = 1 / (k - 1), np.linspace(0, 1, k)
    ends = np.r_[1, [2] * (k - 2), 1].astype(float)
    off = np.ones(k - 1)
    m = sp.diags_array([off, 2 * ends, off], offsets=[-1, 0, 1]) * h / 6
    s = sp.diags_array([-off, ends, -off], offsets=[-1, 0, 1]) / h
    M, K = sp.csr_array(sp.kron(m, m)), sp.csr_array(sp.kron(m, s) + sp.kron(s, m))
    X, Y = (g.ravel() for g in np.meshgrid(x, x, indexing="ij"))
    inside = (X > 0) & (X < 1) & (Y > 0) & (Y < 1)
    return M, K, (M @ (X < 0.3))[:, None], (M @ ((X > 0.5) & (Y > 0.6)))[None, :], inside


def insulated(k=41):
    M, K, B, C, _ = _square(k)
    return {"A": -K, "E": M, "B": B, "C": C}


def clamped(k=41):
    M, K, B, C, inside = _square(k)
    return {"A": -K[inside][:, inside], "E": M[inside][:, inside], "B": B[inside], "C": C[:, inside]}


def unit_rows(k=41, boundary_mass=1.0):
    M, K, B, C, inside = _square(k)
    keep, fix = sp.diags_array(1.0 * inside), sp.diags_array(1.0 * ~inside)
    return {"A": -(keep @ K + fix), "E": keep @ M + boundary_mass * fix, "B": keep @ B, "C": C}


def massless_rows(k=41):
    return unit_rows(k, boundary_mass=0.0)


def penalty_rows(k=41):
    M, K, B, C, inside = _square(k)
    return {"A": -(K + sp.diags_array(1e36 * ~inside)), "E": M, "B": B, "C": C}


def wrong_sign(k=41):
    model = clamped(k)
    return {**model, "A": -model["A"]}


def one_triangle(k=41):
    model = clamped(k)
    return {**model, "A": sp.triu(model["A"]), "E": sp.triu(model["E"])}


def one_unstable(k=41):
    model = clamped(k)
    return {**model, "A": model["A"] + 30 * model["E"]}


def integrators(k=41):
    model = clamped(k)
    drift = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1.0]])
    return {
        "A": sp.block_diag([drift, model["A"]]),
        "E": sp.block_diag([np.eye(3), model["E"]]),
        "B": np.vstack([[[0], [1], [1]], model["B"]]),
        "C": np.hstack([[[1, 0, 1]], model["C"]]),
    }


def light_chain(n=600):
    M = sp.eye_array(n)
    K = 1e4 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    B, C = np.eye(n, 1, -(n // 3)), np.eye(1, n, n // 2 + 7)
    return {"M": M, "damping": 1e-3 * M + 1e-5 * K, "K": K, "B": B, "C": C}
