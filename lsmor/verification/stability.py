"""Evidence that a large system has no unstable poles but the known ones.

Where no structure shows it, ADI runs from a random right-hand side. Each step multiplies the residual's part
along a pole p by (p + conj(s)) / (p - s), which is at least 1 in size if p is not stable. So a residual that
has vanished rules such poles out, however weakly the ports excite them. One that stalls points at them.
On the way the shifts close in on the sharp resonances, which can hide from the ports just as well.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from lsmor import telemetry
from lsmor.arrays import DENSE_LIMIT, Array, Tall
from lsmor.checkpoints.stages import CheckpointStage
from lsmor.dense.bilinear import unwarp
from lsmor.equations.adi import Adi
from lsmor.equations.gramians import Gramians, Scheme
from lsmor.errors import ConvergenceError, SingularError
from lsmor.krylov.eigen import factor_beside, typical_rate
from lsmor.operators.cayley import as_continuous
from lsmor.operators.definiteness import is_semidefinite
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.pencil import Pencil, is_singular_at
from lsmor.operators.realization import PencilSystem
from lsmor.operators.second_order import CompanionPencil
from lsmor.parallel.matrix import RowMatrix
from lsmor.systems.second_order import multiplier_rows
from lsmor.verification.samples import SAMPLE_MARGIN
from lsmor.verification.unstable import MOST_UNSTABLE, ON_AXIS, Unstable, symmetric_unstable, unstable_near

MISS_PROBABILITY = 1e-6
"""About the chance that the random vector has too small a part along an unstable pole to show it."""

# A resonance is a pair of poles, so the chance that the noise has less than this along both is its square.
_LEAST_PART_OF_PAIR = 1e-2
_SHIFTS_PER_ROUND, _MOST_ROUNDS = 10, 8
# The iteration converges quadratically, so a step this small leaves far less.
_RAYLEIGH_SHIFTS, _INVERSE_ITERATIONS, _SETTLED = 6, 4, 1e-6
# Dense eigenvalues may put a pole on the wrong side of the axis by this share of its size.
_DOUBTFUL = 1e-6
# With less than this share of critical damping, a peak exceeds its flanks by more than the samples' margin.
_SHARP, _MOST_RESONANCES = 1 / (2 * SAMPLE_MARGIN), 24


@dataclass(frozen=True)
class PoleSearch:
    """What a search has found. `rest` is the system with the `unstable` poles deflated."""

    rest: PencilSystem
    unstable: tuple[tuple[Unstable, PencilSystem], ...] = ()
    """Each group of poles, with the system that it was found in."""
    stranded: tuple[complex, ...] = ()
    """Unstable poles that cannot be deflated, in discrete time or without a transpose."""
    resonances: Array = field(default_factory=lambda: np.zeros(0))
    """The frequencies of lightly damped poles that the search came across."""
    is_conclusive: bool = True


def is_passive_structure(pencil: CompanionPencil, has_definite_stiffness: bool, has_law: bool) -> bool:
    """Return True if M, K and the damping are semidefinite, so that no motion can gain energy. Collective.

    The flags say what is known already: that K has a Cholesky factor, and that the damping is a sum of the
    other two with positive weights.
    """
    moving = 1.0 * ~multiplier_rows(pencil.M, pencil.K)

    def gives_no_energy(matrix: RowMatrix) -> bool:
        return is_semidefinite(matrix.symmetric_part().scaled(moving, moving), pencil.backend)

    unknown = [pencil.M] + [pencil.K] * (not has_definite_stiffness) + [pencil.viscous] * (not has_law)
    with telemetry.phase("check"):
        return pencil.M.is_symmetric and pencil.K.is_symmetric and all(map(gives_no_energy, unknown))


def search_poles(system: PencilSystem, is_dissipative: bool, is_descriptor: bool) -> PoleSearch:
    """Find and deflate the poles that are not stable. Collective.

    A system that `is_dissipative` has none right of the axis, so only zero is tried.
    """
    pencil, search = system.pencil, PoleSearch(system)
    if isinstance(pencil, MatrixPencil) and not system.dt and pencil.symmetric and pencil.is_coercive:
        if _is_dissipative(pencil):
            return search
        search = deflating(search, symmetric_unstable(pencil))
        if search.unstable and _is_dissipative(search.rest.pencil):  # the inertia has counted them
            return search
    elif _can_deflate(system) and is_singular_at(pencil, 0.0):
        search = deflating(search, unstable_near(pencil, 0.0))
    while not is_dissipative and len(search.unstable) < MOST_UNSTABLE:
        known, search = len(search.unstable), _searched_by_adi(search, is_descriptor)
        if len(search.unstable) == known:
            break
    return search


def with_resonances(search: PoleSearch, is_descriptor: bool) -> PoleSearch:
    """Return the search of a dissipative system with its sharp resonances, if they are few. Collective."""
    if isinstance(pencil := search.rest.pencil, MatrixPencil) and pencil.symmetric:  # its poles are real
        return search
    return _searched_by_adi(search, is_descriptor, is_dissipative=True)


def deflating(search: PoleSearch, found: Unstable | None) -> PoleSearch:
    """Return the search with one more group of poles, if one was found."""
    if not found:
        return search
    return replace(
        search, rest=found.deflated(search.rest), unstable=(*search.unstable, (found, search.rest))
    )


def _is_dissipative(pencil: Pencil) -> bool:
    if energy := pencil.energy():
        energy.inverse.close()
    return energy is not None


def _can_deflate(system: PencilSystem) -> bool:
    return not system.dt and "transpose" in system.pencil.capabilities


def _searched_by_adi(search: PoleSearch, is_descriptor: bool, is_dissipative: bool = False) -> PoleSearch:
    """Run ADI until its residual vanishes, or until it points at a pole that is not stable."""
    system, space = search.rest, search.rest.space
    pencil, noise = as_continuous(system, _finite_noise(system) if is_descriptor else space.random(1))
    target = ((_LEAST_PART_OF_PAIR if is_dissipative else MISS_PROBABILITY) / (space.norm(noise) or 1)) ** 2
    stage = CheckpointStage("pole search", space, system.signature)
    with Gramians(pencil, [(noise, False)], Scheme(), stage) as filtering:
        (iterate,) = filtering.iterates
        assert isinstance(iterate, Adi)
        for _ in range(_MOST_ROUNDS):
            before = filtering.residual
            try:
                if filtering.advance(target, _SHIFTS_PER_ROUND):
                    return replace(search, resonances=_resonances(-np.array(iterate.shifts), system.dt))
            except (SingularError, ConvergenceError):
                break
            if not filtering.residual <= before / 10:
                if not is_dissipative and (found := _confirmed(search, pencil, filtering.suspect_poles())):
                    return found
                if not filtering.residual <= before / 2:
                    break
    resonances = _resonances(-np.array(iterate.shifts), system.dt)
    if is_dissipative:
        return replace(search, resonances=resonances)
    if space.size > DENSE_LIMIT:
        # A slow drift hides longest among many resonances, and an eigensolver at zero finds it at once.
        if _can_deflate(system) and (drifting := unstable_near(pencil, 0.0)):
            return deflating(search, drifting)
        return replace(search, resonances=resonances, is_conclusive=False)
    poles = _all_poles(pencil)
    doubtful = poles[(poles.real > -_DOUBTFUL * abs(poles)) & (poles.imag >= 0)]
    hints = [complex(p) if p.imag else float(p.real) for p in doubtful[np.argsort(-doubtful.real)]]
    if not (found := _confirmed(search, pencil, hints[:8])):
        return replace(search, resonances=_resonances(poles, system.dt))
    # These hints are the poles themselves, so the others that grow need no ADI of their own.
    for hint in hints[1 : MOST_UNSTABLE - len(search.unstable)]:
        if not found.stranded and hint.real > _DOUBTFUL * abs(hint):
            found = _confirmed(found, found.rest.pencil, [hint]) or found
    return found


def _finite_noise(system: PencilSystem) -> Tall:
    """Return a random vector in the finite modes. ADI would never reduce an infinite mode's residual."""
    pencil, noise = system.pencil, system.space.random(1)
    shift, resolvent = factor_beside(pencil, 1e3 * typical_rate(pencil))
    with resolvent:
        for _ in range(3):
            noise = shift.real * pencil.apply_E(resolvent.solve(noise))
    return noise


def _confirmed(search: PoleSearch, pencil: Pencil, hints: Sequence[complex]) -> PoleSearch | None:
    """Return the search with the first hint that an eigensolver confirms as an unstable pole, or None.

    The hints are Ritz values, and those of a nonnormal pencil stray right of the axis.
    """
    for hint in hints:
        with suppress(ConvergenceError):
            if (pole := _nearest_pole(pencil, hint)).real < -ON_AXIS * abs(pole):
                continue
            if not _can_deflate(search.rest):
                return replace(search, stranded=(pole,))
            if found := unstable_near(pencil, pole):
                return deflating(search, found)
    return None


def _nearest_pole(pencil: Pencil, shift: complex) -> complex:
    """Find the pole nearest to a shift by Rayleigh quotient iteration, with a few steps at each shift."""
    space, x, shift = pencil.space, pencil.space.random(1), shift * (1 + np.sqrt(_SETTLED))
    for turn in range(_RAYLEIGH_SHIFTS):
        try:
            with pencil.factor(shift) as resolvent:
                for _ in range(_INVERSE_ITERATIONS):
                    before = x / space.column_norms(x)
                    x = resolvent.solve(pencil.apply_E(before))
        except SingularError:
            return shift
        except ConvergenceError:  # an iterative solver fails like this as the shift closes in on a pole
            if turn:
                return shift
            raise
        step = complex(1 / space.dots(before, x)[0])
        shift = moved if abs((moved := shift - step).imag) > ON_AXIS * abs(moved) else moved.real
        if abs(step) <= _SETTLED * abs(shift):
            return shift
    raise ConvergenceError("no pole lies near the shift")


def _all_poles(pencil: Pencil) -> Array:
    """Return all finite poles, from the dense resolvent, which serves a singular E too."""
    space = pencil.space
    shift, resolvent = factor_beside(pencil, typical_rate(pencil) / space.size)
    with resolvent, telemetry.phase("eigenvalues"):
        M = space.gather(resolvent.solve(pencil.apply_E(np.eye(space.local_size, space.size, space.start))))
        inverted = space.agree(np.linalg.eigvals, M).astype(complex)
    return shift - 1 / inverted[abs(inverted) > 1e-12 * abs(inverted).max()]


def _resonances(poles: Array, dt: float | None) -> Array:
    """Return the frequencies of the lightly damped poles, the sharpest first.

    ADI closes in on a pole step by step, and of such a run of shifts only the last counts.
    """
    poles = poles[abs(poles.real) < _SHARP * abs(poles.imag)].astype(complex)
    found: list[float] = []
    for pole in poles[np.argsort(abs(poles.real) / abs(poles))]:
        if len(found) < _MOST_RESONANCES and all(abs(abs(pole.imag) - w) > 3 * abs(pole.real) for w in found):
            found.append(abs(pole.imag))
    return unwarp(np.array(found), dt) if dt else np.array(found)
