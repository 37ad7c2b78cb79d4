"""The knee of two objectives: the least sum at equal weights.

If the problem may not be convex, that minimum can be an end of a hollow front, or a local minimum
beside a better one. A *suspect* minimum therefore leads to three more stages:

1. Solve at the two ends. They also give the ranges, for the warning about units.
2. Solve at equal weights again, from each end.
3. If the best is still beside an end, solve at the normal of the chord between the ends. If that
   moves away, only the units had put the knee there.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics.vectors import largest, positive_or
from .._pareto.ranges import is_at_end, observed_ranges
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import put, repeat, take
from .._solver import BatchSolver, Best, Minimum, Multistart, Point, Request
from .candidates import Candidates, at_equal_weights, chosen, validated
from .grid import off_edges
from .options import Options

_END_RESTARTS = 3  # an end gets this many times fewer restarts
# Between x² and (x − 1)², whose ranges are 1, the entries of J are 2. Near an end they vanish.
_SMALL_JACOBIAN = 0.05


class _State(NamedTuple):
    is_begun: Array
    best: Best
    ends: Minimum
    solved: Array  # how many of the ends have been solved
    returned: Array  # and from how many equal weights have been solved again
    is_suspect: Array  # the first solve may have stopped at an end
    at_end: Array
    is_confirmed: Array  # the chord has been tried


def balance(
    problem: Traced, starts: Array | None, floor: Array, options: Options, _: None
) -> tuple[Candidates, Array]:
    """The one candidate, and the objectives' ranges if the ends were needed."""
    program = validated(flatten(problem), starts, floor)
    solver = BatchSolver.of(program, options.external)
    equal = xp.full(2, 0.5, program.dtype)
    is_guarded = not program.convex and options.restarts != 0
    if not (is_guarded or options.wants_ranges):
        found = at_equal_weights(solver.solve(solver.tasks(equal[None])))
        return chosen(program, found, options), xp.zeros_like(equal)

    multistart = Multistart(solver, options.restarts)
    kinds = [_EqualWeights, _Ends, *([_FromEnds, _Chord] if is_guarded else [])]
    stages = [kind(multistart, options) for kind in kinds]
    nothing = multistart.idle(solver.nothing).best
    zero = xp.zeros((), np.int32)
    first = _State(NO, nothing, repeat(solver.nothing.without_tangent(), 2), zero, zero, NO, NO, NO)
    state = in_stages(stages, first, multistart.best, program)

    best = state.best
    ends = state.ends
    flags: dict[str, Any] = {
        "at_end": state.at_end,
        "disagree": best.disagree,
        "doubt": best.doubt(equal),
    }
    found = at_equal_weights(repeat(best.minimum, 1))._replace(**repeat(flags, 1))
    f = xp.vstack([best.minimum.f, ends.f])
    solved = xp.append(best.minimum.success, ends.success)
    return chosen(program, found, options), observed_ranges(f, solved)


class _Stage(Stage[_State]):
    def __init__(self, multistart: Multistart, options: Options) -> None:
        self.multistart = multistart
        self.options = options
        self.program = multistart.solver.program
        self.equal = xp.full(2, 0.5, self.program.dtype)

    def best_point(self, state: _State) -> Point:
        minimum = state.best.minimum
        return select(minimum.success, minimum.point, self.multistart.solver.start)

    def is_trapped(self, best: Best) -> Array:
        """Whether there are other minima, or this one does not respond to the weights."""
        return best.minimum.success & (best.several | best.minimum.tangent.is_zero.all())

    def is_beside_an_end(self, state: _State, f: Array) -> Array:
        return is_at_end(f, state.ends.f, xp.abs(state.ends.f[0] - state.ends.f[1]))


class _EqualWeights(_Stage):
    def is_pending(self, state: _State) -> Array:
        return ~state.is_begun

    def ask(self, _: _State) -> Request:
        return self.multistart.request(self.equal)

    def tell(self, state: _State, best: Best) -> _State:
        minimum = best.minimum
        is_suspect = self.is_trapped(best)
        if not self.multistart.count:  # a large problem has had no other starts
            is_suspect |= minimum.success & (largest(minimum.tangent.f) < _SMALL_JACOBIAN)
        is_suspect &= ~self.program.proved & (self.options.restarts != 0)
        return state._replace(is_begun=YES, best=best, is_suspect=is_suspect)


class _Ends(_Stage):
    def is_pending(self, state: _State) -> Array:
        return (state.is_suspect | self.options.wants_ranges) & (state.solved < 2)

    def ask(self, state: _State) -> Request:
        weights = take(off_edges(self.program, np.eye(2)), state.solved)
        restarts = state.is_suspect * self.multistart.restarts // _END_RESTARTS
        return self.multistart.request(
            weights, self.best_point(state), restarts=restarts, insists=NO
        )

    def tell(self, state: _State, best: Best) -> _State:
        ends = put(state.ends, state.solved, best.minimum.without_tangent())
        return state._replace(ends=ends, solved=state.solved + 1)


class _FromEnds(_Stage):
    """Solves at equal weights again, from each end."""

    def is_pending(self, state: _State) -> Array:
        return state.is_suspect & (state.returned < 2)

    def ask(self, state: _State) -> Request:
        end = take(state.ends, state.returned)
        return self.multistart.warm(self.equal, end.point, end.success)

    def tell(self, state: _State, new: Best) -> _State:
        best = self.multistart.merge(self.equal, state.best, repeat(new.minimum, 1))
        at_end = self.is_trapped(best) & state.ends.success.all()
        at_end &= self.is_beside_an_end(state, best.minimum.f)
        return state._replace(best=best, returned=state.returned + 1, at_end=at_end)


class _Chord(_Stage):
    """Solves at the normal of the chord between the ends."""

    def is_pending(self, state: _State) -> Array:
        return state.at_end & ~state.is_confirmed

    def ask(self, state: _State) -> Request:
        normal = positive_or(xp.abs(state.ends.f[0] - state.ends.f[1])[::-1], 1)
        return self.multistart.warm(normal / normal.sum(), self.best_point(state))

    def tell(self, state: _State, new: Best) -> _State:
        stays = ~new.minimum.success | self.is_beside_an_end(state, new.minimum.f)
        return state._replace(at_end=stays, is_confirmed=YES)
