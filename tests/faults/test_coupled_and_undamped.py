"""Coupled fields in second order, and models without damping in either order."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import lsmor
from lsmor.parallel.components import Components
from lsmor.parallel.matrix import RowMatrix
from lsmor.transforms.fields import Kind, fields_of
from lsmor.transforms.preparation import prepare
from lsmor.verification.coupled import are_passive
from lsmor.verification.frequencies import own_scales
from tests.campaign import coupled_families as coupled
from tests.campaign.families import Case, hermite_beam, second_difference
from tests.campaign.oracle import judge
from tests.support import oracles
from tests.support.ranks import spread, uneven_space

collective = pytest.mark.collective


def as_model(case):
    K, damping, M = case.terms
    return {"M": M, "K": K, "damping": damping, "B": case.B, "C": case.C}


def run(model, comm, **request):
    return lsmor.reduce(spread(model, comm), backend="scipy", **request)


def largest_error(model, result, points):
    errors = oracles.response(model, points) - oracles.response(result.model, points)
    return np.linalg.norm(errors, 2, axis=(1, 2)).max()


def proves_passive(model, comm):
    with prepare(spread(model, comm), "scipy") as prepared:
        fields = fields_of(prepared.system, own_scales(prepared.system)[1])
        return are_passive(prepared.system.pencil, fields), fields.present


def rod(n=150):
    """Return M, K, the coupling and the capacitance of a piezoelectric rod, in SI units."""
    L = second_difference(n)
    return (
        1e-6 * sp.diags_array(np.linspace(1, 2, n)),
        1e9 * L,
        0.2 * sp.diags_array(np.ones(n)) @ L,
        1e-10 * L,
    )


def piezoelectric_rod(n=150):
    M, K, G, capacitance = rod(n)
    return {
        "M": sp.block_diag([M, 0 * M]),
        "K": sp.block_array([[K, G], [G.T, -capacitance]]),
        "B": np.eye(2 * n)[:, [n // 3, n + n // 2]],
        "C": np.eye(2 * n)[[n // 4, n + n // 5]],
    }, coupled.resonances(M, K + 0.04e10 * second_difference(n))


def cavity(side=16, absorption=0.05):
    M, K, wall = coupled.cavity_matrices(np.random.default_rng(0), side)
    w, n = coupled.resonances(M, K), K.shape[0]
    damping = sp.block_diag([0.01 * w[0] * M[:side, :side], wall]) * absorption / 0.05
    return {"M": M, "K": K, "damping": damping, "B": np.eye(n, 1, -3), "C": np.eye(1, n, n - 40)}, w


def by_potential(model, solid):
    """Return a cavity in Everstine's symmetric form, where the pressure is the derivative of a potential."""
    M, K, damping = (sp.csr_array(model[name]) for name in ("M", "K", "damping"))
    u, p, density = slice(solid), slice(solid, None), -M[solid, 0] / K[0, solid]
    R = density * K[u, p]
    return model | {
        "M": sp.block_diag([M[u, u], -density * M[p, p]]),
        "K": sp.block_diag([K[u, u], -density * K[p, p]]),
        "damping": sp.block_array([[damping[u, u], R], [R.T, -density * damping[p, p]]]),
        "C": 0 * model["C"],
        "C_velocity": density * model["C"],
    }


def rotor(count=12, spin=500.0, bearing=1e7):
    """A steel shaft with two disks that bends in two planes, and has no damping."""
    M, K = (X.tolil() for X in hermite_beam(count, 1.5 / count, 6.4e4, 15.0))
    polar, n = np.zeros(M.shape[0]), M.shape[0]
    for disk in (2 * (count // 3), 4 * (count // 3)):
        M[disk, disk] += 30
        M[disk + 1, disk + 1] += 0.18
        polar[disk + 1] = 0.33
    K = K + sp.diags_array(float(bearing) * np.isin(np.arange(n), [0, n - 2]))
    B = np.eye(2 * n)[:, [2 * (count // 3), n + 2 * (count // 3)]]
    gyroscopic = spin * sp.kron(sp.csr_array([[0, 1.0], [-1, 0]]), sp.diags_array(polar))
    return {"M": sp.block_diag([M, M]), "K": sp.block_diag([K, K]), "damping": gyroscopic, "B": B, "C": B.T}


def chain(n=400):
    B = np.eye(n, 1, -n // 4)
    return {"M": sp.diags_array(np.linspace(1, 2, n)), "K": 1e4 * second_difference(n), "B": B, "C": B.T}


def in_first_order(model, form):
    M, K, B, C = (model[name] for name in "MKBC")
    one, G, n = sp.eye_array(len(B)), model.get("damping", 0 * M), len(B)
    A, E = sp.block_array([[None, one], [-K, -G]]), sp.block_diag([one, M])
    B, C = np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    if form == "energy":
        A, E = sp.block_array([[None, K], [-K, -G]]), sp.block_diag([K, M])
    if form == "explicit":
        A, B, E = la.solve(E.toarray(), A.toarray()), la.solve(E.toarray(), B), sp.eye_array(2 * n)
    if form == "shuffled":
        rng = np.random.default_rng(1)
        order = rng.permutation(2 * n)
        left, right = (sp.diags_array(10 ** rng.uniform(-3, 3, 2 * n)).tocsr()[order] for _ in range(2))
        A, E, B, C = left @ A @ right.T, left @ E @ right.T, left @ B, C @ right.T
    return {"A": sp.csr_array(A), "E": E, "B": B, "C": C}


def assert_holds_under_decay(model, result, band, tol):
    """The figure holds on its line, and the tolerance holds on the axis for most frequencies."""
    w, poles = np.linspace(*band, 60)[1:], lsmor.analysis.poles(result.model)
    near = result.details["decay"] + 1j * np.append(w, poles.imag[(poles.imag > w[0]) & (poles.imag < w[-1])])
    assert result.met and not result.stable
    assert largest_error(model, result, near) <= 1.01 * result.error.absolute
    full, reduced = (oracles.response(system, 1j * w) for system in (model, result.model))
    assert np.median(abs(full - reduced).max(axis=(1, 2)) / abs(full).max(axis=(1, 2))) <= 10 * tol
    assert (poles.real <= 1e-6 * band[1]).all()
    return poles


@collective
def test_the_parts_of_a_graph(comm):
    graph = sp.random_array((200, 200), density=0.003, rng=np.random.default_rng(0), format="csr")
    space, labels = uneven_space(200, comm), connected_components(graph, directed=False)[1]
    parts = Components(RowMatrix(space.take(graph), space))
    assert np.array_equal(space.gather(parts.labels), np.unique(labels, return_index=True)[1][labels])
    held = parts.holding(space.take(np.arange(200) % 50 == 7))
    assert np.array_equal(space.gather(held), np.isin(labels, labels[7::50]))


@collective
@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("piezoelectric", Kind.STATIC),
        ("structure_and_fluid", Kind.ACOUSTIC),
        ("thermoelastic", Kind.DIFFUSIVE),
    ],
)
def test_coupled_fields_meet_the_tolerance_in_any_units(comm, family, kind, seed):
    case = coupled.FAMILIES[family](np.random.default_rng(seed), side=16)
    request = {"tol": 1e-3, "band": (case.span[0], 1.01 * case.peaks[5])}
    assert proves_passive(as_model(case), comm) == (True, {Kind.STRUCTURE, kind})
    result = run(as_model(case), comm, **request)
    verdict = judge(case, request, result)
    assert verdict["outcome"] == "true", str(verdict)
    assert isinstance(result.model, lsmor.System) and "field by field" in result.details["reason"]
    state = np.arange(1.0, 1 + result.order)
    assert result.order <= 60 and np.allclose(result.project(result.lift(state)), state, atol=1e-3)


@collective
@pytest.mark.parametrize("fault", ["sign", "damping", "mirror"])
def test_fields_that_can_gain_energy_are_not_proved_passive(comm, fault):
    model, _ = cavity()
    M = model["M"].tolil()
    if fault == "sign":
        M[16:, :16] *= -1
    if fault == "mirror":
        M[17, 1] *= 1.01
    assert proves_passive(model, comm)[0]
    assert not proves_passive(
        model | {"M": M, "damping": (-1) ** (fault == "damping") * model["damping"]}, comm
    )[0]


@collective
@pytest.mark.parametrize("source", ["force", "pump"])
def test_a_closed_cavity_keeps_its_pole_at_zero_only_if_an_input_fills_it(comm, source):
    model, w = cavity()
    model["B"] = np.roll(model["B"], 100 * (source == "pump"))
    result = run(model, comm, tol=1e-3, band=(0, w[5]))
    assert result.stable == (source == "force")
    assert np.sum(la.eigvals(result.model.A) == 0) == (source == "pump")
    assert largest_error(model, result, 1j * np.append(w[:6], w[0] / 1e3)) <= 1.01 * result.error.absolute


@pytest.mark.parametrize(("unit", "form"), [(1e-20, "second"), (1e20, "second"), (1e20, "companion")])
def test_units_that_sink_a_coupling_into_rounding(unit, form):
    model, w = cavity()
    scales = sp.diags_array(np.where(np.arange(272) < 16, 1, unit))
    given = model | {name: model[name] @ scales for name in ("M", "K", "damping", "C")}
    result = run(given if form == "second" else in_first_order(given, form), None, tol=1e-3, band=(0, w[5]))
    assert result.stable and "field by field" in result.details["reason"]
    assert largest_error(model, result, 1j * w[:6]) <= 1.01 * result.error.absolute


@collective
@pytest.mark.parametrize("has_absorber", [False, True])
@pytest.mark.parametrize("unknown", ["pressure", "potential"])
def test_both_forms_of_a_fluid_give_a_stable_model_down_to_zero(comm, unknown, has_absorber):
    model, w = cavity()
    model["damping"] = sp.diags_array(1.0 * ((np.arange(272) < 16) | has_absorber)) @ model["damping"]
    given = by_potential(model, 16) if unknown == "potential" else model
    result = run(given, comm, tol=1e-3, band=(0, w[5]))
    assert result.stable and result.order <= 30
    assert largest_error(model, result, 1j * np.append(w[:6], w[0] / 1e3)) <= 1.01 * result.error.absolute


@pytest.mark.parametrize("damping", [{"rayleigh": (1e4, 2e-9)}, {"modal_damping": 0.01}, {}])
def test_a_piezoelectric_structure_stays_of_second_order(damping):
    model, w = piezoelectric_rod()
    system = lsmor.SecondOrderSystem(**model, **damping)
    result = lsmor.reduce(system, tol=1e-3, band=(0, 1.05 * w[4]), method="second-order-krylov")
    assert result.order <= 12 and result.stable == bool(damping)
    assert np.allclose(np.sqrt(np.sort(la.eigvals(result.model.K).real))[:5], w[:5], rtol=1e-3)
    assert largest_error(model, result, np.zeros(1)) <= 1.01 * result.error.absolute


@pytest.mark.parametrize("by", ["row", "multiplier"])
def test_a_prescribed_voltage(by):
    model, w = piezoelectric_rod()
    K, M, electrode = model["K"].tolil(), model["M"], np.eye(1, 300, 225)
    B, C = electrode.T, model["C"][:1]
    if by == "row":
        K[225] = electrode
    else:
        K, M = sp.block_array([[K, B], [electrode, None]]), sp.block_diag([M, [[0.0]]])
        B, C = np.eye(301, 1, -300), np.vstack([np.pad(C, ((0, 0), (0, 1))), np.eye(1, 301, 300)])
    case = Case([K, 0.02 * w[0] * M, M], B, C, (w[0] / 30, w[9]), peaks=w)
    result = lsmor.reduce(
        lsmor.SecondOrderSystem(**as_model(case)), **(request := {"tol": 1e-4, "band": (0, w[4])})
    )
    assert judge(case, request, result)["outcome"] == "true" and "field by field" in result.details["reason"]


@collective
def test_coupled_fields_resume_from_a_checkpoint(comm, shared_path):
    model, w = cavity()
    first, again = (run(model, comm, tol=1e-4, band=(0, w[5]), checkpoint=shared_path) for _ in range(2))
    assert again.order == first.order and again.factorizations < first.factorizations / 2
    assert largest_error(model, again, 1j * w[:6]) <= 1.01 * again.error.absolute


def test_an_unstable_coupled_model_keeps_its_growing_mode():
    model, w = piezoelectric_rod()
    damping = 1e-2 / w[0] * sp.block_diag([rod()[1], 0 * rod()[1]]) - 1e-2 * w[0] * model["M"]
    terms = [model["K"], damping, model["M"]]
    case = Case(terms, model["B"], model["C"], (w[0] / 30, w[9]), peaks=w, stable=False)
    result = lsmor.reduce(
        lsmor.SecondOrderSystem(**as_model(case)), **(request := {"tol": 1e-3, "band": (0, w[4])})
    )
    assert judge(case, request, result)["outcome"] == "true" and not result.stable


@collective
@pytest.mark.parametrize("form", ["second", "companion", "energy", "explicit", "shuffled"])
@pytest.mark.parametrize("make", [rotor, chain])
def test_a_model_without_damping_reduces_over_a_band_and_gains_none(comm, make, form):
    model, band = make(), (10, 3000) if make is rotor else (0, 5)
    given = model if form == "second" else in_first_order(model, form)
    result = run(
        given, comm, tol=1e-3, band=band, method="galerkin" if given is model and make is chain else "auto"
    )
    assert isinstance(result.model, lsmor.System) and result.order <= 30
    poles = assert_holds_under_decay(model, result, band, 1e-3)
    assert abs(poles.real).max() <= 1e-12 * band[1]
    state = np.arange(1.0, 1 + result.order)
    assert np.allclose(result.project(result.lift(state)), state, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        "rational-krylov",
        "arnoldi",
        "lanczos",
        "modal",
        "balanced",
        "frequency-limited",
        "irka",
        "balanced-pod",
    ],
)
def test_methods_of_first_order_take_an_undamped_chain(method):
    options = {"static_correction": True} if method == "modal" else {}
    result = run(model := chain(200), None, tol=1e-2, band=(0, 6), method=method, **options)
    assert result.order <= 60
    assert_holds_under_decay(model, result, (0, 6), 1e-2)


@collective
@pytest.mark.parametrize("method", ["second-order-krylov", "second-order-balanced", "second-order-modal"])
def test_a_rotor_stays_gyroscopic(comm, method):
    result = run(model := rotor(40), comm, tol=1e-2, band=(10, 3000), method=method)
    small = result.model
    assert result.order <= 40 and np.allclose(small.damping, -small.damping.T, atol=1e-6)
    assert_holds_under_decay(model, result, (10, 3000), 1e-2)


def test_given_points_are_points_of_the_undamped_model():
    result = run(model := chain(), None, band=(0, 5), method="rational-krylov", points=[1j, 3j])
    assert largest_error(model, result, np.array([1j, 3j])) <= 1e-12


@pytest.mark.parametrize("model", ["free", "cavity", "large"])
def test_other_models_without_damping(model):
    if model == "cavity":
        model, w = cavity(absorption=0)
        band = (0, w[6])
    elif model == "free":
        model, band = rotor(20, bearing=0), (0, 3000)
    else:
        model, band = in_first_order(chain(4000), "companion"), (0, 0.5)
    result = run(model, None, tol=1e-3, band=band)
    assert result.order <= 40
    assert_holds_under_decay(model, result, band, 1e-3)


def test_what_an_undamped_model_cannot_give_is_refused():
    with pytest.raises(lsmor.InputError, match="give a band"):
        run(in_first_order(chain(), "companion"), None, order=20)
    with pytest.raises(lsmor.InputError, match="needs a system with damping"):
        run(chain(), None, band=(0, 5), order=20, method="stochastic")


def test_a_projection_without_damping_is_reduced_again_under_its_own_decay():
    projection = lsmor.project(spread(model := rotor(40), None), band=(10, 3000))
    result = projection.reduce(tol=1e-2, band=(500, 3000))
    assert result.order < projection.order <= 40 and result.details["decay"] == projection.details["decay"]
    assert_holds_under_decay(model, result, (500, 3000), 1e-2)
    with pytest.raises(lsmor.InputError, match="again"):
        projection.reduce(order=10, method="lqg")
