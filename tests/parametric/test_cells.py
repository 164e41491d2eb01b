"""The bounds on a cell, against full solves inside it. The models are coarse and quick."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmor
from lsmor.parametric.cell_errors import CellErrors
from lsmor.parametric.cell_gains import least_gains
from lsmor.parametric.cells import Cells
from tests.campaign import parametric
from tests.support import families

CASES = {
    "films": lambda: (families.package(3, ("top", "bottom")), None),
    "flow": lambda: (families.channel(7, (-9, 9), (0.5, 2)), None),
    "structure": lambda: (families.beam(1, ratio=0.2), (0, 2e4)),
    **{
        f"plate {seed}": lambda seed=seed: (parametric.cooled_plate(np.random.default_rng(seed)).family, None)
        for seed in range(6)
    },
}


@cache
def reduced(case, tol):
    family, band = CASES[case]()
    result = lsmor.reduce(family, tol=tol, band=band, cells=0)
    return family, result, CellErrors(result._error_model.model, tol)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=12, deadline=None)
@given(seed=st.integers(0, 2**32), tol=st.sampled_from([3e-2, 1e-4]))
def test_a_cell_encloses_the_errors_and_the_gains_inside_it(case, seed, tol):
    (family, result, errors), random = reduced(case, tol), np.random.default_rng(seed)
    model = result._error_model.model
    box, top = model.layout.box, model.layout.band[1]
    shares, width = random.random(len(box.low)), 10 ** random.uniform(-2.5, -0.7)
    low, high = box.points(shares * (1 - width)), box.points(shares * (1 - width) + width)
    first = min(10 ** random.uniform(-2, 4), top / 2) * (random.random() < 0.8)
    last = first * (1 + 5 * width) if random.random() < 0.7 or top < np.inf or not first else np.inf
    cell = Cells(model.layout, np.array([[first, *low]]), np.array([[last, *high]]))
    bound, floor = errors.bounds(cell)[0][0, 0], least_gains(model, cell)[0][0, 0] if last < np.inf else 0
    frequencies = np.array([first, min(last, 3 * first), min(last, 1e4 * first)])
    for ends in np.vstack([np.zeros(len(low)), np.ones(len(low)), random.integers(0, 3, (4, len(low))) / 2]):
        values = dict(zip(family.ranges, low + ends * (high - low), strict=True))
        assert families.true_errors(family, result, values, frequencies)[0].max() <= bound
        gains = np.linalg.norm(families.response(result.model, values, frequencies), 2, axis=(1, 2))
        assert floor <= gains.min() * (1 + 1e-9)


@pytest.mark.parametrize("case", CASES)
def test_a_narrow_cell_has_a_finite_bound_and_a_positive_floor(case):
    """An infinite bound and a floor of zero would enclose anything."""
    _, result, errors = reduced(case, 1e-4)
    model = result._error_model.model
    low, high = (model.layout.box.points(np.full(len(model.layout.box.low), share)) for share in (0.5, 0.501))
    cell = Cells(model.layout, np.array([[0, *low]]), np.array([[0, *high]]))
    assert errors.bounds(cell)[0][0, 0] <= 1e-3 * least_gains(model, cell)[0][0, 0] < np.inf


def test_for_films_the_least_gain_is_that_of_the_stiffest_corner():
    _, result, _ = reduced("films", 1e-4)
    model = result._error_model.model
    floor = least_gains(model, Cells(model.layout, np.array([[0, 10.0, 10]]), np.array([[0, 900.0, 900]])))[0]
    gain = np.linalg.norm(families.response(result.model, {"top": 900, "bottom": 900}, [0.0])[0], 2)
    assert floor[0, 0] == pytest.approx(gain, rel=0.01)


def test_the_bound_on_a_tiny_cell_is_near_the_true_error():
    family, result, errors = reduced("films", 1e-4)
    cell = Cells(result._error_model.model.layout, np.array([[0, 2.0, 20]]), np.array([[1e-6, 2.002, 20.02]]))
    truth = families.true_errors(family, result, {"top": 2, "bottom": 20}, [0.0])[0][0]
    assert truth <= errors.bounds(cell)[0][0, 0] <= 1.3 * truth


def test_a_cell_that_rounding_puts_just_below_its_shift_has_the_same_bound():
    _, result, errors = reduced("films", 1e-4)
    model = result._error_model.model
    shift, point = model.shifts[-1], model.layout.box.low
    low = np.array([[shift, *point], [np.nextafter(shift, 0), *point]])
    at_shift, below = errors.bounds(Cells(model.layout, low, 1.01 * low))[0][:, 0]
    assert below == pytest.approx(at_shift, rel=1e-6)


@pytest.mark.parametrize("centre", [3.0, 30.0])
def test_where_the_taylor_terms_are_exact_the_rest_alone_covers_the_error(centre):
    count = 40
    K, H = np.diag(np.geomspace(0.1, 100, count)), np.diag(np.random.default_rng(0).uniform(0, 1, count))
    family = lsmor.ParametricSystem(
        lsmor.System(-K, np.ones(count), np.ones(count)), {"h": {"A": -H}}, {"h": (centre / 2, 1.5 * centre)}
    )
    step = np.linalg.inv(K + centre * H)
    taylor = np.column_stack(
        [np.linalg.matrix_power(step @ H, power) @ step.sum(axis=1) for power in range(3)]
    )
    result = lsmor.reduce(family, order=3, initial_states=taylor, cells=0)
    model = result._error_model.model
    cell = Cells(model.layout, np.array([[0, centre / 2]]), np.array([[0, 1.5 * centre]]))
    truth = families.true_errors(family, result, {"h": centre / 2}, [0.0])[0][0]
    assert 1e-9 < truth <= CellErrors(model, 1e-2).bounds(cell)[0][0, 0] <= 100 * truth
