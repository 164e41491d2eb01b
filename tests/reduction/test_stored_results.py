import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import lsmor
from benchmarks.workloads import heat2d, membrane
from lsmor.methods.registry import all_methods
from tests.support import oracles
from tests.support.ranks import spread, whole

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
OPTIONS = {
    "time-limited": {"window": (0, 1)},
    "closed-loop": {"controller": lsmor.System(-1, 1, 1)},
    "frequency-weighted": {"input_weight": lsmor.System(-1, 1, 1, 1)},
    "frequency-limited": {"band": (1, 100)},
    "craig-bampton": {"interface": [24]},
    "guyan": {"interface": [3, 24]},
}


def assert_same(first, second):
    assert first.summary() == second.summary() and first.history == second.history
    assert first.request == second.request and np.array_equal(first.hsv, second.hsv)
    np.testing.assert_equal(dict(first.details), dict(second.details))
    np.testing.assert_equal(
        *({k: v for k, v in vars(r.model).items() if k[0] != "_"} for r in (first, second))
    )
    np.testing.assert_equal(vars(first._curves), vars(second._curves))


@pytest.mark.parametrize("method", all_methods())
def test_every_methods_result_comes_back_whole(tmp_path, method):
    model = (membrane if "second" in method or "interface" in OPTIONS.get(method, {}) else heat2d)(7, 1)
    model |= {"B": np.eye(len(model["B"]), 1)} if method == "pact" else {}
    model |= {"C": model["B"].T, "D": 0.5, "input_names": ["température"]}
    result = lsmor.reduce(spread(model, None), method=method, order=2, **OPTIONS.get(method, {}))
    result.save(tmp_path / "rom.h5")
    assert_same(result, lsmor.load_result(tmp_path / "rom.h5"))


@pytest.mark.parametrize(
    "model", [{"B": [0, 0], "D": 2}, {"E": [[0, 1], [0, 0]]}, {"dt": 0.1, "A": np.eye(2) / 2}]
)
def test_odd_models_come_back_too(tmp_path, model):
    result = lsmor.reduce(lsmor.System(**{"A": -np.eye(2), "B": [1, 1], "C": [1, 2]} | model))
    result.save(tmp_path / "rom.h5")
    assert_same(result, lsmor.load_result(tmp_path / "rom.h5"))


@pytest.mark.collective
@pytest.mark.parametrize("workload", [heat2d, membrane])
def test_bases_are_written_and_read_in_slices(comm, shared_path, workload):
    model, parts = workload(12, 1), 1 + (workload is membrane)
    result = lsmor.reduce(spread(model, comm), order=6)
    result.save(shared_path / "rom.h5", bases=True)
    alone, again = (lsmor.load_result(shared_path / "rom.h5", comm=ranks) for ranks in (None, comm))
    for held in (result, again):
        halves = [whole(half, comm) for half in np.vsplit(held.right_basis, parts)]
        assert np.array_equal(np.vstack(halves), alone.right_basis)
    assert np.allclose(again.project(again.lift(np.eye(6))), np.eye(6), atol=1e-8)
    assert np.allclose(model["C"] @ alone.right_basis[:144], result.model.C)


def test_what_is_no_result_of_this_version_is_refused(tmp_path):
    result = lsmor.reduce(lsmor.gallery.heat2d(8, ports=1))
    for name in ("rom.mat", "rom.h5"):
        result.save(tmp_path / name)
    with pytest.raises(lsmor.InputError, match="no lsmor result"):
        lsmor.load_result(tmp_path / "rom.mat")
    with pytest.raises(lsmor.InputError, match=r"only an \.h5 file"):
        result.save(tmp_path / "rom.mat", bases=True)
    with h5py.File(tmp_path / "rom.h5", "r+") as file:
        file.attrs["version"] = 3
    for read in (lsmor.load, lsmor.load_result):
        with pytest.raises(lsmor.InputError, match="format 3, from a later lsmor"):
            read(tmp_path / "rom.h5")


def test_a_result_of_format_1_opens(tmp_path):
    result, full = lsmor.load_result(FORMAT_1 / "result.h5"), lsmor.load(FORMAT_1 / "model.h5")
    assert (result.full_order, result.error.kind, result.met, result.request["tol"]) == (
        64,
        "bound",
        True,
        1e-3,
    )
    assert result.model.input_names == full.input_names == ("heater",) and result.history and len(result.hsv)
    assert oracles.hinf_norm(oracles.difference(full, result.model)) <= result.error.absolute
    assert np.allclose(full.C @ result.lift(np.eye(result.order)), result.model.C)
    lsmor.report.write_html(result, tmp_path / "report.html")


def test_a_second_order_result_of_format_1_opens():
    result, full = lsmor.load_result(FORMAT_1 / "structure-result.h5"), lsmor.load(FORMAT_1 / "structure.h5")
    assert isinstance(result.model, lsmor.SecondOrderSystem) and result.error.band == (0, 10)
    assert oracles.sampled_error(full, result.model, [0, 4.5, 9]) <= 1.1 * result.error.value
    assert np.allclose(full.C @ result.right_basis[:64, : result.order], result.model.C)


CHECKPOINTS = {
    **{
        solver: {"solver": solver}
        for solver in (
            "certified",
            "congruence",
            "two-sided",
            "adi",
            "rational-krylov",
            "modified-smith",
            "second-order",
        )
    },
    "interpolation": {"method": "rational-krylov"},
    "cross-gramian": {"method": "cross-gramian", "rank": 8},
}


@pytest.mark.collective
@pytest.mark.parametrize("job", CHECKPOINTS)
def test_a_checkpoint_of_format_1_resumes(comm, shared_path, job):
    if not comm or comm.rank == 0:
        shutil.copytree(FORMAT_1 / f"checkpoint-{job}", shared_path / "state")
    path = FORMAT_1 / ("structure.h5" if job == "second-order" else "model.h5")
    options = {"tol": 1e-3, "backend": "scipy", "checkpoint": shared_path / "state"} | CHECKPOINTS[job]
    result = lsmor.reduce(lsmor.load(path, comm=comm), **options)
    assert [note[:7] for note in result.notes] == ["resumed"]
    assert oracles.sampled_error(lsmor.load(path), result.model, [0, 4.5, 50, 900]) < 1e-3
