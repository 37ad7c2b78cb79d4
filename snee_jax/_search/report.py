"""From candidates to knees: the derivatives, the user's units, and the limits' prices."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._model.goals import Goal, new_rows
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._pareto.implicit import shielded
from .._pareto.implied import as_weighted
from .._pareto.jacobian import reported_jacobian, reported_mcf
from .._pareto.smooth import ActiveSet, active_set, differentiable
from .._results import Doubt, History, Knee, Status
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.trees import frozen, is_traced, take
from .._solver import Minimum, Point
from . import limits
from .candidates import Candidates, breaks_limits
from .derivative import knee_weights
from .landscape import Landscape
from .limits import OnLimits
from .options import Options


def report(
    problem: Traced, floor: Array, found: Candidates, on_limits: OnLimits | None, options: Options
) -> Knee:
    """The knee of the one candidate. If that breaks a limit, the point on the limits instead."""
    if not is_traced(found):  # an eager search has a boundary for every limit, given or not
        problem = problem.completed
    knee = _report(problem, floor, found)
    if on_limits is not None:
        knee = _kept_within(problem, floor, knee, found, on_limits)
    return dataclasses.replace(knee, scalarization=options.scalarization)


@compiled(light=True)
def report_at(problem: Traced, weights: Array, minimum: Minimum) -> Knee:
    """The `Knee` that is reported for this minimum, which no search of ours has found."""
    return at_weights(flatten(problem), weights, minimum, problem.names)


@compiled(light=True)
def _report(problem: Traced, floor: Array, found: Candidates) -> Knee:
    """Attaches the derivatives, and the user's units."""
    names = problem.names
    row = take(found, 0)

    def finish(program: Program, floor: Array, row: Candidates) -> Knee:
        weights = row.weights
        minimum = row.minimum._replace(status=row.status)
        problem = active_set(program, weights, minimum.point)
        if row.binding is not None and program.differentiated:
            weights = knee_weights(problem, floor, row)
        knee = _knee_at(problem._replace(weights=weights), minimum, names)
        if row.binding is not None and program.limits.size:
            count = cast(Landscape, row.landscape).margins.size
            prices = limits.boundary_prices(floor, row.binding, count, minimum.tangent.f)
            knee = _with_prices(knee, prices > 0, prices)
        history = row.history._replace(f=row.history.f * frozen(program.units))
        return dataclasses.replace(
            knee,
            _history=history,
            _iterations=row.iterations,
            at_end=row.at_end & knee.success,
            starts_disagree=row.disagree,
            is_tied=row.is_tied & knee.success,
            _unconfirmed=row.doubt,
        )

    return shielded(finish, row.status == Status.SUCCESS, flatten(problem), floor, row)


@compiled(light=True)
def _kept_within(
    problem: Traced, floor: Array, knee: Knee, found: Candidates, on_limits: OnLimits
) -> Knee:
    """`knee`, or if that breaks a limit, the knee on the limits."""
    program = flatten(problem)
    limited, free, disagree, doubt = on_limits
    breaks = breaks_limits(frozen(program), found)
    needed = breaks & limited.success

    def place(program: Program, point: Point) -> tuple[Any, ...]:
        goal = Goal.under(program.limits)
        smooth = as_weighted(program, goal, limits.equal_weights(program), point)
        return smooth.reported_x(), smooth.reported_f(), *smooth.problem[1:3]

    x, f, weights, point = shielded(place, needed, program, limited.point)
    is_smooth = free.success & ~free.tangent.is_unbounded.any()
    at = functools.partial(at_weights, names=knee.names)
    within = shielded(at, is_smooth, program, weights, free)
    status = ActiveSet(program, weights, point).checked(limited).status
    status = jnp.where(needed & (weights.min() < floor), Status.INFEASIBLE, status)
    mcf = weights.max() / weights.min() if program.q == 2 else within.mcf
    within = dataclasses.replace(
        within,
        x=program.unravel(x),
        f=f,
        weights=weights,
        mcf=jnp.where(status == Status.SUCCESS, mcf, jnp.nan),
        scale=knee.scale,
        success=status == Status.SUCCESS,
        _code=status.astype(jnp.int32),
        _history=jax.tree.map(
            lambda new, old: jnp.broadcast_to(frozen(new), old.shape),
            History(weights, mcf, f),
            knee._history,
        ),
        starts_disagree=disagree,
        _unconfirmed=doubt,
    )
    binds = limited.point.y[new_rows(program)[1]] > 0
    prices = limits.ratio_prices(weights, within.jacobian) if program.q == 2 else jnp.nan
    prices = jnp.where(free.success, prices, jnp.nan)  # in a hollow
    return select(breaks, _with_prices(within, binds & needed, prices), knee)


def _with_prices(knee: Knee, binds: Array, log_prices: Any) -> Knee:
    prices = frozen(jnp.where(binds, knee.mcf * log_prices / knee.scale, 0))
    return dataclasses.replace(knee, binding=binds, prices=prices)


def at_weights(program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]) -> Knee:
    return _knee_at(active_set(program, weights, minimum.point), minimum, names)


def _knee_at(problem: ActiveSet, minimum: Minimum, names: tuple[str, ...]) -> Knee:
    minimum = problem.checked(minimum)
    program = problem.program
    weights = problem.weights
    smooth = differentiable(problem, minimum)
    mcf = reported_mcf(smooth, minimum)
    f = smooth.reported_f()
    no_mcf = (mcf == jnp.inf) & (program.q > 2)
    return Knee(
        x=program.unravel(smooth.reported_x()),
        f=f,
        weights=weights,
        mcf=jnp.where(no_mcf, jnp.nan, mcf),
        jacobian=reported_jacobian(smooth, minimum),
        on_edge=weights.min() < 100 * precision(weights.dtype).eps,
        at_corner=minimum.success & (no_mcf | minimum.tangent.is_zero.all()),
        scale=jnp.abs(program.units),
        success=minimum.success,
        _code=minimum.status,
        _history=History(weights[None], mcf[None], f[None]),
        _iterations=jnp.int32(1),
        names=names,
        at_end=jnp.array(False),
        starts_disagree=jnp.array(False),
        _unconfirmed=jnp.int32(Doubt.NONE),
        binding=jnp.zeros(program.q, bool),
        prices=jnp.zeros_like(frozen(f)),
        _point=tuple(problem.point),
        is_tied=jnp.array(False),
        _signs=jnp.sign(frozen(program.units)),
    )
