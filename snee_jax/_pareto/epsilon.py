"""The ε-constraint form: minimise one objective, with the others held under limits.

It reaches the parts of a non-convex front that no weighted sum does. The limits' multipliers z
give the implied weights w ∝ (1, z), the normal of the front.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.arrays import frozen, repeat, take
from .._numerics.chunks import walk
from .._numerics.compile import compiled
from .._numerics.control import select
from .._results import Front, Solution, Status
from .._solver import (
    SMALL,
    Box,
    Minimum,
    Point,
    best_start,
    blank,
    cold_start,
    make_box,
    minimize,
    spread_starts,
)
from .dominance import mark_dominated
from .implicit import shielded
from .payoff import Payoff, payoff_table
from .smooth import ActiveSet, Smooth, differentiable
from .weighted import to_solution

_SHARED_RESTARTS = 12  # neighbouring limits pass their solutions on, so each needs few starts


@compiled("objective", "starts")
def compiled_solve_epsilon(
    problem: Traced, limits: Array, objective: int, starts: int | None
) -> Solution:
    program, names = flatten(problem), problem.names
    scaled = limits.reshape(-1) / jnp.delete(program.units, objective)
    fixed = frozen(program.with_limits(objective, scaled))
    box = make_box(fixed)
    points = spread_starts(fixed, box, starts or _default_starts(program))
    minimum = _best_from(fixed, box, objective, points)

    def report(program: Program, limits: Array, minimum: Minimum) -> Solution:
        return to_solution(_as_weighted(program, objective, limits, minimum), minimum, names)

    return shielded(report, minimum.success, program, scaled, minimum)


def _default_starts(program: Program) -> int:
    return 8 if program.n <= SMALL else 1


def _best_from(limited: Program, box: Box, objective: int, points: Point) -> Minimum:
    weights = jnp.eye(limited.q, dtype=limited.dtype)[objective]
    minima = jax.vmap(lambda point: minimize(limited, box, weights, point))(points)
    return take(minima, best_start(minima, minima.rows[:, objective]))


def _as_weighted(program: Program, objective: int, limits: Array, minimum: Minimum) -> Smooth:
    """The solution, restated as a stationary point of the sum with the implied weights."""
    limited = program.with_limits(objective, limits)
    smooth = differentiable(limited, jnp.eye(program.q, dtype=program.dtype)[objective], minimum)
    own = np.r_[: program.inequalities, limited.inequalities : limited.m]
    implied = jnp.insert(smooth.y[program.inequalities : limited.inequalities], objective, 1)
    total, point = implied.sum(), minimum.point
    point = frozen(point._replace(y=point.y[own] / total, active=point.active[own]))
    problem = ActiveSet(program, implied / total, point)
    return Smooth(problem, (smooth.unknowns[0], smooth.y[own] / total), smooth.columns)


class Samples(NamedTuple):
    """Points of the front, a row each."""

    weights: Array
    x: Array
    f: Array  # in the user's units
    hollow: Array
    status: Array
    point: Point


def grid(q: int, divisions: int) -> np.ndarray:
    """Limits on all objectives but the first, as shares of their ranges.

    No share is 0, where a single point is feasible, and not all are 1. The objectives' own
    minimisers stand in for those.
    """
    return (np.indices((divisions,) * (q - 1)).reshape(q - 1, -1).T[:-1] + 1) / divisions


def sample_grid(program: Program, table: Payoff, shares: Array, restarts: int | None) -> Samples:
    ideal, failure = table.best, table.status.max()
    limits = (ideal + jnp.pad(shares, ((0, 0), (1, 0))) * (table.worst - ideal))[:, 1:]
    # A curve is walked in one run, since a piece cannot be followed from one run into the next.
    width = 1 if program.q == 2 else int(np.clip(len(limits) // 32, 1, max(64 // program.n, 1)))
    minima = _sweep(
        *frozen((program.requiring(failure == Status.SUCCESS), limits)), width, restarts
    )
    minima = minima._replace(status=jnp.where(failure == Status.SUCCESS, minima.status, failure))

    def report(program: Program, limits: Array, minimum: Minimum) -> Samples:
        smooth = _as_weighted(program, 0, limits, minimum)
        # The front is convex here exactly if x is a minimum of the implied weighted sum.
        return _row(smooth, ~frozen(smooth.problem).is_convex(), minimum.status)

    def sample(_: None, row: tuple[Array, Minimum]) -> tuple[None, Samples]:
        return None, shielded(report, row[1].success, program, *row)

    return walk(sample, None, (limits, minima), width)


def _sweep(program: Program, limits: Array, width: int, restarts: int | None) -> Minimum:
    """Walks through the limits forwards and then backwards, so that a piece of the front that one
    start finds is followed both ways. Each solve starts from its own earlier result, from its
    neighbour's, and from a few fresh points."""
    loosest = program.with_limits(0, limits[-1])
    box = make_box(loosest)
    fresh = _default_starts(program) // 3 if restarts is None else -(-restarts // _SHARED_RESTARTS)
    start = cold_start(loosest, box)

    def solve(neighbour: Point, row: tuple[Array, Minimum, Array]) -> tuple[Point, Minimum]:
        limits, earlier, turn = row
        known = (select(earlier.success, earlier.point, start), neighbour)
        others = take(spread_starts(loosest, box, 1 + fresh, turn), slice(1, None))
        points = jax.tree.map(lambda a, b, rest: jnp.vstack([a, b, rest]), *known, others)
        best = _best_from(program.with_limits(0, limits), box, 0, points)
        return select(best.success, best.point, neighbour), best

    def one_way(carry: tuple[Array, Minimum], turns: Array) -> tuple[tuple[Array, Minimum], None]:
        minima = walk(solve, start, (*carry, turns), width)
        return take((carry[0], minima), slice(None, None, -1)), None

    nothing = repeat(blank(loosest, box, start), len(limits))
    turns = jnp.arange(2 * len(limits)).reshape(2, -1)
    return jax.lax.scan(one_way, (limits, nothing), turns)[0][1]


def sample_ends(program: Program, table: Payoff) -> Samples:
    x, f = jax.vmap(lambda row: row.moving(program))(table.rows)
    weights, hollow = jnp.eye(program.q, dtype=f.dtype), jnp.zeros(program.q, bool)
    return Samples(weights, x, f, hollow, table.status, table.rows.minimum.point)


def _row(smooth: Smooth, hollow: Array, status: Array) -> Samples:
    _, weights, point = smooth.problem
    return Samples(weights, smooth.reported_x(), smooth.reported_f(), hollow, status, point)


@compiled("restarts")
def front_ends(problem: Traced, restarts: int | None) -> tuple[Payoff, Samples]:
    program = flatten(problem)
    table = payoff_table(program, None, restarts)
    return table, sample_ends(program, table)


@compiled("restarts")
def front_interior(problem: Traced, table: Payoff, shares: Array, restarts: int | None) -> Samples:
    return sample_grid(flatten(problem), table, shares, restarts)


@compiled()
def joined_front(problem: Traced, table: Payoff, ends: Samples, inner: Samples) -> Front:
    program = flatten(problem)
    # With two objectives this order runs along the front.
    rows = jax.tree.map(lambda end, part: jnp.concatenate([end[1:], part, end[:1]]), ends, inner)
    status = mark_dominated(rows.f / program.units, rows.status)
    x, solved = jax.vmap(program.unravel)(rows.x), status == Status.SUCCESS
    disagree = solved & table.unconfirmed
    return Front(
        rows.weights, x, rows.f, rows.hollow, solved, status, problem.names, "epsilon", disagree
    )
