"""Project and certify: a surrogate with a proved bound, for dissipative systems."""

import numpy as np

from lsmor import telemetry
from lsmor.arrays import Array
from lsmor.krylov.convergence import has_stalled
from lsmor.operators.pencil import LARGEST_PLAIN_CONDITION, shift_text
from lsmor.projection.certificate import Certificate
from lsmor.projection.galerkin import Galerkin, Round
from lsmor.projection.growth import Estimate, Estimator, grow
from lsmor.projection.planning import plan_round
from lsmor.projection.task import ImpreciseError, Task
from lsmor.surrogates.surrogate import Surrogate, lifting
from lsmor.transforms.transform import ASSEMBLY_ROUNDING

MAX_COLUMNS = 1500
_PATIENCE, _MOST_REFUTATIONS = 6, 3
# The bound may end this far above its target, which is only a small share of the tolerance.
_OVERSHOOT = 1.5


def certified_surrogate(task: Task, max_rounds: int = 100) -> Surrogate | None:
    """Grow a rational Krylov space where the residual still is, until the bound meets the goal.

    The bound holds wherever the iteration stops. Returns None if the system is not dissipative.
    """
    system = task.system
    if system.dt or not (energy := system.pencil.energy()):
        return None
    with energy.inverse:
        if energy.condition > LARGEST_PLAIN_CONDITION and task.can_be_compensated:
            raise ImpreciseError
        if energy.condition * ASSEMBLY_ROUNDING > 1:
            telemetry.note(
                "the slowest pole lies only a few roundings from zero, and sets the peak gain: "
                "if the model is meant to float, give a band that starts above zero"
            )
        with Galerkin(system, energy) as galerkin:
            galerkin.start()
            estimator = _ByCertificate(galerkin, task, max_rounds)
            grow(galerkin, estimator)
    if not energy.is_proved:
        telemetry.note(
            "with multigrid a proof needs A + A' to be nearly an M-matrix: the error is an estimate"
        )
    V, projected = galerkin.span.V, estimator.certificate.projected
    return Surrogate(
        model=projected.model,
        errors=estimator.bound,
        lift=lifting(system.pencil, V, V, projected),
        route="certified",
        is_proved=energy.is_proved,
        rounding=estimator.certificate.rounding,
        is_exhausted=galerkin.span.size >= MAX_COLUMNS,
    )


class _ByCertificate(Estimator[Round]):
    """The forecast from the residuals' dominant parts steers, and the bound confirms."""

    certificate: Certificate
    bound: Array

    def __init__(self, galerkin: Galerkin, task: Task, max_rounds: int) -> None:
        self._galerkin, self._task, self._max_rounds = galerkin, task, max_rounds
        self._caution = 1.0
        """Lowers the aim, once a forecast has turned out too hopeful."""

    def estimate(self) -> Estimate:
        with telemetry.phase("certify"):
            self.certificate = certificate = Certificate(self._galerkin, self._task.goal.band)
            model, rounding = certificate.projected.model, certificate.rounding
            self._targets, self._gains = self._galerkin.space.agree(self._task.targets, model, None, rounding)
            self._aims = np.maximum(self._targets - rounding, rounding)
            self._latest = Estimate(certificate.forecast(), self._caution * self._aims)
        return self._latest

    def confirm(self) -> Estimate:
        self._galerkin.factors.close()  # memory peaks here
        with telemetry.phase("certify"):
            self.bound = self.certificate.bound(self._aims)
        self._caution *= min(self._latest.excess or 1, 1) / 100
        self._latest = Estimate(self._latest.errors, self._caution * self._aims)
        return Estimate(self.bound, _OVERSHOOT * (self._aims + self.certificate.rounding))

    def advice(self) -> Round:
        galerkin, certificate = self._galerkin, self.certificate
        shifts, steps, directions = galerkin.space.agree(
            lambda: plan_round(
                certificate,
                self._task.goal.weights(self._gains),
                self._latest.excess,
                galerkin.energy.inverse.fill,
                galerkin.system.pencil.concurrency,
                galerkin.factors.latest,
            )
        )
        telemetry.progress(f"shift {', '.join(map(shift_text, shifts))}: {steps} steps")
        del self.certificate  # its tall blocks are not needed while the space grows
        return Round(
            shifts, steps, [r.P @ along for r, along in zip(certificate.residuals, directions, strict=True)]
        )

    def has_stagnated(self, estimated: list[float], confirmed: list[float]) -> bool:
        return (
            has_stalled(estimated, _PATIENCE, 0.9)
            or len(confirmed) >= _MOST_REFUTATIONS
            or len(estimated) >= self._max_rounds
            or self._galerkin.span.size >= MAX_COLUMNS
        )

    def describe(self) -> str:
        return f"projection: {self._galerkin.span.size} columns,"
