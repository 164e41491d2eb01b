"""A tolerance at each frequency, impedance curves, and their networks."""

import json
import subprocess
from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import lsmor
from benchmarks.field_models import package
from benchmarks.workloads import convection2d, membrane
from lsmor import thermal
from lsmor.cli.main import main
from lsmor.dense.relative import enclose_relative
from lsmor.dense.response import channel_norms
from lsmor.dense.statespace import StateSpace
from lsmor.formats.table import read_table
from tests.support import oracles, random_models
from tests.support.needs import need_program
from tests.support.ranks import spread

TIMES = np.geomspace(1e-6, 100, 41)


def relative_errors(full, reduced, frequencies):
    exact = oracles.response(full, 1j * frequencies)
    return (channel_norms(exact - oracles.response(reduced, 1j * frequencies)) / channel_norms(exact)).max(
        axis=0
    )


@cache
def module():
    """A power module with its true Zth, from all of its modes."""
    model = package(10)
    rates, modes = scipy.linalg.eigh(-model["A"].toarray(), model["E"].toarray())
    loads = modes.T @ model["B"]
    return model, np.einsum("tk,ki,kj->tij", -np.expm1(-TIMES[:, None] * rates) / rates, loads, loads)


@cache
def reduced_module():
    return lsmor.reduce(
        lsmor.System(**module()[0]), tol=1e-3, band=thermal.band_of(1e-6, 100), per="frequency"
    )


@given(random_models.seeds, st.sampled_from([None, 0.1]), st.sampled_from([0.0, 0.4]))
def test_relative_figures_enclose_those_of_a_fine_grid(seed, dt, low):
    model = random_models.stable(seed, n=8, dt=dt)
    A, B, C, D = oracles.standard(model)
    other = StateSpace(A, B * (1 + 1e-2 * np.random.default_rng(seed).standard_normal(B.shape)), C, D, dt)
    frequencies = np.linspace(low, 20, 3000)
    points = (np.exp(1j * frequencies * dt) if dt else 1j * frequencies)[:, None, None]
    resolvents = C @ np.linalg.inv(points * np.eye(8) - A)
    gains, distances = channel_norms(resolvents @ B + D), channel_norms(resolvents @ (B - other.B))
    least, ratios = enclose_relative(StateSpace(A, B, C, D, dt), (low, 20), other)
    assert (least <= gains.min(axis=0)).all() and (least > 0.9 * gains.min(axis=0)).all()
    assert (ratios >= (true := (distances / gains).max(axis=0))).all() and (ratios < 1.1 * true).all()


@pytest.mark.collective
@pytest.mark.parametrize(
    ("model", "top", "method"),
    [
        (package(10, dies=2), 1e7, "auto"),
        (convection2d(24, 2), 300, "auto"),
        (convection2d(24, 2), 300, "rational-krylov"),
        (membrane(17, 2), 12, "auto"),
    ],
    ids=["module", "flow", "flow by Krylov", "drum"],
)
def test_the_tolerance_holds_at_each_frequency(comm, model, top, method):
    options = {"band": (0, top), "per": "frequency", "method": method, "backend": "scipy"}
    result = lsmor.reduce(spread(model, comm), tol=1e-3, **options)
    frequencies = np.append(np.linspace(0, top, 30), np.geomspace(1e-9 * top, top, 30))
    errors = relative_errors(model, result.model, frequencies)
    assert result.error.kind == "bound" and result.stable and "at each frequency" in str(result)
    assert result.error.value / 5 < errors[0] <= result.error.value <= 1e-3
    assert (errors[1:3] <= np.array(result.error.per_output)).all() and errors.max() <= 1e-2
    absolute = oracles.response(model, 1j * frequencies) - oracles.response(result.model, 1j * frequencies)
    assert channel_norms(absolute)[:, 0].max() <= result.error.absolute


@pytest.mark.parametrize("options", [{}, {"band": (1, np.inf)}, {"band": (0, 1), "atol": 1e-3}])
def test_a_tolerance_at_each_frequency_needs_a_bounded_band(options):
    with pytest.raises(lsmor.InputError, match="band with an upper end"):
        lsmor.reduce(lsmor.System(-1, 1, 1), per="frequency", **options)


def test_a_response_that_vanishes_in_the_band_is_not_called_met():
    notch = lsmor.System(np.diag([-1.0, -2, -3]), np.ones(3), [1, -4, 3])  # its gain is zero at zero
    with pytest.raises(lsmor.ConvergenceError):
        lsmor.reduce(notch, tol=1e-2, order=2, band=(0, 10), per="frequency")


def test_every_curve_is_within_a_percent_of_the_heated_dies_own():
    exact, curves = module()[1], thermal.zth(reduced_module(), TIMES)
    assert (abs(curves - exact) <= 1e-2 * exact.diagonal(axis1=1, axis2=2)[:, None, :]).all()


def ladder_impedance(network, points):
    beyond = 0 * points
    for R, C in zip(network.R[::-1], network.C[::-1], strict=True):
        beyond = 1 / (points * C + 1 / (R + beyond))
    return beyond


@given(random_models.seeds, st.integers(1, 30), st.sampled_from([0.0, 0.5]))
def test_both_networks_have_the_impedance_of_their_model(seed, stages, direct):
    random = np.random.default_rng(seed)
    times, R = 10 ** random.uniform(-7, 2, stages), 10 ** random.uniform(-4, 1, stages)
    model, points = (
        lsmor.System(-np.diag(1 / times), R / times, np.ones(stages), direct),
        1j * np.geomspace(1e-3, 1e8, 30),
    )
    exact, chain, ladder = (
        (R / (1 + points[:, None] * times)).sum(axis=1) + direct,
        thermal.foster(model),
        thermal.cauer(model),
    )
    assert np.allclose(
        (chain.R / (1 + points[:, None] * chain.R * chain.C)).sum(axis=1), exact, rtol=1e-6, atol=0
    )
    assert np.allclose(ladder_impedance(ladder, points), exact, rtol=1e-6, atol=0)
    assert (ladder.R > 0).all() and (ladder.C >= 0).all()


def test_equal_time_constants_are_one_stage():
    ladder = thermal.cauer(lsmor.System(-np.diag([1.0, 1, 5]), np.ones(3), np.ones(3)))
    assert len(ladder.R) == 2 and ladder.R.sum() == pytest.approx(2.2) and ladder.C[0] == pytest.approx(1 / 3)


def test_a_mutual_impedance_has_a_foster_network_but_no_ladder():
    result = reduced_module()
    mutual, curves = thermal.foster(result, input=1, output="y2"), thermal.zth(result, TIMES)
    assert np.allclose(mutual.zth(TIMES), curves[:, 2, 1], atol=1e-6 * curves[-1, 1, 1])
    with pytest.raises(lsmor.InputError, match="positive terms"):
        thermal.cauer(result, input=1, output=2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lsmor.System([[-1.0, 5], [-5, -1]], [1, 0], [1, 0]), {}, "complex poles"),
        (lsmor.System(0.0, 1, 1), {}, "not stable"),
        (lsmor.System(-1.0, 1, 1), {"input": 1}, "no input 1"),
        (lsmor.System(0.5, 1, 1, dt=1), {}, "continuous time"),
        (np.eye(2), {}, "expected a result"),
    ],
)
def test_what_has_no_network_is_refused(model, options, message):
    with pytest.raises(lsmor.InputError, match=message):
        thermal.foster(model, **options)


@pytest.mark.parametrize("network", [thermal.foster, thermal.cauer])
def test_ngspice_finds_the_true_curve_in_the_subcircuit(tmp_path, network):
    need_program("ngspice")
    network(reduced_module(), input=2).save(tmp_path / "die.cir")
    assert {line[0] for line in (tmp_path / "die.cir").read_text().splitlines()} == set("*.RC")
    runs = [f"tran {end / 4000} {end} uic\nwrdata to{end} v(j)" for end in (1e-4, 1e-2, 1, 100)]
    bench = [
        ".include die.cir",
        "X1 j 0 die",
        "I1 0 j 1",
        ".options reltol=1e-6 vntol=1e-12",
        ".control",
    ]
    (tmp_path / "bench.cir").write_text("\n".join(["* a step", *bench, *runs, "quit", ".endc", ".end", ""]))
    subprocess.run(["ngspice", "-b", "bench.cir"], cwd=tmp_path, check=True, capture_output=True, timeout=120)
    for end in (1e-4, 1e-2, 1, 100):
        is_shown = (end / 101 < TIMES) & (end * 1.001 > TIMES)
        found = np.interp(TIMES[is_shown], *np.loadtxt(tmp_path / f"to{end}").T)
        assert np.allclose(found, module()[1][is_shown, 2, 2], rtol=3e-3, atol=0)


def test_the_command_writes_curves_networks_and_a_plot(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"input_names": np.array(["_a", "$b$", "c", "d"], object)}
    scipy.io.savemat("module.mat", module()[0] | names)
    line = "zth module.mat -o z.csv --per-decade 5 --plot z.png --save r.h5"
    line += " --foster f.cir --cauer c.cir --port c"
    assert main([*line.split(), "--json"]) == 0
    table, exact = read_table("z.csv"), module()[1]
    assert table.names[:3] == ("time", "y0 from _a", "y0 from $b$") and np.allclose(table.values[:, 0], TIMES)
    assert np.allclose(table.values[:, 1::5], exact.diagonal(axis1=1, axis2=2), rtol=1e-2, atol=0)
    assert all((tmp_path / name).stat().st_size for name in json.loads(capfd.readouterr().out)["saved"])
    assert main(["zth", "r.h5", "-o", "again.csv", "--per-decade", "5"]) == 0
    assert (
        np.array_equal(read_table("again.csv").values, table.values)
        and "far off" not in capfd.readouterr().err
    )
    assert main(["zth", "r.h5", "-o", "early.csv", "--times", "1e-9", "1"]) == 0
    assert "far off" in capfd.readouterr().err


@pytest.mark.parametrize(
    "flags",
    ["--times 1 0.1", "--plot z.txt", "--per-decade 0", "--foster model.mat", "--save rom.xyz", "--tol -1"],
)
def test_the_command_refuses_a_slip_before_it_reads(tmp_path, capfd, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.mat").write_text("not read")
    assert main(["zth", "model.mat", "-o", "z.csv", *flags.split()]) == 2
    assert (
        "format that lsmor reads" not in capfd.readouterr().err
        and (tmp_path / "model.mat").read_text() == "not read"
    )
