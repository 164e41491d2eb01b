"""A rational matrix as a sum of modes c b'/(s - p), and the linear least-squares problem for their c."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array
from lsmor.dense.normalization import nonzero
from lsmor.dense.statespace import StateSpace

# Relative to columns of unit length. It keeps the triangular factor regular where modes coincide.
_RIDGE = 4 * EPS
# Poles stay within these factors of the sampled band. A faster one would cost digits by cancellation.
_SLOWEST, _FASTEST = 1e-14, 1e6
_LEAST_DAMPING = 64 * EPS


@dataclass(frozen=True, eq=False)
class Sweep:
    """Samples of a continuous transfer function, by rising |s|."""

    s: Array
    H: Array
    """The samples, in the shape (points, outputs, inputs)."""
    stable: bool = True
    """Whether the poles must be stable."""
    slope: bool = False
    """Whether the model has a term in s."""

    @cached_property
    def band(self) -> tuple[float, float]:
        """The least and the largest |s|, but for zero and for the image of the Nyquist frequency."""
        sizes = abs(self.s[self.s != 0])
        if len(sizes) > 1 and sizes[-1] > 1e9 * sizes[-2]:
            sizes = sizes[:-1]
        return float(sizes[0]), float(sizes[-1])

    @property
    def stacked(self) -> "Sweep":
        """The sweep with each entry as an output of one input, so that a residue may have any rank."""
        return replace(self, H=self.H.reshape(len(self.s), -1, 1))

    def admissible(self, poles: Array) -> Array:
        """Return the poles within reach of the band, and mirrored into the left half-plane if need be."""
        low, high = self.band
        poles = poles / np.maximum(abs(poles) / (_FASTEST * high), 1)
        depths = np.maximum(abs(poles.real), np.maximum(_LEAST_DAMPING * abs(poles), _SLOWEST * low))
        return np.where(self.stable | (poles.real < 0), -depths, depths) + 1j * abs(poles.imag)


@dataclass(frozen=True, eq=False)
class Modes:
    """Poles, none below the real axis, and the row b' of each. A complex mode implies its conjugate."""

    poles: Array
    B: Array

    @classmethod
    def of_one_input(cls, poles: Array) -> "Modes":
        return cls(poles.astype(complex), np.ones((len(poles), 1), complex))

    @property
    def pairs(self) -> Array:
        return np.flatnonzero(self.poles.imag)

    @property
    def widths(self) -> Array:
        """The number of states of each mode."""
        return 1 + (self.poles.imag != 0)

    @property
    def order(self) -> int:
        return int(self.widths.sum())

    def take(self, which: Array) -> "Modes":
        return Modes(self.poles[which], self.B[which])

    def columns(self, s: Array, factors: Array, power: int = 1) -> Array:
        """Differentiate the sum of x factor/(s - p)^power by each Re x, and then by each pair's Im x.

        `factors` has a row for each mode. The result has the shape (points, its columns, states).
        """
        pairs = self.pairs
        upper = factors.T * (1 / (s[:, None, None] - self.poles)) ** power
        lower = factors[pairs].T.conj() * (1 / (s[:, None, None] - self.poles[pairs].conj())) ** power
        imaginary = 1j * (upper[..., pairs] - lower)
        upper[..., pairs] += lower
        return np.concatenate([upper, imaginary], axis=2)

    def as_complex(self, x: Array) -> Array:
        """Join real coefficients of `columns`, along the last axis, into one number for each mode."""
        joined = x[..., : len(self.poles)].astype(complex)
        joined[..., self.pairs] += 1j * x[..., len(self.poles) : self.order]
        return joined

    def realization(self, x: Array) -> StateSpace:
        """Return the model in real modal form, for a row of coefficients of `basis` for each output."""
        C, inputs, n = self.as_complex(x), self.B.shape[1], self.order
        A, B, outputs = np.zeros((n, n)), np.zeros((n, inputs)), np.zeros((len(x), n))
        at = 0
        for index in np.argsort(-abs(self.poles), kind="stable"):
            p, b, c = self.poles[index], self.B[index], C[:, index]
            scale = np.sqrt(np.linalg.norm(c) / np.linalg.norm(b)) or 1.0
            b, c = b * scale, c / scale
            if p.imag:
                own = slice(at, at + 2)
                A[own, own] = [[p.real, -p.imag], [p.imag, p.real]]
                B[own], outputs[:, own] = 2**0.5 * np.array([b.real, b.imag]), 2**0.5 * np.c_[c.real, -c.imag]
            else:
                A[at, at], B[at], outputs[:, at] = p.real, b.real, c.real
            at += 2 if p.imag else 1
        return StateSpace(A, B, outputs, x[:, n : n + inputs])


def basis(sweep: Sweep, modes: Modes) -> Array:
    """Return the terms of which each output is a real combination: modes, constants and slopes.

    The shape is (points, inputs, terms).
    """
    constant = np.ones((len(sweep.s), 1, 1)) * np.eye(modes.B.shape[1])
    slopes = [sweep.s[:, None, None] * constant] * sweep.slope
    return np.concatenate([modes.columns(sweep.s, modes.B), constant, *slopes], axis=2)


def real_rows(terms: Array) -> Array:
    """Turn (points, inputs, terms) into a real matrix with a column for each term."""
    return np.concatenate([terms.real, terms.imag]).reshape(2 * terms.shape[0] * terms.shape[1], -1)


class LinearFit:
    """The best outputs and feedthrough for given modes, in the weighted least-squares sense.

    `weights` has the shape of the samples, or one output if all share their weights.
    """

    def __init__(self, sweep: Sweep, modes: Modes, weights: Array) -> None:
        self.sweep, self.modes, self.weights = sweep, modes, weights
        self.terms = basis(sweep, modes)
        outputs, count = sweep.H.shape[1], self.terms.shape[2]
        self.groups = np.arange(outputs).reshape(weights.shape[1], -1)
        """The outputs that share each factor."""
        self.factors, self.x = [], np.empty((outputs, count))
        for group in self.groups:
            matrix, sizes = self.matrix(group)
            data = real_rows(weights[:, group[0], :, None] * sweep.H[:, group].transpose(0, 2, 1))
            both = np.block([[matrix, data], [_RIDGE * np.eye(count), np.zeros((count, len(group)))]])
            R = scipy.linalg.qr(both, mode="raw", overwrite_a=True, check_finite=False)[1][:count]
            self.factors.append(R[:, :count] * sizes)
            self.x[group] = scipy.linalg.solve_triangular(
                self.factors[-1], R[:, count:], check_finite=False
            ).T
        self.residual = sweep.H - (self.terms @ self.x.T).transpose(0, 2, 1)
        self.cost = float(np.sum(abs(weights * self.residual) ** 2))

    def matrix(self, group: Array) -> tuple[Array, Array]:
        """Return the weighted basis of these outputs with unit columns, and their former lengths."""
        matrix = real_rows(self.weights[:, group[0], :, None] * self.terms)
        sizes = nonzero(np.sqrt(np.einsum("ij,ij->j", matrix, matrix)))
        return matrix / sizes, sizes

    def inverse_factors(self) -> Array:
        """Return for each output a W such that adding W z to its coefficients adds |z|^2 to the cost."""
        inverses = [scipy.linalg.lapack.dtrtri(R)[0] for R in self.factors]
        return np.repeat(inverses, self.groups.shape[1], axis=0)
