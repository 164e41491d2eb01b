"""lsmor's files against the programs that write or read them."""

import itertools
import re

import numpy as np
import pytest
import scipy.io
import scipy.signal

import lsmor
from lsmor.cli.main import main
from tests.formats.programs import run, simulated
from tests.support import oracles, random_models
from tests.support.exports import cantilever
from tests.support.needs import need_program


def test_the_resonances_are_calculix_own(tmp_path):
    need_program("ccx")
    for name, step in (("modes", "*FREQUENCY"), ("bar", "*FREQUENCY, SOLVER=MATRIXSTORAGE")):
        (tmp_path / f"{name}.inp").write_text(cantilever(step))
        run(tmp_path, "ccx", name)
    table = (tmp_path / "modes.dat").read_text().split("P A R T I C")[0]
    theirs = np.array([float(row[1]) for row in re.findall(r"(?m)^\s+\d+\s+(\S+E\S+)\s+(\S+E\S+)", table)])
    flags = [
        "--inputs",
        "153:y",
        "lift=153:z",
        "--modal-damping",
        "0.01",
        "--band",
        "0",
        str(1.1 * theirs[-1]),
    ]
    assert (
        main(["reduce", str(tmp_path / "bar.sti"), *flags, "--tol", "1e-6", "-o", str(tmp_path / "rom.mat")])
        == 0
    )
    small = lsmor.load(tmp_path / "rom.mat")
    ours = abs(np.linalg.eigvals(small.A))
    assert len(theirs) == 6 and small.order < 40 and small.output_names == ("153:y", "lift")
    assert abs(ours / theirs[:, None] - 1).min(axis=1).max() < 1e-5


def two_lines(sections=60):
    lines = ["* two coupled lines", ".subckt full a0 b0 a60"]
    for k, line in itertools.product(range(sections), "ab"):
        lines += [f"R{line}{k} {line}{k} {line}m{k} 0.4", f"L{line}{k} {line}m{k} {line}{k + 1} 0.1n"]
        lines += [f"C{line}{k} {line}{k + 1} 0 40f"]
    lines += [
        card for k in range(sections) for card in (f"K{k} La{k} Lb{k} 0.2", f"Cc{k} a{k + 1} b{k + 1} 8f")
    ]
    return "\n".join([*lines, f"Rea a{sections} 0 75", f"Reb b{sections} 0 0.05k", ".ends", ""])


@pytest.mark.parametrize("flags", [["--band", "0", "3.2e10"], []])
def test_ngspice_agrees_on_a_netlist_and_its_reduced_subcircuit(tmp_path, flags):
    need_program("ngspice")
    (tmp_path / "full.cir").write_text(two_lines(60 if flags else 8).replace("a60\n", "a8\n", not flags))
    outputs = ["-o", str(tmp_path / "rom.cir"), "-o", str(tmp_path / "rom.h5")]
    assert main(["reduce", str(tmp_path / "full.cir"), "--tol", "1e-3", *flags, *outputs]) == 0
    result = lsmor.load_result(tmp_path / "rom.h5")
    assert result.order < 60 and (result.model.E is None) == bool(flags)
    for pin in range(3):
        full, small = (
            simulated(tmp_path, name, 3, [f"I1 0 n{pin} dc 0 ac 1"])[1] for name in ("full", "rom")
        )
        assert np.linalg.norm(full - small, axis=1).max() <= result.error.absolute + 1e-9 * abs(full).max()
    bench = ["V1 s 0 pwl(0 0 0.1n 0 0.5n 1)", "Rs s n0 50", "Rq n1 0 50"]
    (t, full), (u, small) = (
        simulated(tmp_path, name, 3, bench, "tran 2p 2n 0 2p") for name in ("full", "rom")
    )
    assert full[-1, 2] > 0.3 and abs(np.interp(t, u, small[:, 2]) - full[:, 2]).max() < 5e-3


def test_ngspice_runs_any_model_whatever_its_ports_are_called(tmp_path):
    need_program("ngspice")
    model = random_models.stable(0, inputs=1, outputs=3) | {"D": [[1.0], [0], [-2]]}
    names = ["0", "LSMOR_x1", "a b\n.control\necho leaked > leaked.txt\n.endc"]
    lsmor.save(tmp_path / "rom.cir", lsmor.System(**model, input_names=["A_b=1;"], output_names=names))
    hertz, voltages = simulated(tmp_path, "rom", 4, ["V1 n0 0 dc 0 ac 1"], "ac dec 3 0.01 10")
    assert np.allclose(voltages[:, 1:], oracles.response(model, 2j * np.pi * hertz)[:, :, 0], rtol=1e-9)
    assert not (tmp_path / "leaked.txt").exists()


OCTAVE = """
load rom.mat
printf('%.17g\\n', real(C * ((3i * eye(rows(A)) - A) \\ B) + D)(2, 1));
printf('%s %s %d\\n', input_names{2}, error_kind, isa(A, 'double') && !exist('E', 'var'));
A = sparse([-2 1; 0 -3]); B = uint8([1; 2]); C = [1 0];
save -v7 v7.mat A B C
save -v4 v4.mat A C
"""


def test_octave_loads_the_result_and_lsmor_loads_octaves_files(tmp_path):
    need_program("octave", in_full_stack=False)
    result = lsmor.reduce(lsmor.System(**random_models.stable(0), input_names=["a", "b"]), order=5)
    result.save(tmp_path / "rom.mat")
    value, *words = run(tmp_path, "octave", "--no-gui", "--norc", "--quiet", "--eval", OCTAVE).split()
    assert float(value) == pytest.approx(oracles.response(result.model, [3j])[0, 1, 0].real, rel=1e-12)
    assert words == ["b", "bound", "1"]
    for system in (lsmor.load(tmp_path / "v7.mat"), lsmor.load(tmp_path / "v4.mat", matrices={"B": [1, 2]})):
        assert oracles.response(system, [0]).item() == pytest.approx(5 / 6)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_python_control_and_scipy_get_the_same_response(dt):
    model = random_models.stable(1, inputs=1, outputs=1, dt=dt) | {"E": np.diag(np.arange(1.0, 13))}
    system, point = lsmor.System(**model, input_names=["7.3"]), np.exp(0.2j) if dt else 2j
    expected, theirs = oracles.response(model, [point]).item(), system.to_control()
    assert theirs(point) == pytest.approx(expected) and (theirs.dt, theirs.input_labels) == (dt or 0, ["7_3"])
    plain = system.to_scipy()
    assert plain.dt == dt and isinstance(plain, scipy.signal.StateSpace)
    assert oracles.response({name: getattr(plain, name) for name in "ABCD"}, [point]).item() == pytest.approx(
        expected
    )


def test_what_a_target_cannot_hold_is_refused(tmp_path):
    with pytest.raises(lsmor.InputError, match="singular E"):
        lsmor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1.0, 0])).to_control()
    with pytest.raises(lsmor.InputError, match="no discrete time"):
        lsmor.save(tmp_path / "rom.cir", lsmor.System(0.5, 1, 1, dt=1))
    with pytest.raises(lsmor.InputError, match=r"save it as \.h5"):
        lsmor.save(tmp_path / "big.mat", lsmor.gallery.heat2d(60))
    assert not list(tmp_path.iterdir())
