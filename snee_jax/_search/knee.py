"""The compiled search, from a problem to its knees."""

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
from .._pareto.smooth import differentiable
from .._pareto.weighted import from_start
from .._results import History, Knee, Status
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.derivatives import undifferentiated
from .._runtime.jacobians import is_tiny_derivative
from .._runtime.trees import frozen, put, take
from .._solver import Best, Minimum, Point, Stock, confirm, make_box
from . import candidates, limits
from .derivative import knee_weights
from .options import Options

# Variables and constraints: up to here an unoptimised search is about as quick as `grad` itself.
_CHEAP = 6


@compiled("options")
def best_knee(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> tuple[Knee, Array]:
    best, within, ranges = _search(problem, given, floor, options)
    return _report(problem, floor, best, within, options), ranges


def traced_knee(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> tuple[Knee, Array]:
    """The same in two parts. Under `grad` alone, the search is then an ordinary eager call."""
    if is_tiny_derivative((problem, given, floor)):
        return _tiny_knee(problem, given, floor, options)
    search = undifferentiated(lambda a, b, c: shared_search(a, b, c, options))
    best, within, ranges = search(problem, given, floor)
    return _compiled_report(problem, floor, best, within, options), ranges


@compiled("options")
def _tiny_knee(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> tuple[Knee, Array]:
    """The search compiles while the derivative is traced."""
    search = _search  # with two objectives it has the shared solver
    if len(problem.names) > 2:
        loops = any({"scan", "while"} & graph.operations for graph in problem.graphs)
        cheap = problem.n + problem.m <= _CHEAP and not loops
        search = shared_cheap_search if cheap else shared_search
    best, within, ranges = search(*frozen((problem, given, floor)), options)
    return _report(problem, floor, best, within, options), ranges


@compiled("options")
def shared_search(problem: Traced, given: Array | None, floor: Array, options: Options) -> Any:
    return _search(problem, given, floor, options)


@compiled("options", optimized=False)
def shared_cheap_search(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> Any:
    return _search(problem, given, floor, options)


def _search(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> tuple[Any, ...]:
    found, within, ranges = _candidates(flatten(problem), given, floor, options)
    return take(found, found.winner()), within, ranges


def _report(
    problem: Traced,
    floor: Array,
    best: candidates.Candidates,
    within: Best | None,
    options: Options,
) -> Knee:
    program = flatten(problem)
    knee = _finish(program, floor, best, problem.names, options)
    return _kept_within(program, floor, knee, best, within)


_compiled_report = compiled("options")(_report)


@compiled("options")
def all_knees(
    problem: Traced, given: Array | None, floor: Array, options: Options
) -> tuple[Any, ...]:
    program = flatten(problem)
    found, within, ranges = _candidates(program, given, floor, options._replace(every_knee=True))
    knees = jax.vmap(lambda row: _finish(program, floor, row, problem.names, options))(found)
    best = found.winner()
    knee = _kept_within(program, floor, take(knees, best), take(found, best), within)
    return put(knees, best, knee), found.value, best, ranges


@compiled("stock")
def knee_at_weights(problem: Traced, weights: Any, stock: Stock | None) -> Knee:
    program = flatten(problem)
    return _knee_at(program, weights, from_start(program, weights, stock), problem.names)


def distinct(knees: Knee, value: np.ndarray, best: int, ranges: np.ndarray) -> list[int]:
    """The rows of `all_knees` that differ in their objectives, best first."""
    tolerance = precision(value.dtype)
    f = knees.f / knees.scale
    same = 1e-3 * ranges + tolerance.roundoff * np.abs(f[best])
    level = np.round(value / (10 * tolerance.tight))
    kept: list[int] = []
    for row in [best, *np.lexsort((knees._history.f[:, -1].sum(1), level))]:
        is_knee = knees.success[row] and value[row] < np.inf
        if is_knee and not (np.abs(f[kept] - f[row]) <= same).all(1).any():
            kept.append(row)
    return kept


def _candidates(
    program: Program, given: Array | None, floor: Array, options: Options
) -> tuple[candidates.Candidates, Best | None, Array]:
    """Also the least sum at equal weights under any limits, and the objectives' ranges."""
    valid = (floor >= 0) & (floor <= 1 / program.q + 1e-7)
    if given is not None:
        valid &= (given >= 0).all() & (given.sum(1) > 0).all() & jnp.isfinite(given).all()
    program, given, floor = frozen((program.requiring(valid), given, floor))
    route = candidates.on_bulges if options.scalarization == "epsilon" else candidates.weighted
    if not program.limited:
        found, ranges = route(program, given, floor, options, None)
        return found, None, ranges

    solve = functools.partial(limits.solve_within, program, floor, options.restarts)
    within = solve(jnp.array(True)) if program.q > 2 else None
    found, ranges = route(program, given, floor, options, within and within.seeds)
    allowed = jax.vmap(limits.meets, (None, 0))(program, found.minimum).all(1)
    found = found._replace(value=jnp.where(allowed, found.value, jnp.inf))
    return found, (within or solve(~allowed[found.winner()])).level, ranges


def _finish(
    program: Program,
    floor: Array,
    row: candidates.Candidates,
    names: tuple[str, ...],
    options: Options,
) -> Knee:
    """Attaches the derivatives, and the user's units."""

    def report(program: Program, floor: Array, row: candidates.Candidates) -> Knee:
        weights, minimum = row.weights, row.minimum._replace(status=row.status)
        if row.lanes is not None:
            weights = knee_weights(
                program, floor, weights, row.lanes.best, row.lanes.binding, row.rivals
            )
        knee = _knee_at(program, weights, minimum, names)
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
        )

    return shielded(report, row.status == Status.SUCCESS, program, floor, row)


def _kept_within(
    program: Program, floor: Array, knee: Knee, row: candidates.Candidates, within: Best | None
) -> Knee:
    """`knee`, or the least sum under the limits if it breaks one."""
    if within is None:
        return knee
    breaks = row.minimum.success & ~limits.meets(program, row.minimum).all()
    needed = breaks & within.minimum.success

    def place(program: Program, point: Point) -> tuple[Any, ...]:
        smooth = as_weighted(program, limits.limited_form(program), point)
        return smooth.reported_x(), smooth.reported_f(), *smooth.problem[1:]

    x, f, weights, point = shielded(place, needed, program, within.minimum.point)
    fixed = frozen(program)
    free = confirm(fixed, make_box(fixed), frozen(weights), point, needed)
    is_smooth = free.success & ~free.tangent.jumps.any()
    at = functools.partial(_knee_at, names=knee.names)
    found = shielded(at, is_smooth, program, weights, free)
    status = jnp.where(needed & (weights.min() < floor), Status.INFEASIBLE, within.minimum.status)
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


def _knee_at(program: Program, weights: Array, minimum: Minimum, names: tuple[str, ...]) -> Knee:
    smooth = differentiable(program, weights, minimum)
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
        _iterations=jnp.array(1),
        names=names,
        at_end=jnp.array(False),
        starts_disagree=jnp.array(False),
        binding=jnp.zeros(program.q, bool),
        prices=jnp.zeros_like(frozen(f)),
    )
