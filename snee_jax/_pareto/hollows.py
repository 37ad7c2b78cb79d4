"""Fronts that include their hollows: a sweep through a grid of limits, or of targets."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._results import Doubt, Front, Status
from .._runtime.arrays import NO, to_host, xp
from .._runtime.chunks import rowwise
from .._runtime.compile import stepwise
from .._runtime.stages import Stage
from .._runtime.trees import concatenate, frozen, repeat, take
from .._solver import BatchSolver, Minimum, Point, once_feasible
from .._solver.multistart import restart_count
from .dominance import mark_crowded, mark_dominated
from .implicit import shielded
from .implied import as_weighted
from .payoff import Payoff
from .smooth import block_size
from .sweep import Chain, FreshStarts, FromCompetitors, FromNeighbours, Sweep
from .target import lattice_steps

# A weight on the objectives themselves. It moves only a point on the front's rim, and along it.
_PERTURBATION = 1e-3


class Samples(NamedTuple):
    """Points of the front, a row each."""

    weights: Array
    x: Array
    f: Array  # in the user's units
    hollow: Array
    status: Array
    is_undercut: Array  # see `Doubt`


def sample_grid(
    program: Program, table: Payoff, shares: Array, scalarization: str, restarts: int | None
) -> tuple[Samples, Point]:
    """Solves for limits or targets at these shares of the ranges in a scaled `table`.

    Also gives the solutions as points of the plain program.
    """
    ranges = xp.where(table.has_range, table.worst - table.best, 1)
    if scalarization == "target":
        goals = Goal.toward(table.best + shares * ranges, ranges)
        weights = xp.concatenate([_PERTURBATION / ranges, xp.ones_like(ranges[:1])])
    else:
        ceilings = table.best + shares * (table.worst - table.best)
        goals = Goal.under(xp.where(np.arange(program.q) == 0, np.inf, ceilings))
        weights = xp.eye(program.q + 1, dtype=program.dtype)[0]
    weights = repeat(weights, len(shares))
    failure = table.status.max()
    fixed = frozen((program.requiring(failure == Status.SUCCESS), goals, weights, ranges))
    sweep = _sweep(*fixed, restarts)

    status = sweep.minima.status
    if scalarization == "target":
        status = once_feasible(status, True)
    minima = sweep.minima._replace(status=xp.where(failure == Status.SUCCESS, status, failure))
    return _sample(program, (goals, weights, minima, sweep.is_undercut), block_size(program))


def _sweep(
    program: Program, goals: Goal, weights: Array, ranges: Array, restarts: int | None
) -> Sweep:
    tightest = take(goals, -1)._replace(ceilings=goals.ceilings.min(0))
    solver = BatchSolver.of(program, goal=tightest, many=True)
    stages: list[Stage[Sweep]] = [Chain(solver), FromNeighbours(solver)]
    if count := restart_count(program, restarts):
        stages.insert(1, FreshStarts(solver, count))
    if not program.convex and restarts != 0:
        stages.append(FromCompetitors(solver))
    units = xp.concatenate([ranges, xp.ones_like(ranges[:1])])
    return solver.run(stages, Sweep.of(solver, weights, goals, units))


@rowwise(light=True)
def _sample(program: Program, row: tuple[Goal, Array, Minimum, Array]) -> tuple[Samples, Point]:
    def report(
        program: Program, goal: Goal, weights: Array, minimum: Minimum, is_undercut: Array
    ) -> tuple[Samples, Point]:
        smooth = as_weighted(program, goal, weights, minimum.point)
        problem = smooth.problem
        # The front is convex here exactly if x is a minimum of the implied weighted sum.
        hollow = xp.asarray(NO) if program.convex else ~frozen(problem).is_convex()
        x = smooth.reported_x()
        f = smooth.reported_f()
        status = problem.checked(minimum).status
        return Samples(problem.weights, x, f, hollow, status, is_undercut), problem.point

    return shielded(report, row[2].success, program, *row)


@stepwise("scalarization", "divisions", "restarts")
def front_with_hollows(
    problem: Traced,
    table: Payoff,
    shares: Array,
    scalarization: str,
    divisions: int,
    restarts: int | None,
) -> Front:
    """The grid's points, between the objectives' own minimisers."""
    program = flatten(problem)
    q = program.q
    table = to_host(table).scaled(program.units)
    inner, _ = sample_grid(program, table, shares, scalarization, restarts)
    no = xp.zeros(q, bool)
    vertices = xp.eye(q, dtype=program.dtype)
    ends = Samples(vertices, table.x, table.f * program.units, no, table.status, no)
    # With two objectives this order runs along the front.
    rows = concatenate(take(ends, slice(1, None)), inner, take(ends, slice(1)))
    f = frozen(rows.f / program.units)
    status = mark_dominated(f, rows.status)
    if scalarization == "target":
        ranges = table.worst - table.best
        regret = xp.where(table.has_range, (f - table.best) / ranges, 0)
        apart = xp.abs(f[:, None] - table.f) > precision(f.dtype).loose * ranges
        is_end = (~apart.any(2)).any(1)
        status = mark_crowded(frozen(regret) * lattice_steps(q, divisions), is_end, status)
    solved = status == Status.SUCCESS
    doubt = xp.where(rows.is_undercut, Doubt.UNDERCUT, table.doubt_among_hollows) * solved
    return Front(
        weights=rows.weights,
        x=program.unravel(rows.x),
        f=rows.f,
        hollow=rows.hollow,
        success=solved,
        _code=status,
        names=problem.names,
        scalarization=scalarization,
        starts_disagree=doubt > 0,
        _unconfirmed=doubt.astype(np.int32),
    )
