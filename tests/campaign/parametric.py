"""Random parametric families, and their oracle: sparse solves at the corners and at random members."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import lsmor
from lsmor.backends.choice import has_petsc
from tests.support import families as oracle

# The oracle's own solves are not refined.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Case:
    family: lsmor.ParametricSystem
    frequencies: np.ndarray
    info: dict
    needs_band: bool = False


def _grid(k):
    """The incidence matrix of a square grid's edges, their middles, and the nodes' places."""
    nodes = np.arange(k * k).reshape(k, k)
    ends = np.hstack([[nodes[1:].ravel(), nodes[:-1].ravel()], [nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]])
    edges, places = ends.shape[1], np.column_stack(np.divmod(nodes.ravel(), k)) / (k - 1)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], edges), (np.tile(np.arange(edges), 2), ends.ravel())))
    return incidence, places[ends].mean(axis=0), places


def _stiffness(incidence, weights):
    return incidence.T @ sp.diags_array(1.0 * weights) @ incidence


def _spots(rng, places, count):
    return np.exp(-((places[:, None] - rng.uniform(0.2, 0.8, (count, 2))) ** 2).sum(axis=2) / 0.01)


def _span(rng, most_decades):
    low = 10 ** rng.uniform(-1.5, 0)
    return low, low * 10 ** rng.uniform(0.3, most_decades)


def _in_any_form(rng, base, terms, ranges):
    """The same family as users export it: in mixed units, divided by its mass, or with fixed rows."""
    n, form = base["A"].shape[0], rng.choice(["plain", "plain", "units", "divided", "dirichlet", "penalty"])
    left = right = sp.eye_array(n, format="csr")
    if form == "units":
        left = right = sp.diags_array(10 ** (rng.uniform(3, 7) * rng.integers(0, 2, n)))
    elif form == "divided":
        left = sp.diags_array(1 / base["E"].diagonal())
    is_fixed = (np.arange(n) < 3) & (form in ("dirichlet", "penalty"))
    free = sp.diags_array(1.0 * ~is_fixed)
    left = free if form == "dirichlet" else left

    def moved(parts):
        return {
            role: left @ (free @ M) if role == "B" else M @ right if role == "C" else left @ M @ right
            for role, M in parts.items()
        }

    base, terms = moved(base), {name: moved(parts) for name, parts in terms.items()}
    base["A"] = base["A"] - sp.diags_array(is_fixed * (1e20 if form == "penalty" else 1.0))
    return lsmor.ParametricSystem(lsmor.System(**base), terms, ranges), str(form)


def cooled_plate(rng):
    """Films, a conductivity, a heat capacity or a sensor's gain as parameters."""
    incidence, middles, places = _grid(k := int(rng.integers(8, 20)))
    is_inside, masses = middles[:, 0] < rng.uniform(0.3, 0.7), 10 ** rng.uniform(-1, 0, k * k) / k**2
    conductances, B = 10 ** rng.uniform(-1, 0.5, len(middles)), _spots(rng, places, rng.integers(1, 4))
    C = B.T if rng.random() < 0.4 else _spots(rng, places, rng.integers(1, 3)).T
    west, north = (sp.diags_array((places[:, axis] == end) / k) for axis, end in ((0, 0), (1, 1)))
    choices = {
        "west": ({"A": -west}, _span(rng, 4)),
        "north": ({"A": -north}, (0.0, 10 ** rng.uniform(0, 2))),
        "conductivity": ({"A": -_stiffness(incidence, is_inside)}, _span(rng, 2)),
        "capacity": ({"E": sp.diags_array(masses * (places[:, 1] < 0.5))}, _span(rng, 2)),
        "ambient": ({"A": -north, "B": np.outer(north.diagonal(), np.eye(B.shape[1])[0])}, _span(rng, 2)),
        "insulation": ({"A": west, "C": 0.5 * C[::-1]}, (-1.0, 0.04)),
    }
    names = rng.choice(list(choices), rng.integers(1, 3), replace=False).tolist()
    base = {
        "A": -_stiffness(incidence, conductances) - 0.05 * west,
        "E": sp.diags_array(masses),
        "B": B,
        "C": C,
    }
    family, form = _in_any_form(
        rng, base, *({name: choices[name][part] for name in names} for part in (0, 1))
    )
    return Case(family, np.append(0, np.geomspace(1e-3, 1e6, 46)), {"k": k, "form": form, "names": names})


def carried_heat(rng):
    """A flow speed, by central or upwind differences, and at times a source that makes A + A' indefinite."""
    k, kind, top = int(rng.integers(10, 22)), rng.choice(["central", "upwind", "heated"]), rng.uniform(3, 40)
    speeds = (-top * rng.random() * (kind == "central"), top)
    family = oracle.channel(
        k, speeds, (0.5, 2.0) if kind == "upwind" and rng.random() < 0.5 else None, kind == "upwind"
    )
    if kind == "heated":  # the flow carries the heat out faster than it grows
        base = family.base
        base = lsmor.System(base.A + rng.uniform(18, 26) * sp.eye_array(k * k), base.B, base.C)
        family = lsmor.ParametricSystem(base, family.terms, {"speed": (12.0, 14 + top / 3)})
    return Case(family, np.append(0, np.geomspace(1e-1, 1e5, 61)), {"k": k, "kind": str(kind), "top": top})


def tuned_membrane(rng):
    """A modulus, a density or a dashpot as parameters of a structure."""
    incidence, middles, places = _grid(k := int(rng.integers(7, 14)))
    edge = sp.diags_array(1.0 * (places[:, 0] == 0))
    K, M = (
        _stiffness(incidence, rng.uniform(0.5, 2, len(middles))) + edge,
        sp.diags_array(rng.uniform(0.5, 2, k * k) / k**2),
    )
    part, beta = _stiffness(incidence, middles[:, 1] < 0.5), 10 ** rng.uniform(-2.5, -1.3)
    choices = {
        "modulus": {"K": part, "damping": beta * part},
        "density": {"M": M @ sp.diags_array(1.0 * (places[:, 0] > 0.5))},
        "dashpot": {"damping": sp.diags_array(np.eye(k * k)[rng.integers(k * k)])},
    }
    names, is_stiff = (
        rng.choice(list(choices), rng.integers(1, 3), replace=False).tolist(),
        rng.random() < 0.7,
    )
    B, C = _spots(rng, places, rng.integers(1, 3)), _spots(rng, places, rng.integers(1, 3)).T
    outputs = {"C": None, "C_velocity": C} if rng.random() < 0.25 else {"C": C}
    base = lsmor.SecondOrderSystem(M, K, B, damping=beta * K if is_stiff else 10 * beta * M, **outputs)
    ranges = {name: (0.0, rng.uniform(0.2, 2)) for name in names}
    family = lsmor.ParametricSystem(base, {name: choices[name] for name in names}, ranges)
    info = {"k": k, "names": names, "beta": beta, "is_stiff": bool(is_stiff)}
    return Case(family, np.linspace(0, rng.uniform(4, 10), 80), info, needs_band=True)


FAMILIES = {family.__name__: family for family in (cooled_plate, carried_heat, tuned_membrane)}


def draw_request(rng, _, case):
    request = (
        {"order": int(rng.integers(4, 16))} if rng.random() < 0.15 else {"tol": 10.0 ** -rng.integers(2, 6)}
    )
    if case.needs_band or rng.random() < 0.3:
        top = len(case.frequencies) - 1 if case.needs_band else int(rng.integers(15, 35))
        request["band"] = (float(case.frequencies[rng.integers(0, 2) * 5]), float(case.frequencies[top]))
    backend = str(rng.choice(["auto", "auto", "scipy", "petsc"]))
    return request | {
        "per": str(rng.choice(["system", "system", "output"])),
        "backend": backend if has_petsc() else "auto",
    }


def judge(case, request, result):
    """Return the outcome, and the claims that the oracle contradicts."""
    family, (low, high), false = case.family, request.get("band", (0, np.inf)), set()
    largest = 0.0
    for values in oracle.points(family, 5, seed=1):
        frequencies = case.frequencies
        if case.needs_band:
            frequencies = np.append(frequencies, oracle.resonances(family, values, high))
        frequencies = frequencies[(low <= frequencies) & (frequencies <= high)]
        full, reduced = (oracle.response(model, values, frequencies) for model in (family, result.model))
        error, gain = (np.linalg.norm(H, 2, axis=(1, 2)).max() for H in (full - reduced, full))
        error, own = max(error - _ROUNDING * gain, 0), result.error_at(**values)
        # The samples may miss the peak by a little, which raises the relative error by as much.
        share, largest = error / gain / 1.02, max(largest, error / gain)
        of_outputs = np.linalg.norm(full - reduced, axis=2).max(axis=0) / np.linalg.norm(full, axis=2).max(
            axis=0
        )
        claims = {
            "error": share <= result.error.value and error <= result.error.absolute,
            "error_at": share <= own.value and error <= own.absolute,
            "per_output": (
                of_outputs / 1.02 - _ROUNDING <= np.minimum(own.per_output, result.error.per_output)
            ).all(),
            "met": not result.met or share <= request.get("tol", np.inf),
            "stable": not result.stable or lsmor.analysis.poles(result.model.at(**values)).real.max() < 0,
        }
        false |= {name for name, holds in claims.items() if not holds}
    outcome = "false" if false else "true" if result.met else "not met"
    figures = {
        "order": result.order,
        "kind": result.error.kind,
        "figure": result.error.value,
        "true": largest,
    }
    return {"outcome": outcome, "false": sorted(false)} | figures
