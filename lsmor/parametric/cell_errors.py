"""A bound of the error that holds on a whole cell.

The small solution is replaced by a Taylor polynomial over a linear denominator, which follows the slowest
mode. Its residual is g + rho, where g is orthogonal to the basis V and rho has the next degree. Both are
polynomials in t over that denominator, and are measured term by term. The error is exactly

    (g + rho)' P^-1 (g + rho) - rho' V (V' P V)^-1 V' rho.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array
from lsmor.parametric.cells import Cells
from lsmor.parametric.small import SmallFamily, grams_of

# The degree is such that cells of this relative radius leave a rest of the size that the limit allows.
# A higher one saves fewer cells than it costs, and so do more monomials than these.
_RADIUS, _MOST_MONOMIALS, _HIGHEST_DEGREE = 0.28, 130, 6
# The share of a Gram matrix that subtracting another from it may lose.
_CANCELLATION = 256 * EPS


@dataclass(frozen=True)
class _Expansion:
    """The `group_norms` of one side's parts, with a row for each cell."""

    at_centre: Array
    orthogonal: Array
    rest: Array
    states: Array
    blame: Array
    """For each term, and then for each port term."""


class CellErrors:
    """For a projection whose coercivity is known, and bounds that should come near this share of the gain."""

    def __init__(self, model: SmallFamily, share: float) -> None:
        self._model, self._layout = model, model.layout
        wanted = np.log(max(share, EPS)) / 2 / np.log(_RADIUS) - 1
        self._degree = int(np.clip(np.rint(wanted), 2, _HIGHEST_DEGREE))

    def bounds(self, cells: Cells) -> tuple[Array, Array, Array]:
        """Return by channel the bounds on cells that one factor serves, and those at their centres.

        The third array says how much of the gap is due to the frequency and to each parameter.
        """
        model, layout, coercivity = self._model, self._layout, self._model.coercivity
        low, high, middle = cells.low[:, 0], cells.high[:, 0], cells.middles[:, 0]
        index = int(model.shift_indices(low[0]))
        forms = self._rest_forms(index, cells)
        sides = [self._expansion(index, cells, columns, signs, forms) for columns, signs in layout.sides()]
        total = _Expansion(
            *(np.sum(parts, axis=0) for parts in zip(*(vars(side).values() for side in sides), strict=True))
        )
        shifts = np.full(len(cells), model.shifts[index])
        on_cell = coercivity.inverse_norms(layout.degree, low, high, shifts)
        at_middle = coercivity.inverse_norms(layout.degree, middle, middle, shifts)
        rest = total.rest
        if coercivity.grows_with_mass:  # its norm has the cell's own frequency for a shift
            rest = rest * np.sqrt(coercivity.inverse_norms(1, *[np.ones(len(cells))] * 3) / on_cell)[:, None]
        sizes = (abs(cells.terms[0]) + abs(cells.terms[1]), abs(cells.ports[0]) + abs(cells.ports[1]))
        scales = low ** -cells.lowered.astype(float)
        bounds = model.errors(np.hypot(total.orthogonal + rest, rest), total.states, *sizes, on_cell, scales)
        at_centre = model.errors(total.at_centre, 0 * total.states, *sizes, at_middle, scales)
        blame = cells.by_variable(total.blame)
        blame[:, 0] += (np.sqrt(on_cell / at_middle) - 1) * total.orthogonal[:, :2].sum(axis=1)
        return bounds, at_centre, blame

    def _expansion(self, index: int, cells: Cells, columns: Array, signs: Array, forms: Array) -> _Expansion:
        model, terms, ports = self._model, len(self._model.matrices), self._model.ports[..., columns]
        (centres, radii), (port_centres, port_radii) = (part * signs for part in cells.terms), cells.ports
        moving = np.flatnonzero(radii.any(axis=0)).tolist()
        moving_ports = np.flatnonzero(port_radii.any(axis=0) & ports.any(axis=(1, 2)))
        # The directions of t are the terms, and after them the port terms, which enter linearly.
        degree = self._degree
        while degree > 2 and comb(len(moving) + len(moving_ports) + degree, degree) > _MOST_MONOMIALS:
            degree -= 1
        monomials = list(_monomials(moving, (terms + moving_ports).tolist(), degree))
        powers = np.array([[own.count(k) for k in range(terms + len(ports))] for own in monomials])
        inverse = np.linalg.inv(np.tensordot(centres, model.matrices, axes=1))
        slopes, least = self._denominator(inverse, centres, radii, np.tensordot(port_centres, ports, axes=1))
        loads = np.stack([_load(own, terms, cells, slopes) for own in monomials], axis=1)
        states, pushed = self._taylor_terms(inverse, radii, monomials, loads, ports)
        for term in range(terms):
            pushed[term] += centres[:, term, None, None] * states
        of_ports, of_terms = model.split(model.factors[index])
        residuals, loaded = _times(of_terms, pushed), np.flatnonzero(loads.any(axis=(0, 2)))
        residuals[:, :, loaded] -= np.tensordot(of_ports[..., columns], loads[:, loaded], (1, 2)).transpose(
            0, 2, 3, 1
        )
        # The residual at the centre is taken out of the quotient.
        residuals[:, :, 1 : 1 + len(moving)] -= slopes[:, moving, None] * residuals[:, :, :1]

        def norms(grams: Array, exactly: bool = False) -> Array:
            padded = np.zeros((*grams.shape[:-2], *[self._layout.columns] * 2), complex)
            padded[..., columns[:, None], columns] = grams
            return model.group_norms(padded, exactly)

        grams, is_last = grams_of(residuals.transpose(1, 2, 0, 3)), powers.sum(axis=1) == degree
        at_centre, changes = norms(grams[:, 0], exactly=True), norms(grams[:, 1:]) / least[:, None, None]
        rests = norms(_in_forms(forms[:, moving], states[:, :, is_last]))
        rests *= (abs(radii[:, moving]) / least[:, None])[..., None, None]
        of_changes, of_rests = changes[..., :2].sum(axis=-1), rests[..., :2].sum(axis=-1)
        blame = of_changes @ powers[1:] + of_rests.sum(axis=1) @ powers[is_last]
        blame[:, moving] += of_rests.sum(axis=2)
        blame[:, :terms] += (
            abs(slopes.real) * ((of_changes.sum(axis=1) + of_rests.sum(axis=(1, 2))) / least)[:, None]
        )
        lengths = np.sqrt((states.real**2 + states.imag**2).sum(axis=0)).sum(axis=1) / least[:, None]
        of_states = norms(lengths[:, :, None] * lengths[:, None])
        return _Expansion(
            at_centre, at_centre + changes.sum(axis=1), rests.sum(axis=(1, 2)), of_states, blame
        )

    def _taylor_terms(
        self, inverse: Array, radii: Array, monomials: list[tuple[int, ...]], loads: Array, ports: Array
    ) -> tuple[Array, Array]:
        """The coefficients of the solution as (basis, cells, monomials, columns), and for each term the
        lower coefficients that its change carries into each monomial.
        """
        model, degrees = self._model, np.array(list(map(len, monomials)))
        states = np.empty((model.size, *loads.shape[:2], ports.shape[2]), complex)
        pushed = np.zeros((len(model.matrices), *states.shape), complex)
        for degree in range(1 + degrees[-1]):
            some = slice(*np.searchsorted(degrees, [degree, degree + 1]))
            for place, own in list(enumerate(monomials))[some]:
                for term in {direction for direction in own if direction < len(pushed)}:
                    lower = monomials.index(own[: own.index(term)] + own[own.index(term) + 1 :])
                    pushed[term, :, :, place] = radii[:, term, None] * states[:, :, lower]
            sources = np.tensordot(loads[:, some], ports, axes=1).transpose(2, 0, 1, 3)
            if degree:
                sources = sources - _times(model.matrices.transpose(1, 0, 2), pushed[:, :, :, some])
            solved = inverse @ sources.transpose(1, 0, 2, 3).reshape(len(inverse), model.size, -1)
            states[:, :, some] = solved.transpose(1, 0, 2).reshape(sources.shape)
        return states, pushed

    def _denominator(self, inverse: Array, centres: Array, radii: Array, loads: Array) -> tuple[Array, Array]:
        """The slopes of d(t) = 1 + sum of t[k] slopes[k], and the least |d|. Any slopes would give a bound.

        They are Rayleigh quotients of the mode that the cell moves most.
        """
        model = self._model
        slow = inverse @ (
            np.tensordot(abs(radii), model.majorants, axes=1) @ (inverse @ loads).view(float)
        ).view(complex)
        quotients = model.quadratic_forms(model.matrices, slow)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = radii * quotients / (centres * quotients).sum(axis=1, keepdims=True)
        least = 1 - abs(slopes.real).sum(axis=1)
        return np.where(least[:, None] > 0, slopes, 0), np.where(least > 0, least, 1)

    def _rest_forms(self, index: int, cells: Cells) -> Array:
        """For each cell and term, Q with y* Q y above the squared norm of M V y in (N + R)^-1.

        N is the factor's own norm, and R is what the semidefinite terms add to it on all of the cell. The
        norm of r is the least ||r - R q||^2 in N^-1 plus q' R q, and q is sought in the basis.
        """
        model, grams, terms = self._model, self._image_grams[index], self._layout.terms
        ends = [terms.at(cells.low[:, 0], end[:, 1:]) for end in (cells.low, cells.high)]
        raised = np.where(abs(ends[0]) < abs(ends[1]), *ends)
        raised[:, 0], raised[:, model.mass_term] = 0, raised[:, model.mass_term] - model.shifts[index]
        raised *= model.coercivity.raising(self._layout)
        own = np.einsum("kkij->kij", grams) * (1 + _CANCELLATION)
        if not raised.any():
            return np.broadcast_to(own, (len(cells), *own.shape))
        mixed = np.tensordot(raised, grams, axes=1)
        normal = (raised[:, None] @ mixed.reshape(*raised.shape, -1)).reshape(-1, model.size, model.size)
        normal += np.tensordot(raised, model.matrices, axes=1)
        # A heavier penalty on q only loosens the bound.
        normal += _CANCELLATION * (1 + np.einsum("nii->n", normal))[:, None, None] * np.eye(model.size)
        whitening = np.array([scipy.linalg.lapack.dtrtri(L.T)[0].T for L in np.linalg.cholesky(normal)])
        relief = whitening[:, None] @ mixed
        return own - relief.swapaxes(-2, -1) @ relief

    @cached_property
    def _image_grams(self) -> Array:
        """For each factor and each pair of terms, the products of their whole images in the factor's norm."""
        model, grams = self._model, []
        for factor, shift in zip(model.factors, model.shifts, strict=True):
            root = np.linalg.cholesky(np.eye(model.size) + shift * model.matrices[model.mass_term])
            outside = model.split(factor)[1].transpose(1, 0, 2)
            parts = np.concatenate([outside, np.linalg.solve(root, model.matrices)], axis=1)
            grams.append(parts.swapaxes(-2, -1)[:, None] @ parts[None])
        return np.array(grams)


def _monomials(terms: list[int], ports: list[int], highest: int) -> Iterator[tuple[int, ...]]:
    """The monomials of the expansion by degree, each as its sorted directions."""
    for degree in range(highest + 1):
        yield from combinations_with_replacement(terms, degree)
        for others in combinations_with_replacement(terms, degree - 1) if degree else ():
            yield from ((*others, port) for port in ports)


def _load(monomial: tuple[int, ...], terms: int, cells: Cells, slopes: Array) -> Array:
    """The weights of the port terms in one coefficient of d(t) times the ports."""
    own, (weights, radii) = [direction for direction in monomial if direction < terms], cells.ports
    if len(own) < len(monomial):
        weights = radii * (np.arange(weights.shape[1]) == monomial[-1] - terms)
    return weights * slopes[:, own].prod(axis=1, keepdims=True) * (len(own) <= 1)


def _times(matrices: Array, blocks: Array) -> Array:
    """Contract real (rows, terms, basis) with complex (terms, basis, ...), by one real product."""
    flat = np.ascontiguousarray(blocks).reshape(matrices[0].size, -1).view(float)
    return (matrices.reshape(len(matrices), -1) @ flat).view(complex).reshape(-1, *blocks.shape[2:])


def _in_forms(forms: Array, states: Array) -> Array:
    """X* Q X for each cell, term and monomial."""
    blocks = np.ascontiguousarray(states.transpose(1, 0, 2, 3))
    count, size, monomials, columns = blocks.shape
    images = (forms @ blocks.reshape(count, 1, size, monomials * columns).view(float)).view(complex)
    images = images.reshape(count, forms.shape[1], size, monomials, columns).transpose(0, 1, 3, 2, 4)
    return np.ascontiguousarray(blocks.transpose(0, 2, 3, 1).conj())[:, None] @ np.ascontiguousarray(images)
