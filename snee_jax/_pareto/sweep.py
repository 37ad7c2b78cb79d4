"""Fronts that include their hollows: a walk through a grid of limits, or of targets."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.forms import Form, toward_target
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._results import Front, Status
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.trees import frozen, repeat, take
from .._solver import (
    Minimum,
    Point,
    Task,
    best_minimum,
    blank,
    cold_start,
    make_box,
    once_feasible,
    replaces,
)
from .dominance import mark_crowded, mark_dominated
from .epsilon import default_starts, epsilon_form
from .implicit import shielded
from .implied import as_weighted
from .payoff import Payoff
from .target import lattice_steps

_SHARED_RESTARTS = 12  # neighbouring rows pass their solutions on, so each needs few starts
_SURFACE_SHARE = 1 / 8
_TRACE = 1e-3  # it moves a target's point only along the front, and only if that is at its rim


class Samples(NamedTuple):
    """Points of the front, a row each."""

    weights: Array
    x: Array
    f: Array  # in the user's units
    hollow: Array
    status: Array
    point: Point | None = None


def sample_grid(
    program: Program, table: Payoff, shares: Array, scalarization: str, restarts: int | None
) -> Samples:
    def restate(program: Program, ends: tuple[Array, Array], shares: Array) -> Form:
        best, ranges = ends
        if scalarization == "target":
            return toward_target(program, best + shares * ranges, ranges, _TRACE)
        return epsilon_form(program, 0, (best + shares * ranges)[1:])

    failure, ranges = table.status.max(), table.worst - table.best
    ends = (table.best, jnp.where(table.has_range | (scalarization != "target"), ranges, 1))
    fixed = frozen((program.requiring(failure == Status.SUCCESS), ends))
    fresh = default_starts(program) // 3 if restarts is None else -(-restarts // _SHARED_RESTARTS)
    # A surface has many more rows than pieces, and no target is infeasible.
    share = _SURFACE_SHARE if scalarization == "target" and program.q > 2 else 1
    convex = program.proved
    minima = _sweep(lambda row: restate(*fixed, row), shares, convex, share * fresh)
    status = once_feasible(minima.status, True) if scalarization == "target" else minima.status
    minima = minima._replace(status=jnp.where(failure == Status.SUCCESS, status, failure))

    def report(program: Program, ends: tuple[Array, Array], row: tuple[Array, Minimum]) -> Samples:
        smooth = as_weighted(program, restate(program, ends, row[0]), row[1].point)
        # The front is convex here exactly if x is a minimum of the implied weighted sum.
        hollow, (_, weights, point, _) = ~frozen(smooth.problem).is_convex(), smooth.problem
        x, f = smooth.reported_x(), smooth.reported_f()
        return Samples(weights, x, f, hollow, smooth.problem.checked(row[1]).status, point)

    def sample(_: None, row: tuple[Array, Minimum]) -> tuple[None, Samples]:
        return None, shielded(report, row[1].success, program, ends, row)

    return jax.lax.scan(sample, None, (shares, minima))[1]


def _sweep(restate: Callable[[Array], Form], shares: Array, convex: Array, fresh: float) -> Minimum:
    """Walks through the rows forwards and then backwards, so that a piece of the front that one
    start finds is followed both ways. Each solve starts from its neighbour's result, and from
    `fresh` new points on average."""
    last = restate(shares[-1]).program
    box = make_box(last)._replace(is_feasible=jnp.array(False))  # the other rows may not be
    start = cold_start(last, box)

    def solve(neighbour: Point, row: tuple[Array, Minimum, Array]) -> tuple[Point, Minimum]:
        (_, earlier, turn), form = row, restate(row[0])
        first, end = jnp.floor(fresh * (turn + jnp.arange(2))).astype(int)
        settled = convex & (earlier.success | (earlier.status == Status.INFEASIBLE))
        count = jnp.where(convex, 0, end - first)
        task = Task(form.weights, neighbour, count, ~settled, first)
        new = best_minimum(form.program, box, task).minimum.without_tangent()
        keeps = settled | (earlier.success & ~replaces(box, form.weights, new, earlier))
        best = select(keeps, earlier, new)
        return select(best.success, best.point, start), best

    def one_way(carry: tuple[Array, Minimum], turns: Array) -> tuple[tuple[Array, Minimum], None]:
        _, minima = jax.lax.scan(solve, start, (*carry, turns))
        return take((carry[0], minima), slice(None, None, -1)), None

    nothing = repeat(blank(last, start).without_tangent(), len(shares))
    turns = jnp.arange(2 * len(shares)).reshape(2, -1)
    return jax.lax.scan(one_way, (shares, nothing), turns)[0][1]


@compiled("scalarization", "restarts")
def front_interior(
    problem: Traced, table: Payoff, shares: Array, scalarization: str, restarts: int | None
) -> Samples:
    program = flatten(problem)
    samples = sample_grid(program, table.scaled(program.units), shares, scalarization, restarts)
    return samples._replace(point=None)


@compiled("scalarization", "divisions")
def joined_front(
    problem: Traced, table: Payoff, inner: Samples, scalarization: str, divisions: int
) -> Front:
    program, q = flatten(problem), len(table.f)
    table = table.scaled(program.units)
    weights, hollow = jnp.eye(q, dtype=program.dtype), jnp.zeros(q, bool)
    ends = Samples(weights, table.x, table.f * program.units, hollow, table.status)
    # With two objectives this order runs along the front.
    rows = jax.tree.map(lambda end, part: jnp.concatenate([end[1:], part, end[:1]]), ends, inner)
    f = frozen(rows.f / program.units)
    status = mark_dominated(f, rows.status)
    if scalarization == "target":
        ranges = table.worst - table.best
        regret = jnp.where(table.has_range, (f - table.best) / ranges, 0)
        apart = jnp.abs(f[:, None] - table.f) > precision(f.dtype).loose * ranges
        is_end = (~apart.any(2)).any(1)
        status = mark_crowded(frozen(regret) * lattice_steps(q, divisions), is_end, status)
    x, solved = jax.vmap(program.unravel)(rows.x), status == Status.SUCCESS
    disagree = solved & table.is_lone
    return Front(
        rows.weights,
        x,
        rows.f,
        rows.hollow,
        solved,
        status,
        problem.names,
        scalarization,
        disagree,
        disagree,
    )
