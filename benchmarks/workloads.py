"""The systems that lsmor's speed goals are stated on, as dicts of a system's arguments.

All use bilinear or trilinear finite elements on the unit square or cube, with `k` nodes a side.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp


def _kron(factors):
    return reduce(lambda a, b: sp.kron(a, b, format="csr"), factors)


def _line(k):
    """Mass, stiffness and convection on k interior nodes of (0, 1), and the nodes."""
    h = 1 / (k + 1)

    def band(*values):
        return sp.diags_array(values, offsets=[-1, 0, 1], shape=(k, k), dtype=float)

    return band(1, 4, 1) * h / 6, band(-1, 2, -1) / h, band(-1, 0, 1) / 2, h * np.arange(1, k + 1)


def _cube(k, dim):
    mass, stiff, _, x = _line(k)
    laplace = sum(_kron([stiff if i == j else mass for i in range(dim)]) for j in range(dim))
    points = np.stack(np.meshgrid(*[x] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    return _kron([mass] * dim), laplace, points


def _patches(mass, points, count, seed):
    """`count` columns, each the mean over a small box."""
    centres = np.random.default_rng(seed).uniform(0.15, 0.85, (count, points.shape[1]))
    boxes = np.stack([abs(points - c).max(axis=1) < 0.08 for c in centres], axis=1)
    loads = mass @ boxes.astype(float)
    return loads / loads.sum(axis=0)


def _ports(mass, points, count):
    return {"B": _patches(mass, points, count, 1), "C": _patches(mass, points, count, 2).T}


def heat2d(k=300, ports=4):
    mass, laplace, points = _cube(k, 2)
    return {"A": -laplace, "E": mass, **_ports(mass, points, ports)}


def heat3d(k=24, ports=4):
    mass, laplace, points = _cube(k, 3)
    return {"A": -laplace, "E": mass, **_ports(mass, points, ports)}


def convection2d(k=200, ports=2, speed=50.0):
    """Heat carried by the swirling wind speed * (y - 1/2, 1/2 - x): complex poles."""
    mass, laplace, points = _cube(k, 2)
    m, _, d, x = _line(k)
    arm = sp.diags_array(x - 0.5)
    weighted = (arm @ m + m @ arm) / 2
    wind = speed * (_kron([d, weighted]) - _kron([weighted, d]))
    return {"A": -laplace - wind, "E": mass, **_ports(mass, points, ports)}


def membrane(k=60, ports=1):
    """A drum with Rayleigh damping, about 2 % of critical in its low modes."""
    mass, laplace, points = _cube(k, 2)
    damping = 0.1 * mass + 0.004 * laplace
    return {"M": mass, "damping": damping, "K": laplace, **_ports(mass, points, ports)}


def first_order(s):
    """The companion form of a second-order system; a first-order one as it is."""
    if "A" in s:
        return s
    eye = sp.eye_array(s["M"].shape[0])
    return {
        "A": sp.block_array([[None, eye], [-s["K"], -s["damping"]]], format="csr"),
        "E": sp.block_diag([eye, s["M"]], format="csr"),
        "B": np.vstack([0 * s["B"], s["B"]]),
        "C": np.hstack([s["C"], 0 * s["C"]]),
    }
