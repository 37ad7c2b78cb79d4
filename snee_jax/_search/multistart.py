"""The default search: screen, descend, check.

1. Screen: solve on a grid of weights, and pick the places where the MCF is least.
2. Descend from all of those together, each in a lane of its own.
3. Check the winner against other local minima in x, and descend again if one is lower. A convex
   problem has none, and no such step.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._pareto.ranges import is_at_end, observed_ranges
from .._results import History, Status
from .._runtime.compile import compiled
from .._runtime.stages import Stages, in_stages
from .._runtime.trees import take
from .._solver import Effort, Minimum, minimize, set_out
from . import grid as grids
from .candidates import Candidates, chosen, validated
from .check import Check, Compare, Revisit
from .descend import Descend
from .grid import Grid, to_position, to_weights
from .options import Options
from .screen import Pick, Screen
from .state import Search, Solves, State


@compiled("options")
def multistart(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    """The candidates, and the objectives' ranges as far as they were seen.

    `within` holds rows of weights that meet any limits.
    """
    search = plan(problem, starts, floor, options, within)
    found, ranges = run(search)
    return chosen(search.program, found, options), ranges


def plan(
    problem: Traced,
    starts: Array | None,
    floor: Array,
    options: Options,
    within: Array | None,
    seeded: Grid | None = None,
) -> Search:
    """The rows of `seeded` are meant to lie on bulges that other points beat."""
    program = validated(flatten(problem), starts, floor)
    box, start = set_out(program)
    width = options.width or grids.default_width(program, options.every_knee or seeded is not None)
    may_be_local = not program.convex and options.restarts != 0 and seeded is None
    # Where solves are costly and minima many, the search follows one branch from the centre.
    one_branch = may_be_local and program.matrix_free and not options.restarts
    if starts is None:
        grid = grids.default_grid(program, width, one_branch)
    else:
        grid = grids.given_grid(program, starts, floor)
        width = len(starts) if seeded is None else width
    if within is not None:
        grid = grids.with_rows(grid, to_position(within, floor))
    if seeded is not None:
        grid = grids.with_seeds(grid, start, seeded)
    return Search(program, box, start, grid, width, floor, options, may_be_local and not one_branch)


def run(search: Search) -> tuple[Candidates, Array]:
    stages: Stages[Search, State] = [Screen, Pick, Descend]
    if search.is_checked:
        stages = [Screen, Compare, Revisit, Pick, Descend, Check]
    state = in_stages(stages, search, functools.partial(solve, search))
    found, seen = candidates(search, state), state.seen.minimum
    ranges = observed_ranges(seen.f, seen.success)
    if (evidence := state.evidence) is None:
        return found, ranges

    extremes = jnp.where(seen.success[:, None], jnp.hstack([seen.f, -seen.f]), jnp.inf).argmin(0)
    at_end = jax.vmap(is_at_end, (0, None, None))(found.minimum.f, seen.f[extremes], ranges)
    no_mcf = (state.descent.lanes.best.value == jnp.inf) & ~search.program.proved
    return found._replace(
        status=jnp.where(evidence.disproved, Status.SEARCH_LIMIT, found.status).astype(jnp.int32),
        at_end=at_end & (evidence.disagree | no_mcf),
        disagree=jnp.full(search.width, evidence.disagree),
        rivals=take(seen.point, evidence.beyond),
    ), ranges


def solve(search: Search, solves: Solves) -> Minimum:
    program, box, stock = search.program, search.box, search.options.stock

    def one(lane: Solves) -> Minimum:
        effort = Effort(lane.may_give_up, lane.rough if program.matrix_free else False)
        return minimize(program, box, lane.weights, lane.start, stock, lane.needed, effort)

    return jax.vmap(one)(solves)


def candidates(search: Search, state: State) -> Candidates:
    """Where the lanes have ended."""
    q, (lanes, merged, trail, iterations, _) = search.program.q, state.descent
    iterations, no = jnp.minimum(iterations, len(trail)), jnp.zeros(search.width, bool)
    trail = trail[jnp.minimum(jnp.arange(len(trail)), iterations - 1)].swapaxes(0, 1)
    status = jnp.where(lanes.running, Status.SEARCH_LIMIT, lanes.best.minimum.status)
    return Candidates(
        weights=to_weights(lanes.best.position, search.floor),
        value=jnp.where(merged, jnp.inf, lanes.best.value),
        minimum=lanes.best.minimum,
        status=status.astype(jnp.int32),
        history=History(
            to_weights(trail[..., :q], search.floor), jnp.exp(trail[..., q]), trail[..., -q:]
        ),
        iterations=jnp.full(search.width, iterations),
        at_end=no,
        disagree=no,
        lanes=lanes,
    )
