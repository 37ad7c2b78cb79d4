"""The corners of the front, each of which minimises the objectives in some order of priority.

Each objective is first minimised alone. Where its minimiser is unique, all the orders that begin
with it give that one point. Otherwise they are followed one by one, as `orders` describes.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Doubt, Status
from .._runtime.arrays import NO, YES, to_host, xp
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import put, repeat, take
from .._solver import BatchSolver, Best, Box, Minimum, Multistart, Point, Request, Stock
from .._solver.multistart import replaces
from .dominance import lowest
from .orders import DEEPEST_RUNG, Order
from .ties import Settled, settle

_TIE_RESTARTS = 3  # a tie-break gets this many times fewer restarts
_MOST_FACES = 1_000  # for each first objective; enough for all the orders of six
# The traces are shares of the ranges, which are not known yet. The objectives' own rows may narrow
# the guess by this factor. If it is then still this many times too wide, another round begins.
_NARROWED, _MISJUDGED, _ROUNDS = 15, 2, 4


class _Branch(NamedTuple):
    """The work on the last face of an order."""

    order: Order
    is_low: Array  # its trace has stopped falling
    is_explored: Array
    corner: Settled  # its point, as the traces are taken away again
    traces: Array  # how many of the order's that point still has


class Corners(NamedTuple):
    alone: Minimum  # a row for each objective
    several: Array  # for each: its starts ended at different objective values
    worst: Array  # each objective's largest value at any of their minima
    own: Settled  # for each: its minimiser that is best in all the others together
    farthest: Settled | None  # [i, j]: of the corners that put i first, the worst in j; for q > 2
    unbroken: Array  # for each objective: a tie among its minimisers has not been broken
    doubt: Array  # the gravest `Doubt` about those rows
    tie_doubt: Array  # and about this round's tie-breaks
    is_lone: Array  # only one of the starts has reached some objective's least value
    noise: Array  # the solver's error in each objective, at its own minimiser
    units: Array  # the ranges, as far as they are known
    minimised: Array  # how many of the objectives have been, alone
    rounds: Array
    is_branching: Array  # every objective has its own row, and the other orders are being followed
    left: Array  # the objectives whose ties are still to be broken
    # Of the first of those:
    faces: Array  # how many have been sought
    has_corner: Array
    branch: _Branch


def find_corners(program: Program, stock: Stock | None, restarts: int | None) -> Corners:
    multistart = Multistart(BatchSolver.of(program, stock), restarts)
    kinds: list[Any] = [
        _Alone,
        _LowerTrace,
        *[_Explore] * (not program.convex),
        _DropTrace,
        _NextOrder,
    ]
    stages = [kind(multistart) for kind in kinds]
    return in_stages(stages, _nothing_known(multistart.solver), multistart.best, program)


def accuracy(dtype: Any) -> float:
    """The share of a range by which a corner may be wrong: 5e-4, or 2e-2 in float32."""
    return precision(dtype).loose ** 0.5 / 2


class _Stage(Stage[Corners]):
    def __init__(self, multistart: Multistart) -> None:
        self.multistart = multistart
        self.program = multistart.solver.program

    def only(self, objective: Array) -> Array:
        return (np.arange(self.program.q) == objective).astype(self.program.dtype)

    def finest(self, state: Corners) -> Array:
        """The weights of the face at hand, with the least trace that it may have."""
        order = state.branch.order
        return order.weights(order.usual_rung, state.units)

    def seed(self, state: Corners) -> Point:
        """A start for that face: a point of the one before, or else the best corner so far."""
        minima, order = state.own.minimum, state.branch.order
        best = take(minima, lowest(minima, self.finest(state)))
        best = select((order.depth > 1) & order.parent.minimum.success, order.parent.minimum, best)
        return select(best.success, best.point, self.multistart.solver.start)

    def is_tied(self, state: Corners) -> Array:
        """For each objective: whether it may have other minimisers."""
        tied = state.alone.maybe_tied | state.several | (self.multistart.restarts > 0)
        return tied & (state.alone.status != Status.INFEASIBLE)

    def goes_on(self, order: Order) -> Array:
        """Whether later objectives may still have a choice on the face at hand."""
        minimum = order.face.minimum
        return minimum.success & minimum.maybe_tied & order.rest.any()

    def units(self, state: Corners, worst: Array, otherwise: Array) -> Array:
        """The ranges up to these values, where they are more than the solver's error."""
        minima = state.alone
        ranges = worst - xp.diag(minima.f)
        return xp.where(minima.success & (ranges > state.noise + minima.error), ranges, otherwise)

    def next_objective(self, state: Corners) -> Corners:
        first = state.left.argmax()
        order = Order.starting(self.only(first), take(state.alone, first))
        return state._replace(faces=0 * state.faces, has_corner=NO, branch=_begun(order))

    def with_minimum(self, state: Corners, minimum: Minimum, rung: Array) -> Corners:
        """With this point of the face at hand, whose trace is on that rung."""
        order, minimum = state.branch.order, minimum.without_tangent()
        is_exact = order.is_on_face(minimum, rung, state.units)
        weights = order.weights(rung, state.units)
        face = order.face._replace(weights=weights, rung=rung, minimum=minimum, is_exact=is_exact)
        return _with_branch(
            state, order=order._replace(face=face), corner=Settled(minimum, weights, minimum.point)
        )


def _begun(order: Order) -> _Branch:
    weights, minimum = order.face.weights, order.face.minimum
    return _Branch(order, NO, NO, Settled(minimum, weights, minimum.point), order.depth)


def _with_branch(state: Corners, **changes: Any) -> Corners:
    return state._replace(branch=state.branch._replace(**changes))


def _nothing_known(solver: BatchSolver) -> Corners:
    q, nothing = solver.program.q, solver.nothing.without_tangent()
    zero, no, ones = xp.zeros((), np.int32), xp.zeros(q, bool), xp.ones_like(nothing.f)
    own = repeat(Settled(nothing, ones, solver.start), q)
    return Corners(
        alone=repeat(nothing, q),
        several=no,
        worst=-np.inf * ones,
        own=own,
        farthest=repeat(own, q) if q > 2 else None,
        unbroken=no,
        doubt=zero,
        tie_doubt=zero,
        is_lone=NO,
        noise=ones,
        units=ones,
        minimised=zero,
        rounds=zero,
        is_branching=NO,
        left=no,
        faces=zero,
        has_corner=NO,
        branch=_begun(Order.starting(ones, nothing)),
    )


class _Alone(_Stage):
    def is_pending(self, state: Corners) -> Array:
        return state.minimised < self.program.q

    def ask(self, state: Corners) -> Request:
        return self.multistart.request(self.only(state.minimised))

    def tell(self, state: Corners, best: Best) -> Corners:
        index = state.minimised
        minimum, weights = best.minimum.without_tangent(), self.only(index)
        noise = to_host(_noise(self.program, self.multistart.solver.box, weights, minimum))
        state = _with_own(state, index, Settled(minimum, weights, minimum.point))._replace(
            alone=put(state.alone, index, minimum),
            several=put(state.several, index, best.several),
            worst=xp.maximum(state.worst, best.worst),
            doubt=xp.maximum(state.doubt, best.doubt(weights)),
            is_lone=state.is_lone | best.is_lone,
            noise=put(state.noise, index, noise),
            minimised=index + 1,
        )
        minima = state.alone
        sizes = positive_or(largest(xp.where(minima.success[:, None], minima.f, 0), 0), 1)
        units = self.units(state, state.worst, sizes)
        return self.next_objective(state._replace(units=units, left=self.is_tied(state)))


class _LowerTrace(_Stage):
    def is_pending(self, state: Corners) -> Array:
        return state.left.any() & ~state.branch.is_low

    def ask(self, state: Corners) -> Request:
        order = state.branch.order
        is_warm = order.face.minimum.success & (order.face.rung > order.parent.rung)
        start = select(is_warm, order.face.minimum.point, self.seed(state))
        return self.multistart.warm(order.weights(order.face.rung + 1, state.units), start)

    def tell(self, state: Corners, best: Best) -> Corners:
        old = state.branch.order
        lowered = self.with_minimum(state, best.minimum, old.face.rung + 1)
        order, tolerance = lowered.branch.order, accuracy(state.units.dtype)
        face, is_tied = order.face, order.parent.minimum.maybe_tied
        error = order.error(face.minimum, face.rung, state.units)
        is_far = is_tied & (tolerance < error) & (error < xp.inf) & (face.rung < DEEPEST_RUNG)
        is_low = face.is_exact | ((face.rung == order.usual_rung) & ~is_far)
        if self.program.q > 3:  # several more objectives may need the rungs below
            is_low |= self.goes_on(order) & (order.rest.sum() > 1) & (error <= tolerance)
        was_too_faint = (old.face.rung == old.usual_rung) & ~face.minimum.success
        branch = select(was_too_faint, state.branch, lowered.branch)
        return state._replace(branch=branch._replace(is_low=is_low))


class _Explore(_Stage):
    """A larger trace may have led to another basin, so the least one is tried from elsewhere."""

    def is_pending(self, state: Corners) -> Array:
        return state.left.any() & ~state.branch.is_explored & ~self.program.proved

    def ask(self, state: Corners) -> Request:
        restarts = self.multistart.restarts // _TIE_RESTARTS
        return self.multistart.request(self.finest(state), self.seed(state), restarts=restarts)

    def tell(self, state: Corners, best: Best) -> Corners:
        order, new = state.branch.order, best.minimum
        old, rung = order.face.minimum, order.usual_rung
        better = replaces(self.multistart.solver.box, self.finest(state), new, old)
        # A point that is on the face needs no fainter trace than the one that it replaces.
        is_exact = order.is_on_face(new, order.face.rung, state.units)
        rung = xp.where(is_exact & order.face.is_exact & self.goes_on(order), order.face.rung, rung)
        state = state._replace(
            branch=select(better, self.with_minimum(state, new, rung).branch, state.branch),
            tie_doubt=xp.maximum(state.tie_doubt, best.doubt(self.finest(state))),
        )
        return _with_branch(state, is_explored=YES)


class _DropTrace(_Stage):
    """Takes away, from the last to the first, each trace that has moved a corner off its face."""

    def harmful(self, state: Corners) -> Array:
        """The depth of the last such trace, or zero."""
        return state.branch.order.last_inexact(state.branch.traces)

    def is_pending(self, state: Corners) -> Array:
        return state.left.any() & ~self.goes_on(state.branch.order) & (self.harmful(state) > 0)

    def ask(self, state: Corners) -> Request:
        minimum, earlier = state.branch.corner.minimum, state.branch.order.earlier
        start = select(minimum.success, minimum.point, self.seed(state))
        return self.multistart.warm(take(earlier.weights, self.harmful(state) - 1), start)

    def tell(self, state: Corners, best: Best) -> Corners:
        order, old = state.branch.order.down_to(self.harmful(state)), state.branch.corner
        parent, traced = order.parent, order.face.weights
        exact = best.minimum.without_tangent()
        new, holds = settle(parent.weights, traced, state.units, parent.minimum, old.minimum, exact)
        # The twin keeps the faintest trace that had a tie to break.
        has_twin = holds & old.minimum.success & (old.twin_weights != traced).any()
        new = select(has_twin, old._replace(minimum=new.minimum), new)
        # Where the trace could not be taken away, the error that it made stands.
        error = order.error(new.minimum, order.face.rung, state.units)
        failed = ~(holds & old.minimum.success) | (error > accuracy(error.dtype))
        failed &= parent.minimum.maybe_tied & parent.minimum.success
        state = state._replace(unbroken=state.unbroken | (failed & (order.first > 0)))
        return _with_branch(state, corner=new, traces=order.depth - 1)


class _NextOrder(_Stage):
    """Keeps the corner, if the order has reached one, and moves on. It needs no solve."""

    def is_pending(self, state: Corners) -> Array:
        return state.left.any()

    def tell(self, state: Corners, _: None) -> Corners:
        first, corner = state.left.argmax(), state.branch.corner
        own = _with_own(state, first, corner)
        if state.farthest is None:
            return self._end_objective(own)
        onward, has_next = self._branch(state)
        state = select(state.is_branching, onward, own)
        return select(state.is_branching & has_next, state, self._end_objective(state))

    def _branch(self, state: Corners) -> tuple[Corners, Array]:
        (order, _, _, corner, _), tolerance = state.branch, accuracy(state.units.dtype)
        face, together, goes_on = order.face, order.parent.together.minimum, self.goes_on(order)
        gain = largest(order.following * (together.f - corner.minimum.f) / state.units)
        order = order.judged(corner, (gain > tolerance * (1 + 2 * goes_on)) | ~together.success)

        parent, first = order.parent, state.left.argmax()
        agrees = ~parent.is_wide & ~parent.untried.any()
        corner = select(agrees, parent.together, corner)
        state = _with_corner(state, first, corner, agrees | (parent.is_wide & ~goes_on))

        branches = goes_on & parent.is_wide
        enters = branches & (face.rung < DEEPEST_RUNG) & (state.faces < _MOST_FACES)
        error = order.error(face.minimum, face.rung, state.units)
        is_rough = (branches & ~enters) | (goes_on & (error > tolerance))
        order, has_next = order.next(enters)
        unbroken = state.unbroken | (is_rough & (order.first > 0))
        state = state._replace(unbroken=unbroken, faces=state.faces + 1, branch=_begun(order))
        return state, has_next

    def _end_objective(self, state: Corners) -> Corners:
        left = put(state.left, state.left.argmax(), NO)
        found = (state.farthest or state.own).minimum
        worst = xp.where(found.success[..., None], found.f, -xp.inf).reshape(-1, left.size).max(0)
        ranges = self.units(state, worst, state.units)
        # The objectives' own rows may agree in one that only the other corners vary. So it takes
        # all of the corners to show that a range is much narrower than it seemed.
        is_own_over = ~left.any() & ~state.is_branching
        units = xp.where(is_own_over, xp.maximum(ranges, state.units / _NARROWED), state.units)
        if state.farthest is not None:
            left = xp.where(is_own_over, self._may_branch(state, units), left)
        is_misjudged = ~left.any() & (units > _MISJUDGED * ranges).any()
        again = is_misjudged & (state.rounds + 1 < _ROUNDS)
        state = state._replace(
            unbroken=(state.unbroken | (is_misjudged & state.alone.maybe_tied)) & ~again,
            tie_doubt=xp.where(again, Doubt.NONE, state.tie_doubt),
            units=xp.where(again, ranges, units),
            rounds=state.rounds + again,
            is_branching=(state.is_branching | is_own_over) & ~again,
            left=xp.where(again, self.is_tied(state), left),
        )
        return self.next_objective(state)

    def _may_branch(self, state: Corners, units: Array) -> Array:
        own, alone = state.own.minimum, state.alone
        has_moved = largest((own.f - alone.f) / units, 1) > accuracy(units.dtype)
        return own.success & (has_moved | alone.maybe_tied | state.several)


def _with_own(state: Corners, first: Array, corner: Settled) -> Corners:
    """It also stands for the other corners that put this objective first, until one is found."""
    farthest = state.farthest and put(state.farthest, first, repeat(corner, state.left.size))
    return state._replace(own=put(state.own, first, corner), farthest=farthest)


def _with_corner(state: Corners, first: Array, corner: Settled, is_corner: Array) -> Corners:
    rows = take(cast(Settled, state.farthest), first)
    is_corner &= corner.minimum.success
    is_worse = ~state.has_corner | (corner.minimum.f > xp.diag(rows.minimum.f))
    rows = select(is_corner & is_worse, corner, rows)
    farthest = put(state.farthest, first, rows)
    return state._replace(farthest=farthest, has_corner=state.has_corner | is_corner)


@compiled(light=True)
def _noise(program: Program, box: Box, alone: Array, minimum: Minimum) -> Array:
    tolerance, x, own = precision(program.dtype), minimum.point.x, dot(alone, minimum.f)
    error = (tolerance.roundoff * (xp.abs(x) + box.typical)) * generic_direction(x)
    blurred = dot(alone, program.objectives(box.clip(x + error)))
    return tolerance.roundoff / 4 * xp.abs(own) + positive_or(xp.abs(blurred - own), 0)
