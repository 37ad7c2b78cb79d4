"""A front of weighted sums, in which no row is left beaten by another."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Front, Status
from .._runtime.chunks import walk
from .._runtime.compile import compiled, is_eager, stepwise
from .._runtime.control import select
from .._runtime.progress import tick
from .._runtime.stages import in_stages
from .._runtime.trees import frozen, stack, take
from .._solver import (
    Effort,
    Minimum,
    Stock,
    Task,
    best_minimum,
    blank,
    minimize,
    once_feasible,
    set_out,
)
from .dominance import is_dominated
from .passes import (
    Chain,
    Confirm,
    DropTraces,
    FromRivals,
    LowerTraces,
    Pass,
    Restart,
    Rows,
    Shared,
    are_thin,
    sample,
)
from .ranges import units_of
from .ties import Settled, settle

_FEW_ROWS, _FEW_LANES = 128, 3  # are not worth compiling a solver for lanes
_LANE_BUDGET, _MAX_LANES = 2048, 128  # n² times the rows that are solved together; and those rows


def weighted_front(
    problem: Traced, weights: Array, stock: Stock | None, restarts: int | None
) -> Front:
    guarded = restarts != 0
    return _front(problem, weights, _solve(frozen(problem), weights, stock, restarts), guarded)


@stepwise("stock", "restarts")
def _solve(problem: Traced, weights: Array, stock: Stock | None, restarts: int | None) -> Rows:
    program = flatten(problem)
    shared = Shared(
        program, *set_out(program), weights, None if restarts is None else np.int32(restarts)
    )
    guards = [Restart, FromRivals, Confirm] if not program.convex and restarts != 0 else []
    stages = [Chain, LowerTraces, *guards, DropTraces]
    in_lanes = _lanes(program, len(weights)) > 1 or not is_eager()
    solve = _in_lanes if in_lanes else _one_by_one
    return in_stages(stages, shared, lambda tasks: solve(shared, tasks, stock))


def _one_by_one(shared: Shared, tasks: Pass, stock: Stock | None) -> Minimum:
    """With the solver that the problem's other calls share."""
    last, skipped, rows = None, None, []
    for row, needed in enumerate(np.asarray(tasks.needed)):
        if needed or skipped is None:
            task = _task(shared, tasks, np.int32(row), last, 1)
            last = best_minimum(shared.program, shared.box, task, stock).minimum.without_tangent()
            skipped = skipped if needed else last
        rows.append(last if needed else skipped)
    return stack(rows)


@compiled("stock")
def _in_lanes(shared: Shared, tasks: Pass, stock: Stock | None) -> Minimum:
    program, count = shared.program, len(tasks.weights)
    width = _lanes(program, count)
    # Many small solves would spend their time looking for Ctrl-C, so there the rows do that.
    inner = program.replace(watch=None) if width > 1 else program

    def solve(last: Minimum, row: Array) -> tuple[Minimum, Minimum]:
        weights, start, _, needed, _, effort, _ = _task(shared, tasks, row, last, width)
        effort = Effort(may_give_up=effort.may_give_up)
        new = minimize(inner, shared.box, weights, start, stock, needed, effort).without_tangent()
        return new, new

    return walk(solve, blank(program, shared.start).without_tangent(), jnp.arange(count), width)


@compiled("width", light=True)
def _task(shared: Shared, tasks: Pass, row: Any, last: Minimum | None, width: int) -> Task:
    neighbour = shared.start if last is None else select(last.success, last.point, shared.start)
    start = select(tasks.chained, neighbour, take(tasks.starts, row))
    wanted = tick(shared.program.watch, jnp.array(True), rows=tasks.chained * width)
    effort = Effort(may_give_up=tasks.may_give_up)
    return Task(tasks.weights[row], start, 0, tasks.needed[row] & wanted, 0, effort).typed()


def _lanes(program: Program, count: int) -> int:
    return _width(program) if count > _FEW_ROWS and _width(program) > _FEW_LANES else 1


def _width(program: Program) -> int:
    return int(np.clip(_LANE_BUDGET // program.n**2, 1, _MAX_LANES))


@compiled("guarded", light=True)
def _front(problem: Traced, weights: Array, rows: Rows, guarded: bool) -> Front:
    program, ranges = flatten(problem), units_of(rows.known.f, rows.known.success)

    def finish(weights: Array, traced: Array, tied: Array, *minima: Minimum) -> Settled:
        plain = Settled(minima[1], weights, minima[1].point)
        return select(tied, settle(weights, traced, ranges, *minima)[0], plain)

    settled = jax.vmap(finish)(weights, rows.weights, rows.tied, rows.known, rows.best, rows.exact)
    x, f, status = walk(
        lambda _, row: (None, (*row.moving(program), row.status(program))),
        None,
        settled,
        _width(program),
    )
    best = settled.minimum._replace(status=(status := once_feasible(status)))
    if guarded and not program.convex:
        rivals = sample(best)
        dominated = is_dominated(best.f, rivals.f, rivals.success) & best.success & ~program.proved
        status = jnp.where(dominated, Status.DOMINATED, status).astype(jnp.int32)
    solved, x = status == Status.SUCCESS, jax.vmap(program.unravel)(x)
    hollow, disagree = jnp.zeros_like(solved), rows.disagree
    doubts = (disagree, disagree & are_thin(rows).any())
    return Front(weights, x, f, hollow, solved, status, problem.names, "weighted", *doubts)
