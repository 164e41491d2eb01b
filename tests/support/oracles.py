"""Measures of models that use nothing of lsmor. A model is a dict of matrices, or has them as attributes."""

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import slycot
from scipy.sparse.linalg import splu

from tests.support.needs import data_file


def dense(matrix):
    return np.array(matrix.toarray() if sp.issparse(matrix) else matrix, dtype=float)


def parts(model):
    items = model.items() if isinstance(model, dict) else vars(model).items()
    return {name: value for name, value in items if value is not None}


def benchmark(name):
    """The matrices of a public benchmark file, as stored."""
    return {key: value for key, value in scipy.io.loadmat(data_file(f"{name}.mat")).items() if key[0] != "_"}


def benchmark_model(name):
    stored = benchmark(name)
    return {
        key: stored[key].astype(float) if key in "AE" else dense(stored[key])
        for key in "ABCE"
        if key in stored
    }


def response(model, points):
    """H at complex points, by a direct solve for each; shape (points, outputs, inputs)."""
    model = parts(model)
    B, C = dense(model["B"]), dense(model["C"])
    square = {name: sp.csc_array(model[name]) for name in ("A", "E", "M", "K", "damping") if name in model}

    def at(s):
        if "A" in square:
            pencil = s * square.get("E", sp.eye_array(len(B))) - square["A"]
        else:
            pencil = s * s * square["M"] + s * square.get("damping", 0) + square["K"]
        x = splu(sp.csc_array(pencil, dtype=complex)).solve(B + 0j) if len(B) else B
        return (C + s * model.get("C_velocity", 0)) @ x + model.get("D", 0)

    return np.array([at(s) for s in points])


def sampled_error(full, reduced, frequencies):
    """The largest error found over the largest gain found: at most the true relative error, near enough."""
    dt = parts(full).get("dt")
    points = np.exp(1j * np.asarray(frequencies) * dt) if dt else 1j * np.asarray(frequencies)
    return relative_error(response(full, points), response(reduced, points))


def relative_error(exact, approximate):
    return (
        np.linalg.norm(exact - approximate, 2, axis=(1, 2)).max()
        / np.linalg.norm(exact, 2, axis=(1, 2)).max()
    )


def standard(model):
    """Dense (A, B, C, D) with E = I."""
    model = parts(model)
    A, B, C = (dense(model[name]) for name in "ABC")
    if "E" in model:
        A, B = np.linalg.solve(dense(model["E"]), A), np.linalg.solve(dense(model["E"]), B)
    return A, B, C, np.zeros((len(C), B.shape[1])) + model.get("D", 0)


def difference(full, reduced):
    (A, B, C, D), (a, b, c, d) = standard(full), standard(reduced)
    joined = {"A": scipy.linalg.block_diag(A, a), "B": np.vstack([B, b]), "C": np.hstack([C, -c]), "D": D - d}
    return joined | {"dt": parts(full).get("dt")}


def hinf_norm(model):
    """By SLICOT's AB13DD."""
    A, B, C, D = standard(model)
    time = "D" if parts(model).get("dt") else "C"
    return slycot.ab13dd(time, "I", "S", "D", len(A), B.shape[1], len(C), A, np.eye(len(A)), B, C, D, 1e-9)[0]


def gramians(model):
    A, B, C, _ = standard(model)
    if parts(model).get("dt"):
        return scipy.linalg.solve_discrete_lyapunov(A, B @ B.T), scipy.linalg.solve_discrete_lyapunov(
            A.T, C.T @ C
        )
    return scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), scipy.linalg.solve_continuous_lyapunov(
        A.T, -C.T @ C
    )


def h2_norm(model):
    """Without the constant term."""
    C = standard(model)[2]
    return np.sqrt(abs(np.trace(C @ gramians(model)[0] @ C.T)))


def hankel_values(model):
    P, Q = gramians(model)
    return np.sort(np.sqrt(abs(np.linalg.eigvals(P @ Q))))[::-1]
