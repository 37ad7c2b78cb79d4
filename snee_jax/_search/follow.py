"""A local search from an earlier knee, which stays on that knee as the data drifts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._runtime.arrays import to_host, xp
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import repeat, take
from .._solver import BatchSolver, Point, cold_start
from .candidates import Candidates, at_equal_weights, chosen, validated
from .default import candidates
from .descend import Descend, begin_descents
from .grid import Grid, to_position
from .landscape import region
from .options import Options
from .state import Search, State, Step

_RETURNS = 3  # steps back across the boundaries that have moved
_FARTHEST_BOUNDARY = 0.05  # in weights: a boundary that has moved farther has left the knee behind
_OVERSHOOT = 1.2  # times the distance to a boundary, which is known only to first order


class Earlier(NamedTuple):
    """What a `Knee` passes on."""

    weights: Array
    x: Any
    point: Point | None  # None if it was stored by a release that did not keep it
    success: Array
    at_end: Array
    disagree: Array
    doubt: Array


def follow(
    problem: Traced, earlier: Earlier, floor: Array, options: Options
) -> tuple[Candidates, Array]:
    """The one candidate, and whether the knee was found again."""
    program = validated(flatten(problem), None, floor)
    solver = BatchSolver.of(program, options.external)
    start = _start(solver, earlier)
    if program.q == 2:
        equal = xp.full((1, 2), 0.5, program.dtype)
        minima = solver.solve(solver.tasks(equal, start, needed=earlier.success))
        found = chosen(program, at_equal_weights(minima), options)
        is_found = minima.success[0]
    else:
        none = np.zeros((0, program.q))
        search = Search(solver, Grid(none, none, none), floor, 1, options, False)
        position = to_position(earlier.weights[None], floor)
        descent = begin_descents(search, position, *repeat((start, earlier.success), 1))
        state = State(xp.asarray(Step.PICK, np.int32), xp.zeros((), np.int32), descent)
        stages: list[Stage[State]] = [Descend(search)]
        if earlier.point is not None:
            stages.insert(0, _StepBack(search, start))
        found = candidates(search, solver.run(stages, state))
        is_found = found.value[0] < np.inf
    # A local search learns nothing of other minima, so what was known of them stands.
    known = {name: getattr(earlier, name) for name in ("at_end", "disagree", "doubt")}
    return found._replace(**repeat(known, 1)), is_found


class _StepBack(Stage[State]):
    """After the first solve, steps back across any boundary that has moved past the weights.

    Knees often lean on a boundary, and the descent would otherwise begin on its worse side.
    """

    def __init__(self, search: Search, earlier: Point) -> None:
        self.search = search
        self.earlier = earlier

    def is_pending(self, state: State) -> Array:
        return (state.step == Step.PICK) & (state.descents.iterations == 1)

    def tell(self, state: State, _: None) -> State:
        search = self.search
        program = self.search.program
        sample = take(state.descents.each.best, 0)
        sides = region(program, search.solver.box, self.earlier)
        crossed = sample.region[:-1] != xp.concatenate(
            [sides, xp.ones_like(program.limits, np.int8)]
        )
        distances = sample.landscape.margins[:-1].clip(min=0) + precision(program.dtype).root
        steps = xp.where(crossed, distances, 0)
        back = -_OVERSHOOT * dot(steps, xp.nan_to_num(sample.landscape.normals[:-1]))
        returns = sample.minimum.success & crossed.any() & (norm(back) < _FARTHEST_BOUNDARY)
        returns &= state.rounds < _RETURNS

        position = (sample.position + back).clip(min=0)
        lane = (position / position.sum(), sample.minimum.point, returns)
        descent = select(returns, begin_descents(search, *repeat(lane, 1)), state.descents)
        phase = xp.where(returns, Step.PICK, Step.DESCEND).astype(np.int32)
        return State(phase, state.rounds + 1, descent)


def _start(solver: BatchSolver, earlier: Earlier) -> Point:
    program = solver.program
    box = solver.box
    if earlier.point is None:
        x = xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(earlier.x)])
        x = xp.pad(x, (0, program.n - x.size)).astype(program.dtype)
        return to_host(cold_start(program, box, x))
    point = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), earlier.point, solver.start)
    # A bound may have gone.
    exists = xp.isfinite(xp.where(point.side < 0, box.lower, box.upper))
    return box.fix(point._replace(x=box.clip(point.x), side=xp.where(exists, point.side, 0)))
