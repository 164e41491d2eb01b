"""The forms of one prepared system that the routes start from. Each is made when it is first needed."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial

from lsmor import telemetry
from lsmor.arrays import DENSE_LIMIT, EPS
from lsmor.errors import InputError
from lsmor.operators.first_order import MatrixPencil
from lsmor.operators.realization import PencilSystem
from lsmor.operators.second_order import CompanionPencil
from lsmor.projection.dense import dense_surrogate
from lsmor.projection.task import Task
from lsmor.surrogates.goal import Goal
from lsmor.surrogates.surrogate import Bases, Surrogate
from lsmor.transforms.companion import has_companion_form
from lsmor.transforms.condensation import without_algebraic_unknowns
from lsmor.transforms.infinity import NoSplitError, Split, split_at_infinity
from lsmor.transforms.preparation import Prepared, has_matrices
from lsmor.transforms.scaling import diagonally_dissipative
from lsmor.transforms.transform import Transform, compensated
from lsmor.verification.stability import PoleSearch, is_passive_structure, search_poles, with_resonances
from lsmor.verification.verifier import Verifier


class Problem:
    """A prepared system and a goal, with the forms of the system that the routes need. Collective.

    `cleanup` frees the factorizations of the forms that it makes.
    """

    def __init__(self, prepared: Prepared, verifier: Verifier, goal: Goal, cleanup: ExitStack) -> None:
        self.prepared, self.verifier, self.goal, self.cleanup = prepared, verifier, goal, cleanup
        self.system = prepared.system
        cleanup.callback(self.system.pencil.close)

    def after(self, step: Transform) -> "Problem":
        """Return the problem after one more transform."""
        return self.with_chain(self.prepared.then(lambda _: step))

    def with_chain(self, prepared: Prepared) -> "Problem":
        """Return the problem that other transforms of the same system lead to."""
        is_same = prepared.system is self.system
        return self if is_same else Problem(prepared, self.verifier, self.goal, self.cleanup)

    @cached_property
    def compensated(self) -> "Problem":
        """The same problem in compensated arithmetic."""
        return self.after(Transform(compensated(self.system)))

    @cached_property
    def condensed(self) -> "Problem | None":
        """The problem without its algebraic unknowns, unless a route has a use for its sparse matrices."""
        system, pencil = self.system, self.system.pencil
        if (
            not isinstance(pencil, MatrixPencil)
            or pencil.symmetric
            or not system.space.any(pencil.E.row_maxima() == 0)
            or pencil.dissipative_signs is not None
            or has_companion_form(system)
            or diagonally_dissipative(system)
            or not (step := without_algebraic_unknowns(system))
        ):
            return None
        telemetry.progress(f"the algebraic unknowns are eliminated, which leaves {step.system.space.size}")
        return self.after(step)

    @cached_property
    def whole(self) -> Task:
        """The task of projecting all of the system."""
        can_be_compensated = has_matrices(self.system) and self.system.pencil.rounding == EPS
        return Task(self.system, self.goal, self.verifier, self._in_given_states, can_be_compensated)

    @cached_property
    def first_order(self) -> PencilSystem:
        """The system, assembled as a pair (E, A) if it is a structure with massless unknowns."""
        pencil = self.system.pencil
        if not isinstance(pencil, CompanionPencil) or pencil.has_regular_E:
            return self.system
        return self.cleanup.enter_context(replace(self.system, pencil=pencil.assembled()))

    @property
    def is_descriptor(self) -> bool:
        pencil = self.first_order.pencil
        return isinstance(pencil, MatrixPencil) and not pencil.has_regular_E

    @cached_property
    def proper(self) -> Task:
        """The task without the system's polynomial part, unless `split` leaves that part in."""
        if not (split := self.split):
            return replace(self.whole, system=self.first_order)
        slope = split.slope if split.slope.any() else None
        if slope is not None:
            telemetry.note(
                "the gain grows without limit: that part is kept exactly, and tol refers to the rest"
            )
        telemetry.progress("E is singular: its behaviour at infinity is split off")
        return self.whole.within(
            split.proper, lambda surrogate: replace(surrogate, slope=slope, is_split=True)
        )

    @cached_property
    def split(self) -> Split | None:
        """The split at infinity, or None if E is regular.

        It is also None if the band has an upper end and the gain grows, since a projection can follow that.
        """
        has_top = self.goal.band[1] < float("inf")
        try:
            split = split_at_infinity(self.first_order) if self.is_descriptor else None
        except NoSplitError:
            if not has_top:
                raise
            return None
        return None if split and split.slope.any() and has_top and not self.system.dt else split

    @property
    def is_improper(self) -> bool:
        """Whether `proper` still has poles at infinity that its ports excite."""
        return self.is_descriptor and not self.split

    @cached_property
    def poles(self) -> PoleSearch:
        """The search for the poles that are not stable, and for the resonances that are nearly so."""
        pencil = self.first_order.pencil
        is_dissipative = isinstance(pencil, MatrixPencil) and pencil.dissipative_signs is not None
        if isinstance(structure := self.system.pencil, CompanionPencil):
            is_dissipative = is_passive_structure(structure, has_definite_stiffness=False, has_law=False)
        is_dissipative = is_dissipative and not self.system.dt
        search = search_poles(self.proper.system, is_dissipative, self.is_descriptor)
        return with_resonances(search, self.is_descriptor) if is_dissipative else search

    def deflated(self, search: PoleSearch) -> Task:
        """Return the task without the poles that a search has found."""

        def keeping(surrogate: Surrogate) -> Surrogate:
            for found, before in search.unstable:
                bases = Bases.of(self.system.pencil, found.X, found.Y)
                surrogate = replace(surrogate.keeping(found.model(before), bases), is_split=True)
            return surrogate

        return replace(self.proper.within(search.rest, keeping), poles=search)

    @cached_property
    def proved_dense(self) -> Surrogate:
        """The dense surrogate with a bound on its rounding, which costs several times as much."""
        return self.dense(prove=True)

    def dense(self, prove: bool = False) -> Surrogate:
        """Return the surrogate of the proper part by dense algebra, in the states of `system`."""
        if self.system.space.size > DENSE_LIMIT or not self.is_descriptor:
            return dense_surrogate(self.proper.system, self.goal.band, None, prove)
        if self.is_improper:
            raise InputError(
                "dense methods cannot follow a gain that grows without limit: leave out the band"
            )
        bases = split_at_infinity(self.first_order, with_bases=True).finite_bases
        return dense_surrogate(self.proper.system, self.goal.band, bases)

    def _in_given_states(self, surrogate: Surrogate) -> Surrogate:
        return surrogate.moved(partial(in_given_states, self.prepared))


@dataclass(frozen=True)
class Attempt:
    """A surrogate of a task's system, and the problem that the task belongs to."""

    problem: Problem
    task: Task
    surrogate: Surrogate


def in_given_states(prepared: Prepared, bases: Bases) -> Bases:
    """Return bases of a prepared system as bases of the system as given. Collective."""
    return Bases(prepared.given.space, prepared.expand(bases.right), prepared.expand_functionals(bases.left))
