"""M, K, the damping and the labels, as pyYeti, openfast-io and SciPy read them back."""

import io
import itertools
from collections import defaultdict

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import given

import lsmor
from lsmor import telemetry
from lsmor.cli.main import main
from lsmor.formats.saving import check_interface, needs_second_order
from tests.support import oracles
from tests.support.needs import need
from tests.support.random_models import seeds

NODE = [f"7:{direction}" for direction in range(1, 7)]
MODES = ["mode:1", "mode:2", "left.mode:1"]
SUFFIXES = (".op4", ".pch", ".dmig", ".ses", ".flex")


def structure(seed=0, labels=(*NODE, *MODES), decades=0, **changes):
    rng, size = np.random.default_rng(seed), len(labels)
    units = 10 ** rng.uniform(-decades, decades, (3, size, 1))
    M, K, damping = (X @ X.T for X in units * rng.standard_normal((3, size, 2 * size)))
    parts = {"M": M, "K": K, "damping": damping, "B": np.eye(size, 1), "C": np.eye(1, size)}
    return lsmor.SecondOrderSystem(**parts | changes, labels=labels)


def notes_of_saving(path, model):
    with telemetry.recording() as ledger:
        lsmor.save(path, model)
    return " ".join(ledger.notes)


def read_output4(path):
    need("pyyeti")
    from pyyeti import nastran

    table = path.with_suffix(".freedoms.bdf")
    return nastran.op4.load(path), [*map(tuple, nastran.rdextrn(table))], nastran.rdspoints(table).tolist()


def read_direct_input(path, points):
    need("pyyeti")
    from pyyeti import nastran

    return {name: table.loc[points, points].to_numpy() for name, table in nastran.rddmig(path).items()}


def read_openfast(path):
    need("openfast_io")
    from openfast_io.FAST_reader import InputReader_OpenFAST

    reader = InputReader_OpenFAST()
    reader.fst_vt["ExtPtfm"] = {"FlexASCII": {}}
    reader.read_Superelement(path)
    return reader.fst_vt["ExtPtfm"]["FlexASCII"]


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".mtx"])
def test_the_second_order_matrices_stand_beside_the_first_order_ones(tmp_path, suffix):
    rng, path = np.random.default_rng(1), tmp_path / f"rom{suffix}"
    ports = {"C": rng.random((2, 9)), "C_velocity": rng.random((2, 9)), "D": [[1.0], [2.0]]}
    model = structure(**ports, input_names=["push"])
    lsmor.save(path, model)
    names = {name: f"{name}_second_order" for name in ("M", "K", "damping", "B", "C", "C_velocity")}
    if suffix == ".mtx":
        names = {role: path.with_suffix(f".{name}.mtx") for role, name in names.items()}
        stored = {name: scipy.io.mmread(name) for name in names.values()}
        labels = (tmp_path / "rom.labels_second_order.txt").read_text().split()
    else:
        stored = np.load(path) if suffix == ".npz" else scipy.io.loadmat(path)
        labels = np.hstack([*stored["labels_second_order"].flat]).tolist()
    assert labels == NODE + MODES
    assert all(np.array_equal(stored[name], getattr(model, role)) for role, name in names.items())
    first_order = lsmor.load(tmp_path if suffix == ".mtx" else path)
    assert (first_order.order, first_order.E, first_order.input_names) == (18, None, ("push",))
    for loaded in (first_order, *([] if suffix == ".mtx" else [lsmor.load(path, matrices=names)])):
        assert oracles.sampled_error(model, loaded, [0, 1, 5]) < 1e-12


def test_a_first_order_set_leaves_nothing_of_an_earlier_structure(tmp_path):
    lsmor.save(tmp_path / "rom.mtx", structure())
    lsmor.save(tmp_path / "rom.mtx", lsmor.System(-1, 1, 1))
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"rom.{role}.mtx" for role in "ABCD"]


@given(seeds)
def test_pyyeti_reads_every_bit_of_output4_and_ten_digits_of_direct_input(tmp_path_factory, seed):
    folder, rng = tmp_path_factory.mktemp("nastran"), np.random.default_rng(seed)
    labels = rng.permutation(["99999999:rz", "9900002:x", "3:2", "3:1", *MODES]).tolist()
    spinning = np.triu(rng.standard_normal((7, 7)), 1) * (rng.random(7) < 0.7)
    model = structure(seed, labels, decades=20, damping=spinning - spinning.T + np.diag(np.eye(7)[0]))
    lsmor.save(folder / "part.op4", model)
    lsmor.save(folder / "part.pch", model)
    matrices, points, scalars = read_output4(folder / "part.op4")
    assert scalars == [9900001, 9900003, 9900004] == [number for number, component in points if not component]
    assert all(f"{n}:{c}" == label for (n, c), label in zip(points, model.labels, strict=True) if c)
    cards = read_direct_input(folder / "part.pch", points)
    for name, matrix, form in (("kaa", model.K, 6), ("maa", model.M, 6), ("baa", model.damping, 1)):
        assert np.array_equal(matrices[name][0], matrix) and matrices[name][1:] == (form, 2)
        assert np.allclose(cards[f"{name}x"], matrix, rtol=5e-10, atol=0)
    assert max(len(line) for path in folder.iterdir() for line in path.read_text().splitlines()) <= 72


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.pi * 1e9, "3141592653.590D0"),
        (-np.pi * 1e20, "-314159265359.D9"),
        (np.pi * 1e-5, ".314159265359D-4"),
        (-np.pi * 1e-200, "-.314159265D-199"),
        (1 - 1e-15, "1.000000000000D0"),
    ],
)
def test_a_large_field_is_filled_with_digits(tmp_path, value, text):
    model = lsmor.SecondOrderSystem(1, value, 1, 1, labels=["5:y"])
    lsmor.save(tmp_path / "one.dmig", model)
    lsmor.save(tmp_path / "one.op4", model)
    assert f"\n*       {5:16}{2:16}{text}\n" in (tmp_path / "one.dmig").read_text()
    matrices = read_output4(tmp_path / "one.op4")[0]
    assert list(matrices) == ["kaa", "maa"] and np.isclose(matrices["kaa"][0], value, rtol=1e-15, atol=0)


def free_frame(places):
    """Rigid masses joined by springs, with the first and the last as the interface, and 8 modes."""
    size, rng = 6 * len(places), np.random.default_rng(0)
    K, M = np.zeros((size, size)), np.diag(rng.uniform(1, 2, (len(places), 2)).repeat(3))
    for first, arm in enumerate(np.diff(places, axis=0)):
        strain = np.zeros((6, size))
        strain[:, 6 * first : 6 * first + 12] = np.hstack([-np.eye(6), np.eye(6)])
        strain[:3, 6 * first + 3 : 6 * first + 6] = np.cross(arm, np.eye(3)).T
        K += strain.T * rng.uniform(1e6, 1e7, 6) @ strain
    ends, inner = np.r_[:6, size - 6 : size], slice(6, -6)
    basis = np.pad(np.eye(size)[:, ends], ((0, 0), (0, 8)))
    basis[inner, :12] = -np.linalg.solve(K[inner, inner], K[inner, ends])
    basis[inner, 12:] = scipy.linalg.eigh(K[inner, inner], M[inner, inner])[1][:, :8]
    labels = [f"{node}:{axis}" for node in (1, 2) for axis in range(1, 7)]
    labels += [f"mode:{mode}" for mode in range(1, 9)]
    M, K = (basis.T @ X @ basis for X in (M, K))
    return lsmor.SecondOrderSystem(M, K, np.eye(20, 1), np.eye(1, 20), labels=labels)


@pytest.mark.parametrize("suffix", [".op4", ".pch"])
def test_pyyeti_finds_the_rigid_motions_of_a_free_part(tmp_path, suffix):
    places = np.random.default_rng(1).uniform(0, 1, (6, 3)).cumsum(axis=0)
    for name in {"part.op4", f"part{suffix}"}:
        assert not notes_of_saving(tmp_path / name, free_frame(places))
    matrices, points, _ = read_output4(tmp_path / "part.op4")
    M, K = matrices["maa"][0], matrices["kaa"][0]
    if suffix == ".pch":
        M, K = map(read_direct_input(tmp_path / "part.pch", points).get, ("maax", "kaax"))
    from pyyeti import cb, nastran

    grids = nastran.addgrid(None, [1, 2], "b", 0, places[[0, -1]], 0)
    found = cb.cbcheck(io.StringIO(), M, K, np.arange(12), np.arange(6), grids, uref=1, n_freefree_modes=10)
    assert np.allclose(found.rbs[:12], found.rbg, atol=1e-9) and np.allclose(found.rbe, found.rbs, atol=1e-7)
    assert abs(found.k @ found.rbs).max() < 1e-10 * abs(K).max()


def test_modal_damping_is_written_as_its_matrix(tmp_path):
    model = structure(damping=None, modal_damping=0.03)
    for name in ("rom.op4", "rom.npz"):
        lsmor.save(tmp_path / name, model)
    squares, modes = scipy.linalg.eigh(model.K, model.M)
    damping, form, _ = read_output4(tmp_path / "rom.op4")[0]["baa"]
    for matrix in (damping, np.load(tmp_path / "rom.npz")["damping_second_order"]):
        assert form == 6 and np.allclose(modes.T @ matrix @ modes, np.diag(0.06 * squares**0.5), atol=1e-13)


def test_a_label_stays_in_its_comment(tmp_path):
    labels = ["a\nINCLUDE 'other'\nGRID    1", "é" * 200, "-4:1", "8:temp", "8:1"]
    assert "4 unknowns" in notes_of_saving(tmp_path / "rom.pch", structure(labels=labels))
    lines = (tmp_path / "rom.pch").read_text(encoding="ascii").splitlines()
    assert {line.split()[0] for line in lines} == {"$", "SPOINT", "DMIG", "DMIG*", "*"}
    assert max(map(len, lines)) <= 72


@pytest.mark.parametrize("suffix", [".op4", ".pch", ".flex"])
def test_a_note_names_the_ports_that_are_left_out(tmp_path, suffix):
    path = tmp_path / f"rom{suffix}"
    assert "no place" not in notes_of_saving(path, structure())
    assert "no place for B," in notes_of_saving(path, structure(B=np.ones(9)))
    assert "no place for C or D," in notes_of_saving(path, structure(C=np.eye(9)[8], D=1))


def interface_stiffness(M, K, damping, s, rows):
    return np.linalg.inv(np.linalg.inv(s * s * M + s * damping + K)[np.ix_(rows, rows)])


@given(seeds)
def test_the_equations_of_extptfm_give_the_structures_own_forces(tmp_path_factory, seed):
    path, rng = tmp_path_factory.mktemp("openfast") / "jacket.ses", np.random.default_rng(seed)
    labels = rng.permutation(NODE + MODES[: seed % 4]).tolist()
    model, s = structure(seed, labels), 0.7j
    lsmor.save(path, model)
    stored = read_openfast(path)
    M, K, damping = (stored[f"{name}Matrix"] for name in ("Mass", "Stiffness", "Damping"))
    assert stored["WeightConstant"].shape == (1, len(M)) and not stored["WeightStiffness"].any()
    M[6:, 6:], K[:6, 6:], K[6:, :6] = np.eye(len(M) - 6), 0, 0  # the module never reads these
    rows = [labels.index(label) for label in NODE]
    exact = interface_stiffness(model.M, model.K, model.damping, s, rows)
    assert np.allclose(interface_stiffness(M, K, damping, s, range(6)), exact, rtol=1e-10)


def test_both_openfast_layouts_keep_a_craig_bampton_model_as_it_is(tmp_path):
    M, K = np.array(structure().M), np.array(structure().K)
    M[6:, 6:], K[:6, 6:], K[6:, :6] = np.eye(3), 0, 0
    for name in ("rom.ses", "rom.flex"):
        assert "changed" not in notes_of_saving(tmp_path / name, structure(M=M, K=K))
    lines, blocks, title = (tmp_path / "rom.flex").read_text().splitlines(), defaultdict(list), None
    assert "Flex 5" in lines[1] and lines[2] == "!Dimension: 9"
    for before, line in itertools.pairwise(lines):
        if line.startswith("!Dimension"):
            title = before[1:].replace(" ", "")
        elif line[0] != "!":
            blocks[title].append([*map(float, line.split())])
    assert blocks["LoadingandWaveElevation"] == [[0] * 10, [1] + [0] * 9]
    for stored in (blocks, read_openfast(tmp_path / "rom.ses")):
        for name, matrix in (("Mass", M), ("Stiffness", K), ("Damping", structure().damping)):
            assert np.array_equal(stored[f"{name}Matrix"], matrix)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (NODE[:3] + MODES, "node 7 has only the directions 1, 2, 3"),
        ([*NODE, "8:1"], "this interface has 2 nodes"),
        (MODES, "this interface has 0 nodes"),
        ([*NODE, "row:4"], "'row:4' is neither a mode nor a freedom"),
    ],
)
def test_openfast_refuses_any_other_interface(tmp_path, labels, message):
    check_interface("rom.op4", labels)
    for attempt in (check_interface, lambda path, labels: lsmor.save(path, structure(labels=labels))):
        with pytest.raises(lsmor.InputError, match=message):
            attempt(tmp_path / "rom.ses", labels)
    assert not list(tmp_path.iterdir())


@pytest.mark.collective
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_is_written_if_it_is_of_second_order(shared_path, comm, suffix):
    path, options = shared_path / f"rom{suffix}", {"order": 4, "comm": comm}
    assert needs_second_order(path) and not needs_second_order("rom.mat")
    with pytest.raises(lsmor.InputError, match=r"of first order.*craig-bampton.*second-order-modal"):
        lsmor.reduce(structure(), method="balanced", **options).save(path)
    if suffix == ".op4":
        result = lsmor.reduce(structure(), method="second-order-krylov", **options)
        result.save(path)
        assert np.allclose(read_output4(path)[0]["kaa"][0], result.model.K)
        assert "method = second-order-krylov" in path.with_suffix(".freedoms.bdf").read_text().replace(
            "\n$", ""
        )


def test_what_a_superelement_cannot_hold_is_refused(tmp_path):
    model = structure()
    refusals = {
        "two unknowns have the label '7:3'": structure(labels=[*NODE, "7:z"]),
        "no place for parameters": lsmor.ParametricSystem(model, {"k": {"K": model.K}}, {"k": (0, 1)}),
        "must be symmetric and definite": structure(K=-model.K),
        "only if M is definite": structure(M=np.diag(np.arange(9)), damping=None, modal_damping=0.1),
    }
    for message, refused in refusals.items():
        with pytest.raises(lsmor.InputError, match=message):
            lsmor.save(tmp_path / "rom.ses", refused)
    assert not list(tmp_path.iterdir())


def test_the_commands_write_a_superelement_and_refuse_a_first_order_model_early(tmp_path, capsys):
    lsmor.save(tmp_path / "part.h5", structure())
    assert main(["convert", str(tmp_path / "part.h5"), "-o", str(tmp_path / "part.op4")]) == 0
    assert read_output4(tmp_path / "part.op4")[1][:6] == [(7, axis) for axis in range(1, 7)]
    lsmor.save(tmp_path / "heat.h5", lsmor.gallery.heat2d(8))
    for command in ("reduce", "convert"):
        outputs = ["-o", str(tmp_path / "rom.mat"), "-o", str(tmp_path / "rom.pch")]
        assert main([command, str(tmp_path / "heat.h5"), *outputs]) == 2
        assert "of first order" in capsys.readouterr().err and not (tmp_path / "rom.mat").exists()
