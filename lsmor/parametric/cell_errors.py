"""A bound of the error that holds on a whole cell.

The small solution is replaced by a Taylor polynomial over a linear denominator, which follows the slowest
mode. Its residual is g + rho, where g is orthogonal to the basis V and rho has the next degree. Both are
polynomials in t over that denominator, and are measured term by term. The error is exactly

    (g + rho)' P^-1 (g + rho) - rho' V (V' P V)^-1 V' rho.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsmor.arrays import EPS, Array
from lsmor.parametric.cells import TINY, Cells
from lsmor.parametric.small import SmallFamily, grams_of

# The degree is such that cells of this relative radius leave a rest of the size that the limit allows.
# A higher one saves fewer cells than it costs, and so do more monomials than these.
_RADIUS, _MOST_MONOMIALS, _HIGHEST_DEGREE = 0.28, 130, 6
_PLAIN_MONOMIALS = 20
# The share of a Gram matrix that subtracting another from it may lose.
_CANCELLATION = 256 * EPS


class _Expansion(NamedTuple):
    """The `group_norms` of one side's parts, with a row for each cell."""

    at_centre: Array
    orthogonal: Array
    rest: Array
    states: Array
    blame: Array
    """How much each term, and then each port term, adds to the bound."""


class CellErrors:
    """The error bounds on cells, for a projection whose coercivity is known.

    `share` is the size of the limits beside the ports' energy, and sets the degree of the expansion.
    """

    def __init__(self, model: SmallFamily, share: float) -> None:
        self._model, self._layout = model, model.layout
        degree = int(np.clip(np.rint(np.log(max(share, EPS)) / 2 / np.log(_RADIUS) - 1), 2, _HIGHEST_DEGREE))
        grams = _image_grams(model)
        self._sides = [_Side(model, grams, columns, signs, degree) for columns, signs in self._layout.sides()]

    def cost(self, cells: Cells) -> float:
        """Return for how many plain cells one like these counts, by the terms of its expansions."""
        return max(sum(len(side.monomials(cells)[0]) for side in self._sides) / _PLAIN_MONOMIALS, 1)

    def bounds(self, cells: Cells) -> tuple[Array, Array, Array]:
        """Return by channel the bounds on cells that one factor serves, and those at their centres.

        The third array says how much of the gap is due to the frequency and to each parameter.
        """
        model, degree, coercivity = self._model, self._layout.degree, self._model.coercivity
        low, high, middle = cells.low[:, 0], cells.high[:, 0], cells.middles[:, 0]
        index = int(model.shift_indices(low[0]))
        parts = zip(*(side.expansion(index, cells) for side in self._sides), strict=True)
        total = _Expansion(*(np.sum(part, axis=0) for part in parts))
        shifts, ones, rest = np.full(len(cells), model.shifts[index]), np.ones(len(cells)), total.rest
        on_cell = coercivity.inverse_norms(degree, low, high, shifts)
        at_middle = coercivity.inverse_norms(degree, middle, middle, shifts)
        if coercivity.grows_with_mass:  # the norm of rho has the cell's own frequency for a shift
            rest = rest * np.sqrt(coercivity.inverse_norms(1, ones, ones, ones) / on_cell)[:, None]
        sizes = (abs(cells.terms[0]) + abs(cells.terms[1]), abs(cells.ports[0]) + abs(cells.ports[1]))
        scales = low ** -cells.lowered.astype(float)
        bounds = model.errors(np.hypot(total.orthogonal + rest, rest), total.states, *sizes, on_cell, scales)
        at_centre = model.errors(total.at_centre, 0 * total.states, *sizes, at_middle, scales)
        blame = cells.by_variable(total.blame)
        blame[:, 0] += (1 - np.sqrt(at_middle / on_cell)) * len(self._sides)
        return bounds, at_centre, blame


class _Side:
    """The port columns that are solved with P, or those that are solved with P'.

    A symmetric and a skew term with the same weight move together, and are merged into one.
    """

    def __init__(self, model: SmallFamily, grams: Array, columns: Array, signs: Array, degree: int) -> None:
        self._model, self._grams, self._columns, self._degree = model, grams, columns, degree
        keys = np.column_stack([model.layout.terms.degrees, model.layout.terms.parameters])
        self._leaders = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        ports = np.column_stack([model.layout.port_terms.degrees, model.layout.port_terms.parameters])
        is_shared = (ports[:, None] == keys[self._leaders]).all(axis=2)
        alone = len(self._leaders) + np.arange(len(ports))
        self._port_directions = np.where(is_shared.any(axis=1), is_shared.argmax(axis=1), alone)
        self._merge = signs * (keys[self._leaders, None] == keys).all(axis=2)
        self._matrices, self._ports = (
            np.tensordot(self._merge, model.matrices, axes=1),
            model.ports[..., columns],
        )
        watched = np.intersect1d(columns, np.union1d(model.layout.inputs, model.layout.outputs))
        self._is_watched = np.isin(np.arange(2 + model.layout.columns), 2 + watched) / len(watched)
        self._majorants = np.tensordot(abs(self._merge), model.majorants, axes=1)
        self._factors = [
            (of_ports[..., columns], np.ascontiguousarray(self._merge @ of_terms))
            for of_ports, of_terms in map(model.split, model.factors)
        ]
        self._own_grams = np.einsum("dk,dl,fklij->fdij", self._merge, self._merge, grams) * (
            1 + _CANCELLATION
        )

    def monomials(self, cells: Cells) -> tuple[list[tuple[int, ...]], list[int], Array]:
        """Return the expansion's monomials, the terms that move, and the direction of each port term.

        The directions of t are the terms. A port term moves with the term of its weight, or else alone.
        """
        terms, degree = len(self._leaders), self._degree
        moving = np.flatnonzero(cells.terms[1][:, self._leaders].any(axis=0)).tolist()
        directions = terms + np.arange(len(self._ports)) if cells.is_endless[0] else self._port_directions
        is_moving = cells.ports[1].any(axis=0) & self._ports.any(axis=(1, 2))
        alone = directions[is_moving & (directions >= terms)].tolist()
        while degree > 2 and comb(len(moving) + len(alone) + degree, degree) > _MOST_MONOMIALS:
            degree -= 1
        return list(_monomials(moving, alone, degree)), moving, directions

    def expansion(self, index: int, cells: Cells) -> _Expansion:
        """Return the norms of the parts of this side's residual, for cells that share the factor `index`."""
        terms, ports, (monomials, moving, directions) = len(self._leaders), self._ports, self.monomials(cells)
        centres, radii = (part[:, self._leaders] for part in cells.terms)
        port_centres, port_radii = cells.ports[0], cells.ports[1] * ports.any(axis=(1, 2))
        powers = np.array([[own.count(k) for k in range(terms + len(ports))] for own in monomials])
        inverse = np.linalg.inv(np.tensordot(centres, self._matrices, axes=1))
        slopes, least = self._denominator(inverse, centres, radii, np.tensordot(port_centres, ports, axes=1))
        loads = _loads(monomials, slopes, port_centres, port_radii, directions)
        states, pushed = self._taylor_terms(inverse, centres, radii, monomials, loads)
        (of_ports, of_terms), loaded = self._factors[index], np.flatnonzero(loads.any(axis=(0, 2)))
        idle = int(not of_terms[:, 0].any())  # without a shift, the factor holds nothing of the first term
        residuals = _times(of_terms[:, idle:], pushed[idle:])
        residuals[:, :, loaded] -= np.tensordot(of_ports, loads[:, loaded], (1, 2)).transpose(0, 2, 3, 1)
        # The residual at the centre is taken out of the quotient.
        residuals[:, :, 1 : 1 + len(moving)] -= slopes[:, moving, None] * residuals[:, :, :1]
        grams, is_last = grams_of(residuals.transpose(1, 2, 0, 3)), powers.sum(axis=1) == len(monomials[-1])
        at_centre = self._norms(grams[:, 0], exactly=True)
        changes = self._norms(grams[:, 1:]) / least[:, None, None]
        rests = self._norms(_in_forms(self._rest_forms(index, cells, moving), states[:, :, is_last]))
        rests *= (abs(radii[:, moving]) / least[:, None])[..., None, None]
        orthogonal, rest = at_centre + changes.sum(axis=1), rests.sum(axis=(1, 2))
        # Each column counts by its own size, since ports come in any units.
        weights = self._is_watched / (orthogonal + rest + TINY)
        of_changes, of_rests = (
            np.einsum("nac,nc->na", changes, weights),
            np.einsum("nkac,nc->nka", rests, weights),
        )
        blame = of_changes @ powers[1:] + of_rests.sum(axis=1) @ powers[is_last]
        blame[:, moving] += of_rests.sum(axis=2)
        divided = of_changes.sum(axis=1) + of_rests.sum(axis=(1, 2))
        blame[:, :terms] += abs(slopes.real) * (divided / least)[:, None]
        blame = np.hstack([blame[:, :terms] @ np.eye(self._merge.shape[1])[self._leaders], blame[:, terms:]])
        squares = np.einsum("rnac,rnac->nac", *[states.view(float)] * 2)
        lengths = np.sqrt(squares[..., ::2] + squares[..., 1::2]).sum(axis=1) / least[:, None]
        of_states = self._norms(lengths[:, :, None] * lengths[:, None])
        return _Expansion(at_centre, orthogonal, rest, of_states, blame)

    def _norms(self, grams: Array, exactly: bool = False) -> Array:
        columns, count = self._columns, self._model.layout.columns
        if len(columns) < count:
            grams, own = np.zeros((*grams.shape[:-2], count, count), complex), grams
            grams[..., columns[:, None], columns] = own
        return self._model.group_norms(grams, exactly)

    def _taylor_terms(
        self, inverse: Array, centres: Array, radii: Array, monomials: list[tuple[int, ...]], loads: Array
    ) -> tuple[Array, Array]:
        """Return the Taylor coefficients of the solution, and of each term's weight times the solution.

        The former have the axes (basis, cells, monomials, columns).
        """
        size, degrees = self._model.size, np.array(list(map(len, monomials)))
        states = np.empty((size, *loads.shape[:2], len(self._columns)), complex)
        sources = np.tensordot(self._ports, loads, (0, 2)).transpose(0, 2, 3, 1).copy()
        carried = list[tuple[int, int, int]]()
        for degree in range(1 + degrees[-1]):
            some = slice(*np.searchsorted(degrees, [degree, degree + 1]))
            if degree:
                lower = slice(*np.searchsorted(degrees, [degree - 1, degree]))
                images = _times(self._matrices.reshape(-1, 1, size), states[None, :, :, lower])
                images = images.reshape(-1, size, *images.shape[1:])
            for place, own in list(enumerate(monomials))[some]:
                for term in {direction for direction in own if direction < len(self._matrices)}:
                    source = monomials.index(own[: own.index(term)] + own[own.index(term) + 1 :])
                    sources[:, :, place] -= radii[:, term, None] * images[term, :, :, source - lower.start]
                    carried.append((term, place, source))
            solved = inverse @ sources[:, :, some].transpose(1, 0, 2, 3).reshape(len(inverse), size, -1)
            states[:, :, some] = solved.transpose(1, 0, 2).reshape(states[:, :, some].shape)
        pushed = centres.T[:, None, :, None, None] * states
        for term, place, source in carried:
            pushed[term, :, :, place] += radii[:, term, None] * states[:, :, source]
        return states, pushed

    def _denominator(self, inverse: Array, centres: Array, radii: Array, loads: Array) -> tuple[Array, Array]:
        """Return the slopes of d(t) = 1 + sum of t[k] slopes[k], and the least |d|.

        Any slopes would give a bound. These are Rayleigh quotients of the mode that the cell moves most.
        """
        moved = np.tensordot(abs(radii), self._majorants, axes=1) @ (inverse @ loads).view(float)
        quotients = self._model.quadratic_forms(self._matrices, inverse @ moved.view(complex))
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = radii * quotients / (centres * quotients).sum(axis=1, keepdims=True)
        least = 1 - abs(slopes.real).sum(axis=1)
        return np.where(least[:, None] > 0, slopes, 0), np.where(least > 0, least, 1)

    def _rest_forms(self, index: int, cells: Cells, moving: list[int]) -> Array:
        """Return for each cell and moving term M a Q with y* Q y >= ||M V y||^2 in (N + R)^-1.

        N is the factor's own norm, and R is what the semidefinite terms add to it on all of the cell. The
        norm of r is the least ||r - R q||^2 in N^-1 plus q' R q, and q is sought in the basis.
        """
        model, own, grams = self._model, self._own_grams[index, moving], self._grams[index]
        ends = [model.layout.terms.at(cells.low[:, 0], end[:, 1:]) for end in (cells.low, cells.high)]
        raised = np.where(abs(ends[0]) < abs(ends[1]), *ends)
        # No cell lies below its factor's shift, but NumPy's powers may round it there.
        surplus = np.maximum(raised[:, model.mass_term] - model.shifts[index], 0)
        raised[:, 0], raised[:, model.mass_term] = 0, surplus
        raised *= model.coercivity.raising(model.layout)
        if not raised.any():
            return np.broadcast_to(own, (len(cells), *own.shape))
        normal = np.tensordot(raised[:, :, None] * raised[:, None], grams, axes=2)
        normal += np.tensordot(raised, model.matrices, axes=1)
        # A heavier penalty on q only loosens the bound.
        normal += _CANCELLATION * (1 + np.einsum("nii->n", normal))[:, None, None] * np.eye(model.size)
        whitening = np.array([scipy.linalg.lapack.dtrtri(L.T)[0].T for L in np.linalg.cholesky(normal)])
        weights = raised[:, None, :, None] * self._merge[moving][:, None]
        relief = whitening[:, None] @ np.tensordot(weights, grams, axes=2)
        return own - relief.swapaxes(-2, -1) @ relief


def _image_grams(model: SmallFamily) -> Array:
    """Return, for each factor and pair of terms, the products of their images in the factor's norm."""
    grams = []
    for factor, shift in zip(model.factors, model.shifts, strict=True):
        root = np.linalg.cholesky(np.eye(model.size) + shift * model.matrices[model.mass_term])
        outside = model.split(factor)[1].transpose(1, 0, 2)
        parts = np.concatenate([outside, np.linalg.solve(root, model.matrices)], axis=1)
        grams.append(parts.swapaxes(-2, -1)[:, None] @ parts[None])
    return np.array(grams)


def _monomials(terms: list[int], ports: list[int], highest: int) -> Iterator[tuple[int, ...]]:
    """Yield the monomials of the expansion by degree, each as its sorted directions."""
    for degree in range(highest + 1):
        yield from combinations_with_replacement(terms, degree)
        for others in combinations_with_replacement(terms, degree - 1) if degree else ():
            yield from ((*others, port) for port in ports)


def _loads(
    monomials: list[tuple[int, ...]], slopes: Array, centres: Array, radii: Array, directions: Array
) -> Array:
    """Return for each cell and monomial the weights of the port terms in that coefficient of d(t) B(t)."""
    loads = np.zeros((len(slopes), len(monomials), len(directions)), complex)
    of_d = [((), 1.0), *(((term,), slopes[:, term]) for term in np.flatnonzero(slopes.any(axis=0)).tolist())]
    for own, factor in of_d:
        for port, direction in enumerate(directions.tolist()):
            loads[:, monomials.index(own), port] += factor * centres[:, port]
            if radii[:, port].any():
                loads[:, monomials.index(tuple(sorted((*own, direction)))), port] += factor * radii[:, port]
    return loads


def _times(matrices: Array, blocks: Array) -> Array:
    """Contract real (rows, terms, basis) with complex (terms, basis, ...), by one real product."""
    flat = np.ascontiguousarray(blocks).reshape(matrices[0].size, -1).view(float)
    return (matrices.reshape(len(matrices), -1) @ flat).view(complex).reshape(-1, *blocks.shape[2:])


def _in_forms(forms: Array, states: Array) -> Array:
    """Return X* Q X for each cell, term and monomial."""
    blocks = np.ascontiguousarray(states.transpose(1, 0, 2, 3))
    count, size, monomials, columns = blocks.shape
    images = (forms @ blocks.reshape(count, 1, size, monomials * columns).view(float)).view(complex)
    images = images.reshape(count, forms.shape[1], size, monomials, columns).transpose(0, 1, 3, 2, 4)
    return np.ascontiguousarray(blocks.transpose(0, 2, 3, 1).conj())[:, None] @ np.ascontiguousarray(images)
