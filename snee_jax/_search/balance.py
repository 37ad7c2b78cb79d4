"""The knee of two objectives, which is the least sum at equal weights, unless that is an end."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.vectors import largest, positive_or
from .._pareto.ranges import is_at_end, observed_ranges
from .._runtime.control import loop, select, when
from .._runtime.trees import put, repeat, take
from .._solver import (
    SMALL,
    Best,
    Box,
    Convexity,
    Minimum,
    best_minimum,
    cold_start,
    convexity,
    merge,
    no_best,
)
from . import plan
from .options import Options

_END_RESTARTS = 3  # an end gets this many times fewer restarts
# Between x² and (x − 1)², whose ranges are 1, the entries of J are 2. Near an end they vanish.
_SMALL_JACOBIAN = 0.05


class _State(NamedTuple):
    best: Best
    ends: Minimum
    doubt: Array  # the first solve may have stopped at an end
    at_end: Array


def balance(program: Program, box: Box, options: Options) -> tuple[Best, Array, Array]:
    """The best minimum, whether it is an end of the front, and the ranges if they were needed.

    The solves are: at equal weights; then, if that may be an end, at each end; at equal weights
    again from each; and at the normal of the chord between them, which leaves an end that only
    the units chose.
    """
    start = cold_start(program, box)
    examine = functools.partial(convexity, program, box, options.restarts)
    # A large problem's restarts do not depend on its convexity, so that waits until it matters.
    waits = program.n > SMALL
    shape = Convexity(jnp.array(False), jnp.array(options.restarts or 0)) if waits else examine()
    level, alone = jnp.full(2, 0.5, program.dtype), plan.off_edges(program, np.eye(2))
    weights = jnp.vstack([level, alone.astype(level.dtype), level, level, level])

    def is_trapped(best: Best) -> Array:
        pinned = best.minimum.tangent.still.all()
        return ~shape.convex & best.minimum.success & (best.several | pinned)

    def solve(task: Array, state: _State) -> _State:
        best, ends, doubt, at_end = state
        is_end, side = (task == 1) | (task == 2), (task + 1) % 2
        returns, last, end = (task == 3) | (task == 4), task == 5, take(ends, side)
        needed = jnp.select(
            [is_end, returns, last],
            [doubt | options.wants_ranges, doubt & end.success, at_end],
            True,
        )
        restarts = jnp.where(
            task == 0, shape.restarts, (is_end & doubt) * shape.restarts // _END_RESTARTS
        )
        point = select(returns, end.point, select(best.minimum.success, best.minimum.point, start))
        chord = positive_or(jnp.abs(ends.f[0] - ends.f[1])[::-1], 1)
        used = jnp.where(last, chord / chord.sum(), weights[task])
        new = best_minimum(program, box, used, point, restarts, options.stock, needed)

        best = select(task == 0, new, select(returns, merge(box, level, best, new.minimum), best))
        ends = select(is_end, put(ends, side, new.minimum.without_tangent()), ends)
        unexplored = (shape.restarts == 0) & ~shape.convex & (options.restarts is None)
        slight = new.minimum.success & (largest(new.minimum.tangent.f) < _SMALL_JACOBIAN)
        f = jnp.where(last & new.minimum.success, new.minimum.f, best.minimum.f)
        beside = is_at_end(f, ends.f, jnp.abs(ends.f[0] - ends.f[1]))
        doubt = jnp.where(task == 0, is_trapped(new) | unexplored & slight, doubt)
        if waits:
            doubt = when(doubt & (task == 0), lambda: ~examine().convex, doubt)
        at_end = jnp.where(last, at_end, doubt & is_trapped(best) & ends.success.all())
        return _State(best, ends, doubt, beside & at_end)

    nothing, no = no_best(program, box, start), jnp.array(False)
    first = _State(nothing, repeat(nothing.minimum.without_tangent(), 2), no, no)

    def running(carry: tuple[Array, _State]) -> Array:
        task, state = carry
        return task < jnp.where(state.doubt, len(weights), 3 if options.wants_ranges else 1)

    _, (best, ends, _, at_end) = loop(
        running, lambda carry: (carry[0] + 1, solve(*carry)), (jnp.array(0), first), shape.convex
    )
    f = jnp.vstack([best.minimum.f, ends.f])
    return best, at_end, observed_ranges(f, jnp.append(best.minimum.success, ends.success))
