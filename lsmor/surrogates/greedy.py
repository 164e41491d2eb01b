"""A surrogate from a space that grows where its last models differ most. Its error is an estimate."""

from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.checkpoints.stages import Stage, nested, part_of
from lsmor.dense.response import gains, telling_frequencies
from lsmor.krylov.convergence import has_stalled
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.growing import Draft, GrowingSpace
from lsmor.surrogates.sampling import Samples, highest_peaks
from lsmor.surrogates.surrogate import ModalForm, Surrogate

_GROWTH, _SAFETY, _PATIENCE = 0.25, 1.5, 12
# Beyond this many states, a more accurate surrogate costs more than the states that it saves.
_MANY_STATES, _WIDE_SHARE = 200, 0.3


@dataclass
class _Standing:
    """How far the growth has come."""

    worst: list[float]
    """Where the error peaks."""
    errors: list[float] = field(default_factory=list)
    suspects: list[float] = field(default_factory=list)
    """Where to check the draft against the full model."""
    target: float = np.inf
    aim: float = np.inf
    is_settled: bool = False
    has_grown: bool = True


def greedy_surrogate(grown: GrowingSpace, goal: Goal) -> Surrogate:
    stage, samples = Stage(grown.name, grown.rows, grown.system.signature), Samples(grown.system, goal.band)

    def advanced(draft: Draft) -> Draft:
        draft = _next_draft(grown, draft, standing, goal)
        stage.save(lambda: grown.state() | nested("standing", asdict(standing)))
        return draft

    if (state := stage.restored()) and grown.restore(state):
        stored = part_of(state, "standing").items()
        standing, draft = _Standing(**{name: np.array(part).tolist() for name, part in stored}), grown.draft()
    else:
        grown.grow([], 8)
        standing = _Standing([grown.system.space.agree(_middle, first := grown.draft(), goal)])
        draft = advanced(first)
    del state
    while True:
        error, aim, whole = standing.errors[-1], standing.aim, draft.whole
        is_last = whole.order >= grown.most_states or _is_hopeless(standing.errors, aim, whole.order, goal)
        if error <= aim or is_last:
            samples.add(np.array(standing.suspects), optional=True)
            missed = samples.errors(whole)
            error = max(error, 2 * missed.max(initial=0))
            if samples.unsolved:  # a check that cannot be made has not been passed
                error, is_last = max(error, _unchecked(grown, draft, samples.unsolved)), True
            if error <= aim or is_last or not standing.has_grown:
                break
            standing.worst = list(samples.frequencies[np.argsort(-missed)])
        draft = advanced(draft)
    lift, error = partial(grown.lift, draft), max(error, _SAFETY * grown.distortion(draft, goal.band))
    surrogate = Surrogate(
        draft.stable.model,
        error,
        "estimate",
        lambda right, left: lift(draft.stable.maps[0] @ right, draft.stable.maps[1] @ left),
        converged=error <= aim or not is_last,
        structure=ModalForm(draft.structure, lift) if draft.structure else None,
    )
    return (
        surrogate.keeping(draft.kept.model, lift(*draft.kept.maps)) if draft.kept.model.order else surrogate
    )


def _next_draft(grown: GrowingSpace, earlier: Draft, standing: _Standing, goal: Goal) -> Draft:
    agree, known = grown.system.space.agree, grown.size
    grown.grow(standing.worst, max(8, int(_GROWTH * known)))
    order = (draft := grown.draft()).whole.order
    with telemetry.phase("certify"):
        error, standing.worst, gain, suspects = agree(_judged, draft, earlier, goal, grown.checks)
        # For an order, the target costs a balancing, and hardly changes once the error is near it.
        may_be_near = error < 300 * standing.target or order <= 2 * (goal.order or 0)
        if goal.has_tolerance or (may_be_near and not standing.is_settled):
            standing.target = agree(goal.surrogate_target, draft.stable.model, gain)
            standing.is_settled = error < 100 * standing.target
    widening = max(_WIDE_SHARE / goal.share, 1) if order > _MANY_STATES else 1
    standing.aim = aim = max(standing.target * widening, 1e-11 * gain)
    standing.errors.append(error)
    standing.suspects, standing.has_grown = suspects.tolist(), grown.size > known
    text = f"projection: {grown.size} columns, error {error:.1e}, aim {aim:.1e}"
    telemetry.progress(text, error=error, target=aim)
    return draft


def _unchecked(grown: GrowingSpace, draft: Draft, frequencies: list[float]) -> float:
    telemetry.note(
        f"at {frequencies[0]:.6g} rad/s the full model is singular to working precision, "
        "so the whole response there counts as error: leave that frequency out of the band"
    )
    return float(grown.system.space.agree(gains, draft.stable.model, np.array(frequencies)).max())


def _is_hopeless(errors: list[float], target: float, order: int, goal: Goal) -> bool:
    """In a band the error stays high until the last resonance is in, so only the whole axis ends early."""
    crawls = order > 2 * _MANY_STATES and len(errors) > 4 and errors[-1] > max(errors[-5] / 4, 300 * target)
    return (
        (has_stalled(errors, _PATIENCE, 0.7) and errors[-1] < 1e3 * target)
        or (crawls and goal.band[1] == np.inf)
        or len(errors) > 8 * _PATIENCE
    )


def _middle(draft: Draft, goal: Goal) -> float:
    frequencies = telling_frequencies(draft.stable.model, goal.band)
    inside = frequencies[(frequencies > 0) & (frequencies < np.inf)]
    return float(np.sqrt(inside[0] * inside[-1])) if len(inside) else goal.band[0]


def _judged(new: Draft, old: Draft, goal: Goal, checks: int) -> tuple[float, list[float], float, Array]:
    """The estimate, where it peaks, the gain, and the frequencies at which to check it."""
    frequencies = np.union1d(*(telling_frequencies(draft.stable.model, goal.band) for draft in (new, old)))
    doubt, heights = new.doubt(old, frequencies)
    inside = (frequencies > 0) & (frequencies < np.inf)
    relevant = frequencies[inside & (heights > 1e-3 * heights.max())]
    spread = np.geomspace(relevant[0], relevant[-1], checks // 3 + 2)[1:-1] if len(relevant) else relevant
    peaks = (
        highest_peaks(frequencies[inside], values[inside], count)
        for values, count in ((doubt, checks // 2), (heights, checks // 6))
    )
    # A sharp resonance is where the least flaw of the projection does the most harm, whatever its height.
    poles = new.stable.model.poles if not new.stable.model.dt else np.zeros(0, complex)
    sharp = poles[
        (poles.imag > -10 * poles.real) & (poles.imag >= goal.band[0]) & (poles.imag <= goal.band[1])
    ]
    exposure = (
        np.interp(sharp.imag, frequencies[inside], heights[inside]) * sharp.imag / -sharp.real
        if len(sharp)
        else sharp.real
    )
    spread = np.append(spread, sharp.imag[np.argsort(-exposure)[: (checks + 2) // 3]])
    worst = [frequencies[np.argmax(doubt)], *highest_peaks(frequencies, doubt, _MANY_STATES)[1:]]
    return (
        float(_SAFETY * doubt.max() + 1e-13 * heights.max()),
        list(map(float, worst)),
        float(heights.max()),
        np.concatenate([*peaks, spread]),
    )
