"""The labels of the unknowns: where they come from, and that files keep them."""

import h5py
import numpy as np
import pytest

import lsmor
from tests.support.ranks import spread, whole

GIVEN = ["7:x", "7:RZ", "1042:3", "row:17", "left.mode:2", "Düse:z", "mode:1"]
KEPT = ["7:1", "7:6", *GIVEN[2:]]
STRUCTURE = {"M": np.eye(7), "K": np.diag(np.arange(1.0, 8)), "B": np.ones((7, 1)), "C": np.ones((1, 7))}


@pytest.mark.collective
def test_labels_follow_the_rows_over_the_ranks_and_through_a_file(comm, shared_path):
    given = spread(STRUCTURE | {"labels": GIVEN}, comm)
    lsmor.save(shared_path / "part.h5", given)
    loaded = lsmor.load(shared_path / "part.h5", inputs=["7:rz", "mode:1"], comm=comm)
    shared_out = lsmor.SecondOrderSystem(**STRUCTURE, labels=GIVEN)._spread(comm)
    member = lsmor.ParametricSystem(given, {"k": {"K": given.K}}, {"k": (0, 1)}).at(k=1)
    for system in (given, loaded, shared_out, member):
        assert len(system.labels) == system.K.shape[0] and not system.labels.flags.writeable
        assert whole(system.labels, comm).tolist() == KEPT
    assert np.array_equal(whole(loaded.B, comm), np.eye(7)[:, [1, 6]])
    with h5py.File(shared_path / "part.h5", locking=False) as file:
        assert file.attrs["version"] == 1


@pytest.mark.collective
def test_a_mesh_and_a_netlist_label_their_unknowns(comm, shared_path):
    files = {
        "job_STIF1.mtx": "12,3,12,3,2.\n12,3,5,1,-1.\n5,1,5,1,2.\n-1,2,-1,2,1.\n",
        "job_MASS1.mtx": "12,3,12,3,1.\n5,1,5,1,1.\n-1,2,-1,2,1.\n",
        "net.cir": ".subckt net In\nR1 In 12:z 1\nL1 12:z 0 1n\n.ends\n",
    }
    for name, text in files.items() if comm is None or comm.rank == 0 else ():
        (shared_path / name).write_text(text)
    mesh = lsmor.load(shared_path / "job", inputs=["12:z"], comm=comm)
    assert whole(mesh.labels, comm).tolist() == ["-1:2", "5:1", "12:3"]
    assert whole(lsmor.load(shared_path / "net.cir", comm=comm).labels, comm).tolist() == [
        "in",
        "12:z",
        "row:2",
    ]


def test_more_labels_than_ports_are_kept_and_none_stay_none(tmp_path):
    model = lsmor.gallery.heat2d(80)
    labels = [f"{node}:11" for node in range(model.order)]
    for given in (None, labels):
        lsmor.save(tmp_path / "m.h5", lsmor.System(model.A, model.B, model.C, labels=given))
        np.testing.assert_equal(lsmor.load(tmp_path / "m.h5").labels, given)
    with pytest.raises(lsmor.InputError, match="no unknown has that label"):
        lsmor.load(tmp_path / "m.h5", inputs=["3:z"])


@pytest.mark.parametrize("labels", ["abcdefg", GIVEN[:6], range(7), [""] * 7, [GIVEN], 7, set(GIVEN)])
def test_bad_labels_are_refused(labels):
    with pytest.raises(lsmor.InputError, match="labels"):
        lsmor.SecondOrderSystem(**STRUCTURE, labels=labels)
