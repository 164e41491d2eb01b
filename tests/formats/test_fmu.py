"""FMUs, as FMPy validates and simulates them."""

import shutil
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import lsmor
from benchmarks.field_models import package
from benchmarks.workloads import convection2d, membrane
from lsmor import telemetry
from lsmor.analysis import simulate
from tests.support import families, random_models
from tests.support.needs import need_program

INTERFACES = ["ModelExchange", "CoSimulation"]
MODELS = {
    "stiff": (
        lambda: lsmor.reduce(lsmor.System(**package(8, 2)), band=(0, 1e7), per="frequency").model,
        20.0,
    ),
    "flow": (lambda: lsmor.reduce(lsmor.System(**convection2d(12, 2))).model, 0.2),
    "second order": (
        lambda: (
            lsmor.reduce(
                lsmor.SecondOrderSystem(**membrane(8)), band=(0, 9), method="second-order-modal"
            ).model
        ),
        5.0,
    ),
    "feedthrough": (lambda: lsmor.System(**random_models.stable(1) | {"D": [[1.0, 0], [0, 0]]}), 3.0),
    "no states": (lambda: lsmor.reduce(lsmor.System(-1, 1, 1, 2.0), order=0).model, 1.0),
}


@pytest.fixture(autouse=True)
def compiler():
    need_program("cc")


def with_causality(description, kind):
    return [variable for variable in description.modelVariables if variable.causality == kind]


def simulated(path, interface, times, levels):
    """The response to constant inputs."""
    description = fmpy.read_model_description(str(path))
    found = fmpy.simulate_fmu(
        str(path),
        fmi_type=interface,
        start_values={
            port.name: level for port, level in zip(with_causality(description, "input"), levels, strict=True)
        },
        stop_time=times[-1],
        output_interval=times[1],
        relative_tolerance=1e-9,
    )
    return np.column_stack(
        [np.interp(times, found["time"], found[port.name]) for port in with_causality(description, "output")]
    )


def stepped(path, times, levels, slopes):
    """The response to ramps, with steps of any length. Each step is first taken too far, and then undone."""
    description, folder = (
        fmpy.read_model_description(str(path)),
        fmpy.extract(str(path), path.parent / "unit"),
    )
    inputs, outputs = (
        [port.valueReference for port in with_causality(description, kind)] for kind in ("input", "output")
    )
    unit = fmpy.instantiate_fmu(str(folder), description, "CoSimulation")
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    unit.setReal(inputs, levels)
    unit.setRealInputDerivatives(inputs, [1] * len(inputs), slopes)
    rows = [unit.getReal(outputs)]
    for time, step in zip(times, np.diff(times), strict=False):
        before = unit.getFMUState()
        unit.doStep(time, 2 * step)
        unit.setFMUState(before)
        unit.freeFMUState(before)
        unit.doStep(time, step)
        rows.append(unit.getReal(outputs))
    unit.freeInstance()
    return np.array(rows)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("case", MODELS)
def test_the_unit_is_valid_and_simulates_as_lsmor_does(tmp_path, case, interface):
    model, times = MODELS[case][0](), np.linspace(0, MODELS[case][1], 33)
    lsmor.save(path := tmp_path / "rom.fmu", model)
    levels = 1.0 + np.arange(model.inputs)
    expected = simulate(model, times, np.tile(levels, (len(times), 1))).outputs
    assert validate_fmu(str(path)) == []
    assert abs(simulated(path, interface, times, levels) - expected).max() <= 1e-6 * abs(expected).max()
    if interface == "CoSimulation":
        times, slopes = times[-1] * np.append(0, np.geomspace(1e-7, 1, 15)), levels[::-1] / times[-1]
        expected = simulate(model, times, levels + np.outer(times, slopes)).outputs
        assert abs(stepped(path, times, levels, slopes) - expected).max() <= 1e-9 * abs(expected).max()


def test_an_output_that_follows_a_rate_takes_it_as_an_input(tmp_path):
    # y = u' + u / (s + 1)
    E, A = np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 1]]), np.diag([1.0, 1, -1])
    lsmor.save(path := tmp_path / "rom.fmu", lsmor.System(A, [0, -1, 1], [1, 0, 1], E=E))
    times = np.linspace(0, 2, 9)
    found = stepped(path, times, [0.0, 1.0], [1.0, 0.0])
    assert np.allclose(found[:, 0], times + np.exp(-times), atol=1e-9)


@pytest.mark.parametrize("interface", INTERFACES)
def test_a_parameter_may_change_while_it_runs(tmp_path, interface):
    # (1 + h) x' = -2 h x + u
    terms = {"h": {"E": 1.0, "A": -2.0}}
    family = lsmor.ParametricSystem(
        lsmor.System(0.0, 1, 1, input_names=["u"], output_names=["y"]), terms, {"h": (1, 3)}
    )
    lsmor.save(path := tmp_path / "rom.fmu", family)
    table = np.rec.fromarrays([[0.0, 1, 1, 2], [1.0] * 4, [1.0, 1, 3, 3]], names=["time", "u", "h"])
    found = fmpy.simulate_fmu(
        str(path),
        fmi_type=interface,
        input=table,
        stop_time=2,
        output_interval=0.25,
        relative_tolerance=1e-10,
    )
    assert validate_fmu(str(path)) == []
    assert found["y"][-1] == pytest.approx(1 / 6 + ((1 - np.exp(-1)) / 2 - 1 / 6) * np.exp(-1.5), rel=1e-7)
    with pytest.raises(Exception, match="fmi2SetReal"):
        fmpy.simulate_fmu(
            str(path), fmi_type=interface, start_values={"h": 3.5}, logger=lambda *message: None
        )


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("case", ["package", "beam"])
def test_a_reduced_family_follows_its_parameters_as_lsmor_does(tmp_path, case, interface):
    if case == "package":
        result, end = lsmor.reduce(families.package(4, ("top", "bottom")), tol=1e-2), 8.0
    else:
        result, end = lsmor.reduce(families.beam(1, ratio=0.05), tol=1e-2, band=(0, 1e4), cells=0), 2e-3
    result.save(path := tmp_path / "rom.fmu")
    ranges, times, levels = result.model.ranges, np.linspace(0, end, 9), 1.0 + np.arange(result.model.inputs)
    start, expected = None, []
    for side, half in enumerate((times[:5], times[4:])):
        member = result.at(**{name: ends[side] for name, ends in ranges.items()})
        run = simulate(member.model, half, np.tile(levels, (5, 1)), initial_state=start, states=True)
        start, expected = run.states[:, -1], [*expected, *run.outputs]
    columns = {"time": times[[0, 4, 4, 8]]} | {name: np.repeat(ends, 2) for name, ends in ranges.items()}
    columns |= {f"u{index}": np.full(4, level) for index, level in enumerate(levels)}
    table = np.rec.fromarrays(list(columns.values()), names=list(columns))
    options = {"stop_time": end, "output_interval": times[1] / 32, "relative_tolerance": 1e-9}
    found = fmpy.simulate_fmu(str(path), fmi_type=interface, input=table, **options)
    outputs = np.column_stack(
        [np.interp(times, found["time"], found[name]) for name in found.dtype.names[1:]]
    )
    assert validate_fmu(str(path)) == []
    assert abs(outputs - np.delete(expected, 4, axis=0)).max() <= 1e-6 * abs(outputs).max()


def test_names_stay_text(tmp_path):
    names = ['a"/><b', "*/ x0\n\x00#error", "x0", "", "°C & <K>"]
    model = lsmor.System(-1.0, np.ones((1, 5)), np.ones((2, 1)), input_names=names, output_names=["x0", "x0"])
    lsmor.save(path := tmp_path / '1 bad-name".fmu', model)
    found = [variable.name for variable in fmpy.read_model_description(str(path)).modelVariables]
    assert validate_fmu(str(path)) == [] and len(set(found)) == 9
    assert [found[index] for index in (0, 2, 4)] == [names[index] for index in (0, 2, 4)]
    with zipfile.ZipFile(path) as archive:
        assert b"error" not in archive.read("sources/model.h") and len(archive.namelist()) == 4


def test_without_a_compiler_the_source_alone_serves(tmp_path, monkeypatch):
    from fmpy.build import build_platform_binary

    with monkeypatch.context() as patch, telemetry.recording() as ledger:
        patch.setenv("CC", "no-such-compiler")
        lsmor.save(path := tmp_path / "rom.fmu", lsmor.System(-1.0, 1, 1))
    assert "no binary" in ledger.notes[0] and fmpy.supported_platforms(str(path)) == ["c-code"]
    if not shutil.which("cmake"):
        pytest.skip("FMPy builds with CMake")
    build_platform_binary(folder := fmpy.extract(str(path), tmp_path / "unit"))
    times = np.linspace(0, 1, 5)
    assert np.allclose(simulated(folder, "CoSimulation", times, [1.0])[:, 0], 1 - np.exp(-times))


def test_discrete_time_is_refused(tmp_path):
    with pytest.raises(lsmor.InputError, match="no discrete time"):
        lsmor.save(tmp_path / "rom.fmu", lsmor.System(0.5, 1, 1, dt=0.1))
