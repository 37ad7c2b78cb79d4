"""The least minimum of one weighted sum, from several starts in x.

This is the library's only multistart. `restart_count` says how many starts there are, a `Tally`
counts the minima that they reach, and `Best.doubt` says whether the least can be trusted.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._results import Doubt, Status
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.packing import Packed
from .._runtime.stages import Stage
from .._runtime.trees import concatenate, repeat, take
from .batch import BatchSolver, Task
from .minimum import Effort, Minimum
from .point import Box, Point
from .starts import SMALL
from .tally import Tally

_RESTARTS = 24
_FEW_RESTARTS = 8  # enough to confirm a single minimum (see `tally`)
_MOST_RESTARTS = 128  # by default; enough to confirm the least of seven minima (see `tally`)
_OTHER_STARTS = 4  # places in a tally for starts that are no restarts


def restart_count(program: Program, given: int | None) -> int:
    """How many starts to try besides `x0`, if the user asked for `given`."""
    if program.convex:
        return 0
    if given is not None:
        return given
    # Far from where its author meant it to run, an integrator may take for ever.
    if program.noisy or program.visible > SMALL:
        return 0
    # Hidden variables add no place to search, but make each solve as costly as a large problem's.
    return _RESTARTS if program.n <= SMALL else _FEW_RESTARTS


# These compare minima at the same weights, and take rows of them too.


def weighted_sum(weights: Array, minimum: Minimum) -> Array:
    """weights · f, or infinity for a failure."""
    return xp.where(minimum.success, (weights * minimum.f).sum(-1), np.inf)


def failure_bound(weights: Array, minimum: Minimum) -> Array:
    """If the solve has stalled at a feasible point on a jump, the least sum is at most this."""
    has_bound = ~minimum.success & (minimum.error < np.inf)
    return xp.where(has_bound, (weights * minimum.f).sum(-1) + minimum.error, np.inf)


def is_undercut(weights: Array, minimum: Minimum, bound: Array) -> Array:
    """Whether such a bound shows that `minimum` is not the least."""
    return minimum.success & (bound < weighted_sum(weights, minimum) - minimum.error)


def is_apart(box: Box, a: Minimum, b: Minimum) -> Array:
    """Whether both have succeeded, at different points."""
    distance = largest((a.point.x - b.point.x) / box.magnitude(a.point.x), -1)
    return a.success & b.success & (distance > precision(distance.dtype).loose)


def beats(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    """Whether `a` lies elsewhere than `b`, and is lower by more than their errors."""
    return is_apart(box, a, b) & ((weights * (b.f - a.f)).sum(-1) > a.error + b.error)


def differ(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    return beats(box, weights, a, b) | beats(box, weights, b, a)


def replaces(box: Box, weights: Array, new: Minimum, old: Minimum) -> Array:
    """Whether `new` beats `old` or rescues it. No minimum makes up for an unbounded descent."""
    rescues = new.success & ~old.success & (old.status != Status.UNBOUNDED)
    return rescues | beats(box, weights, new, old)


class Best(NamedTuple):
    """What the starts so far have shown."""

    minimum: Minimum  # the least. A tie, and the status of a failure, go to the earliest start.
    disagree: Array  # some start ended higher
    several: Array  # some start ended at other objective values, even if as low
    worst: Array  # each objective's largest value at any of the minima
    tally: Tally | None  # None for a convex problem, and so is the next
    failure_bound: Array | None  # the least over the starts

    def doubt(self, weights: Array) -> Array:
        """Why the least may not be trusted, as the code of a `Doubt`."""
        if self.failure_bound is None:
            return xp.zeros((), np.int32)
        thin = xp.where(self.is_thin, Doubt.THIN, Doubt.NONE)
        undercut = is_undercut(weights, self.minimum, self.failure_bound)
        return xp.where(undercut, Doubt.UNDERCUT, thin).astype(np.int32)

    @property
    def is_thin(self) -> Array:
        """Whether there are several minima, and too few starts to trust that none is lower."""
        return NO if self.tally is None else self.disagree & self.tally.is_thin

    @property
    def is_lone(self) -> Array:
        """Whether there are several minima, and just one start has reached the least."""
        return NO if self.tally is None else self.disagree & self.tally.is_lone


class Request(NamedTuple):
    """For the least minimum at these weights."""

    weights: Array
    start: Point
    has_start: Array  # otherwise there are only the restarts
    restarts: Array
    insists: Array  # on more, while the evidence is thin
    skip: Array  # this many of the spread starts are left out


class Progress(NamedTuple):
    request: Request
    tried: Array  # how many restarts
    best: Best


class Multistart(Stage[Progress]):
    """Each turn solves a round of restarts, as rows of one batch. `given` is the user's count."""

    def __init__(self, solver: BatchSolver, given: int | None) -> None:
        self.solver = solver
        self.count = restart_count(solver.program, given)
        self.may_insist = given is None and self.count > 0

    @property
    def restarts(self) -> Array:
        """`count`, unless data that is traced has proved the problem convex."""
        return xp.where(self.solver.program.proved, 0, self.count).astype(np.int32)

    def request(
        self,
        weights: ArrayLike,
        start: Point | None = None,
        *,
        has_start: Array = YES,
        restarts: Any = None,
        insists: Array = YES,
        skip: Array | int = 0,
    ) -> Request:
        """By default it is from `x0`, with the whole count of restarts."""
        return Request(
            xp.asarray(weights, self.solver.program.dtype),
            start or self.solver.start,
            xp.asarray(has_start),
            xp.asarray(self.restarts if restarts is None else restarts, np.int32),
            xp.asarray(insists & self.may_insist),
            xp.asarray(skip, np.int32),
        )

    def warm(self, weights: Array, start: Point, needed: Array = YES) -> Request:
        """A request for one solve from this start, with no restarts."""
        return self.request(weights, start, has_start=needed, restarts=0, insists=NO)

    def begin(
        self, request: Request, known: Minimum | None = None, disagree: Array = NO
    ) -> Progress:
        """The state before any solve.

        A `known` minimum counts as the first start. `disagree` says that starts have already
        reached different minima, at other weights.
        """
        nothing = self.solver.nothing
        dtype = self.solver.program.dtype
        best = Best(nothing, disagree, NO, xp.full_like(nothing.f, -np.inf), None, None)
        if not self.solver.program.convex:
            tally = Tally.empty(max(self.count, _MOST_RESTARTS) + _OTHER_STARTS, dtype)
            best = best._replace(tally=tally, failure_bound=xp.asarray(np.inf, dtype))
        if known is not None:
            best = best._replace(minimum=known)
            best = self.merge(request.weights, best, repeat(known, 1))
        return Progress(request, xp.zeros((), np.int32), best)

    def idle(self, like: Minimum) -> Progress:
        """A state with nothing to do, for one that will `begin` with such a known minimum."""
        return self.begin(self.warm(xp.ones_like(like.f), like.point, NO), like)

    def best(self, request: Request) -> Best:
        """Runs the whole multistart."""
        first = self.begin(request)
        if not self.count:  # then one turn is enough, and a traced call needs no loop
            minima = self.solver.solve(self.ask(first))
            return self.merge(request.weights, first.best._replace(minimum=take(minima, 0)), minima)
        return self.solver.run([self], first).best

    def is_pending(self, state: Progress) -> Array:
        return state.request.has_start | (state.tried < self._wanted(state))

    def ask(self, state: Progress) -> Packed[Task]:
        """Row 0 is the request's own start."""
        request = state.request
        numbers = self._numbers(state)
        is_restart = np.arange(len(numbers)) > 0
        return self.solver.tasks(
            repeat(request.weights, len(numbers)),
            request.start,
            needed=xp.where(is_restart, numbers < self._wanted(state), request.has_start),
            restart=xp.where(is_restart, request.skip + numbers, -1),
            effort=Effort(may_give_up=is_restart, is_global=self.restarts > 0),
        )

    def tell(self, state: Progress, minima: Minimum) -> Progress:
        request = state.request
        best = state.best
        if best.minimum.tangent is None:
            minima = minima.without_tangent()
        is_first = request.has_start & ~best.minimum.success
        best = best._replace(minimum=select(is_first, take(minima, 0), best.minimum))
        return Progress(
            request._replace(has_start=NO),
            xp.minimum(self._numbers(state)[-1] + 1, self._wanted(state)).astype(np.int32),
            self.merge(request.weights, best, minima),
        )

    def merge(self, weights: Array, best: Best, minima: Minimum) -> Best:
        """`best`, updated with these rows of minima."""
        box = self.solver.box
        old = best.minimum
        worst = xp.where(minima.success[:, None], minima.f, -np.inf).max(0)
        best = best._replace(worst=xp.maximum(best.worst, worst))
        if best.tally is None or best.failure_bound is None:
            return best

        every = concatenate(repeat(old, 1), minima)
        least = take(every, weighted_sum(weights, every).argmin())
        is_beaten = beats(box, weights, least, every)
        earliest = take(every, (every.success & ~is_beaten).argmax())
        winner = select(replaces(box, weights, earliest, old) | is_beaten[0], earliest, old)
        has_moved = dot(xp.abs(every.f - winner.f), weights) > every.error + winner.error
        return best._replace(
            minimum=winner,
            disagree=best.disagree | is_beaten.any(),
            several=best.several | (is_apart(box, every, winner) & has_moved).any(),
            tally=best.tally.with_starts(weighted_sum(weights, minima), minima.error),
            failure_bound=xp.minimum(best.failure_bound, failure_bound(weights, minima).min()),
        )

    def _numbers(self, state: Progress) -> Array:
        """The number of the restart in each row of the next round. Row 0 has none."""
        return state.tried + np.arange(-1, min(self.count, _MOST_RESTARTS), dtype=np.int32)

    def _wanted(self, state: Progress) -> Array:
        """How many restarts there are to be in all, on the evidence so far."""
        request = state.request
        best = state.best
        if not self.may_insist:
            return request.restarts
        insists = request.insists & best.is_thin & (state.tried >= request.restarts)
        return xp.where(insists, _MOST_RESTARTS, request.restarts)
