"""The error bound of a Galerkin projection. docs/error-figures.md has the proof.

    ||H - Hv|| <= constant * sup ||rB(iw)|| * sup ||rC(iw)||,   residuals in the norm of S^-1.

A chain's residual is N c(s): a fixed tall matrix times a small rational function. In exact arithmetic
N has the rank of the sources, so a few solves find its dominant part P F. The bound does not rely on
that: it also measures all of N - P F, which holds the effects of rounding, deflation and inexact solves.
"""

from dataclasses import dataclass

import numpy as np

from lsmor.arrays import EPS, Array, Band, Tall, real_and_imaginary
from lsmor.backends.iterative import relaxed_rtol
from lsmor.dense.limited import dual
from lsmor.dense.peaks import enclose_peaks
from lsmor.dense.response import (
    on_axis,
    outer_channels,
    pole_frequency_grid,
    spectral_norms,
    states,
    transfer,
)
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import combine
from lsmor.projection.galerkin import Chain, Galerkin
from lsmor.surrogates.goal import excess

_SAMPLES_PER_DECADE = 10
_CHUNK, _ROUGH_SOLVE = 16, 1e-3
# A rest this small is not worth the solves that would bound it more tightly.
_SMALL_SHARE = 0.15
# Covers the relative error of the norms themselves, which come from solves with S.
_NORM_SLACK = 1.01
# In an ill-conditioned model, rounding in the basis adds a few large directions to the residual.
_EXTRA_RANK = 3


@dataclass(frozen=True)
class _Coefficients:
    """The chain's residual is N c(s), with N = [G + A V x0, E V of_E + A V of_A] for its sources G.

    c(s) is the identity above the time derivatives of the chain's modes, all of which are of order one.
    """

    x0: Array
    of_E: Array
    of_A: Array
    c: StateSpace
    samples: Array


class Residual:
    """G - (sE - A) V x(s) for the Galerkin solution x(s) in one chain. Collective."""

    def __init__(self, galerkin: Galerkin, chain: Chain, frequencies: Array) -> None:
        self._galerkin, self._chain, self._space = galerkin, chain, galerkin.space
        self.sides, self.sizes = chain.sides, galerkin.sizes[chain.ports]
        self._small = self._space.agree(self._coefficients, frequencies)
        self.P, self.F = self._dominant_part()
        """P is orthonormal in the product of S^-1."""
        self.values = self.F @ self._small.samples
        """F c(iw) at the frequencies, for sources of unit size."""

    def suprema(self, band: Band, slack: float) -> list[Array]:
        """For each side, bound the residual's norm and its columns' over the band, to within `slack`."""
        weights, whitening = self._space.agree(_whitened, self._real_samples())
        share = self._space.agree(self._share, 1.0, whitening)
        rest = self._rest(weights, negligible=(slack / share) ** 2 if share else np.inf)
        return self._space.agree(self._joint_suprema, rest, whitening, band)

    def _joint_suprema(self, rest: float, whitening: Array, band: Band) -> list[Array]:
        # (a + b)^2 <= (1 + t) a^2 + (1 + 1/t) b^2 joins the two parts in one norm, tightly at t = b / a.
        t, c = np.clip(self._share(rest, whitening), 1e-3, 1e3), self._small.c
        rows = np.vstack([np.sqrt(1 + t) * self.F, np.sqrt((1 + 1 / t) * rest) * whitening])
        stacked = c.with_ports(c.B * self.sizes, rows @ c.C, rows @ c.D * self.sizes)

        def measure(values: Array) -> Array:
            return np.hstack([block_norms(values[:, :, side]) for side in self.sides])

        peaks = _NORM_SLACK * enclose_peaks(stacked, band, measure=measure).bounds
        return np.split(peaks, [1 + len(self.sizes[self.sides[0]])])[: len(self.sides)]

    def _rest(self, weights: Array, negligible: float) -> float:
        """A bound on the squared Frobenius norm of S^-1/2 (N - P F) weights, by solves where those pay."""
        energy, dots, total = self._galerkin.energy, self._space.dots, 0.0

        def by_floor(X: Tall) -> Array:
            return np.zeros(X.shape[1]) if energy.floor is None else dots(X, X / energy.floor)

        for first in range(0, weights.shape[1], _CHUNK):
            chunk = weights[:, first : first + _CHUNK]
            defect = self._times(chunk)
            defect -= self.P @ (self.F @ chunk)
            sizes = by_floor(defect)
            large = self._space.agree(_beyond, sizes, (negligible - total) / 2) | (energy.floor is None)
            total += sizes[~large].sum()
            if large.any():
                # d' S^-1 d = y' (d + r) + r' S^-1 r with r = d - S y, for any y.
                defect = defect[:, large]
                with relaxed_rtol(0 if energy.floor is None else _ROUGH_SOLVE):
                    Y = energy.inverse.solve(defect)
                unsolved = defect - energy.apply(Y)
                total += abs(dots(Y, defect + unsolved)).sum() + by_floor(unsolved).sum()
        return total

    def _share(self, rest: float, whitening: Array) -> float:
        """The size of the rest beside that of the dominant part."""
        parts = np.sqrt(rest) * whitening @ self._small.samples, self.values
        peaks = [[block_norms(part[:, :, side])[:, 0].max() for part in parts] for side in self.sides]
        return max(small / large if large else np.inf for small, large in peaks)

    def _coefficients(self, frequencies: Array) -> _Coefficients:
        modes, G = self._galerkin.modes(self._chain), self._galerkin.span.ports[:, self._chain.ports]
        (order, width), roots = (len(modes.times), G.shape[1]), np.sqrt(modes.times)[:, None]
        z = modes.model(G, G.T, np.zeros((width, width))).model
        C, D = np.vstack([np.zeros((width, order)), -roots * z.A]), np.vstack([np.eye(width), -roots * z.B])
        c, of_A = z.with_ports(z.B, C, D), modes.U @ np.linalg.inv(np.eye(order) - modes.skew)
        samples = transfer(c, on_axis(frequencies))
        return _Coefficients(of_A @ (modes.U.T @ G), modes.U / modes.times, of_A, c, samples)

    def _real_samples(self) -> Array:
        return real_and_imaginary(np.hstack(list(self._small.samples)))

    def _dominant_part(self) -> tuple[Tall, Array]:
        space, samples = self._space, self._real_samples()
        rank = self._small.x0.shape[1] + _EXTRA_RANK * self._galerkin.is_compensated
        mixing = np.random.default_rng(0).standard_normal((samples.shape[1], rank))
        Y = self._galerkin.energy.inverse.solve(self._times(samples @ mixing))
        P = self._galerkin.energy.apply(Y)  # so that P' S^-1 P = P' Y however inexact the solve
        normalizing = space.agree(_dominant_directions, space.gram(P, Y))
        return P @ normalizing, self._transposed_times(Y @ normalizing).T

    def _times(self, X: Array) -> Tall:
        """N X."""
        small, chain, pencil = self._small, self._chain, self._galerkin.system.pencil
        direct, moving = np.vsplit(X, [small.x0.shape[1]])
        both = np.hstack([small.x0 @ direct + small.of_A @ moving, small.of_E @ moving])
        for_A, for_E = np.hsplit(combine(self._galerkin.span.V, both), 2)
        product = pencil.apply_A(for_A, chain.transpose)
        product += pencil.apply_E(for_E)
        product += chain.sources @ direct
        return product

    def _transposed_times(self, Y: Tall) -> Array:
        """N' Y."""
        small, chain, pencil, gram = self._small, self._chain, self._galerkin.system.pencil, self._space.gram
        images = np.hstack([pencil.apply_E(Y), pencil.apply_A(Y, not chain.transpose)])
        by_E, by_A = np.hsplit(gram(self._galerkin.span.V, images), 2)
        return np.vstack(
            [gram(chain.sources, Y) + small.x0.T @ by_A, small.of_E.T @ by_E + small.of_A.T @ by_A]
        )


class Certificate:
    """The residuals of a projection as it stands. Its figures are by channel. Collective."""

    def __init__(self, galerkin: Galerkin, band: Band) -> None:
        self._space, self._band = galerkin.space, band
        self.projected, self.frequencies, self.rounding = self._space.agree(_examined, galerkin, band)
        self.residuals = [Residual(galerkin, chain, self.frequencies) for chain in galerkin.chains]
        self.constant = 1.0 if len(self.residuals) == 1 else 1.5

    def sides(self) -> list[Array]:
        """Return the dominant parts of rB and of rC at the frequencies, in the ports' own units."""
        return [
            (residual.values * residual.sizes)[:, :, side]
            for residual in self.residuals
            for side in residual.sides
        ]

    def forecast(self) -> Array:
        """Return what `bound` will be if the residuals are of low rank, without its rounding term. Cheap."""
        of_B, of_C = self._space.agree(lambda: [block_norms(side).max(axis=0) for side in self.sides()])
        return (1.02 * _NORM_SLACK) ** 2 * self.constant * outer_channels(of_C, of_B)

    def bound(self, targets: Array) -> Array:
        """This may cost one solve with S for each column of V, but none to go far below the targets."""
        slack = max(_SMALL_SHARE, 1 / np.sqrt(float(excess(self.forecast(), targets)) or np.inf) / 2 - 1)
        of_B, of_C = (peaks for residual in self.residuals for peaks in residual.suprema(self._band, slack))
        return self.constant * outer_channels(of_C, of_B) + self.rounding


def block_norms(blocks: Array) -> Array:
    """For each block, one row: its spectral norm, and then the norm of each column."""
    if blocks.shape[1] <= blocks.shape[2]:
        return np.column_stack([spectral_norms(blocks), np.linalg.norm(blocks, axis=1)])
    grams = blocks.conj().transpose(0, 2, 1) @ blocks
    return np.sqrt(abs(np.column_stack([np.linalg.eigvalsh(grams)[:, -1], grams.diagonal(axis1=1, axis2=2)])))


def _examined(galerkin: Galerkin, band: Band) -> tuple[Projected, Array, Array]:
    """The model, the frequencies that matter, and the effect of rounding in V' E V and V' A V.

    If those are off by dE and dA, the projection's response is off by exactly y' (s dE - dA) x.
    """
    system, E, magnitude = galerkin.system, galerkin.E, galerkin.span.magnitude
    B, Ct = ((galerkin.span.ports * galerkin.sizes)[:, side] for side in galerkin.sides)
    projected = galerkin.modes().model(B, Ct.T, system.D)
    model, (right, _) = projected.model, projected.maps
    frequencies = pole_frequency_grid(model, band, _SAMPLES_PER_DECADE)
    finite = frequencies[frequencies < np.inf]
    x, y = (right @ states(side, on_axis(finite)) for side in (model, dual(model)))
    of_states = outer_channels(block_norms(y), block_norms(x))
    of_A = (system.pencil.rounding + system.entry_error) * magnitude
    if galerkin.is_compensated:
        of_A += EPS * (np.sqrt(magnitude) + np.linalg.norm(galerkin.A))
        roots = np.sqrt(abs(E.diagonal()))[:, None]
        of_E = 8 * EPS * outer_channels(block_norms(roots * y), block_norms(roots * x))
    else:  # a negative time constant was raised, and only rounding should cause one
        of_E = max(4 * EPS * np.linalg.norm(E), -np.linalg.eigvalsh(E).min(initial=0)) * of_states
    rounding = (of_A * of_states + finite[:, None] * of_E).max(axis=0, initial=0)
    return projected, frequencies, rounding + galerkin.neglected


def _beyond(sizes: Array, budget: float) -> Array:
    """Mark all but the smallest sizes, which together stay within the budget."""
    order = np.argsort(sizes)
    return (np.cumsum(sizes[order]) > budget)[np.argsort(order)]


def _dominant_directions(gram: Array) -> Array:
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    kept = values > max(1e-10 * values.max(), 0)
    return vectors[:, kept] / np.sqrt(values[kept])


def _whitened(samples: Array) -> tuple[Array, Array]:
    """W and its inverse, such that W^-1 c is of order one in every direction."""
    padded = np.hstack([samples, np.zeros((len(samples),) * 2)])
    directions, sizes, _ = np.linalg.svd(np.linalg.qr(padded.T, mode="r").T)
    sizes = np.maximum(sizes, 1e-10 * sizes[0])
    return directions * sizes, (directions / sizes).T
