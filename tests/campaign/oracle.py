"""A judge of the claims in a result that uses nothing of lsmor.

It samples the error by LU factorizations that are refined in long double, and deducts its own uncertainty.
So it finds a lower bound of the error: it can miss a false claim, but one that it reports is real.

A channel is a row of the transfer function (an output) or a column (an input). Arrays over the channels
list the outputs first.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

EPS = np.finfo(float).eps
# The true error may be this many times a figure of each kind.
MARGINS = {"bound": 1.001, "estimate": 2, "sampled": np.inf}
# The true error may be this many times a tolerance that is called met.
TOLERANCE_MARGIN = 1.01
# A channel may be off by this many times the tolerance, relative to its own peak.
CHANNEL_FACTOR = 10
# An error below this share of the gain is the rounding of the response itself.
ROUNDING_FLOOR = 1e-15
# The error of a refined solve is taken to be at most this many times its last correction.
CORRECTION_FACTOR = 4


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def channel_norms(H):
    """Return the 2-norm of each row of H, and then of each column."""
    return np.concatenate([np.linalg.norm(H, axis=-1), np.linalg.norm(H, axis=-2)], axis=-1)


class Response:
    """The transfer function C (sum of s^k terms[k])^-1 B + D, in continuous or in discrete time."""

    def __init__(self, terms, B, C, D=0.0, dt=None):
        self.terms, self.B, self.C, self.D, self.dt = terms, B, np.asarray(C, np.longdouble), D, dt
        self._long_terms = [term.astype(np.clongdouble) for term in terms]

    @classmethod
    def of_case(cls, case):
        if case.equation_units is None:
            return cls(case.terms, case.B, case.C, dt=case.dt)
        # Scaling by powers of two is exact.
        rows = sp.diags_array(2.0 ** -np.round(np.log2(case.equation_units)))
        return cls([rows @ term for term in case.terms], rows @ case.B, case.C, dt=case.dt)

    @classmethod
    def of_model(cls, model):
        """Return the response of a small model that has its matrices as attributes, in first order."""
        if hasattr(model, "K"):
            M, K, one = dense(model.M), dense(model.K), np.eye(len(model.B))
            damping = 0 * M if model.damping is None else dense(model.damping)
            terms = [np.block([[0 * one, -one], [K, damping]]), la.block_diag(one, M)]
            return cls(terms, np.vstack([0 * model.B, model.B]), np.hstack([model.C, 0 * model.C]), model.D)
        A = dense(model.A)
        E = np.eye(len(A)) if model.E is None else dense(model.E)
        return cls([-A, E], dense(model.B), dense(model.C), dense(model.D), model.dt)

    def at(self, w, accuracy=0.0):
        """Return the value at the frequency w, and a limit of the error of each of its entries.

        Refinement ends at the absolute `accuracy`, but goes on a little where a small entry still moves.
        """
        shape = len(self.C), self.B.shape[1]
        if not len(self.B):
            return self.D + np.zeros(shape), np.zeros(shape)
        s = self._point(w)
        solve = self._solver(s)
        x = solve(self.B.astype(complex)).astype(np.clongdouble)
        for count in range(8):
            residual = self.B - sum(s**k * (term @ x) for k, term in enumerate(self._long_terms))
            step = solve(residual.astype(complex))
            x += step
            value, correction = self.C @ x, abs(self.C @ step)
            largest_settled = correction.max() <= max(accuracy, 1e-13 * abs(value).max())
            if largest_settled and (count >= 2 or np.all(correction <= 1e-13 * abs(value))):
                break
        return value + self.D, CORRECTION_FACTOR * correction.astype(float)

    def sweep(self, frequencies):
        """Return the values at these frequencies, in the shape (frequencies, outputs, inputs)."""
        return np.array([self.at(w)[0] for w in frequencies], complex)

    def rounding_sensitivity(self, w):
        """Return how far, to first order, rounding the entries of sparse terms can move each value."""
        s = self._point(w)
        solve = self._solver(s)
        states, adjoints = solve(self.B.astype(complex)), solve(self.C.T.astype(complex), "T")
        sizes = sum(abs(complex(s)) ** k * abs(term) for k, term in enumerate(self.terms))
        return EPS * abs(adjoints).T @ (sizes @ abs(states))

    def poles(self):
        """Return the finite nonzero poles of a small first-order model, mapped to continuous time."""
        poles = la.eigvals(-self.terms[0], self.terms[1]) if len(self.B) else np.zeros(0, complex)
        poles = poles[np.isfinite(poles) & (poles != 0)]
        return np.log(poles) / self.dt if self.dt else poles

    def _point(self, w):
        return np.exp(1j * np.clongdouble(w * self.dt)) if self.dt else 1j * np.clongdouble(w)

    def _solver(self, s):
        matrix = sum(complex(s) ** k * term for k, term in enumerate(self.terms))
        if sp.issparse(matrix):
            return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A").solve
        return partial(la.lu_solve, la.lu_factor(matrix), check_finite=False)


@dataclass
class Sample:
    """The comparison of the two models at one frequency. Its errors are lower bounds."""

    error: float
    gain: float
    channel_errors: np.ndarray
    channel_gains: np.ndarray
    reduced_channel_gains: np.ndarray
    least_dissipation: float
    """This is the least eigenvalue of the Hermitian part of the reduced response, if that is square."""


class Comparison:
    """The samples of a full and a reduced model in a band, by frequency."""

    def __init__(self, case, model, band, accuracy):
        self.case, self.accuracy, self.samples = case, accuracy, {}
        self.full, self.reduced = Response.of_case(case), Response.of_model(model)
        self.low, self.high = band or (0.0, np.pi / case.dt if case.dt else np.inf)
        self._search()

    def largest(self, name):
        """Return the largest value that a field of the samples takes."""
        return np.max([getattr(sample, name) for sample in self.samples.values()], axis=0)

    def relative_channel_errors(self):
        """Return for each channel a lower bound of its largest error over its own peak.

        The samples may miss the full model's peak, but a peak above that of the reduced model is an error
        of the same excess. So the ratio is least if the peak is the reduced one plus the error found.
        """
        errors = self.largest("channel_errors").clip(0)
        peaks = np.maximum(self.largest("channel_gains"), self.largest("reduced_channel_gains") + errors)
        return np.divide(errors, peaks, out=np.zeros_like(errors), where=peaks > 0)

    def _search(self):
        poles, span = self.reduced.poles(), self.case.span
        sharp = poles[poles.imag > -3 * poles.real][:30]
        grid = np.geomspace(*span, 2 + int(3 * np.log10(span[1] / span[0])))
        self._visit([*grid, *self.case.peaks, *sharp.imag, *(sharp.imag + sharp.real), self.low, self.high])
        for _ in range(3):
            frequencies = sorted(self.samples)
            errors = np.array([self.samples[w].error for w in frequencies])
            for top in np.argsort(-errors)[:2]:
                self._visit(_around(frequencies, top))
        frequencies = sorted(self.samples)
        for top in set(np.argmax([self.samples[w].channel_errors for w in frequencies], axis=0)):
            self._visit(_around(frequencies, top))
        self._visit(self._reduced_peak_frequencies(poles))

    def _reduced_peak_frequencies(self, poles):
        """Return the frequency at which each channel of the reduced model peaks."""
        gains = {w: sample.reduced_channel_gains for w, sample in self.samples.items()}
        lowest = min(gains) if self.case.has_pole_at_zero else self.low
        candidates = [*poles.imag, *abs(poles), 100 * abs(poles).max(initial=0)]
        for _ in range(7):
            for w in set(candidates) - set(gains):
                if lowest < w < self.high:
                    gains[w] = np.nan_to_num(channel_norms(self.reduced.sweep([w])[0]))
            frequencies = sorted(gains)
            table = np.array([gains[w] for w in frequencies])
            # Every local maximum near the top is refined, since the highest sample may sit on a lower peak.
            padded = np.pad(table, [(1, 1), (0, 0)])
            near_top = (table > padded[:-2]) & (table >= padded[2:]) & (table > 0.8 * table.max(axis=0))
            tops = np.argsort(-table * near_top, axis=0)[:3]
            tops = set(tops[np.take_along_axis(near_top, tops, axis=0)])
            candidates = [w for top in tops for w in _around(frequencies, top)]
        return [frequencies[top] for top in table.argmax(axis=0)]

    def _visit(self, frequencies):
        for w in frequencies:
            is_new = w not in self.samples and self.low <= w <= self.high and w < np.inf
            if is_new and (sample := self._sample(w)):
                self.samples[w] = sample

    def _sample(self, w):
        """Compare the models at w, or return None if the full model has no well-determined value there."""
        if self.case.has_pole_at_zero and w == 0:
            return None
        try:
            H, uncertainty = self.full.at(w, self.accuracy)
        except RuntimeError:  # SuperLU found the matrix singular.
            return None
        if self.case.has_pole_at_zero:
            # Rounding the entries moves the pole off zero. Near it, that decides the response.
            uncertainty = uncertainty + self.full.rounding_sensitivity(w)
            if uncertainty.max() > 0.01 * abs(H).max():
                return None
        Hr, reduced_uncertainty = self.reduced.at(w, self.accuracy)
        H, Hr, gap = (values.astype(complex) for values in (H, Hr, H - Hr))
        if not np.isfinite(gap).all():
            return None
        return Sample(
            error=la.norm(gap, 2) - uncertainty.max() - reduced_uncertainty.max(),
            gain=la.norm(H, 2),
            channel_errors=channel_norms(gap) - channel_norms(uncertainty + reduced_uncertainty),
            channel_gains=channel_norms(H),
            reduced_channel_gains=channel_norms(Hr),
            least_dissipation=la.eigvalsh(Hr + Hr.conj().T)[0] / 2 if len(Hr) == Hr.shape[1] else 0.0,
        )


def _around(frequencies, index):
    """Return four frequencies between the neighbours of the one at this index."""
    below, above = frequencies[max(index - 1, 0)], frequencies[min(index + 1, len(frequencies) - 1)]
    return np.linspace(below, above, 6)[1:-1]


def _exceeds(error, figure, kind):
    return kind != "sampled" and np.any(error > MARGINS[kind] * figure)


def _system_flaws(case, request, result, comparison):
    """Yield the name of each false claim about the system as a whole."""
    figure, error, gain = result.error, comparison.largest("error"), comparison.largest("gain")
    if _exceeds(error - ROUNDING_FLOOR * gain, figure.absolute, figure.kind):
        yield figure.kind
    if result.met and "tol" in request:
        # The result may have found a higher peak than the samples did.
        peak = max(gain, figure.absolute / figure.value if figure.value else 0.0)
        # If each row is just within the tolerance, the spectral norm may be larger by this factor.
        rows = np.sqrt(len(case.C)) if request.get("per") == "output" else 1
        if error > TOLERANCE_MARGIN * rows * request["tol"] * peak:
            yield "met"
    least_dissipation = min(sample.least_dissipation for sample in comparison.samples.values())
    if result.details.get("passive") and least_dissipation < -1e-7 * gain:
        yield "passive"
    # A method that was asked for by name may lose stability, as long as it says so.
    if result.met and result.stable != case.stable and (result.stable or "method" not in request):
        yield "pole-missed" if result.stable else "made-unstable"


def _channel_flaws(case, request, result, errors):
    """Yield the name of each false claim about single channels, given their relative errors."""
    outputs, exempt = len(case.C), result.summary().get("exempt", ())
    labels = [
        *(getattr(result.model, "output_names", None) or [f"y{i}" for i in range(outputs)]),
        *(getattr(result.model, "input_names", None) or [f"u{j}" for j in range(case.B.shape[1])]),
    ]
    # A channel that is zero to rounding has no peak for an error to refer to.
    errors = np.where([label in exempt for label in labels], 0.0, errors) - ROUNDING_FLOOR
    claimed = getattr(result.error, "per_output", None)
    if claimed is not None and (
        len(claimed) != outputs or _exceeds(errors[:outputs], np.asarray(claimed, float), result.error.kind)
    ):
        yield "per-output"
    if result.met and "tol" in request:
        allowed = TOLERANCE_MARGIN * request["tol"]
        if errors[:outputs].max() > allowed * (1 if request.get("per") == "output" else CHANNEL_FACTOR):
            yield "output-lost"
        if errors[outputs:].max() > allowed * CHANNEL_FACTOR:
            yield "input-lost"


def judge(case, request, result):
    """Return the verdict on a result of `reduce`, as a dict that JSON can hold.

    Its "outcome" is "false" if any claim is, and otherwise "true" or "not met". Its "flaws" name the false
    claims, and "true" is the relative error that was found.
    """
    figure, claimed = result.error, getattr(result.error, "per_output", None)
    # A penalty's own poles are left out of the band that the figure names. No other band may shrink.
    band = figure.band if case.info.get("kind") == "penalty" else request.get("band")
    comparison = Comparison(case, result.model, band, 1e-5 * figure.absolute)
    error, channel_errors = comparison.largest("error"), comparison.relative_channel_errors()
    flaws = [
        *_system_flaws(case, request, result, comparison),
        *_channel_flaws(case, request, result, channel_errors),
    ]
    return {
        "outcome": "false" if flaws else "true" if result.met else "not met",
        "flaws": flaws,
        "met": result.met,
        "kind": figure.kind,
        "order": result.order,
        "figure": figure.value,
        "true": error / comparison.largest("gain"),
        "ratio": error / (figure.absolute or 1e-300),
        "at": max(comparison.samples, key=lambda w: comparison.samples[w].error),
        "stable": result.stable,
        "per_output": None if claimed is None else [float(value) for value in claimed],
        "true_per_output": channel_errors[: len(case.C)].tolist(),
        "true_per_input": channel_errors[len(case.C) :].tolist(),
        "exempt": list(result.summary().get("exempt", ())),
        "notes": [note[:90] for note in result.notes],
    }
