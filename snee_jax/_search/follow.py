"""A local search from an earlier knee, which stays on that knee as the data drifts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._runtime.compile import compiled, stepwise
from .._runtime.control import select
from .._runtime.stages import Stage, Stages, in_stages
from .._runtime.trees import repeat, take
from .._solver import Box, Minimum, Point, Task, best_minimum, cold_start, set_out
from .balance import alone
from .candidates import Candidates, validated
from .descend import Descend, new_descent
from .grid import Grid, to_position
from .landscape import region
from .lanes import describe
from .multistart import candidates, solve
from .options import Options
from .state import Search, Solves, State

_RETURNS = 3  # steps back across the walls that have moved
_FARTHEST_WALL = 0.05  # in weights: a wall that has moved farther has left the knee behind
_OVERSHOOT = 1.2  # times the distance to a wall, which is known only to first order


class Earlier(NamedTuple):
    """What a `Knee` passes on."""

    weights: Array
    x: Any
    point: Point | None  # None if it was stored by a release that did not keep it
    success: Array
    at_end: Array
    disagree: Array
    unconfirmed: Array


@stepwise("options")
def follow(
    problem: Traced, earlier: Earlier, floor: Array, options: Options
) -> tuple[Candidates, Array]:
    """The one candidate, and whether the knee was found again."""
    if len(problem.names) > 2:
        return _by_descent(problem, earlier, floor, options)
    program = flatten(problem)
    box, _ = set_out(program)
    minimum = best_minimum(program, box, _task(program, box, earlier, floor), options.stock).minimum
    return _pair(program, earlier, minimum, options)


@compiled(light=True)
def _task(program: Program, box: Box, earlier: Earlier, floor: Array) -> Task:
    needed = earlier.success & (validated(program, None, floor).fault == 0)
    return Task(jnp.full(2, 0.5, program.dtype), _start(program, box, earlier), 0, needed).typed()


@compiled("options", light=True)
def _pair(
    program: Program, earlier: Earlier, minimum: Minimum, options: Options
) -> tuple[Candidates, Array]:
    return _inherit(alone(program, minimum, options), earlier), minimum.success


@compiled("options")
def _by_descent(
    problem: Traced, earlier: Earlier, floor: Array, options: Options
) -> tuple[Candidates, Array]:
    program = validated(flatten(problem), None, floor)
    box, _ = set_out(program)
    start, none = _start(program, box, earlier), np.zeros((0, program.q))
    search = Search(program, box, start, Grid(none, none, none), floor, 1, options, False)
    stages: Stages[Search, State] = [functools.partial(_Resume, earlier=earlier), Descend]
    found = candidates(search, in_stages(stages, search, functools.partial(solve, search)))
    return _inherit(found, earlier), found.value[0] < jnp.inf


class _Resume(Stage[Search, State]):
    """Solves at the earlier weights. Knees often lean on a wall, and if that has moved past them,
    the descent would begin on its worse side. So this steps back across it."""

    def __init__(self, search: Search, earlier: Earlier) -> None:
        self.shared, self.earlier = search, earlier

    def begin(self) -> State:
        search, earlier = self.shared, self.earlier
        position = to_position(earlier.weights[None], search.floor)
        descent = new_descent(search, position, repeat(search.start, 1), earlier.success[None])
        return State(jnp.int32(0), None, jnp.array(False), descent, None)  # type: ignore[arg-type]

    def is_pending(self, state: State) -> Array:
        return ~state.has_lanes

    def ask(self, state: State) -> Solves:
        return Descend(self.shared).ask(state)

    def tell(self, state: State, minima: Minimum) -> State:
        search, lane, minimum = self.shared, *take((state.descent.lanes, minima), 0)
        program, sample = (
            search.program,
            describe(search.program, search.floor, lane.trial, minimum),
        )
        was = jnp.append(region(program, search.start), jnp.ones(len(program.limited), jnp.int8))
        crossed = (sample.region[:-1] != was) & (self.earlier.point is not None)
        distances = sample.landscape.margins[:-1].clip(min=0) + precision(program.dtype).root
        steps = jnp.where(crossed, distances, 0)
        back = -_OVERSHOOT * dot(steps, jnp.nan_to_num(sample.landscape.normals[:-1]))
        returns = minimum.success & crossed.any() & (norm(back) < _FARTHEST_WALL)
        returns &= state.passes < _RETURNS
        position = jnp.where(returns, lane.trial + back, lane.trial).clip(min=0)
        start = select(minimum.success, minimum.point, search.start)
        lanes = repeat((position / position.sum(), start, lane.running), 1)
        return State(state.passes + 1, state.seen, ~returns, new_descent(search, *lanes), None)


def _start(program: Program, box: Box, earlier: Earlier) -> Point:
    if earlier.point is None:
        x = ravel_pytree(earlier.x)[0]
        x = jnp.pad(x, (0, program.n - x.size))
        return cold_start(program, box, x.astype(program.dtype))
    like = cold_start(program, box)
    point = jax.tree.map(lambda leaf, kind: leaf.astype(kind.dtype), earlier.point, like)
    # A bound may have gone.
    exists = jnp.isfinite(jnp.where(point.side < 0, box.lower, box.upper))
    return box.fix(point._replace(x=box.clip(point.x), side=jnp.where(exists, point.side, 0)))


def _inherit(found: Candidates, earlier: Earlier) -> Candidates:
    """A local search learns nothing of other minima, so what was known of them stands."""
    flags = ("at_end", "disagree", "unconfirmed")
    return found._replace(**{name: getattr(earlier, name)[None] for name in flags})
