"""From candidates to knees: the derivatives, the user's units, and the limits' prices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._pareto.implicit import shielded
from .._pareto.implied import as_weighted
from .._pareto.jacobian import reported_jacobian, reported_mcf
from .._pareto.smooth import ActiveSet, active_set, differentiable
from .._results import History, Knee, Status
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.trees import frozen, put, take
from .._solver import Best, Minimum, Point, confirm, make_box
from . import limits
from .candidates import Candidates
from .derivative import knee_weights
from .options import Options


@compiled("options", light=True)
def report_best(
    problem: Traced, floor: Array, found: Candidates, within: Best | None, options: Options
) -> Knee:
    program, row = flatten(problem), take(found, 0)
    return _kept_within(
        program, floor, _finish(program, floor, row, problem.names, options), row, within
    )


@compiled("options", light=True)
def report_all(
    problem: Traced, floor: Array, found: Candidates, within: Best | None, options: Options
) -> tuple[Knee, Array]:
    """Also which is the best."""
    program, best = flatten(problem), found.winner()
    knees = jax.vmap(lambda row: _finish(program, floor, row, problem.names, options))(found)
    knee = _kept_within(program, floor, take(knees, best), take(found, best), within)
    return put(knees, best, knee), best


@compiled(light=True)
def report_at(problem: Traced, weights: Array, minimum: Minimum) -> Knee:
    return at_weights(flatten(problem), weights, minimum, problem.names)


def _finish(
    program: Program,
    floor: Array,
    row: Candidates,
    names: tuple[str, ...],
    options: Options,
) -> Knee:
    """Attaches the derivatives, and the user's units."""

    def report(program: Program, floor: Array, row: Candidates) -> Knee:
        weights, minimum = row.weights, row.minimum._replace(status=row.status)
        problem = active_set(program, weights, minimum.point)
        if row.lanes is not None and program.differentiated:
            weights = knee_weights(problem, floor, row.lanes.best, row.lanes.binding, row.rivals)
        knee = _knee_at(problem._replace(weights=weights), minimum, names)
        if program.limited and row.lanes is not None:
            sample = row.lanes.best
            prices = limits.wall_prices(
                program, floor, row.lanes.binding, sample.region.size, sample.minimum.tangent.f
            )
            knee = _with_prices(program, knee, prices > 0, prices)
        history = row.history._replace(f=row.history.f * frozen(program.units))
        return dataclasses.replace(
            knee,
            _history=history,
            _iterations=row.iterations,
            scalarization=options.scalarization,
            at_end=row.at_end & knee.success,
            starts_disagree=row.disagree,
            _unconfirmed=row.unconfirmed,
        )

    return shielded(report, row.status == Status.SUCCESS, program, floor, row)


def _kept_within(
    program: Program, floor: Array, knee: Knee, row: Candidates, within: Best | None
) -> Knee:
    """`knee`, or the least sum under the limits if it breaks one."""
    if within is None:
        return knee
    breaks = row.minimum.success & ~limits.meets(program, row.minimum).all()
    needed = breaks & within.minimum.success

    def place(program: Program, point: Point) -> tuple[Any, ...]:
        smooth = as_weighted(program, limits.limited_form(program), point)
        return smooth.reported_x(), smooth.reported_f(), *smooth.problem[1:3]

    x, f, weights, point = shielded(place, needed, program, within.minimum.point)
    fixed = frozen(program)
    free = confirm(fixed, make_box(fixed), frozen(weights), point, needed)
    is_smooth = free.success & ~free.tangent.jumps.any()
    at = functools.partial(at_weights, names=knee.names)
    found = shielded(at, is_smooth, program, weights, free)
    status = ActiveSet(program, weights, point).checked(within.minimum).status
    status = jnp.where(needed & (weights.min() < floor), Status.INFEASIBLE, status)
    mcf = weights.max() / weights.min() if program.q == 2 else found.mcf
    found = dataclasses.replace(
        found,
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
        scalarization=knee.scalarization,
        starts_disagree=within.disagree,
        _unconfirmed=within.is_thin,
    )
    binds = within.minimum.point.y[program.inequalities :][: len(program.limited)] > 0
    prices = limits.level_prices(program, weights, found.jacobian) if program.q == 2 else jnp.nan
    prices = jnp.where(free.success, prices, jnp.nan)  # in a hollow
    return select(breaks, _with_prices(program, found, binds & needed, prices), knee)


def _with_prices(program: Program, knee: Knee, binds: Array, log_prices: Any) -> Knee:
    which = np.array(program.limited)
    prices = frozen(jnp.where(binds, knee.mcf * log_prices / knee.scale[which], 0))
    return dataclasses.replace(
        knee, binding=knee.binding.at[which].set(binds), prices=knee.prices.at[which].set(prices)
    )


def at_weights(program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]) -> Knee:
    return _knee_at(active_set(program, weights, minimum.point), minimum, names)


def _knee_at(problem: ActiveSet, minimum: Minimum, names: tuple[str, ...]) -> Knee:
    minimum = problem.checked(minimum)
    program, weights, smooth = problem.program, problem.weights, differentiable(problem, minimum)
    mcf, f = reported_mcf(smooth, minimum), smooth.reported_f()
    no_mcf = (mcf == jnp.inf) & (program.q > 2)
    return Knee(
        x=program.unravel(smooth.reported_x()),
        f=f,
        weights=weights,
        mcf=jnp.where(no_mcf, jnp.nan, mcf),
        jacobian=reported_jacobian(smooth, minimum),
        on_edge=weights.min() < 100 * precision(weights.dtype).eps,
        at_corner=minimum.success & (no_mcf | minimum.tangent.still.all()),
        scale=jnp.abs(program.units),
        success=minimum.success,
        _code=minimum.status,
        _history=History(weights[None], mcf[None], f[None]),
        _iterations=jnp.int32(1),
        names=names,
        at_end=jnp.array(False),
        starts_disagree=jnp.array(False),
        _unconfirmed=jnp.array(False),
        binding=jnp.zeros(program.q, bool),
        prices=jnp.zeros_like(frozen(f)),
        _point=tuple(problem.point),
    )
