"""A front of weighted sums, in which no row is left beaten by another."""

from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._results import Front, Status
from .._runtime.arrays import xp
from .._runtime.compile import stepwise
from .._runtime.trees import frozen
from .._solver import BatchSolver, ExternalSolver, once_feasible
from .._solver.batch import FEW_ROWS
from .dominance import as_dominated, is_dominated, sampling_stride
from .efficient import Efficient, efficient_points
from .ties import checked_status, reported


def weighted_front(
    problem: Traced, weights: Array, external: ExternalSolver | None, restarts: int | None
) -> Front:
    points = _solve(frozen(problem), weights, external, restarts)
    return _front(problem, weights, points, restarts != 0)


@stepwise("external", "restarts")
def _solve(
    problem: Traced, weights: Array, external: ExternalSolver | None, restarts: int | None
) -> Efficient:
    solver = BatchSolver.of(flatten(problem), external, many=len(weights) > FEW_ROWS)
    return efficient_points(solver, weights, restarts)


@stepwise("is_global")
def _front(problem: Traced, weights: Array, points: Efficient, is_global: bool) -> Front:
    program = flatten(problem)
    x, f = reported(program, points.settled)
    status = once_feasible(checked_status(program, points.settled))
    if is_global and not program.convex:
        scaled = points.settled.minimum.f
        solved = status == Status.SUCCESS
        sample = slice(None, None, sampling_stride(len(f), len(f)))
        is_beaten = is_dominated(scaled, scaled[sample], solved[sample]) & solved & ~program.proved
        status = as_dominated(is_beaten, status)
    return Front(
        weights=weights,
        x=program.unravel(x),
        f=f,
        hollow=xp.zeros(len(f), bool),
        success=status == Status.SUCCESS,
        _code=status,
        names=problem.names,
        starts_disagree=points.disagree,
        _unconfirmed=points.doubt,
    )
