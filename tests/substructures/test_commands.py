"""The two jobs from the command line, checked by the programs that take their files."""

import json

import numpy as np
import pytest
import scipy.io
from pyyeti import cb, nastran
from pyyeti.nastran import n2p, op4

import lsmor
from benchmarks.field_models import block, block_nodes, power_grid, rc_netlist
from lsmor.cli.main import main
from lsmor.formats.unknown_lists import read_unknowns
from tests.formats.programs import simulated
from tests.support import oracles, structures
from tests.support.needs import need_program

BAND = ["--tol", "1e-3", "--band", "0", "4e4"]


def figures(capsys, *arguments):
    assert main(["reduce", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def free_beam(tmp_path):
    """Its nodes count from 1, and those of its end face are listed in face.txt."""
    model = block(2, is_free=True)
    labels = [f"{row // 3 + 1}:{row % 3 + 1}" for row in range(len(model["B"]))]
    lsmor.save(tmp_path / "beam.h5", lsmor.SecondOrderSystem(**model, labels=labels))
    nodes = structures.face(2, 0.4, True)[::3] // 3 + 1
    (tmp_path / "face.txt").write_text(f"*NSET, NSET=FACE\n{', '.join(map(str, nodes))},\n")
    return tmp_path / "beam.h5", nodes


def test_pyyeti_reads_a_free_part_and_finds_its_rigid_body_modes(tmp_path, capsys, free_beam):
    beam, nodes = free_beam
    outputs = [word for suffix in ("op4", "pch", "h5") for word in ("-o", tmp_path / f"part.{suffix}")]
    found = figures(capsys, beam, "--interface", tmp_path / "face.txt", *BAND, *outputs)
    model, size = lsmor.load_result(tmp_path / "part.h5").model, 3 * len(nodes)
    assert (
        found["method"] == "craig-bampton" and max(found["interface_error"], found["frequency_error"]) < 1e-3
    )
    matrices, punched = op4.read(str(tmp_path / "part.op4")), nastran.rddmig(str(tmp_path / "part.pch"))
    for name, expected in (("k", model.K), ("m", model.M), ("b", model.damping)):
        assert np.array_equal(matrices[f"{name}aa"], expected)
        assert np.allclose(punched[f"{name}aax"], expected, rtol=0, atol=1e-9 * abs(expected).max())
    # pyYeti wants six freedoms a node. The nodes of a solid have no stiffness in their rotations.
    uset = n2p.addgrid(None, nodes.tolist(), "b", 0, block_nodes(2, True)[nodes - 1], 0)
    places = np.append(
        (6 * np.arange(len(nodes))[:, None] + np.arange(3)).ravel(), np.arange(size, model.order) + size
    )
    placing = np.eye(model.order + size)[places]
    K, M = (placing.T @ matrices[name] @ placing for name in ("kaa", "maa"))
    rigid, boundary = n2p.rbgeom_uset(uset), np.arange(2 * size)
    assert abs(K[:, boundary] @ rigid).max() <= 1e-12 * abs(K).max()
    mass, centre = cb.cgmass(rigid.T @ M[np.ix_(boundary, boundary)] @ rigid)
    assert mass[0, 0] == pytest.approx(7850 * 0.4 * 0.1 * 0.07) and np.allclose(centre, [0.2, 0.05, 0.035])
    with (tmp_path / "check.txt").open("w") as report:
        checked = cb.cbcheck(report, M, K, boundary, np.array([0, 1, 2, 6, 24, 26]), uset, uref=[0, 0, 0])
    assert "FAIL" not in (text := (tmp_path / "check.txt").read_text()) and "PASS" in text
    assert np.allclose(checked.rbg, rigid)


def test_a_structure_keeps_its_matrices_by_default(tmp_path, capsys, free_beam):
    found = figures(capsys, free_beam[0], *BAND, "-o", tmp_path / "rom.mat")
    stored = scipy.io.loadmat(tmp_path / "rom.mat")
    assert found["error"]["kind"] == "bound" and len(stored["A"]) == found["order"] == 2 * found["unknowns"]
    assert np.array_equal(stored["K_second_order"], -stored["A"][found["unknowns"] :, : found["unknowns"]])
    assert figures(capsys, free_beam[0], "--order", 12, "-o", tmp_path / "rom.op4")["unknowns"] == 12


def test_the_list_of_the_interface_is_not_written_over(tmp_path, capsys, free_beam):
    listed = (tmp_path / "face.txt").rename(tmp_path / "face.mat")
    assert main(["reduce", str(free_beam[0]), "--interface", str(listed), *BAND, "-o", str(listed)]) == 2
    assert listed.read_text().startswith("*NSET")


@pytest.mark.parametrize(
    "text",
    [
        "Set number 3\n7.0\n8:z\nrow:3\n",
        "Nodes of the flange\r\n\r\n7;8:Z;ROW:3;\r\n",
        '\ufeff"7"\t8:z  # the tip\nrow:3',
        "*NSET, NSET=A1\n7, 8:z,\nrow:3",
    ],
)
def test_a_list_of_unknowns_may_be_typed_in_any_way(tmp_path, text):
    (tmp_path / "list").write_text(text, encoding="utf-8")
    assert read_unknowns(tmp_path / "list") == ["7", "8:z", "row:3"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("7\n1.5\n", "line 2"),
        ("7, 1.5\n8\n", "line 1"),
        ("n/a, 6, 7\n8\n", "line 1"),
        ("*NSET, GENERATE\n1, 9, 2", "generated"),
        ("none", "no node"),
    ],
)
def test_a_list_that_is_not_one_is_refused(tmp_path, text, cause):
    (tmp_path / "list").write_text(text)
    with pytest.raises(lsmor.InputError, match=cause):
        read_unknowns(tmp_path / "list")


def test_an_rc_netlist_comes_back_as_one_with_the_same_transient(tmp_path, capsys):
    need_program("ngspice")
    (tmp_path / "full.cir").write_text(rc_netlist("full", power_grid(30, 4)))
    found = figures(
        capsys, tmp_path / "full.cir", "--tol", 1e-3, "--band", 0, 2e10, "-o", tmp_path / "rom.cir"
    )
    cards = [line[0] for line in (tmp_path / "rom.cir").read_text().splitlines() if line[0].isalpha()]
    assert found["method"] == "pact" and found["netlist"]["passive"] and set(cards) == {"R", "C"}
    assert len(cards) == found["netlist"]["elements"] < found["netlist"]["original_elements"] / 10
    bench = ["I1 0 n0 pwl(0 0 0.1n 0 0.4n 1)", "V1 n1 0 0", "C1 n2 0 1n"]
    (t, full), (u, small) = (
        simulated(tmp_path, name, 4, bench, "tran 5p 1n 0 5p") for name in ("full", "rom")
    )
    assert abs(np.interp(t, u, small[:, 3]) - full[:, 3]).max() < 1e-3 * abs(full[:, 3]).max()
    again, points = lsmor.load(tmp_path / "rom.cir"), [0, 2e10j]
    errors = oracles.response(again, points) - oracles.response(power_grid(30, 4), points)
    assert abs(errors).max() <= found["error"]["absolute"]


def test_an_order_below_the_pins_still_gives_a_netlist(tmp_path, capsys):
    (tmp_path / "full.cir").write_text(rc_netlist("full", power_grid(20, 6)))
    found = figures(capsys, tmp_path / "full.cir", "--order", 3, "-o", tmp_path / "rom.cir")
    assert found["order"] == 3 and "pact did not serve" in found["notes"][0]
