"""Two reduced halves of a beam, against the whole."""

import numpy as np
import pytest
import scipy.linalg

import lsmor
from benchmarks.field_models import block_halves
from lsmor import InputError
from tests.support import structures
from tests.support.ranks import spread, whole

TOP = 5e4


def reduced_halves(comm=None, has_labels=True, **changes):
    """Return the whole beam, the reduced halves, and for each its rows in the whole and its interface."""
    beam, halves = block_halves(2)
    parts, rows = {}, {}
    for name, (model, own) in halves.items():
        cut = np.flatnonzero(np.isin(own, structures.face(2, 0.2)))
        labels = {"labels": [f"{row // 3 + 1}:{row % 3 + 1}" for row in own]} if has_labels else {}
        system = spread(model | labels | changes, comm)
        parts[name] = lsmor.reduce(system, method="craig-bampton", interface=cut, tol=1e-4, band=(0, TOP))
        rows[name] = own, cut
    return beam, parts, rows


@pytest.mark.collective
@pytest.mark.parametrize("has_labels", [True, False])
def test_two_halves_are_the_whole_beam(comm, has_labels):
    beam, parts, rows = reduced_halves(comm, has_labels)
    assembly = lsmor.couple(
        parts, joints=None if has_labels else [{name: cut for name, (_, cut) in rows.items()}]
    )
    small, natural = vars(assembly.model), structures.natural_frequencies(beam, TOP)
    shifts = structures.natural_frequencies(small, np.inf)[: len(natural)] / natural - 1
    assert len(natural) > 5 and abs(shifts).max() <= assembly.frequency_error <= 1e-4
    assert assembly.model.input_names == ("root.u0", "tip.u0") and assembly.band == (0, TOP)
    exact = structures.response(beam, natural)
    assert abs(structures.response(small, natural) - exact).max() <= 1e-4 * abs(exact).max()
    fields = assembly.lift(np.linalg.solve(small["K"], small["B"]))
    static = scipy.linalg.solve(beam["K"].toarray(), beam["B"])
    for name, (own, _) in rows.items():
        assert np.allclose(whole(fields[name], comm), static[own], rtol=0, atol=1e-5 * abs(static).max())


def test_velocities_are_lifted_with_the_positions():
    _, parts, _ = reduced_halves()
    assembly = lsmor.couple(parts)
    q = np.random.default_rng(0).standard_normal(assembly.model.order)
    alone, both = assembly.lift(q)["tip"], assembly.lift(np.append(q, 2 * q))["tip"]
    assert np.allclose(both, np.append(alone, 2 * alone))
    with pytest.raises(InputError, match="has the shape"):
        assembly.lift(q[1:])


def test_modal_damping_of_the_parts_damps_the_assembly():
    model = lsmor.couple(reduced_halves(damping=None, modal_damping=0.02)[1]).model
    assert model.modal_damping is None and lsmor.analysis.is_stable(model)


def test_parts_that_do_not_fit_are_refused():
    _, parts, rows = reduced_halves(has_labels=False)
    root, tip = (cut for _, cut in rows.values())
    for joints, cause in (
        (None, "joined to no other"),
        ([{"root": root, "tip": tip[1:]}], "18 of 'root' and 17 of 'tip'"),
        ([{"root": [0], "tip": tip[:1]}], "does not have row:0"),
        ([{"root": root, "wing": tip}], "two or more of the parts"),
    ):
        with pytest.raises(InputError, match=cause):
            lsmor.couple(parts, joints=joints)
    with pytest.raises(InputError, match="no result of the method"):
        lsmor.couple({"plate": lsmor.reduce(lsmor.gallery.heat2d(6))})
