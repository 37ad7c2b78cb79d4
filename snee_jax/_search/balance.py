"""The knee of two objectives, which is the least sum at equal weights, unless that is an end."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.vectors import largest, positive_or
from .._pareto.ranges import is_at_end, observed_ranges
from .._runtime.compile import compiled, stepwise
from .._runtime.control import select
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import put, repeat, take
from .._solver import (
    Best,
    Box,
    Minimum,
    Point,
    Task,
    best_minimum,
    blank,
    merge,
    only,
    restart_count,
    set_out,
)
from .candidates import Candidates, at_equal_weights, chosen, validated
from .grid import off_edges
from .options import Options

_END_RESTARTS = 3  # an end gets this many times fewer restarts
# Between x² and (x − 1)², whose ranges are 1, the entries of J are 2. Near an end they vanish.
_SMALL_JACOBIAN = 0.05


class _Shared(NamedTuple):
    program: Program
    box: Box
    start: Point
    restarts: Any  # as given
    wants_ranges: Any


class _State(NamedTuple):
    best: Best
    ends: Minimum
    solved: Array  # how many of the ends are
    returned: Array  # and how many have been left again
    is_suspect: Array  # the first solve may have stopped at an end
    at_end: Array
    is_confirmed: Array


@stepwise("options")
def balance(
    problem: Traced, starts: Array | None, floor: Array, options: Options, _: None
) -> tuple[Candidates, Any]:
    """The one candidate, and the objectives' ranges if the ends were needed."""
    program = validated(flatten(problem), starts, floor)
    box, start = set_out(program)
    restarts = None if options.restarts is None else np.int32(options.restarts)
    shared = _Shared(program, box, start, restarts, np.bool_(options.wants_ranges))
    solve = functools.partial(best_minimum, program, box, stock=options.stock)
    is_guarded = not program.convex and options.restarts != 0
    if not (is_guarded or options.wants_ranges):
        minimum = solve(Task(np.full(2, 0.5, program.dtype), start)).minimum
        return alone(program, minimum, options), np.zeros(2, program.dtype)
    stages = [_EqualWeights, _Ends, *([_FromEnds, _Chord] if is_guarded else [])]
    return _outcome(program, in_stages(stages, shared, solve), options)


@compiled("options", light=True)
def alone(program: Program, minimum: Minimum, options: Options) -> Candidates:
    return chosen(program, at_equal_weights(repeat(minimum, 1)), options)


@compiled("options", light=True)
def _outcome(program: Program, state: _State, options: Options) -> tuple[Candidates, Array]:
    best, ends = state.best, state.ends
    found = alone(program, best.minimum, options)
    found = found._replace(
        at_end=state.at_end[None], disagree=best.disagree[None], unconfirmed=best.is_thin[None]
    )
    f, solved = jnp.vstack([best.minimum.f, ends.f]), jnp.append(best.minimum.success, ends.success)
    return found, observed_ranges(f, solved)


class _Stage(Stage[_Shared, _State]):
    @property
    def equal(self) -> Array:
        return jnp.full(2, 0.5, self.shared.program.dtype)

    @property
    def restarts(self) -> Array:
        return restart_count(self.shared.program, self.shared.restarts)

    def best_point(self, state: _State) -> Point:
        return select(state.best.minimum.success, state.best.minimum.point, self.shared.start)

    def is_trapped(self, best: Best) -> Array:
        return best.minimum.success & (best.several | best.minimum.tangent.still.all())

    def is_beside_an_end(self, state: _State, f: Array) -> Array:
        return is_at_end(f, state.ends.f, jnp.abs(state.ends.f[0] - state.ends.f[1]))


class _EqualWeights(_Stage):
    def begin(self) -> _State:
        nothing = blank(self.shared.program, self.shared.start)
        zero, no = jnp.int32(0), jnp.array(False)
        return _State(only(nothing), repeat(nothing.without_tangent(), 2), zero, zero, no, no, no)

    def is_pending(self, _: _State) -> Array:
        return jnp.array(False)

    def ask(self, _: _State) -> Task:
        insists = self.shared.restarts is None
        return Task(self.equal, self.shared.start, self.restarts, insists=insists).typed()

    def tell(self, state: _State, best: Best) -> _State:
        program, minimum = self.shared.program, best.minimum
        is_suspect = self.is_trapped(best)
        if self.shared.restarts is None:  # a large problem has had no other starts
            slight = minimum.success & (largest(minimum.tangent.f) < _SMALL_JACOBIAN)
            is_suspect |= (self.restarts == 0) & slight
        is_guarded = self.shared.restarts is None or self.shared.restarts > 0
        return state._replace(best=best, is_suspect=is_suspect & ~program.proved & is_guarded)


class _Ends(_Stage):
    def is_pending(self, state: _State) -> Array:
        return (state.is_suspect | self.shared.wants_ranges) & (state.solved < 2)

    def ask(self, state: _State) -> Task:
        program = self.shared.program
        weights = jnp.asarray(off_edges(program, np.eye(2)), program.dtype)[state.solved]
        restarts = state.is_suspect * self.restarts // _END_RESTARTS
        return Task(weights, self.best_point(state), restarts).typed()

    def tell(self, state: _State, best: Best) -> _State:
        ends = put(state.ends, state.solved, best.minimum.without_tangent())
        return state._replace(ends=ends, solved=state.solved + 1)


class _FromEnds(_Stage):
    """At equal weights again, from each end."""

    def is_pending(self, state: _State) -> Array:
        return state.is_suspect & (state.returned < 2)

    def ask(self, state: _State) -> Task:
        end = take(state.ends, state.returned)
        return Task(self.equal, end.point, needed=end.success).typed()

    def tell(self, state: _State, new: Best) -> _State:
        best = merge(self.shared.box, self.equal, state.best, new.minimum)
        at_end = self.is_trapped(best) & state.ends.success.all()
        at_end &= self.is_beside_an_end(state, best.minimum.f)
        return state._replace(best=best, returned=state.returned + 1, at_end=at_end)


class _Chord(_Stage):
    """At the normal of the chord between the ends, which leaves one that only the units chose."""

    def is_pending(self, state: _State) -> Array:
        return state.at_end & ~state.is_confirmed

    def ask(self, state: _State) -> Task:
        normal = positive_or(jnp.abs(state.ends.f[0] - state.ends.f[1])[::-1], 1)
        return Task(normal / normal.sum(), self.best_point(state)).typed()

    def tell(self, state: _State, new: Best) -> _State:
        stays = ~new.minimum.success | self.is_beside_an_end(state, new.minimum.f)
        return state._replace(at_end=stays, is_confirmed=jnp.array(True))
