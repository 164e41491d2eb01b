"""Making a family, and taking its members."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import lsmor
from tests.support import families, oracles

BASE = lsmor.System(-np.eye(3), np.ones(3), np.ones(3))
ONE = {"h": {"A": -np.eye(3)}}


def test_a_member_is_the_base_plus_the_terms():
    random = np.random.default_rng(0)
    terms = {"A": random.random((3, 3)), "E": sp.eye_array(3), "B": random.random(3), "C": random.random(3)}
    family = lsmor.ParametricSystem(BASE, {"self": terms, **ONE}, {"self": (-1, 1), "h": (0, 9)})
    member = pickle.loads(pickle.dumps(family)).at(h=2, self=0.5)
    assert np.allclose(oracles.dense(member.A), -3 * np.eye(3) + terms["A"] / 2)
    assert np.allclose(oracles.dense(member.E), 1.5 * np.eye(3))
    assert np.allclose(member.B[:, 0], 1 + terms["B"] / 2) and np.allclose(member.C[0], 1 + terms["C"] / 2)


def test_a_term_may_bring_the_damping_that_the_base_lacks():
    member, whole = families.beam(1).at(modulus=1, density=1), families.field_models.block(1)
    assert all(
        abs(getattr(member, role) - whole[role]).max() <= 1e-14 * abs(whole[role]).max()
        for role in ("M", "K", "damping")
    )


@pytest.mark.parametrize(
    ("terms", "ranges", "cause"),
    [
        (ONE, {}, "'h' has no range"),
        (ONE, {"h": (0, 1), "k": (0, 1)}, "'k' has no term"),
        (ONE, {"h": (2, 1)}, "range of 'h'"),
        (ONE, {"h": (0, np.inf)}, "range of 'h'"),
        (ONE, {"h": "12"}, "range of 'h'"),
        ({"h": -np.eye(3)}, {"h": (0, 1)}, "must be a dictionary"),
        ({"h": {"K": np.eye(3)}}, {"h": (0, 1)}, "takes only A, E, B, C"),
        ({"h": {"A": np.eye(4)}}, {"h": (0, 1)}, "'h' in A is 4 x 4, but must be 3 x 3"),
        ({"h": {"B": np.ones((3, 2))}}, {"h": (0, 1)}, "for 2 inputs, but the base has 1"),
        ({"h": {"A": np.full((3, 3), np.nan)}}, {"h": (0, 1)}, "NaN"),
        ({f"p{k}": ONE["h"] for k in range(25)}, {f"p{k}": (0, 1) for k in range(25)}, "24 allowed"),
    ],
)
def test_a_faulty_family_is_refused_with_the_cause(terms, ranges, cause):
    with pytest.raises(lsmor.InputError, match=cause):
        lsmor.ParametricSystem(BASE, terms, ranges)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"h": 10.5}, "h = 10.5 lies outside its range, 1 to 10"),
        ({"h": np.nan}, "outside its range"),
        ({"h": 2, "H": 2}, "no parameter 'H'"),
        ({}, "'h' needs a value"),
        ({"h": "2"}, "must be a number"),
    ],
)
def test_faulty_values_are_refused_by_the_family_and_by_its_result(values, cause):
    family = lsmor.ParametricSystem(BASE, ONE, {"h": (1, 10)})
    result = lsmor.reduce(family)
    for call in (family.at, result.model.at, result.error_at, result.at):
        with pytest.raises(lsmor.InputError, match=cause):
            call(**values)


def test_what_takes_one_system_says_so():
    family = lsmor.ParametricSystem(BASE, ONE, {"h": (1, 10)})
    result = lsmor.reduce(family)
    for call in (
        lambda: lsmor.project(family),
        lambda: lsmor.analysis.frequency_response(family, [1.0]),
        lambda: lsmor.simulate(result, [0, 1]),
        lambda: lsmor.thermal.cauer(result),
    ):
        with pytest.raises(lsmor.InputError, match="choose values for h"):
            call()
    for system, options, cause in (
        (result, {}, "need the full system"),
        (family, {"method": "balanced"}, "take the method"),
        (family, {"points": [1]}, "no option 'points'"),
    ):
        with pytest.raises(lsmor.InputError, match=cause):
            lsmor.reduce(system, **options)
