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

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._pareto.ranges import is_at_end, observed_ranges
from .._results import History, Status
from .._runtime.compile import compiled
from .._runtime.stages import Stages, in_stages
from .._runtime.trees import take
from .._solver import Box, Effort, Minimum, Stock, minimize, set_out
from . import grid as grids
from .candidates import Candidates, chosen, validated
from .check import Check, Compare, Revisit
from .descend import Descend
from .grid import Grid, to_position, to_weights
from .options import Options
from .screen import Pick, Screen
from .state import Search, Solves, State

_TINY = 20  # variables: up to here a pass of solves is quicker than a call from Python


def multistart(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    """The candidates, and the objectives' ranges as far as they were seen.

    `within` holds rows of weights that meet any limits.
    """
    if problem.n <= _TINY:
        return _in_one_program(problem, starts, floor, options, within)
    return run(plan(problem, starts, floor, options, within))


@compiled("options")
def _in_one_program(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    return run(plan(problem, starts, floor, options, within))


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
    if starts is not None and seeded is None:
        width = len(starts)
    may_be_local = not program.convex and options.restarts != 0 and seeded is None
    # Where solves are costly and minima many, the search follows one branch from the centre.
    one_branch = may_be_local and program.matrix_free and not options.restarts
    grid = _grid(program, starts, floor, within, width, one_branch)
    if seeded is not None:
        grid = grids.with_seeds(grid, start, seeded)
    return Search(program, box, start, grid, floor, width, options, may_be_local and not one_branch)


@compiled("width", "one_pass", light=True)
def _grid(
    program: Program,
    starts: Array | None,
    floor: Array,
    within: Array | None,
    width: int,
    one_pass: bool,
) -> Grid:
    if starts is None:
        grid = grids.default_grid(program, width, one_pass)
    else:
        grid = grids.given_grid(program, starts, floor)
    return grid if within is None else grids.with_rows(grid, to_position(within, floor))


def run(search: Search) -> tuple[Candidates, Array]:
    stages: Stages[Search, State] = [Screen, Pick, Descend]
    if search.is_checked:
        stages = [Screen, Compare, Revisit, Pick, Descend, Check]
    return _outcome(
        search, in_stages(stages, search, functools.partial(solve, search), len(stages))
    )


@compiled(light=True)
def _outcome(search: Search, state: State) -> tuple[Candidates, Array]:
    found, seen = candidates(search, state), state.seen.minimum
    ranges = observed_ranges(seen.f, seen.success)
    if (evidence := state.evidence) is not None:
        f, solved = seen.f, seen.success[:, None]
        ends = f[jnp.where(solved, jnp.hstack([f, -f]), jnp.inf).argmin(0)]
        at_end = jax.vmap(is_at_end, (0, None, None))(found.minimum.f, ends, ranges)
        no_mcf = (state.descent.lanes.best.value == jnp.inf) & ~search.program.proved
        status = jnp.where(evidence.disproved, Status.SEARCH_LIMIT, found.status)
        found = found._replace(
            status=status.astype(jnp.int32),
            at_end=at_end & (evidence.disagree | no_mcf),
            disagree=jnp.full(search.width, evidence.disagree),
            unconfirmed=jnp.full(search.width, evidence.disagree & evidence.tally.is_thin),
            rivals=take(seen.point, evidence.beyond),
        )
    is_final = search.grid.seeds is None  # those on bulges are yet to be compared
    return chosen(search.program, found, search.options) if is_final else found, ranges


def solve(search: Search, solves: Solves) -> Minimum:
    return _solve(search.program, search.box, solves, search.options.stock)


@compiled("stock")
def _solve(program: Program, box: Box, solves: Solves, stock: Stock | None) -> Minimum:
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
        unconfirmed=no,
        lanes=lanes,
    )
