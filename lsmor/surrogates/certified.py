"""Project and certify: a surrogate with a proved bound, for dissipative systems."""

from lsmor import telemetry
from lsmor.krylov.convergence import has_stalled
from lsmor.krylov.rational import Factors
from lsmor.operators.pencil import Energy, shift_text
from lsmor.operators.realization import Realization
from lsmor.surrogates.certificate import Certificate
from lsmor.surrogates.galerkin import Galerkin
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.planning import plan_round, steps_per_factorization
from lsmor.surrogates.surrogate import ErrorKind, Surrogate, lifting

MAX_COLUMNS = 1500
_PATIENCE = 6


def certified_surrogate(system: Realization, energy: Energy, goal: Goal, max_rounds: int = 100) -> Surrogate:
    """Grow a rational Krylov space where the residual still is, until the bound meets the goal.

    The bound holds wherever the iteration stops.
    """
    galerkin = Galerkin(system, energy)
    if not galerkin.resume():
        _first_round(galerkin)
    with Factors(system.pencil, held=0) as factors:
        certificate, bound = _refine(galerkin, goal, factors, max_rounds)
    V, projected = galerkin.basis.array, certificate.projected
    if not energy.is_proved:
        telemetry.note(
            "with multigrid a proof needs A + A' to be nearly an M-matrix: the error is an estimate"
        )
    kind: ErrorKind = "bound" if energy.is_proved else "estimate"
    return Surrogate(projected.model, bound, kind, lifting(system.pencil, V, V, projected))


def _refine(galerkin: Galerkin, goal: Goal, factors: Factors, max_rounds: int) -> tuple[Certificate, float]:
    space, fill, count = galerkin.space, galerkin.energy.inverse.fill, galerkin.system.pencil.concurrency
    forecasts: list[float] = []
    caution = 1.0
    while True:
        with telemetry.phase("certify"):
            certificate = Certificate(galerkin, goal.band)
            target = space.agree(goal.surrogate_target, certificate.projected.model)
            target = max(target - certificate.rounding, certificate.rounding)
            forecasts.append(certificate.forecast())
            text = f"projection: {galerkin.basis.count} columns, error {forecasts[-1]:.1e}, aim {target:.1e}"
            telemetry.progress(text, error=forecasts[-1], target=target)
            last = (
                has_stalled(forecasts, _PATIENCE, 0.9)
                or len(forecasts) >= max_rounds
                or galerkin.basis.count >= MAX_COLUMNS
            )
            if last or forecasts[-1] <= caution * target:
                factors.close()  # memory peaks here
                bound = certificate.bound(target)
                if last or bound <= 1.5 * (target + certificate.rounding) or caution < 1e-3:
                    return certificate, bound
                caution = min(caution, forecasts[-1] / target) / 100
        plan = space.agree(plan_round, certificate, caution * target, fill, count, factors.latest)
        telemetry.progress(f"shift {', '.join(map(shift_text, plan.shifts))}: {plan.steps} steps")
        pairs = zip(certificate.residuals, plan.directions, strict=True)
        starts = [[residual.P @ directions] * len(plan.shifts) for residual, directions in pairs]
        del certificate, pairs
        galerkin.grow(factors.at(plan.shifts), starts, plan.steps)


def _first_round(galerkin: Galerkin) -> None:
    pencil, static = galerkin.system.pencil, galerkin.energy.inverse
    starts = [[chain.sources] for chain in galerkin.chains]
    steps = steps_per_factorization(static.fill, galerkin.ports.shape[1])
    if pencil.symmetric:  # S is the shift 0, and is factored already
        galerkin.grow(static.batch, starts, min(steps, 4))
        return
    with pencil.factor_all([2 / galerkin.time if galerkin.time else 1.0]) as resolvents:
        galerkin.grow(resolvents, starts, steps)
