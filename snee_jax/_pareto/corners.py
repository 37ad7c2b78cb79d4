"""The corners of the front, each of which minimises the objectives in some order of priority.

Each objective is first minimised alone. Where its minimiser is unique, all the orders that begin
with it give that one point. The ties of the other objectives are broken in two passes:

1. For each, find its minimiser that is best in the sum of the others. That is its *own* row of the
   payoff table.
2. With three or more objectives, follow each one's other orders too (see `orders.py`).

The tie-breaks are measured in the ranges, which are only a guess at first. Both passes are repeated
if the guess turns out much too wide, or much too narrow for some tie to be broken.
"""

import enum
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import diagonal_of, dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Doubt, Status
from .._runtime.arrays import NO, YES, to_host, xp
from .._runtime.batches import only_first_row
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.stages import OnField, Stage, in_stages
from .._runtime.trees import put, repeat, take
from .._solver import BatchSolver, Best, Box, ExternalSolver, Minimum, Multistart, Request
from . import lexicographic, orders
from .common import borrowed, can_borrow, is_common
from .dominance import lowest
from .lexicographic import FaceSearch, Path, accuracy
from .ties import Settled

# The own rows may agree in an objective that only the other corners vary. So they narrow the guess
# at a range by at most this factor.
_MOST_NARROWING = 15
_MISJUDGED = 2  # a guess that is this many times too wide or narrow calls for another round
_MAX_ROUNDS = 4


class Alone(NamedTuple):
    """What the objectives have shown when each was minimised alone."""

    done: Array  # how many have been
    minima: Minimum  # a row for each
    several: Array  # for each: its starts ended at different objective values
    worst: Array  # each objective's largest value at any of those ends
    noise: Array  # the solver's error in each objective, at its own minimiser
    doubt: Array  # the gravest `Doubt`
    is_lone: Array  # only one of the starts has reached some objective's least value
    may_borrow: Array  # from the first row of a batch; no longer, once that has not served

    def ranges(self, worst: Array, otherwise: Array) -> Array:
        """The ranges up to these values, where they are more than the solver's error."""
        ranges = worst - diagonal_of(self.minima.f)
        is_real = self.minima.success & (ranges > self.noise + self.minima.error)
        return xp.where(is_real, ranges, otherwise)


class _Phase(enum.IntEnum):
    """Of the work on one objective's ties, in one pass."""

    BEGIN = 0
    FOLLOW = 1
    END = 2


class _Schedule(NamedTuple):
    left: Array  # the objectives whose ties this pass has yet to break. The first is at hand.
    phase: Array
    is_second_pass: Array
    rounds: Array
    has_corner: Array  # the second pass has found one for the objective at hand


class Corners(NamedTuple):
    """What has been found, and the state of the work.

    Attributes:
        own: for each objective, its minimiser that is best in all the others together.
        farthest: [i, j] is the worst in j among the corners that put i first. None if q = 2.
        unbroken: for each objective, whether a tie among its minimisers has not been broken.
        tie_doubt: the gravest `Doubt` about this round's tie-breaks.
        ranges: as far as they are known.
    """

    alone: Alone
    own: Settled
    farthest: Settled | None
    unbroken: Array
    tie_doubt: Array
    ranges: Array
    schedule: _Schedule
    search: FaceSearch
    tree: orders.Tree | None


def find_corners(
    program: Program, external: ExternalSolver | None, restarts: int | None
) -> Corners:
    multistart = Multistart(BatchSolver.of(program, external), restarts)
    stages: list[Stage[Corners]] = [
        (_MinimizeOrBorrow if can_borrow(multistart.solver) else _MinimizeAlone)(multistart),
        *(OnField("search", stage) for stage in lexicographic.stages(multistart)),
        _Begin(multistart),
        _KeepOwn(multistart),
        *([_KeepCorner(multistart)] if program.q > 2 else []),
        _End(multistart),
    ]
    return in_stages(stages, _nothing_known(multistart.solver), multistart.best, program)


def _nothing_known(solver: BatchSolver) -> Corners:
    q = solver.program.q
    nothing = solver.nothing.without_tangent()
    zero = xp.zeros((), np.int32)
    none = xp.zeros(q, bool)
    ones = xp.ones_like(nothing.f)
    point = Settled.at(ones, nothing)
    return Corners(
        alone=Alone(zero, repeat(nothing, q), none, -np.inf * ones, ones, zero, NO, YES),
        own=repeat(point, q),
        farthest=repeat(repeat(point, q), q) if q > 2 else None,
        unbroken=none,
        tie_doubt=zero,
        ranges=ones,
        schedule=_Schedule(none, zero, NO, zero, NO),
        search=FaceSearch.of(Path.starting(ones, nothing, ones), solver.start, needed=NO),
        tree=orders.Tree.starting(point) if q > 2 else None,
    )


class _Stage(Stage[Corners]):
    def __init__(self, multistart: Multistart) -> None:
        self.multistart = multistart
        self.program = multistart.solver.program

    def only(self, objective: Array) -> Array:
        """Weights of 1 on this objective."""
        return (np.arange(self.program.q) == objective).astype(self.program.dtype)

    def is_tied(self, alone: Alone) -> Array:
        """For each objective: whether it may have other minimisers."""
        is_tied = alone.minima.maybe_tied | alone.several | (self.multistart.restarts > 0)
        return is_tied & (alone.minima.status != Status.INFEASIBLE)

    def search(self, state: Corners, path: Path, needed: Array) -> FaceSearch:
        """For the path's last face, from a point of its parent or else the best corner so far."""
        own = state.own.minimum
        best = take(own, lowest(own, path.weights(path.last_level)))
        parent = path.parent.minimum
        best = select((path.depth > 1) & parent.success, parent, best)
        start = select(best.success, best.point, self.multistart.solver.start)
        return FaceSearch.of(path, start, needed)


class _MinimizeAlone(_Stage):
    def is_pending(self, state: Corners) -> Array:
        return state.alone.done < self.program.q

    def ask(self, state: Corners) -> Request:
        return self.multistart.request(self.only(state.alone.done))

    def tell(self, state: Corners, best: Best) -> Corners:
        old = state.alone
        index = old.done
        weights = self.only(index)
        minimum = best.minimum.without_tangent()
        noise = to_host(_noise(self.program, self.multistart.solver.box, weights, minimum))
        alone = Alone(
            done=index + 1,
            minima=put(old.minima, index, minimum),
            several=put(old.several, index, best.several),
            worst=xp.maximum(old.worst, best.worst),
            noise=put(old.noise, index, noise),
            doubt=xp.maximum(old.doubt, best.doubt(weights)),
            is_lone=old.is_lone | best.is_lone,
            may_borrow=old.may_borrow,
        )
        sizes = largest(xp.where(alone.minima.success[:, None], alone.minima.f, 0), 0)
        return _with_own(state, index, Settled.at(weights, minimum))._replace(
            alone=alone,
            ranges=alone.ranges(alone.worst, positive_or(sizes, 1)),
            schedule=state.schedule._replace(left=self.is_tied(alone)),
        )


class _MinimizeOrBorrow(_MinimizeAlone):
    """Under `vmap`, only the first row minimises an objective that is the same in every row.

    The others borrow its minimiser. If that is not unique, or some row's values at it are not
    finite, each row solves for itself in the next turn.
    """

    def __init__(self, multistart: Multistart) -> None:
        super().__init__(multistart)
        self.is_common = is_common(self.program)

    def borrows(self, alone: Alone) -> Array:
        return alone.may_borrow & (self.is_common & (self.only(alone.done) > 0)).any()

    def ask(self, state: Corners) -> Request:
        borrows = self.borrows(state.alone)
        return super().ask(state)._replace(has_start=~borrows | only_first_row(borrows))

    def tell(self, state: Corners, best: Best) -> Corners:
        borrows = self.borrows(state.alone)
        minimum, serves = borrowed(self.program, best.minimum)
        lent = best._replace(minimum=minimum, worst=xp.where(serves, minimum.f, -np.inf))
        own = best._replace(minimum=best.minimum.without_tangent())
        state = super().tell(state, select(borrows, lent, own))

        alone = state.alone
        repeats = borrows & ~serves
        alone = alone._replace(done=alone.done - repeats, may_borrow=alone.may_borrow & ~repeats)
        return state._replace(alone=alone)


class _Begin(_Stage):
    """Begins the first order of the objective at hand."""

    def is_pending(self, state: Corners) -> Array:
        return state.schedule.left.any() & (state.schedule.phase == _Phase.BEGIN)

    def tell(self, state: Corners, _: None) -> Corners:
        first = state.schedule.left.argmax()
        path = Path.starting(self.only(first), take(state.alone.minima, first), state.ranges)
        search = self.search(state, path, YES)
        return state._replace(
            schedule=_in_phase(state.schedule, _Phase.FOLLOW)._replace(has_corner=NO),
            search=search,
            tree=state.tree and orders.Tree.starting(search.corner),
        )


class _KeepOwn(_Stage):
    """In the first pass, one face gives the objective's own row."""

    def is_pending(self, state: Corners) -> Array:
        return (state.schedule.phase == _Phase.FOLLOW) & ~state.schedule.is_second_pass

    def tell(self, state: Corners, _: None) -> Corners:
        state = _with_own(state, state.schedule.left.argmax(), state.search.corner)
        return _with_doubts(state, NO)._replace(schedule=_in_phase(state.schedule, _Phase.END))


class _KeepCorner(_Stage):
    """In the second pass, keeps any corner that a face has given, and begins the next face."""

    def is_pending(self, state: Corners) -> Array:
        return state.schedule.phase == _Phase.FOLLOW

    def tell(self, state: Corners, _: None) -> Corners:
        schedule = state.schedule
        first = schedule.left.argmax()
        found = orders.visit(cast(orders.Tree, state.tree), state.search.path, state.search.corner)

        rows = take(cast(Settled, state.farthest), first)
        is_corner = found.is_corner & found.corner.minimum.success
        is_worse = ~schedule.has_corner | (found.corner.minimum.f > diagonal_of(rows.minimum.f))
        rows = select(is_corner & is_worse, found.corner, rows)

        schedule = _in_phase(schedule, xp.where(found.has_next, _Phase.FOLLOW, _Phase.END))
        return _with_doubts(state, found.is_inaccurate)._replace(
            farthest=put(state.farthest, first, rows),
            schedule=schedule._replace(has_corner=schedule.has_corner | is_corner),
            search=self.search(state, found.path, found.has_next),
            tree=found.tree,
        )


class _End(_Stage):
    """Moves on to the next objective, the next pass or the next round."""

    def is_pending(self, state: Corners) -> Array:
        return state.schedule.phase == _Phase.END

    def tell(self, state: Corners, _: None) -> Corners:
        schedule = state.schedule
        left = put(schedule.left, schedule.left.argmax(), NO)
        found = (state.farthest or state.own).minimum
        worst = xp.where(found.success[..., None], found.f, -np.inf).reshape(-1, left.size).max(0)
        measured = state.alone.ranges(worst, state.ranges)

        # A range that is too narrow makes its objective's perturbation too large to remove.
        is_too_narrow = (measured > _MISJUDGED * state.ranges).any()
        can_do_better = ~left.any() & state.unbroken.any() & is_too_narrow

        ends_first_pass = ~left.any() & ~schedule.is_second_pass
        narrowed = xp.maximum(measured, state.ranges / _MOST_NARROWING)
        guess = xp.where(ends_first_pass, narrowed, state.ranges)
        if state.farthest is not None:
            left = xp.where(ends_first_pass, _may_have_other_corners(state, guess), left)

        is_too_wide = ~left.any() & (guess > _MISJUDGED * measured).any()
        repeats = (is_too_wide | can_do_better) & (schedule.rounds + 1 < _MAX_ROUNDS)
        schedule = _in_phase(schedule, _Phase.BEGIN)._replace(
            left=xp.where(repeats, self.is_tied(state.alone), left),
            is_second_pass=(schedule.is_second_pass | ends_first_pass) & ~repeats,
            rounds=schedule.rounds + repeats,
        )
        return state._replace(
            unbroken=(state.unbroken | (is_too_wide & state.alone.minima.maybe_tied)) & ~repeats,
            tie_doubt=xp.where(repeats, Doubt.NONE, state.tie_doubt),
            ranges=xp.where(repeats, measured, guess),
            schedule=schedule,
        )


def _in_phase(schedule: _Schedule, phase: Array | _Phase) -> _Schedule:
    return schedule._replace(phase=xp.asarray(phase, np.int32))


def _with_own(state: Corners, objective: Array, point: Settled) -> Corners:
    """The point also stands for the corners that put this objective first, until one is found."""
    farthest = state.farthest and put(state.farthest, objective, repeat(point, state.ranges.size))
    return state._replace(own=put(state.own, objective, point), farthest=farthest)


def _with_doubts(state: Corners, is_inaccurate: Array) -> Corners:
    """Adds those of the face that has just been found."""
    search = state.search
    is_first = search.path.earlier.weights[0] > 0
    return state._replace(
        unbroken=state.unbroken | (is_first & (is_inaccurate | search.is_inaccurate)),
        tie_doubt=xp.maximum(state.tie_doubt, search.doubt),
    )


def _may_have_other_corners(state: Corners, ranges: Array) -> Array:
    """For each objective, after the first pass."""
    own = state.own.minimum
    alone = state.alone
    has_moved = largest((own.f - alone.minima.f) / ranges, 1) > accuracy(ranges.dtype)
    return own.success & (has_moved | alone.minima.maybe_tied | alone.several)


@compiled(light=True)
def _noise(program: Program, box: Box, weights: Array, minimum: Minimum) -> Array:
    """How much round-off, in the value and in x, changes the one objective that has weight."""
    roundoff = precision(program.dtype).roundoff
    x = minimum.point.x
    value = dot(weights, minimum.f)
    error = roundoff * (xp.abs(x) + box.typical) * generic_direction(x)
    blurred = dot(weights, program.objectives(box.clip(x + error)))
    return roundoff / 4 * xp.abs(value) + positive_or(xp.abs(blurred - value), 0)
