"""The lifted field, initial states and ambient temperatures, against the full model's own modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lsmor
from benchmarks import field_models
from lsmor import telemetry, thermal
from lsmor.parallel.space import Space
from tests.support import families, oracles

AXIS, TIMES = np.append(0, np.geomspace(1e-3, 1e6, 28)), np.append(0, np.geomspace(1e-4, 1e3, 22))


def free_states(system, start):
    rates, modes = scipy.linalg.eigh(-oracles.dense(system.A), oracles.dense(system.E))
    return modes @ (np.exp(-np.outer(rates, TIMES)) * (modes.T @ (system.E @ start))[:, None])


def cooled(names=("top", "bottom")):
    body, surfaces = lsmor.System(**field_models.package(4, 2, (0, 0, 0))), field_models.package_surfaces(4)
    return thermal.with_films(body, {name: surfaces[name] for name in names}, dict.fromkeys(names, (5, 5e3)))


@pytest.mark.collective
@pytest.mark.parametrize("case", ["package", "channel", "beam"])
def test_the_lifted_field_meets_the_tolerance(comm, case):
    family, frequencies = {
        "package": (families.package(5, ("top",)), AXIS),
        "channel": (families.channel(12, (0, 10)), AXIS),
        "beam": (families.beam(2, ratio=0.05), np.linspace(0, 1e4, 60)),
    }[case]
    band = (0, 1e4) if case == "beam" else None
    result = lsmor.reduce(family, tol=1e-3, band=band, field=True, cells=0, comm=comm)
    rows = Space.split(family.order, comm)
    for values in families.points(family, 3):
        full, reduced = (families.states(model, values, frequencies) for model in (family, result.model))
        basis = rows.gather(result.right_basis[: rows.local_size, : result.order])
        error, peak = (np.linalg.norm(X, 2, axis=(1, 2)).max() for X in (full - basis @ reduced, full))
        assert error / peak <= result.field_error.value <= 1e-3 and error <= result.field_error.absolute


def test_a_fixed_system_keeps_its_initial_states_and_their_free_responses(tmp_path):
    system = lsmor.System(**field_models.package(5))
    starts = np.column_stack([np.full(system.order, 60.0), 1e3 * field_models.package_grid(5).points[:, 0]])
    result = lsmor.reduce(system, tol=1e-4, field=True, initial_states=starts)
    result.save(tmp_path / "rom.h5", bases=True)
    result = lsmor.load_result(tmp_path / "rom.h5")
    assert result.field_error.value <= 1e-4 and lsmor.reduce(result, tol=1e-2).order < result.order
    assert isinstance(result.model, lsmor.System) and result.error.kind == "bound"
    assert abs(result.lift(result.project(starts)) - starts).max() <= 1e-10 * 60
    for start in starts.T:
        with telemetry.recording() as ledger:
            run = lsmor.simulate(result, TIMES, "none", initial_state=start, states=True)
        exact = free_states(system, start)
        assert abs(run.outputs.T - system.C @ exact).max() <= 3e-4 * abs(system.C @ exact).max()
        assert np.linalg.norm(result.lift(run.states) - exact, axis=0).max() <= 3e-4 * np.linalg.norm(start)
        assert not ledger.notes


def test_a_state_that_was_not_kept_is_not_projected_in_silence():
    system = lsmor.System(**field_models.package(5))
    with telemetry.recording() as ledger:
        lsmor.simulate(lsmor.reduce(system), TIMES, "none", initial_state=np.full(system.order, 60.0))
    assert "initial_states" in ledger.notes[-1]


@pytest.mark.collective
def test_a_structure_keeps_its_positions_and_velocities(comm):
    family = families.beam(1, ratio=0.05)
    start, rows = np.random.default_rng(0).standard_normal((2, family.order)), Space.split(family.order, comm)
    result = lsmor.reduce(family, tol=1e-2, band=(0, 1e4), initial_states=start.ravel(), cells=0, comm=comm)
    own = np.concatenate(list(map(rows.take, start)))
    assert np.allclose(result.lift(result.project(own)), own, rtol=0, atol=1e-8)


def test_kept_states_survive_units_and_fixed_rows():
    model = field_models.package(4)
    units, free = 10.0 ** (7 * (np.arange(len(model["B"])) % 2)), 1.0 * (np.arange(len(model["B"])) > 4)
    left, right = sp.diags_array(units * free), sp.diags_array(units)
    A, E = left @ model["A"] @ right - sp.diags_array(1 - free), left @ model["E"] @ right
    system, start = lsmor.System(A, left @ model["B"], model["C"] @ right, E=E), free / units
    result = lsmor.reduce(system, tol=1e-3, initial_states=start)
    assert np.allclose(result.lift(result.project(start)) * units, free, rtol=0, atol=1e-8)


def test_initial_states_of_the_wrong_size_or_beyond_the_order_are_refused():
    system = lsmor.System(**field_models.package(3))
    with pytest.raises(lsmor.InputError, match="initial_states is 7 x 1"):
        lsmor.reduce(system, initial_states=np.ones(7))
    with pytest.raises(lsmor.InputError, match="at least 3 states"):
        lsmor.reduce(system, order=2, initial_states=np.eye(system.order, 3))


@pytest.mark.collective
def test_a_uniform_temperature_stays_uniform_without_being_asked_for(comm):
    family = cooled()
    result = lsmor.reduce(family, tol=1e-2, comm=comm)
    assert family.base.input_names == ("u0", "u1", "top ambient", "bottom ambient")
    assert result.error.kind == "bound"
    for values in families.points(family, 2):
        inputs, start = np.tile([0, 0, 60.0, 60], (len(TIMES), 1)), np.full(family.order, 60.0)
        run = lsmor.simulate(result.at(**values), TIMES, inputs, initial_state=start, states=True)
        assert abs(result.lift(run.states) - 60).max() <= 1e-5 and abs(run.outputs - 60).max() <= 1e-5


def test_zth_holds_for_any_cooling_beside_ambient_inputs():
    family, times = cooled(("bottom",)), np.geomspace(1e-6, 100, 17)
    result = lsmor.reduce(family, tol=1e-3, band=thermal.band_of(1e-6, 100), per="frequency")
    for values in families.points(family, 2):
        full = family.at(**values)
        rates, modes = scipy.linalg.eigh(-full.A.toarray(), full.E.toarray())
        exact = np.einsum(
            "tk,ik,kj->tij", -np.expm1(-np.outer(times, rates)) / rates, full.C @ modes, modes.T @ full.B
        )
        errors = abs(thermal.zth(result.at(**values), times) - exact)[:, :, :2]
        assert (errors <= 0.01 * np.einsum("tii->ti", exact[:, :, :2])[:, None]).all()


def test_a_film_that_heats_is_refused():
    body = lsmor.System(-np.eye(2), np.ones(2), np.ones(2))
    with pytest.raises(lsmor.InputError, match="must cool"):
        thermal.with_films(body, {"top": -np.eye(2)}, {"top": (1, 2)})
