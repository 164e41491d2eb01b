import errno
import json
import os
import signal
import subprocess
import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lsmor
from benchmarks.field_models import package
from benchmarks.workloads import convection2d, heat2d, membrane
from lsmor import telemetry
from lsmor.backends.family import MatrixFamily
from lsmor.checkpoints import stages
from lsmor.checkpoints.folder import Folder
from lsmor.parallel.space import Space
from tests.support import oracles, random_models
from tests.support.needs import ROOT, clean_environment, need, need_mpi, python_command, run_lsmor, run_python
from tests.support.ranks import spread, whole

collective = pytest.mark.collective
FREQUENCIES = [0, 4.4, 30, 1e3]


def mixed():
    model, mixing = heat2d(24, 1), sp.eye_array(576) + 0.5 * sp.eye_array(576, k=1)
    return model | {name: mixing @ model[name] for name in "AEB"}


JOBS = {
    "symmetric": (lambda: heat2d(24, 2), {}),
    "two chains": (lambda: convection2d(24, 1), {}),
    "structure": (lambda: membrane(17), {"tol": 1e-3}),
    "companion": (lambda: membrane(17), {"tol": 1e-2, "solver": "adi"}),
    "congruence": (lambda: convection2d(24, 1), {"solver": "congruence"}),
    "two-sided": (mixed, {"solver": "two-sided"}),
    "adi": (mixed, {}),
    "smith": (mixed, {"solver": "modified-smith"}),
    "projection": (mixed, {"solver": "rational-krylov"}),
    "interpolation": (lambda: heat2d(24, 2), {"method": "rational-krylov", "tangential": True}),
    "cross": (lambda: heat2d(24, 1), {"method": "cross-gramian", "rank": 9, "tol": 1e-3}),
}


class Stopped(lsmor.LsmorError):
    pass


def stop_after(patch, saves):
    commit, left = Folder.commit, [saves + 1]

    def counted(folder, content):
        commit(folder, content)
        left[0] -= 1
        if not left[0]:
            raise Stopped

    patch.setattr(Folder, "commit", counted)


@collective
@pytest.mark.parametrize("job", JOBS)
def test_each_route_resumes_on_other_ranks_and_skips_its_work(comm, shared_path, job):
    model, options = (
        JOBS[job][0](),
        {"tol": 1e-6, "backend": "scipy", "checkpoint": shared_path} | JOBS[job][1],
    )

    def run(ranks, **changes):
        with telemetry.recording() as ledger:
            return lsmor.reduce(spread(model, ranks), **options | changes), ledger.counts["solves"]

    fresh, fresh_solves = run(comm, checkpoint=None)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped):
        stop_after(patch, 2)
        run(comm)
    # On three ranks, the root alone goes on, and then all three again.
    resumed = Space(0, comm).agree(lambda: run(None)[0].summary())
    again, solves = run(comm)
    assert resumed["met"] and any("resumed" in note for note in resumed["notes"])
    assert not any("another route" in note for note in again.notes)
    assert again.order == resumed["order"] and abs(again.order - fresh.order) <= 2
    assert again.error.kind == fresh.error.kind and solves < 0.6 * fresh_solves
    assert oracles.sampled_error(model, again.model, FREQUENCIES) <= 1.05 * options["tol"]


@collective
def test_repartitioned_rows_resume_where_they_are_not(comm, shared_path):
    model, order = heat2d(46, 1), np.random.default_rng(0).permutation(46**2)
    model = {"B": model["B"][order], "C": model["C"][:, order]} | {X: model[X][order][:, order] for X in "AE"}
    first = lsmor.reduce(spread(model, comm), backend="scipy", checkpoint=shared_path)
    second = Space(0, comm).agree(
        lambda: lsmor.reduce(lsmor.System(**model), checkpoint=shared_path).summary()
    )
    assert second["factorizations"] == 1 and second["error"]["value"] == pytest.approx(
        first.error.value, rel=0.02
    )


@collective
@pytest.mark.parametrize("backend", ["scipy", "multigrid"])
def test_a_resumed_job_repeats_no_proof_and_no_spent_factorization(comm, shared_path, monkeypatch, backend):
    need("petsc4py" if backend == "multigrid" else "scipy")
    monkeypatch.setattr(stages, "_FEW_UNKNOWNS", 0)
    model, names, factor_all = package(12, dies=2), [], MatrixFamily.factor_all

    def listed(family, combinations):
        names.extend(dict.fromkeys(combination.name for combination in combinations))
        return factor_all(family, combinations)

    def run():
        names.clear()
        with telemetry.recording() as ledger:
            result = lsmor.reduce(spread(model, comm), backend=backend, checkpoint=shared_path)
        return result, ledger.counts["factorizations"]

    monkeypatch.setattr(MatrixFamily, "factor_all", listed)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped):
        stop_after(patch, 5)
        run()
    spent = set(names) - {"-(A + A')/2"}
    resumed, _ = run()
    assert len(spent) >= 2 and not spent & set(names)
    again, factorizations = run()
    assert factorizations == 0 and again.error.value == pytest.approx(resumed.error.value, rel=1e-6)
    assert (
        again.error.kind == "bound"
        and oracles.sampled_error(model, again.model, FREQUENCIES) <= again.error.value
    )
    assert np.allclose(whole(again.right_basis, comm), whole(resumed.right_basis, comm))


@pytest.fixture
def saved(tmp_path):
    lsmor.reduce(lsmor.System(**heat2d(24, 1)), checkpoint=tmp_path)
    return tmp_path


def nudged(matrix):
    matrix = matrix.copy()
    matrix.data[100] *= 1 + 1e-7
    return matrix


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda model: {"A": nudged(model["A"])}, {}, "another model, whose A differs"),
        (lambda model: {"C": -model["C"]}, {}, "another model, whose C differs"),
        (lambda model: {"B": np.roll(model["B"], 1)}, {}, "another model, whose B differs"),
        (lambda model: {"D": 1.0}, {}, "another model, whose D differs"),
        (lambda model: {"E": None}, {}, "another model, whose E differs"),
        (lambda model: {}, {"tol": 1e-5}, "other options, with tol = 0.0001 and not 1e-05"),
        (lambda model: {}, {"method": "hankel"}, "other options, with method = auto and not hankel"),
        (lambda model: {}, {"solver": "adi"}, "other options, with solver = None and not adi"),
    ],
)
def test_another_job_is_refused_and_loses_nothing(saved, change, options, message):
    before, model = {path: path.read_bytes() for path in saved.iterdir()}, heat2d(24, 1)
    with pytest.raises(lsmor.InputError, match=message):
        lsmor.reduce(lsmor.System(**model | change(model)), checkpoint=saved, **options)
    assert {path: path.read_bytes() for path in saved.iterdir()} == before


def test_a_matrix_free_model_is_recognized_too(tmp_path):
    model = random_models.dissipative(0, skew=0)

    def run(scale):
        system = lsmor.System.from_operators(scale * model["A"], model["B"], model["C"], symmetric=True)
        return lsmor.reduce(system, solver="adi", tol=1e-2, checkpoint=tmp_path)

    assert not run(1).notes and "resumed" in run(1).notes[0]
    with pytest.raises(lsmor.InputError, match="whose A differs"):
        run(1.00001)


@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_damage_to_any_file_is_found(saved, harm):
    files = [path for path in saved.iterdir() if path.name != "lock"]
    assert len(files) > 3
    for path in files:
        if harm == "remove" and path.suffix == ".json":
            continue
        data = path.read_bytes()
        half = len(data) // 2
        path.write_bytes(data[:half] + (bytes([data[half] ^ 1]) + data[half + 1 :]) * (harm == "flip"))
        if harm == "remove":
            path.unlink()
        with pytest.raises(lsmor.InputError, match="is damaged"):
            lsmor.reduce(lsmor.System(**heat2d(24, 1)), checkpoint=saved)
        path.write_bytes(data)


def test_a_later_format_and_a_second_job_are_refused(saved):
    with Folder(saved, Space(0)), pytest.raises(lsmor.InputError, match="another running job"):
        lsmor.reduce(lsmor.System(**heat2d(24, 1)), checkpoint=saved)
    manifest = saved / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(lsmor.InputError, match="format 2: upgrade"):
        lsmor.reduce(lsmor.System(**heat2d(24, 1)), checkpoint=saved)


@collective
def test_a_disk_that_fills_on_one_rank_costs_neither_the_result_nor_the_last_save(comm, shared_path):
    system, add, room = spread(heat2d(24, 2), comm), Folder.add, [1 if comm else 2]

    def filling(folder, data):
        room[0] -= comm is None or comm.rank == 2
        if room[0] < 0:
            add(folder, data[:100])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return add(folder, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "add", filling)
        result = lsmor.reduce(system, tol=1e-7, backend="scipy", checkpoint=shared_path)
    assert result.met and "No space left on device" in result.notes[0]
    assert len(list(shared_path.glob("*.lsmor"))) == 1 + (comm.size if comm else 1)
    assert "resumed" in lsmor.reduce(system, tol=1e-7, backend="scipy", checkpoint=shared_path).notes[0]


INTERFERING = """
import os, resource, signal, sys, pathlib
from lsmor.cli.main import main
from lsmor.checkpoints.folder import Folder
from lsmor.krylov.basis import Basis

def before(owner, name, call, action):
    original, left = getattr(owner, name), [call]
    def counted(*arguments, **options):
        left[0] -= 1
        if not left[0] and os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
            action(*arguments)
        return original(*arguments, **options)
    setattr(owner, name, counted)

def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def half_then_kill(folder, data):
    Folder.add(folder, data[: len(data) // 2])
    kill()

{}
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def command(tmp_path):
    scipy.io.savemat(tmp_path / "plate.mat", heat2d(30, 2))
    flags = "--tol", "1e-7", "--backend", "scipy", "--json", "--checkpoint", tmp_path / "state"
    return "reduce", tmp_path / "plate.mat", "-o", tmp_path / "rom.mat", *flags


@pytest.mark.parametrize(
    ("moment", "ranks", "is_saved"),
    [
        ("Basis, 'extend', 2, kill", (1, 1), False),
        ("Basis, 'extend', 7, kill", (1, 4), True),
        ("Folder, 'add', 3, half_then_kill", (3, 2), True),
        ("pathlib.Path, 'replace', 3, kill", (1, 1), True),
        ("Folder, '_sweep', 3, kill", (2, 1), True),
    ],
)
def test_a_killed_job_resumes(command, tmp_path, moment, ranks, is_saved):
    killed = run_python("-c", INTERFERING.format(f"before({moment})"), *command, ranks=ranks[0])
    assert killed.returncode in (-9, 137) and not (tmp_path / "rom.mat").exists()
    run = run_lsmor(*command, ranks=ranks[1])
    figures, small = json.loads(run.stdout), lsmor.load(tmp_path / "rom.mat")
    assert ("resumed" in run.stderr) == is_saved and not list((tmp_path / "state").glob(".*"))
    assert oracles.sampled_error(heat2d(30, 2), small, FREQUENCIES) <= figures["error"]["value"] <= 1e-7


def test_a_write_that_the_system_refuses(command):
    limited = run_python(
        "-c", INTERFERING.format("resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2)"), *command
    )
    assert limited.returncode == 0 and "a checkpoint could not be saved (File too large)" in limited.stderr


def test_a_signal_to_one_rank_saves_in_the_middle_of_a_shift(command):
    asking = "before(Basis, 'extend', 1, lambda *_: os.kill(os.getpid(), signal.SIGUSR1))"
    run = run_python("-c", INTERFERING.format(asking), *command, ranks=2)
    lines = [line.partition("] ")[2] for line in run.stderr.splitlines()]
    assert run.returncode == 0 and lines[lines.index("checkpoint saved on request") + 1] == "checkpoint saved"


def test_the_slurm_template_saves_and_queues_itself_again(tmp_path):
    """With stand-ins for Slurm and for scripts/run, and a job slowed down so that it cannot finish."""
    need_mpi()
    scipy.io.savemat(tmp_path / "plate.mat", heat2d(30, 2))
    slow = (
        "import time; extend = Basis.extend; Basis.extend = lambda *a, **k: time.sleep(1) or extend(*a, **k)"
    )
    (tmp_path / "slow.py").write_text(INTERFERING.format(slow))
    launch = " ".join(python_command(tmp_path / "slow.py", ranks=2))
    (tmp_path / "scripts").mkdir()
    for name, body in {
        "scripts/run": f'shift 4; exec {launch} "$@"',
        "scontrol": 'echo "$@" > requeued',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "LSMOR_GRACE_SECONDS": "3"}
    environment = clean_environment() | slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    arguments = [ROOT / "scripts/slurm-job", "plate.mat", "-o", "rom.mat", "--tol", "1e-9"]
    job = subprocess.Popen(arguments, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True)
    deadline = time.monotonic() + 100
    while not (tmp_path / "checkpoint-7/checkpoint.json").exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    time.sleep(0.5)
    job.send_signal(signal.SIGUSR1)
    assert "checkpoint saved on request" in job.communicate(timeout=100)[1]
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
