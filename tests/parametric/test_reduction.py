"""Reduced families against sparse solves with the full members."""

import numpy as np
import pytest
import scipy.sparse as sp

import lsmor
from lsmor.parametric import small
from tests.support import families
from tests.support.needs import need

AXIS = np.append(0, np.geomspace(1e-3, 1e7, 31))
TOP = 2e4


def assert_true(family, result, frequencies, tol, count=6, loss=0.0):
    """The tolerance, the figure and each member's own figure hold at the corners and at random points."""
    for values in families.points(family, count):
        own = frequencies
        if isinstance(family.base, lsmor.SecondOrderSystem):
            own = np.append(own, families.resonances(family, values, frequencies[-1]))
        errors, gains = families.true_errors(family, result, values, own, loss)
        share = (errors / (gains if result.request.get("per") == "frequency" else gains.max())).max()
        figure = result.error_at(**values)
        assert share <= min(figure.value, result.error.value) and result.error.value <= tol, values
        assert errors.max() <= min(figure.absolute, result.error.absolute), values


def test_three_films_over_four_decades_get_a_bound():
    family = families.package(4)
    result = lsmor.reduce(family, tol=1e-2)
    assert result.met and result.stable and result.error.kind == "bound"
    assert isinstance(result.model, lsmor.ParametricSystem) and result.order <= 40
    assert result.error_at(top=3, bottom=3000, sides=30).kind == "bound"
    assert_true(family, result, AXIS, 1e-2, count=12)


@pytest.mark.collective
@pytest.mark.parametrize("backend", ["auto", "scipy", "petsc", "multigrid", "dense"])
def test_every_backend_proves_the_bound(comm, backend):
    if backend in ("petsc", "multigrid"):
        need("petsc4py")
    family = families.package(4, ("bottom",))
    result = lsmor.reduce(family, tol=1e-3, backend=backend, comm=comm)
    assert result.error.kind == "bound"
    assert_true(family, result, AXIS, 1e-3, count=2)


@pytest.mark.collective
def test_a_flow_that_may_turn_round_gets_a_bound(comm):
    family = families.channel(12, (-4, 20), (1, 2))
    result = lsmor.reduce(family, tol=1e-2, comm=comm)
    assert result.error.kind == "bound" and result.stable
    assert_true(family, result, AXIS, 1e-2)


def test_a_gain_that_all_but_vanishes_upstream_is_still_held_to_the_tolerance():
    family = families.channel(12, (-20, 30), (0.5, 2))
    assert_true(family, lsmor.reduce(family, tol=1e-2), AXIS, 1e-2)


@pytest.mark.collective
def test_a_structure_has_a_bound_at_each_point_and_says_what_its_estimate_rests_on(comm):
    family = families.beam(2)
    result = lsmor.reduce(family, tol=1e-3, band=(0, TOP), cells=2000, comm=comm)
    member = result.model.at(modulus=1, density=1)
    assert isinstance(member, lsmor.SecondOrderSystem) and result.stable
    assert all(np.linalg.eigvalsh(matrix).min() > 0 for matrix in (member.M, member.K, member.damping))
    assert result.error.kind == "estimate" and result.error_at(modulus=1, density=1).kind == "bound"
    assert f"rests on {len(result.details['points'])} points" in result.notes[-1]
    assert_true(family, result, np.linspace(0, TOP, 9), 1e-3, count=3)


def test_a_well_damped_structure_gets_a_bound_over_its_range():
    family = families.beam(1, densities=(1, 1), ratio=0.1)
    result = lsmor.reduce(family, tol=1e-2, band=(0, TOP))
    assert result.error.kind == "bound"
    assert_true(family, result, np.linspace(0, TOP, 30), 1e-2)


@pytest.mark.parametrize("ratio", [0.02, None])
def test_modal_damping_and_none_are_estimated_under_hysteretic_damping(ratio):
    family = families.beam(2, ratio=0, modal_damping=ratio)
    result = lsmor.reduce(family, tol=1e-3, band=(0, TOP))
    assert result.error.kind == "estimate" and result.stable == bool(ratio)
    assert result.model.base.modal_damping == ratio
    assert_true(family, result, np.linspace(0, TOP, 9), 1e-3, count=2, loss=2 * (ratio or 0.01))


def heated(source, speeds):
    family = families.channel(12, speeds)
    base = lsmor.System(family.base.A + source * sp.eye_array(144), family.base.B, family.base.C)
    return lsmor.ParametricSystem(base, family.terms, family.ranges)


@pytest.mark.collective
def test_a_stable_family_that_is_not_dissipative_gets_estimates(comm):
    family = heated(24, (12, 20))
    result = lsmor.reduce(family, tol=1e-3, comm=comm)
    assert result.stable and result.error.kind == result.error_at(speed=15).kind == "estimate"
    assert_true(family, result, AXIS, 1e-3)


def test_an_unstable_member_is_refused():
    with pytest.raises(lsmor.InputError, match=r"at speed = 0 the model has the unstable pole 4\.35"):
        lsmor.reduce(heated(24, (0, 20)))


def test_a_range_that_reaches_no_cooling_needs_a_band():
    whole = families.package(4, low=0)
    family = lsmor.ParametricSystem(whole.base, {"top": whole.terms["top"]}, {"top": (0, 1e3)})
    with pytest.raises(lsmor.InputError, match="at top = 0 the model is singular"):
        lsmor.reduce(family)
    result = lsmor.reduce(family, tol=1e-3, band=(AXIS[4], AXIS[-6]))
    assert not result.stable
    assert_true(family, result, AXIS[4:-5], 1e-3)


def test_the_tolerance_may_hold_at_each_frequency():
    family = families.package(4, ("bottom",))
    result = lsmor.reduce(family, tol=1e-3, band=(0, 1e7), per="frequency")
    assert result.error.kind == "bound"
    assert_true(family, result, AXIS, 1e-3)


def test_a_weak_output_is_not_lost():
    whole = families.package(4, ("top",))
    base = whole.base
    C = np.vstack([1e9 * base.C[0], np.eye(whole.order)[-1]])
    family = lsmor.ParametricSystem(lsmor.System(base.A, base.B, C, E=base.E), whole.terms, whole.ranges)
    result = lsmor.reduce(family, tol=1e-3, per="output")
    for values in families.points(family, 3):
        full, reduced = (families.response(model, values, AXIS)[:, 1] for model in (family, result.model))
        error, gain = (np.linalg.norm(H, axis=1).max() for H in (full - reduced, full))
        assert error / gain <= result.error.per_output[1] <= 1e-3


@pytest.mark.parametrize("order", [2, 12])
def test_an_order_is_kept_and_its_figure_is_true(order):
    family = families.package(4, ("top", "bottom"))
    result = lsmor.reduce(family, order=order)
    assert result.order == order and np.isfinite(result.error.value)
    assert_true(family, result, AXIS, np.inf)


def test_too_few_states_for_the_tolerance_are_not_called_met():
    with pytest.raises(lsmor.ConvergenceError, match="more states are needed") as failure:
        lsmor.reduce(families.package(4, ("top",)), tol=1e-6, order=8)
    assert not failure.value.result.met and failure.value.result.error.value > 1e-6


def test_each_member_may_meet_either_tolerance():
    family = families.package(4, ("bottom",))
    result = lsmor.reduce(family, tol=1e-5, atol=1e-3)
    for values in families.points(family, 5):
        errors, gains = families.true_errors(family, result, values, AXIS)
        assert errors.max() <= max(1e-5 * gains.max(), 1e-3)


def test_ports_on_massless_unknowns_get_a_band():
    whole = families.package(4, ("top",))
    masses = whole.base.E.sum(axis=1) * (whole.terms["top"]["A"].diagonal() == 0)
    B = np.column_stack([whole.base.B[:, 0], masses == 0])
    base = lsmor.System(whole.base.A, B, B.T, E=sp.diags_array(masses))
    family = lsmor.ParametricSystem(base, whole.terms, whole.ranges)
    result = lsmor.reduce(family, tol=1e-3)
    assert result.error.kind == "bound" and "no mass" in result.notes[0]
    assert_true(family, result, AXIS[result.error.band[1] > AXIS], 1e-3)


def test_the_verifier_catches_a_certificate_that_lies(monkeypatch):
    honest = small.SmallFamily.errors
    monkeypatch.setattr(small.SmallFamily, "errors", lambda *arguments: 1e-3 * honest(*arguments))
    family = families.package(4, ("top",))
    result = lsmor.reduce(family, tol=1e-3)
    assert result.error.kind == result.error_at(top=5).kind == "estimate"
    for values in families.points(family, 3):
        errors, gains = families.true_errors(family, result, values, AXIS)
        assert errors.max() <= 1e-3 * gains.max()


@pytest.mark.collective
def test_a_checkpoint_spares_the_factorizations_and_fits_only_its_own_family(comm, shared_path):
    family, options = (
        families.package(4, ("top",)),
        {"tol": 1e-3, "checkpoint": shared_path / "state", "comm": comm},
    )
    first, second = (lsmor.reduce(family, **options) for _ in range(2))
    assert second.factorizations <= first.factorizations / 2 and abs(second.order - first.order) <= 2
    assert_true(family, second, AXIS, 1e-3, count=1)
    doubled = {"top": {"A": 2 * family.terms["top"]["A"]}}
    for terms, ranges, cause in (
        (doubled, family.ranges, "term of top in A"),
        (family.terms, {"top": (1, 9)}, "range of top"),
    ):
        with pytest.raises(lsmor.InputError, match=cause):
            lsmor.reduce(lsmor.ParametricSystem(family.base, terms, ranges), **options)
