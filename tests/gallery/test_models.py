"""The gallery against conservation laws, closed forms and scikit-fem's own elasticity."""

import numpy as np
import pytest
import scipy.sparse.linalg

import lsmor
from lsmor import gallery
from lsmor.analysis import frequency_response
from lsmor.gallery.meshing import load_mesh, subdivide
from tests.support.needs import need


@pytest.fixture(autouse=True)
def _scikit_fem():
    need("skfem")


def coarse(name):
    return load_mesh(name, 1, lambda vertices, _: vertices)


def measure(mesh, simplices):
    """The total length, area or volume, times a factorial."""
    edges = (mesh.p[:, simplices[1:]] - mesh.p[:, simplices[:1]]).T
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum()


def static_gain(system):
    return frequency_response(system, [0])[0].real


@pytest.mark.parametrize(("name", "parts"), [("bracket", 2), ("bracket", 3), ("channel", 5)])
def test_subdivision_conforms_and_keeps_the_body_and_its_boundaries(name, parts):
    mesh = coarse(name)
    fine = subdivide(mesh, parts)
    assert fine.nelements == mesh.nelements * parts ** mesh.dim()
    assert measure(fine, fine.t) == pytest.approx(measure(mesh, mesh.t))
    # A face on which two neighbours disagreed would count as boundary.
    assert len(fine.boundary_facets()) == len(mesh.boundary_facets()) * parts ** (mesh.dim() - 1)
    for label, facets in mesh.boundaries.items():
        area = measure(fine, fine.facets[:, fine.boundaries[label]])
        assert area == pytest.approx(measure(mesh, mesh.facets[:, facets]))


@pytest.mark.parametrize("name", ["heat_sink", "bracket", "channel", "stokes", "interconnect"])
def test_the_size_is_about_as_asked(name):
    system = getattr(gallery, name)(12000)
    assert 8000 < system.order < 18000
    assert all(port.endswith("]") for port in system.input_names + system.output_names)


def test_the_heat_sink_has_the_mass_and_surface_of_its_drawing():
    system = gallery.heat_sink()
    assert system.E.sum() == pytest.approx(2.43e6 * (60 * 40 * 5 + 5 * 3 * 40 * 25) * 1e-9)
    film = 50 * (60 * 40 + 2 * (60 + 40) * 5 + 5 * 2 * (3 + 40) * 25) * 1e-6
    assert -system.A.sum() == pytest.approx(film)
    processor, _, tips = static_gain(system)[:, 0]
    assert 0.9 / film < tips < 1 / film < processor < 1.3 / film


def test_the_channel_carries_all_heat_out_and_is_dissipative():
    system = gallery.channel(200)
    assert static_gain(system)[1] == pytest.approx(1 / (4.18e6 * 0.01 * 1e-3), rel=1e-3)
    A = system.A.toarray()
    assert np.linalg.eigvalsh(A + A.T).max() < 0 < abs(A - A.T).max()


def test_stokes_flow_is_poiseuille_flow_behind_the_post():
    speed, _, pressure = static_gain(gallery.stokes())[:, 0]
    assert pressure / 1.25e-3 == pytest.approx(12 * 1e-3 * (speed * 1e-3) / 1e-3**2, rel=5e-3)


def test_the_bracket_has_the_stiffness_of_a_vector_form():
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = skfem.Basis(subdivide(coarse("bracket"), 1), skfem.ElementVector(skfem.ElementTetP2()))
    expected = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis)
    assert abs(gallery.bracket(1, clamped=False).K - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize(("clamped", "rigid"), [(True, 0), (False, 6)])
def test_only_the_free_bracket_has_rigid_modes(clamped, rigid):
    system = gallery.bracket(clamped=clamped)
    squares, modes = scipy.sparse.linalg.eigsh(system.K, 8, system.M, sigma=-1e6)
    assert (squares < 1).sum() == rigid
    rates = np.diag(modes.T @ system.damping @ modes)
    assert abs(rates[:rigid]).max(initial=0) < 1e-6
    ratios = rates[rigid:] / (2 * np.sqrt(squares[rigid:]))
    assert 0.002 < ratios.min() < ratios.max() < 0.025
    assert gallery.bracket(damping_ratio=0).damping is None


def test_the_interconnect_tends_to_the_telegraph_equations():
    s = 2j * np.pi * 5e9
    coupling = np.array([[0, 1], [1, 0]])
    series = 60 * np.eye(2) + s * (2.5e-9 * np.eye(2) + 0.75e-9 * coupling)
    shunt = s * (0.7e-12 * np.eye(2) - 0.2e-12 * coupling)
    chain = scipy.linalg.expm(-np.block([[0 * series, series], [shunt, 0 * shunt]]))
    # From the voltages and currents at the near end to the currents injected at both.
    injected = np.vstack([np.hstack([np.eye(2) / 50, np.eye(2)]), s * 30e-15 * chain[:2] - chain[2:]])
    expected = np.vstack([np.eye(2, 4), chain[:2]]) @ np.linalg.inv(injected)
    found = frequency_response(gallery.interconnect(3000, lines=2), [s.imag])[0]
    assert abs(found - expected).max() < 1e-4 * abs(expected).max()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("heat_sink", {"unknowns": 0}),
        ("stokes", {"unknowns": float("nan")}),
        ("interconnect", {"unknowns": "many"}),
        ("interconnect", {"lines": 1}),
        ("bracket", {"damping_ratio": -1}),
    ],
)
def test_a_bad_argument_is_named(name, arguments):
    with pytest.raises(lsmor.InputError, match=next(iter(arguments))):
        getattr(gallery, name)(**arguments)
