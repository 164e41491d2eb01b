"""The error bound of a Galerkin projection. docs/error-figures.md has the proof.

    ||H - Hv|| <= constant * sup ||rB(iw)|| * sup ||rC(iw)||,   residuals in the norm of S^-1.

A chain's residual is N c(s): a fixed tall matrix times a small rational function. In exact arithmetic
N has the rank of the sources, so a few solves find its dominant part P F. The bound does not rely on
that: it also measures all of N - P F, which holds the effects of rounding, deflation and inexact solves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsmor.arrays import EPS, Array, Band, Tall, real_and_imaginary
from lsmor.backends.iterative import roughly
from lsmor.dense.norms import peak_gain
from lsmor.dense.response import on_axis, spectral_norms, states, telling_frequencies, transfer
from lsmor.dense.statespace import Projected, StateSpace
from lsmor.krylov.basis import combine
from lsmor.surrogates.galerkin import Chain, Galerkin, standard_form

_SAMPLES_PER_DECADE = 10
_CHUNK, _ROUGH_SOLVE = 16, 1e-3
# A rest this small is not worth the solves that would bound it more tightly.
_SMALL_SHARE = 0.15
# Covers the relative error of the norms themselves, which come from solves with S.
_NORM_SLACK = 1.01


@dataclass(frozen=True)
class _Coefficients:
    """The chain's own Galerkin solution x(s) = x0 - s K x(s), and c(s) = [I; -time s x(s)]."""

    x0: Array
    K: Array
    c: StateSpace
    time: float
    samples: Array


class Residual:
    """G - (sE - A) V x(s) = N c(s) for a chain's sources G, with N = [G + A V x0, (E V + A V K) / time]."""

    def __init__(self, galerkin: Galerkin, chain: Chain, frequencies: Array) -> None:
        self._galerkin, self._chain, self._space = galerkin, chain, galerkin.space
        self._Q = galerkin.coordinates(chain)
        self.sides = chain.sides
        self._small = self._space.agree(self._coefficients, frequencies)
        self.P, self.F = self._dominant_part()
        """P is orthonormal in the product of S^-1."""
        self.values = self.F @ self._small.samples
        """F c(iw) at the frequencies."""

    def suprema(self, band: Band, slack: float) -> list[float]:
        """For each side, a bound on the residual's norm over the band, loose by at most `slack`."""
        weights, whitening = self._space.agree(_whitened, self._real_samples())
        share = self._space.agree(self._share, 1.0, whitening)
        rest = self._rest(weights, negligible=(slack / share) ** 2 if share else np.inf)
        return self._space.agree(self._joint_suprema, rest, whitening, band)

    def _joint_suprema(self, rest: float, whitening: Array, band: Band) -> list[float]:
        # (a + b)^2 <= (1 + t) a^2 + (1 + 1/t) b^2 joins the two parts in one norm, tightly at t = b / a.
        t, c = np.clip(self._share(rest, whitening), 1e-3, 1e3), self._small.c
        rows = np.vstack([np.sqrt(1 + t) * self.F, np.sqrt((1 + 1 / t) * rest) * whitening])
        stacked = [replace(c, B=c.B[:, side], C=rows @ c.C, D=rows @ c.D[:, side]) for side in self.sides]
        return [_NORM_SLACK * peak_gain(f, band, 1e-2).upper for f in stacked]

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
                with roughly(0 if energy.floor is None else _ROUGH_SOLVE):
                    Y = energy.inverse.solve(defect)
                unsolved = defect - energy.apply(Y)
                total += abs(dots(Y, defect + unsolved)).sum() + by_floor(unsolved).sum()
        return total

    def _share(self, rest: float, whitening: Array) -> float:
        """The size of the rest beside that of the dominant part."""
        parts = np.sqrt(rest) * whitening @ self._small.samples, self.values
        peaks = [[spectral_norms(part[:, :, side]).max() for part in parts] for side in self.sides]
        return max(small / large if large else np.inf for small, large in peaks)

    def _coefficients(self, frequencies: Array) -> _Coefficients:
        galerkin, Q = self._galerkin, self._Q
        E, A = Q.T @ galerkin.E @ Q, Q.T @ (galerkin.A.T if self._chain.transpose else galerkin.A) @ Q
        G = Q.T @ galerkin.ports[:, self._chain.ports]
        order, width = G.shape
        standard = standard_form(E, A, G, np.eye(order), np.zeros((order, width)))
        x, to_states = standard.model, standard.model.C
        from_states = to_states.T / np.sum(to_states**2, axis=0)[:, None]
        E = from_states.T @ from_states  # as standard_form has it
        time = float(np.linalg.norm(E, 2)) if order else 1.0
        C = np.vstack([np.zeros((width, order)), -time * to_states @ x.A])
        c = StateSpace(x.A, x.B, C, np.vstack([np.eye(width), -time * to_states @ x.B]))
        x0, K = np.hsplit(-np.linalg.solve(A, np.hstack([G, E])), [width])
        return _Coefficients(x0, K, c, time, transfer(c, on_axis(frequencies)))

    def _real_samples(self) -> Array:
        return real_and_imaginary(np.hstack(list(self._small.samples)))

    def _dominant_part(self) -> tuple[Tall, Array]:
        space, samples = self._space, self._real_samples()
        mixing = np.random.default_rng(0).standard_normal((samples.shape[1], self._small.x0.shape[1]))
        Y = self._galerkin.energy.inverse.solve(self._times(samples @ mixing))
        P = self._galerkin.energy.apply(Y)  # so that P' S^-1 P = P' Y however inexact the solve
        normalizing = space.agree(_dominant_directions, space.gram(P, Y))
        return P @ normalizing, self._transposed_times(Y @ normalizing).T

    def _times(self, X: Array) -> Tall:
        """N X."""
        small, chain, pencil = self._small, self._chain, self._galerkin.system.pencil
        direct, moving = np.vsplit(X, [small.x0.shape[1]])
        moving = moving / small.time
        both = self._Q @ np.hstack([small.x0 @ direct + small.K @ moving, moving])
        for_A, for_E = np.hsplit(combine(self._galerkin.basis.array, both), 2)
        product = pencil.apply_A(for_A, chain.transpose)
        product += pencil.apply_E(for_E)
        product += chain.sources @ direct
        return product

    def _transposed_times(self, Y: Tall) -> Array:
        """N' Y."""
        small, chain, pencil, gram = self._small, self._chain, self._galerkin.system.pencil, self._space.gram
        images = np.hstack([pencil.apply_E(Y), pencil.apply_A(Y, not chain.transpose)])
        by_E, by_A = np.hsplit(self._Q.T @ gram(self._galerkin.basis.array, images), 2)
        return np.vstack([gram(chain.sources, Y) + small.x0.T @ by_A, (by_E + small.K.T @ by_A) / small.time])


class Certificate:
    """The residuals of a projection as it stands. Collective."""

    def __init__(self, galerkin: Galerkin, band: Band) -> None:
        self._space, self._band = galerkin.space, band
        self.projected, self.frequencies, self.rounding = self._space.agree(_examined, galerkin, band)
        self.residuals = [Residual(galerkin, chain, self.frequencies) for chain in galerkin.chains]
        self.constant = galerkin.scale * (1.0 if len(self.residuals) == 1 else 1.5)
        self.norms: Sequence[Array] = [
            spectral_norms(residual.values[:, :, side])
            for residual in self.residuals
            for side in residual.sides
        ]
        """||rB|| and ||rC|| at the frequencies, from the dominant parts alone."""

    def forecast(self) -> float:
        """What `bound` will be if the residuals are of low rank, without its rounding term. Cheap."""
        margin = (1.02 * _NORM_SLACK) ** 2
        return self._space.agree(
            lambda: float(margin * self.constant * self.norms[0].max() * self.norms[1].max())
        )

    def bound(self, target: float) -> float:
        """May cost one solve with S for each column of V, but none to tighten it far below the target."""
        slack = max(_SMALL_SHARE, np.sqrt(target / (self.forecast() or np.inf)) / 2 - 1)
        of_B, of_C = (peak for residual in self.residuals for peak in residual.suprema(self._band, slack))
        return self.constant * of_B * of_C + self.rounding


def _examined(galerkin: Galerkin, band: Band) -> tuple[Projected, Array, float]:
    """The model, the frequencies that matter, and the first-order effect of rounding in V' E V and V' A V."""
    projected = galerkin.model()
    model, right = projected.model, projected.right
    frequencies = telling_frequencies(model, band, _SAMPLES_PER_DECADE)
    finite = frequencies[frequencies < np.inf]
    x, y = (spectral_norms(right @ states(side, on_axis(finite))) for side in (model, model.T))
    # standard_form raises a negative time constant, which only rounding should cause.
    of_E = max(4 * EPS * np.linalg.norm(galerkin.E), -np.linalg.eigvalsh(galerkin.E).min(initial=0))
    perturbation = EPS * galerkin.magnitude + finite * of_E
    return projected, frequencies, float((perturbation * x * y).max(initial=0)) + galerkin.neglected


def _beyond(sizes: Array, budget: float) -> Array:
    """Marks all but the smallest sizes, which together stay within the budget."""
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
