"""Finding knees."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _inputs
from ._arrays import is_traced, precision, take
from ._compile import compiled, is_eager
from ._front import SCALARIZATIONS, read_stock
from ._implicit import differentiable, frozen, shielded
from ._normalize import observed_ranges, warn_of_units
from ._problem import Problem, describe
from ._program import Program, flatten
from ._report import NO_FINITE_MCF
from ._results import History, Knee, warn_of_failures
from ._search import candidates, scipy_methods
from ._search.derivative import knee_weights
from ._search.multistart import Options
from ._sensitivity import reported_jacobian, reported_mcf
from ._solve import from_start
from ._solver import Minimum, Stock
from ._status import Status, warn

METHODS = ("multistart", "nelder-mead", "direct")


def find_knee(
    problem: Problem,
    *,
    method: str = "multistart",
    starts: Any = None,
    min_weight: Any = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
) -> Knee:
    """The solution whose weights minimise the maximal-change function.

    The objectives' units decide it: see `normalize`. With two objectives it is x(½, ½).

    Args:
        problem: the problem.
        method: "multistart" is compiled, global, and works under `jit`, `vmap` and `grad`.
            "nelder-mead" and "direct" are the paper's searches, run eagerly by SciPy.
        starts: how many starts to descend from, or one weight vector, or rows of them.
        min_weight: the least weight of any objective, from 0 to 1/q.
        scalarization: "epsilon" also searches the bulges that no weighted sum reaches.
        solver: as for `solve`.
    """
    method = _inputs.read_choice(method, METHODS, "method")
    options, given, floor = read_options(problem, starts, min_weight, scalarization, solver)
    if method == "multistart":
        knee, ranges = best_knee(problem, given, floor, options)
    else:
        knee, ranges = _by_scipy(problem, method, given, floor, options)
    _warn_about(knee)
    warn_of_units(problem, ranges)
    return knee


def find_knees(
    problem: Problem,
    *,
    starts: Any = None,
    min_weight: Any = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
    method: str = "multistart",
) -> list[Knee]:
    """The distinct local knees, best first. The arguments are those of `find_knee`.

    Knees are told apart by their objective values. The list is empty, with a warning, if the
    search fails. Its length depends on the data, so this call cannot be traced.
    """
    if _inputs.read_choice(method, METHODS, "method") != "multistart":
        raise ValueError("`find_knees` needs method='multistart': the others follow one path.")
    options, given, floor = read_options(problem, starts, min_weight, scalarization, solver)
    found = _all_knees(problem, given, floor, options)
    if is_traced(found):
        raise TypeError("`find_knees` cannot be traced, as its length varies. Use `find_knee`.")
    knees, value, best, ranges = jax.device_get(found)
    warn_of_units(problem, ranges)
    if not (knees.success & (value < np.inf)).any():
        knee = take(knees, best)
        _warn_about(knee)
        return [jax.device_put(knee)] if knee.success else []

    tolerance = precision(value.dtype)
    f = knees.f / knees.scale
    same = 1e-3 * ranges + tolerance.roundoff * np.abs(f[best])
    level = np.round(value / (10 * tolerance.tight))
    kept: list[int] = []
    for row in [best, *np.lexsort((knees._history.f[:, -1].sum(1), level))]:
        is_knee = knees.success[row] and value[row] < np.inf
        if is_knee and not (np.abs(f[kept] - f[row]) <= same).all(1).any():
            kept.append(row)
    return [jax.device_put(take(knees, row)) for row in kept]


def read_options(
    problem: Problem, starts: Any, min_weight: Any, scalarization: str, solver: Any
) -> tuple[Options, Any, Any]:
    q, dtype = describe(problem)
    scalarization = _inputs.read_choice(scalarization, SCALARIZATIONS, "scalarization")
    count = given = None
    if np.isscalar(starts):
        count = _inputs.read_count(starts, "starts")
    elif starts is not None:
        given = _inputs.read_weights(starts, q, dtype, "starts", rows=True)
    floor = _inputs.numeric(min_weight, "min_weight", dtype)
    if floor.ndim or not (is_traced(floor) or 0 <= float(floor) <= 1 / q + 1e-7):
        raise ValueError(f"`min_weight` must be one number from 0 to 1/{q}, not {min_weight}.")
    wants_ranges = q == 2 and problem.scale is None and is_eager()
    options = Options(count, scalarization, read_stock(solver, scalarization), wants_ranges)
    return options, given, floor


def _warn_about(knee: Knee) -> None:
    warn_of_failures(knee, "The search for a knee")
    if not is_traced(knee) and np.isnan(np.asarray(knee.mcf)) and knee.success:
        warn(f"The knee is at a corner. {NO_FINITE_MCF}")


def _candidates(
    program: Program, given: Array | None, floor: Array, options: Options
) -> tuple[candidates.Candidates, Array]:
    valid = (floor >= 0) & (floor <= 1 / program.q + 1e-7)
    if given is not None:
        valid &= (given >= 0).all() & (given.sum(1) > 0).all() & jnp.isfinite(given).all()
    program, given, floor = frozen((program.requiring(valid), given, floor))
    route = candidates.epsilon if options.scalarization == "epsilon" else candidates.weighted
    return route(program, given, floor, options)


@compiled("options")
def best_knee(
    problem: Problem, given: Array | None, floor: Array, options: Options
) -> tuple[Knee, Array]:
    program = flatten(problem)
    found, ranges = _candidates(program, given, floor, options)
    best = take(found, candidates.winner(found))
    return _finish(program, floor, best, problem.names, options), ranges


@compiled("options")
def _all_knees(
    problem: Problem, given: Array | None, floor: Array, options: Options
) -> tuple[Any, ...]:
    program = flatten(problem)
    found, ranges = _candidates(program, given, floor, options._replace(every_knee=True))
    knees = jax.vmap(lambda row: _finish(program, floor, row, problem.names, options))(found)
    return knees, found.value, candidates.winner(found), ranges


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
            weights = knee_weights(program, floor, weights, row.lanes.best, row.lanes.binding)
        knee = _knee_at(program, weights, minimum, names)
        history = row.history._replace(f=row.history.f * frozen(program.units))
        return dataclasses.replace(
            knee, _history=history, _iterations=row.iterations, scalarization=options.scalarization
        )

    return shielded(report, row.status == Status.SUCCESS, program, floor, row)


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
    )


@compiled("stock")
def _trial(problem: Problem, weights: Any, stock: Stock | None) -> Knee:
    program = flatten(problem)
    return _knee_at(program, weights, from_start(program, weights, stock), problem.names)


def _by_scipy(
    problem: Problem, method: str, given: Any, floor: Any, options: Options
) -> tuple[Knee, Any]:
    q, dtype = describe(problem)
    if options.scalarization != "weighted":
        raise ValueError(
            f"method={method!r} searches over weights. Use 'multistart' for 'epsilon'."
        )
    if method == "direct" and (given is not None or options.width):
        raise ValueError("method='direct' takes no `starts`: it divides the whole cube.")

    def at(weights: np.ndarray) -> Knee:
        return _trial(problem, weights.astype(dtype), options.stock)

    centre = np.full(q, 1 / q)
    fallback = at(centre)
    if is_traced(fallback, given, floor):
        raise TypeError(f"method={method!r} runs in SciPy and cannot be traced. Use 'multistart'.")
    if given is None:
        spread = np.random.default_rng(0).dirichlet(np.ones(q), (options.width or 1) - 1)
        given = np.vstack([centre, spread])
    starts = given.astype(float) / given.sum(1, keepdims=True)
    search = functools.partial(scipy_methods.run, method, lambda w: float(at(w).mcf), float(floor))
    path, converged = search(starts)
    if np.isfinite(fallback.mcf) and not np.isfinite(at(path[-1]).mcf):
        path, converged = search(centre[None])  # the starts lay where the MCF is infinite

    seen = jax.tree.map(lambda *rows: np.stack(rows), *map(at, [*np.eye(q), *path]))
    history = History(*(part[q:, 0] for part in seen._history))
    knee = take(seen, -1) if np.isfinite(seen.mcf[-1]) else fallback
    knee = dataclasses.replace(knee, _history=history, _iterations=np.asarray(len(path)))
    if not converged and knee.success:
        knee = dataclasses.replace(knee, success=np.False_, _code=np.int32(Status.SEARCH_LIMIT))
    return jax.device_put(knee), observed_ranges(seen.f, seen.success)
