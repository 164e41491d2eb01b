"""Systems from Antoulas, Approximation of Large-Scale Dynamical Systems."""

import numpy as np

from tests.support.oracles import benchmark_model


def companion(last_row, C):
    n = len(last_row)
    return {"A": np.vstack([np.eye(n - 1, n, 1), last_row]), "B": np.eye(n, 1, 1 - n), "C": np.atleast_2d(C)}


def butterworth(order):
    """Of even order and cutoff 1, as a cascade of second-order sections."""
    A = np.zeros((order, order))
    for section in range(order // 2):
        at = 2 * section
        A[at : at + 2, at : at + 2] = [[0, 1], [-1, -2 * np.sin((at + 1) * np.pi / (2 * order))]]
        if section:
            A[at + 1, at - 2] = 1
    return {"A": A, "B": np.eye(order, 1, -1), "C": np.eye(1, order, order - 2)}


def case_study(name):
    """As the book's tables use it: the CD player from its second input to its first output."""
    if name == "butterworth":
        return butterworth(100)
    model = benchmark_model(name)
    return model | {"B": model["B"][:, 1:], "C": model["C"][:1]} if name == "cdplayer" else model


def ladder():
    """An RLC ladder of five states: passive, with D = 1."""
    A, B = np.diag([-2.0, 0, 0, 0, -5]) + np.eye(5, k=1) - np.eye(5, k=-1), 2 * np.eye(5, 1, -4)
    return {"A": A, "B": B, "C": -B.T, "D": np.ones((1, 1))}


def time_varying_matrix():
    """From Diepold, Time-Varying Systems and Computations, lecture 5."""
    rows = [
        [1],
        [0.8, 0.9],
        [0.2, 0.6, 0.8],
        [0.05, 0.24, 0.5, 0.7],
        [0.013, 0.096, 0.25, 0.4, 0.6],
        [0.003, 0.038, 0.125, 0.24, 0.3, 0.5],
    ]
    return np.array([np.pad(row, (0, 6 - len(row))) for row in rows], dtype=float)
