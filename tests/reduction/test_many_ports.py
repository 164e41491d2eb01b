"""Many ports: sparse B and C, their leading combinations, and the memory that a job may use."""

import json
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lsmor
from benchmarks.field_models import power_grid
from benchmarks.workloads import convection2d, heat2d
from lsmor import telemetry
from lsmor.dense.peaks import enclose_peaks
from lsmor.dense.response import channel_norms, spectral_floors, spectral_norms
from lsmor.dense.statespace import StateSpace
from lsmor.parallel import node
from lsmor.projection import sources
from tests.support import hard_cases, oracles, random_models
from tests.support.needs import run_python
from tests.support.ranks import spread

collective = pytest.mark.collective
FREQUENCIES = np.array([0, *np.geomspace(1, 1e6, 25)])


def worst_errors(model, result, frequencies=FREQUENCIES):
    points = 1j * frequencies
    return channel_norms(oracles.response(model, points) - oracles.response(result.model, points)).max(axis=0)


@collective
@pytest.mark.parametrize("backend", ["scipy", "multigrid"])
@pytest.mark.parametrize("workload", [heat2d, convection2d])
def test_leading_combinations_of_the_ports_stand_for_them_all(comm, monkeypatch, caplog, workload, backend):
    pytest.importorskip("petsc4py" if backend == "multigrid" else "scipy")
    monkeypatch.setattr(sources, "_FEW_PORTS", 10)
    monkeypatch.setattr(sources, "_FIRST_COUNT", 4)
    model, random = workload(24, 5), np.random.default_rng(0)
    mixing = random.standard_normal((5, 24)) * 10.0 ** random.uniform(-3, 3, 24)
    noise = 1e-4 * sp.random_array((576, 24), density=0.02, rng=random).toarray() * abs(mixing).max(axis=0)
    model |= {"B": model["B"] @ mixing + noise, "C": (model["C"].T @ mixing).T}
    with caplog.at_level("INFO", "lsmor"):
        result = lsmor.reduce(spread(model, comm), tol=1e-3, backend=backend)
    counts = re.findall(r"(\d+)(?: and \d+)? combinations", caplog.text)
    assert result.error.kind == "bound" and 4 < int(counts[-1]) < 24
    assert (worst_errors(model, result) <= np.array(result._errors)).all()


@settings(max_examples=6)
@given(random_models.seeds, st.sampled_from([0.0, 1.0]), st.sampled_from([0.3, 1e-2]))
def test_the_bound_covers_the_combinations_that_are_left_out(seed, skew, tol):
    model = random_models.dissipative(seed, n=80, inputs=9, outputs=8, skew=skew)
    fading = np.linalg.qr(np.random.default_rng(seed).standard_normal((9, 9)))[0] * 0.3 ** np.arange(9)
    model["B"] = model["B"] @ fading.T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "_FEW_PORTS", 2)
        patch.setattr(sources, "_FIRST_COUNT", 2)
        projection = lsmor.project(lsmor.System(**model), tol=tol, solver="certified")
    noise = 1e-10 * oracles.hinf_norm(model)  # SLICOT's own rounding
    assert oracles.hinf_norm(oracles.difference(model, projection.model)) <= projection.error.absolute + noise


@collective
def test_a_power_grid_seen_from_its_loads(comm):
    model = power_grid(30, 12)
    result = lsmor.reduce(spread(model | {"B": model["B"].toarray()}, comm), tol=1e-3, backend="scipy")
    assert result.error.kind == "bound"
    assert (worst_errors(model, result, 1e9 * FREQUENCIES) <= np.array(result._errors)).all()


@collective
@pytest.mark.parametrize("case", ["clamped", "penalty_rows"])
def test_sparse_ports_give_the_model_of_dense_ones(comm, case):
    model, order = getattr(hard_cases, case)(48), np.random.default_rng(0).permutation(48**2)
    order = (
        order
        if model["A"].shape[0] == len(order)
        else np.random.default_rng(0).permutation(model["A"].shape[0])
    )
    A, E = (sp.csr_array(model[name])[order][:, order] for name in "AE")
    B, C = np.reshape(model["B"], (len(order), -1))[order], np.atleast_2d(model["C"])[:, order]
    results = [
        lsmor.reduce(lsmor.System(A, kind(B), kind(C), E=E), backend="scipy", comm=comm)
        for kind in (np.array, sp.coo_array)
    ]
    assert results[0].order == results[1].order
    assert oracles.sampled_error(results[0].model, results[1].model, FREQUENCIES) < 1e-6


def test_a_thousand_sparse_ports_stay_sparse_in_memory_and_on_disk(tmp_path):
    size = 200_000
    A, B = -sp.eye_array(size, format="csr"), sp.eye_array(size, 1000, format="csc")
    tracemalloc.start()
    try:
        lsmor.save(tmp_path / "model.h5", lsmor.System(A, B, 2 * B.T))
        system = lsmor.load(tmp_path / "model.h5", inputs=[f"row:{row}" for row in range(1000)])
        response = lsmor.analysis.frequency_response(lsmor.load(tmp_path / "model.h5", inputs=[3, 5]), [0.0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e8 and (tmp_path / "model.h5").stat().st_size < 2e7
    assert (system.inputs, system.outputs) == (1000, 1000)
    assert np.array_equal(response[0], 2 * np.eye(1000)[:, [3, 5]])


def test_sparse_ports_read_as_arrays():
    system = lsmor.System(-np.eye(3), sp.eye_array(3, 2), sp.eye_array(1, 3))
    assert np.array_equal(system.B, np.eye(3, 2)) and np.array_equal(vars(system)["C"], np.eye(1, 3))
    assert not system.B.flags.writeable


@given(random_models.seeds, st.integers(1, 40), st.integers(1, 40), st.sampled_from([1e-250, 1.0, 1e250]))
def test_spectral_norms_and_their_floors(seed, rows, columns, scale):
    blocks = np.random.default_rng(seed).standard_normal((3, rows, 2 * columns)).view(complex)
    exact = np.linalg.norm(blocks, 2, axis=(1, 2))
    assert np.allclose(spectral_norms(scale * blocks) / scale, exact, rtol=1e-12)
    assert np.allclose(spectral_norms(blocks.real), np.linalg.norm(blocks.real, 2, axis=(1, 2)), rtol=1e-12)
    assert np.isfinite(spectral_norms(1e-320 * blocks)).all()
    ratios = spectral_floors(scale * blocks) / scale / exact
    assert (ratios <= 1 + 1e-12).all() and (ratios > 0.8).all()


def test_peaks_of_a_model_with_more_ports_than_states():
    model = random_models.stable(3, n=6, inputs=40, outputs=30)
    full = StateSpace(oracles.dense(model["A"]), model["B"], model["C"], np.zeros((30, 40)))
    peaks = enclose_peaks(full, (0, np.inf))
    assert peaks.reached[0] <= (1 + 1e-9) * oracles.hinf_norm(full) <= peaks.bounds[0]


_MEASURED = """
import json, re, sys
import lsmor
from benchmarks.workloads import heat2d
def held(name): return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
system = lsmor.System(**heat2d(50, 40))
allowed = held("VmRSS") + float(sys.argv[1])
try:
    said = str(lsmor.reduce(system, tol=1e-6, memory=allowed).notes)
except lsmor.ConvergenceError as failure:
    said = str(failure.result.notes)
except lsmor.InputError as failure:
    said = f"refused: {failure}"
print(json.dumps([said, held("VmHWM") / allowed]))
"""


@pytest.mark.parametrize(
    ("more", "expected"),
    [(0.02, r"refused: .* needs about 0\.\d+ GB"), (0.12, "stopped at .* needs about"), (0.5, r"^\(\)$")],
)
def test_the_memory_that_is_allowed_is_not_exceeded(more, expected):
    if not node.resident_memory():
        pytest.skip("this system does not tell a process its memory")
    said, share = json.loads(run_python("-c", _MEASURED, more).stdout)
    assert re.search(expected, said) and share <= 1


def test_a_dense_route_that_does_not_fit_is_left_out(monkeypatch):
    monkeypatch.setattr(node, "resident_memory", lambda: 0)
    with telemetry.recording():
        result = lsmor.reduce(lsmor.System(**heat2d(22, 1)), memory=0.03)
    assert result.met and "densely needs about" in result.notes[0]
