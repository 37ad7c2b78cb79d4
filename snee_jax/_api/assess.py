"""Whether a knee deserves the name."""

import weakref
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._model.problem import Problem, describe, traced
from .._pareto.payoff import Payoff, payoff
from .._pareto.regret import regret_and_bend
from .._results import Assessment, Knee, Solution, Status
from .._results.types import exchange_rates
from .._runtime.arrays import is_eager
from .._runtime.compile import own_promotion
from .._runtime.trees import is_traced
from .cautions import warn_of_failures
from .running import run

Result = TypeVar("Result", Knee, Solution)

# A problem is immutable, so the tables that eager calls found for it hold, each for its `restarts`.
tables: weakref.WeakKeyDictionary[Problem, dict[int | None, Payoff]] = weakref.WeakKeyDictionary()


def assess(problem: Problem, result: Knee | Solution) -> Assessment:
    """Sets a point beside the best and the worst that the front offers, and judges its bend.

    Printed, it also says what a step away buys and costs. It needs the payoff table, which a
    problem straight from `normalize` has already.
    """
    describe(problem)
    if not isinstance(result, Knee | Solution):
        raise TypeError(f"`result` must be a `Knee` or a `Solution`, not {type(result).__name__}.")
    if result.names != problem.names:
        raise ValueError(f"`result` is of another problem, with the objectives {result.names}.")
    if np.ndim(result.success):
        raise ValueError("`result` is a batch. Use `jax.vmap` over `assess`.")
    if not is_traced(result.success) and not result.success:
        raise ValueError(f"`result` must be a success. Its status is {result.status}")
    assessment = _assessment(problem, result, *corners(problem))
    warn_of_failures(problem, assessment, "The search for the front's corners")
    return assessment


def known_table(problem: Problem, restarts: int | None) -> Payoff:
    """The payoff table, which eager calls on one problem solve for only once."""
    known = tables.setdefault(problem, {}) if is_eager() and not is_traced(problem) else {}
    if restarts not in known:
        known[restarts] = run(payoff, problem, None, restarts)[1]
    return known[restarts]


@own_promotion
def user_corners(problem: Problem, table: Payoff) -> tuple[Any, Any]:
    """The table's `f` and `farthest`, with the user's signs."""
    xp: Any = jnp if is_traced(table) else np
    # An objective that does not conflict with the others is its best throughout.
    rows = (
        xp.where(table.has_range, part, table.f.diagonal()) for part in (table.f, table.farthest)
    )
    return tuple(part * traced(problem).signs for part in rows)


def corners(problem: Problem, restarts: int | None = None) -> tuple[Any, Any, Any]:
    """Those, and the status of the solves behind them."""
    if problem._corners is not None:
        return *problem._corners, np.int32(Status.SUCCESS)
    table = known_table(problem, restarts)
    table = table if is_traced(table) else jax.device_get(table)
    return *user_corners(problem, table), table.status.max()


def judged(problem: Problem, result: Result, known: tuple[Any, ...] | None = None) -> Result:
    """`result`, which prints its assessment if that costs no solve."""
    known = known or problem._corners
    if known and not is_traced(result, known) and result.success:
        vars(result)["_assessment"] = _assessment(problem, result, known[0], known[1], np.int32(0))
    return result


@own_promotion
def _assessment(problem: Problem, result: Any, own: Any, farthest: Any, status: Any) -> Assessment:
    xp: Any = jnp if is_traced(result, own, problem.scale) else np
    f, status = xp.asarray(result.f), xp.where(result.success, status, result._code)
    solved, scale = status == Status.SUCCESS, 1 if problem.scale is None else problem.scale
    numbers = (own.diagonal(), farthest.diagonal(), *regret_and_bend(f, own, farthest))
    best, worst, regret, bend = (xp.where(solved, value, xp.nan) for value in numbers)
    return Assessment(
        f=f,
        best=best,
        worst=worst,
        regret=regret,
        bend=bend,
        exchange_rates=exchange_rates(result.weights, getattr(result, "scale", scale)),
        at_end=xp.asarray(getattr(result, "at_end", False)),
        at_corner=xp.asarray(getattr(result, "at_corner", False)),
        success=solved,
        _code=status,
        names=problem.names,
    )
