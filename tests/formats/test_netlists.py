"""The subcircuits that lsmor writes, as ngspice sees them."""

import json
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given

import lsmor
from benchmarks.field_models import power_grid
from lsmor import telemetry
from lsmor.cli.main import main
from lsmor.dense.block_diagonal import block_diagonal
from lsmor.dense.statespace import StateSpace
from lsmor.formats import sparse_form
from lsmor.systems.pins import has_own_pins, with_own_pins
from tests.formats.programs import simulated
from tests.support import oracles, random_models
from tests.support.needs import need_program, run_lsmor
from tests.support.random_models import seeds
from tests.support.ranks import spread


class Written:
    def __init__(self, folder, model, name="rom"):
        with telemetry.recording() as ledger:
            lsmor.save(folder / f"{name}.cir", lsmor.System(**model) if isinstance(model, dict) else model)
        self.folder, self.name, self.notes = folder, name, " ".join(ledger.notes)
        cards = [line.split() for line in (folder / f"{name}.cir").read_text().splitlines()]
        self.pins = [card[-1] for card in cards if card[0] in (".subckt", "+")]
        self.elements = [card for card in cards if card[0][0].isalpha()]
        self.kinds = Counter(card[0][0] for card in self.elements)

    def values(self, kind):
        return np.array([float(card[-1]) for card in self.elements if card[0][0] == kind])

    def error(self, model, low, high, pin=0):
        """Of the response to one input, over its peak. Every pin is a port, or none is."""
        need_program("ngspice")
        inputs = np.shape(oracles.parts(model)["B"])[1]
        sources = [f"V{index} n{index} 0 dc 0 ac {int(index == pin)}" for index in range(inputs)]
        if are_ports := len(self.pins) == inputs:
            sources = [f"I1 0 n{pin} dc 0 ac 1"]
        hertz, found = simulated(self.folder, self.name, len(self.pins), sources, f"ac dec 4 {low} {high}")
        exact = oracles.response(model, 2j * np.pi * hertz)[:, :, pin]
        return abs(found[:, 0 if are_ports else inputs :] - exact).max() / abs(exact).max()


def with_pins(model):
    """The model with each output named like its input, so that the two make one pin."""
    names = [f"p{index}" for index in range(model["B"].shape[1])]
    return model | {"input_names": names, "output_names": names}


def with_port_nodes(network, modes, unit_capacitance=True):
    """The ports' static shapes and the slowest inner modes, as a basis of an RC network."""
    G, E, ports = -oracles.dense(network["A"]), oracles.dense(network["E"]), network["B"].indices
    inner = np.setdiff1d(range(len(G)), ports)
    basis = np.pad(oracles.dense(network["B"]), ((0, 0), (0, modes)))
    basis[inner, : len(ports)] = -np.linalg.solve(G[np.ix_(inner, inner)], G[np.ix_(inner, ports)])
    rates, shapes = scipy.linalg.eigh(G[np.ix_(inner, inner)], E[np.ix_(inner, inner)])
    basis[inner, len(ports) :] = (shapes / (1 if unit_capacitance else rates**0.5))[:, :modes]
    static, B = basis[:, : len(ports)], np.eye(len(ports) + modes, len(ports))
    modal = rates[:modes] if unit_capacitance else np.ones(modes)
    A = -scipy.linalg.block_diag(static.T @ G @ static, np.diag(modal))
    return with_pins({"A": (A + A.T) / 2, "E": basis.T @ E @ basis, "B": B, "C": B.T})


def mixed(A, seed=0, inputs=2, outputs=3):
    """A model with these dynamics, in coordinates that hide them."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal(np.shape(A)))[0]
    ports = {"B": rng.standard_normal((len(A), inputs)), "C": rng.standard_normal((outputs, len(A)))}
    return {"A": Q @ A @ Q.T, **ports}


@pytest.mark.parametrize("unit_capacitance", [True, False])
def test_a_network_with_port_nodes_is_plain_resistors_and_capacitors(tmp_path, unit_capacitance):
    model = with_port_nodes(power_grid(14, 4), 9, unit_capacitance)
    written = Written(tmp_path, model)
    assert written.pins == ["p0", "p1", "p2", "p3"] and set(written.kinds) == {"R", "C"}
    assert written.kinds["R"] == 10 + 9 and written.kinds["C"] <= 10 + 9 * 5
    assert max(written.error(model, 1e6, 1e13, pin) for pin in (0, 3)) < 1e-11
    ohms, farads = written.values("R"), written.values("C")
    assert 1e-2 < ohms.min() < ohms.max() < 1e5 and 1e-17 < abs(farads).min() < abs(farads).max() < 1e-10
    assert f"{(farads < 0).sum()} of the netlist's {len(written.elements)} elements" in written.notes
    for mode in range(4, 13):
        own = [(card[2], float(card[3])) for card in written.elements if f"lsmor_x{mode}" in card]
        assert sum(value < 0 for _, value in own) <= 2 and all(value > 0 for end, value in own if end == "0")
    assert oracles.sampled_error(model, lsmor.load(tmp_path / "rom.cir"), [0, 1e10, 1e12]) < 1e-12


@given(seeds)
def test_any_symmetric_network_reads_back_as_it_was(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("network")
    X, Y, units = rng.standard_normal((3, 3)), rng.standard_normal((7, 4)), 10 ** rng.uniform(-8, 8, 7)
    Y[rng.integers(3, 7)], units[:3] = 0, 1  # a mode without capacitance
    G = scipy.linalg.block_diag(X @ X.T, np.diag(rng.uniform(1, 9, 4))) * np.outer(units, units)
    B, order = np.eye(7, 3), rng.permutation(7)
    block = np.ix_(order, order)
    model = {"A": -G[block], "E": (Y @ Y.T * np.outer(units, units))[block], "B": B[order], "C": B[order].T}
    assert set(Written(folder, with_pins(model)).kinds) == {"R", "C"}
    assert oracles.sampled_error(model, lsmor.load(folder / "rom.cir"), [0.1, 1, 30]) < 1e-9


def test_a_large_network_keeps_its_elements_and_rounding_makes_none(tmp_path):
    network = power_grid(60, 3)
    written = Written(tmp_path, network | {"input_names": ["a", "b", "c"], "output_names": ["a", "b", "c"]})
    assert written.kinds == {"R": 2 * 60 * 59 + 4, "C": 3600} and not written.notes
    assert written.pins == ["a", "b", "c"] and written.error(network, 1e6, 1e10) < 1e-10


def test_a_floating_network_is_one_and_a_circuit_with_inductors_is_not(tmp_path):
    B, E = np.eye(3, 2), np.eye(3) + 0.1
    floating = {"A": -scipy.linalg.block_diag([[1, -1], [-1, 1 - 1e-12]], 5), "E": E, "B": B, "C": B.T}
    inductive = floating | {"A": [[-1, 0, -1], [0, -1, 1], [-1, 1, 0]], "E": np.diag([1, 1, -1])}
    for model, is_plain in ((floating, True), (inductive, False)):
        written = Written(tmp_path, with_pins(model))
        assert (set(written.kinds) == {"R", "C"}) == is_plain and written.error(model, 0.01, 10) < 1e-12


def test_a_node_between_capacitors_is_no_reason_for_negative_ones(tmp_path):
    cards = [
        "R1 a 0 5",
        "C1 a m 1p",
        "C2 m n 9p",
        "C3 n 0 1p",
        "R2 m 0 1k",
        "R3 n 0 1k",
        "C4 n k 1p",
        "R4 k 0 1",
    ]
    (tmp_path / "full.cir").write_text("\n".join([".subckt full a", *cards, ".ends"]))
    written = Written(tmp_path, model := lsmor.load(tmp_path / "full.cir"))
    assert written.kinds == {"R": 4, "C": 4} and not written.notes and written.error(model, 1e6, 1e12) < 1e-12


@given(seeds)
def test_a_dense_model_takes_elements_in_proportion_to_its_order(tmp_path_factory, seed):
    model = random_models.nonsymmetric(seed, n=30) if seed % 2 else random_models.stable(seed, 30, 2, 3)
    model = {name: oracles.dense(model[name]) for name in "ABCE" if name in model} | {"D": np.ones((3, 2))}
    written = Written(tmp_path_factory.mktemp("modal"), model)
    assert len(written.elements) <= 30 * (3 + 5) + 12 and written.error(model, 0.01, 100, seed % 2) < 1e-10


def jordan(size, pole=-1.0, spacing=0.0):
    return np.diag(pole - spacing * np.arange(size)) + np.eye(size, k=1)


SPIRAL, SPREAD = np.array([[-0.1, 3], [-3, -0.1]]), -np.diag(np.arange(2.0, 22))
HARD_POLES = {
    "defective": (jordan(4), 4),
    "nearly defective": (jordan(3, spacing=1e-6), 3),
    "a defective pair": (np.kron(np.eye(2), SPIRAL) + np.eye(4, k=2), 4),
    "two integrators": (jordan(2, 0), None),
    "repeated": (scipy.linalg.block_diag(-np.eye(3), SPIRAL, SPIRAL), None),
    "undamped and unstable": (scipy.linalg.block_diag([[0, 2], [-2, 0]], 1), None),
}


@pytest.mark.parametrize("case", HARD_POLES)
def test_close_poles_share_a_block_and_lose_no_digits(tmp_path, case):
    block, size = HARD_POLES[case]
    written = Written(tmp_path, model := mixed(scipy.linalg.block_diag(block, SPREAD)))
    assert written.error(model, 0.01, 10) < 1e-10 and len(written.elements) <= 8 * len(model["A"]) + 12
    assert f"a block of {size} states" in written.notes if size else not written.notes


@given(seeds)
def test_block_diagonalization_keeps_the_response_of_a_nonnormal_model(seed):
    rng = np.random.default_rng(seed)
    model = mixed(np.triu(rng.standard_normal((25, 25)), 1) - np.diag(rng.uniform(1, 3, 25)), seed)
    for growth in (1e2, 1):
        modal = block_diagonal(StateSpace(**model, D=np.zeros((3, 2))), growth)
        assert oracles.sampled_error(model, {name: getattr(modal, name) for name in "ABC"}, [0, 2]) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_poles_over_fourteen_decades_keep_their_own_accuracy(tmp_path, seed):
    rng, rates = np.random.default_rng(seed), np.geomspace(1e-2, 1e12, 24)
    G = np.eye(24) + 0.1 * rng.standard_normal((24, 24))
    model = {"A": -G, "E": np.diag(1 / rates), "B": rng.random((24, 1)), "C": rng.random((1, 24))}
    written = Written(tmp_path, model)
    assert len(written.elements) <= 5 * 24 + 2 and not written.notes
    assert written.error(model, 1e-4, 1e13) < 2e-8 and written.error(model, 1e11, 1e13) < 1e-10


@pytest.mark.parametrize("index", [1, 2, 3])
def test_a_singular_E(tmp_path, index):
    E, rng = scipy.linalg.block_diag(np.eye(20), np.eye(index, k=1)), np.random.default_rng(index)
    model, rows = mixed(scipy.linalg.block_diag(SPREAD, np.eye(index))), rng.permutation(20 + index)
    model["A"] = scipy.linalg.block_diag(mixed(SPREAD)["A"], np.eye(index))
    model["A"][:20, 20:] = rng.standard_normal((20, index))
    model |= {"A": model["A"][rows], "E": E[rows]}
    written = Written(tmp_path, model)
    assert written.error(model, 0.01, 0.1) < 1e-9 and written.error(model, 1, 100) < 1e-9
    assert len(written.elements) < 200 if index < 3 else "no modal form" in written.notes


def test_a_modal_form_that_is_off_is_not_written(tmp_path, monkeypatch):
    def off(model, growth):
        modal = block_diagonal(model, growth)
        return modal.weighted(np.array([1, 1, 1 + 1e-6]), np.ones(2))

    monkeypatch.setattr(sparse_form, "block_diagonal", off)
    model = mixed(SPREAD)
    model["C"][2] *= 1e-12  # an output in other units counts as much as the others
    written = Written(tmp_path, model)
    assert "would be less accurate" in written.notes and written.error(model, 0.01, 10) < 1e-12


def test_the_form_is_held_to_a_share_of_the_results_own_error(tmp_path, monkeypatch):
    def off(model, growth):
        return block_diagonal(model, growth).weighted(np.full(2, 1 + 1e-7), np.ones(2))

    monkeypatch.setattr(sparse_form, "block_diagonal", off)
    for tol in (1e-2, 1e-6):
        result = lsmor.reduce(lsmor.System(**random_models.stable(0, 40)), tol=tol)
        with telemetry.recording() as ledger:
            result.save(tmp_path / "rom.cir")
        assert any("less accurate" in note for note in ledger.notes) == (tol == 1e-6)


def test_a_structure_and_a_constant(tmp_path):
    K = 1e6 * (2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1))
    beam = lsmor.SecondOrderSystem(np.eye(12) + 0.01, K, np.eye(12, 1), np.eye(1, 12), rayleigh=(3, 1e-6))
    written = Written(tmp_path, beam)
    assert written.pins == ["u0", "y0"] and len(written.elements) <= 5 * 24 + 2
    assert written.error(beam, 1, 1e3) < 1e-10
    gain = {"A": np.zeros((0, 0)), "B": np.zeros((0, 2)), "C": np.zeros((1, 0)), "D": [[2.0, 3]]}
    assert Written(tmp_path, gain).values("G").tolist() == [2, 3]


def collocated(seed=0):
    model = random_models.dissipative(seed, n=30)
    return model | {"C": model["B"].T}


@pytest.mark.parametrize(
    ("change", "pins"),
    [
        ({}, ["u0", "u1", "y0", "y1"]),
        ({"input_names": ["a", "b"], "output_names": ["b", "a"]}, ["a", "b"]),
        ({"input_names": ["P1", "P2"], "output_names": ["T1", "T2"]}, ["P1", "P2", "T1", "T2"]),
        ({"input_names": ["a", "b"]}, ["a", "b", "y0", "y1"]),
    ],
)
def test_names_make_the_pins(tmp_path, change, pins):
    written, model = Written(tmp_path, collocated() | change), collocated() | change
    is_swapped = change.get("output_names") == ["b", "a"]
    assert written.pins == pins
    assert written.error(model | {"C": model["C"][:: -1 if is_swapped else 1]}, 0.01, 100) < 1e-10


@pytest.mark.collective
def test_the_mark_of_own_pins_outlives_a_file_and_renames_nothing(comm, shared_path):
    model = collocated()
    for mark in (False, True):
        lsmor.save(shared_path / "rom.h5", with_own_pins(spread(model, comm), mark))
        loaded = lsmor.load(shared_path / "rom.h5", comm=comm)
        assert has_own_pins(loaded) is mark and loaded.input_names is None
    assert not has_own_pins(lsmor.load(shared_path / "rom.h5", outputs=[1, 0], comm=comm))


def test_own_pins_make_matrices_without_names_a_plain_network(tmp_path):
    network = power_grid(14, 3)
    lsmor.save(tmp_path / "grid.h5", lsmor.System(**network))
    assert main(["reduce", str(tmp_path / "grid.h5"), "--own-pins", "-o", str(tmp_path / "rom.cir")]) == 0
    cards = [line for line in (tmp_path / "rom.cir").read_text().splitlines() if line[0].isalpha()]
    small = lsmor.load(tmp_path / "rom.cir")
    assert {card[0] for card in cards} == {"R", "C"}
    assert small.input_names == small.output_names == ("p0", "p1", "p2")
    assert oracles.sampled_error(network, small, [0, 1e9, 1e11]) < 1e-3


def test_own_pins_need_as_many_inputs_as_outputs(tmp_path):
    lsmor.save(tmp_path / "model.h5", lsmor.System(**mixed(-np.eye(4))))
    with pytest.raises(lsmor.InputError, match="as many inputs as outputs, not 2 and 3"):
        lsmor.load(tmp_path / "model.h5", own_pins=True)


def test_a_wire_shifts_no_row(tmp_path):
    (tmp_path / "line.cir").write_text("line\nR1 a b 0\nR2 b c 2\nR3 c 0 3\nC1 c 0 1\nL1 c d 1\nR4 d 0 6\n")
    model = lsmor.load(tmp_path / "line.cir", inputs=["a"], outputs=[f"row:{row}" for row in range(6)])
    # The voltages of a, b, c and d, and the currents of R1 and L1.
    assert oracles.response(model, np.zeros(1)).ravel() == pytest.approx([4, 4, 2, 2, 1, 1 / 3])


def summary_of(capsys, *arguments):
    assert main([*map(str, arguments), "--quiet"]) == 0
    text = capsys.readouterr().out
    assert main([*map(str, arguments), "--quiet", "--json"]) == 0
    return text, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(("side", "ports", "no_smaller"), [(20, 2, False), (4, 8, True)])
def test_the_summary_compares_the_netlist_with_the_original(tmp_path, capsys, side, ports, no_smaller):
    network = with_pins(power_grid(side, ports))
    before = len(Written(tmp_path, network | {"A": network["A"] - sp.eye_array(side**2)}, "full").elements)
    flags = ["--method", "galerkin", "-o", tmp_path / "rom.cir"]
    text, figures = summary_of(capsys, "reduce", tmp_path / "full.cir", *flags)
    after = sum(line[0].isalpha() for line in (tmp_path / "rom.cir").read_text().splitlines())
    sizes = {"elements": after, "original_elements": before, "no_smaller": no_smaller}
    assert figures["netlist"] == {**sizes, "pins_are_ports": True, "passive": True}
    assert (
        f"{after} elements, {'NO SMALLER than' if no_smaller else 'for'} the original's {before}; passive"
        in text
    )
    assert any("no smaller" in note for note in figures["notes"]) == no_smaller


TWO_PORT = {"A": -np.eye(2), "B": np.eye(2), "C": np.eye(2), "input_names": ["a", "b"]}
ACTIVE = np.eye(3) + 0.9 * np.array([[0, 1, -1], [1, 0, 1], [-1, 1, 0]])


@pytest.mark.parametrize(
    ("model", "passive", "words"),
    [
        (with_port_nodes(power_grid(14, 4), 9), True, "; passive"),
        (with_pins(collocated()), True, "; passive"),
        (with_pins(collocated()) | {"D": -1e-3 * np.eye(2)}, False, "NOT PASSIVE"),
        (with_pins({"A": -ACTIVE, "B": np.eye(3), "C": np.eye(3)}), False, "NOT PASSIVE"),
        (TWO_PORT | {"output_names": ["b", "a"]}, False, "NOT PASSIVE"),
        (TWO_PORT | {"output_names": ["b", "a"], "C": np.eye(2)[::-1]}, True, "; passive"),
        (TWO_PORT | {"output_names": ["a", "c"]}, None, "does not apply"),
    ],
)
def test_the_summary_says_whether_the_pins_are_passive(tmp_path, capsys, model, passive, words):
    lsmor.save(tmp_path / "model.h5", lsmor.System(**model))
    text, figures = summary_of(capsys, "convert", tmp_path / "model.h5", "-o", tmp_path / "rom.cir")
    assert figures["netlist"]["passive"] is passive and words in text


def test_three_ranks_print_one_summary(tmp_path):
    Written(tmp_path, with_pins(power_grid(14, 2)), "full")
    run = run_lsmor("reduce", tmp_path / "full.cir", "-o", tmp_path / "rom.cir", "--json", ranks=3)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["netlist"]["original_elements"] == 2 * 14 * 13 + 1 + 14**2


@pytest.mark.collective
@pytest.mark.parametrize("options", [{}, {"field": True}])
def test_a_reduced_model_has_the_pins_of_its_original(comm, shared_path, options):
    for index, model in enumerate((with_pins(collocated()), collocated())):
        result = lsmor.reduce(spread(model, comm), tol=1e-3, **options)
        for step, small in enumerate((result, lsmor.reduce(result, tol=1e-1, method="balanced"))):
            small.save(path := shared_path / f"rom{index}{step}.cir")
            assert path.read_text().count("* pin") == (2, 4)[index]
