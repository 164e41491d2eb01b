import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lsmor
from lsmor import telemetry
from tests.support.oracles import dense

A = np.array([[-9.0, 2, 0, 0], [1, -8, 3, 0], [0, 0, -7, 1], [0, 1, 0, -6]])
E = np.diag([200.0, 2, 3, 4])
B = np.array([[1.0, 0], [0, 2], [0, 0], [3, 0]])
C = np.array([[0.0, 1, 0, 5]])
MODEL = {"A": A, "B": B, "C": C, "E": E}


def load(folder, variables, **options):
    scipy.io.savemat(folder / "model.mat", variables)
    return lsmor.load(folder / "model.mat", **options)


def assert_holds(system, **expected):
    for name, matrix in expected.items():
        assert np.array_equal(dense(getattr(system, name)), matrix), name


@pytest.mark.parametrize(
    "variables",
    [
        MODEL | {"D": np.zeros((0, 0)), "m": 2, "k": 0.3, "title": "a plate", "w": np.ones(9)},
        {name: sp.csc_array(matrix) for name, matrix in MODEL.items()},
        {"A": A.astype(np.int16), "B": B.astype(np.uint8), "C": C, "E": sp.csc_array(E.astype(np.uint8))},
        {name.lower(): matrix for name, matrix in MODEL.items()},
        MODEL | {"B": B.T, "C": sp.csc_array(C.T)},
        {"A": A, "B": B, "C": C, "M": E},
        {"eqn": MODEL, "n": 4},
        {"MA": A, "MB": B, "C": C, "Mc": E, "A": A / 2, "B": B / 2},
    ],
)
def test_a_mat_file_as_people_save_it(tmp_path, variables):
    assert_holds(load(tmp_path, variables), **MODEL)


def test_a_missing_c_is_announced(tmp_path):
    with telemetry.recording() as ledger:
        assert_holds(load(tmp_path, {"A": A, "B": B}), C=B.T)
    assert "C = B'" in ledger.notes[0]


@pytest.mark.parametrize("name", ["D", "E", "C", "damping"])
def test_the_damping_goes_by_many_names(tmp_path, name):
    system = load(tmp_path, {"M": E, "K": -A, "B": B, "Cp": C, "Cv": 2 * C, name: E / 8})
    assert_holds(system, M=E, K=-A, damping=E / 8, C=C, C_velocity=2 * C, D=[[0, 0]])


def test_options_settle_what_the_file_leaves_open(tmp_path):
    assert_holds(load(tmp_path, {"x": MODEL, "y": {"A": E}}, matrices={"A": "x.A"}), **MODEL)
    assert_holds(load(tmp_path, {"A": A, "B": B, "mass": E}, matrices={"E": "mass"}), E=E)
    assert load(tmp_path, MODEL | {"Ts": 0.5}).dt == 0.5
    assert load(tmp_path, MODEL | {"dt": 0.5}, dt=0).dt is None


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": MODEL, "y": MODEL}, "several models"),
        ({"stiffness": A}, r"it holds stiffness \(4 x 4\)"),
        ({"A": A}, "has no B"),
        (MODEL | {"M": E, "K": A}, "A as well as M and K"),
        ({"M": E, "K": A, "B": B, "D": E, "E": E}, "D or E could be the damping"),
        (MODEL | {"E": np.eye(3)}, "E is 3 x 3, but must be 4 x 4"),
        (MODEL | {"E": 2.0}, "E is 1 x 1"),
        (MODEL | {"A": 1j * A}, "complex"),
        ({"A": sp.csc_array((10**6, 10**6)), "B": sp.csc_array((10**6, 1))}, "only 0 entries"),
    ],
)
def test_an_unclear_file_is_refused_with_the_cause(tmp_path, variables, message):
    with pytest.raises(lsmor.InputError, match=message):
        load(tmp_path, variables)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_cut_inside_any_variable_is_refused(tmp_path, compressed):
    path = tmp_path / "model.mat"
    scipy.io.savemat(path, {"eqn": MODEL}, do_compression=compressed)
    content = path.read_bytes()
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(lsmor.InputError):
            lsmor.load(path)


def test_a_compression_bomb_is_refused_unopened(tmp_path):
    load(tmp_path, MODEL)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    with (tmp_path / "model.mat").open("ab") as file:
        file.write(struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(lsmor.InputError, match="expands from"):
        lsmor.load(tmp_path / "model.mat")


@pytest.mark.parametrize(
    ("pattern", "given"),
    [
        ("pl até.{}", "pl até"),
        ("rail.{}", "rail.B"),
        ("{}.mtx", "."),
        ("rail_1_{}.mtx", "rail_1"),
        ("x.{}", "."),
    ],
)
def test_a_set_is_named_by_its_stem_its_folder_or_a_file(tmp_path, pattern, given):
    for name, matrix in MODEL.items():
        with (tmp_path / pattern.format(name)).open("wb") as file:
            scipy.io.mmwrite(file, sp.coo_array(matrix))
    assert_holds(lsmor.load(tmp_path / given), **MODEL)


@pytest.mark.parametrize("name", ["rom.mat", "rom.mtx", "rom.npz"])
def test_a_saved_model_has_no_e_unless_it_is_singular(tmp_path, name):
    singular = np.diag([1.0, 1, 1, 0])
    lsmor.save(tmp_path / name, lsmor.System(**MODEL | {"E": singular}, dt=0.1))
    assert_holds(first := lsmor.load(tmp_path / name), **MODEL | {"E": singular})
    lsmor.save(tmp_path / name, lsmor.System(**MODEL))
    second = lsmor.load(tmp_path / name)
    assert (first.dt, second.dt, second.E) == (0.1, None, None)
    assert np.allclose(E @ second.A, A) and np.allclose(E @ second.B, B)


@pytest.mark.parametrize("name", ["rom.mat", "rom.mtx", "rom.npz", "rom.h5"])
def test_port_names_come_back(tmp_path, name):
    names = ("left", 'température "a"\n1 1')
    lsmor.save(tmp_path / name, lsmor.System(**MODEL, input_names=names))
    assert lsmor.load(tmp_path / name).input_names == names


@pytest.mark.collective
@pytest.mark.parametrize("order", [2, 4])
def test_each_rank_gets_its_own_rows(tmp_path, comm, order):
    whole = {"A": A[:order, :order], "E": E[:order, :order], "B": B[:order], "C": C[:, :order]}
    system = load(tmp_path, whole | {"A": sp.csc_array(whole["A"])}, comm=comm)
    rows = np.array_split(np.arange(order), comm.size if comm else 1)[comm.rank if comm else 0]
    assert_holds(system, **{name: whole[name][rows] for name in "AEB"}, C=C[:, rows])


def test_a_model_whose_name_ends_like_a_matrix_is_not_taken_for_a_set(tmp_path):
    for name in ("plate_c.mat", "plate_c.npz", "plate_b.mat"):
        lsmor.save(tmp_path / name, lsmor.System(A, B, C))
    assert_holds(lsmor.load(tmp_path / "plate_c.mat"), A=A, B=B, C=C)
