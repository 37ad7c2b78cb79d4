"""Each objective's best and worst in the user's units, and where a result stands between them."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.traced import Traced
from .._results import Assessment, Knee, Solution, Status
from .._results.types import exchange_rates
from .._runtime.compile import F, own_promotion
from .._runtime.trees import frozen, is_traced, numpy_for
from .payoff import Payoff
from .regret import regret_and_bend

Result = TypeVar("Result", Knee, Assessment)


class Extremes(NamedTuple):
    """The payoff table with the user's signs."""

    own: Array  # a row for each objective: its own minimiser
    farthest: Array  # and the corner where it is worst
    status: Array  # of the solves behind them

    @property
    def best(self) -> Array:
        return self.own.diagonal()

    @property
    def worst(self) -> Array:
        return self.farthest.diagonal()


def own_settings(function: F) -> F:
    """Exempts it from the user's checks for NaN and infinity too, since both are values here."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with jax.debug_nans(False), jax.debug_infs(False):
            return function(*args)

    return own_promotion(cast(F, call))


@own_settings
def extremes_of(table: Payoff, signs: np.ndarray) -> Extremes:
    xp = numpy_for(table)
    table = table if is_traced(table) else jax.device_get(table)
    # An objective that does not conflict with the others is its best throughout.
    own = xp.where(table.has_range, table.f, table.f.diagonal())
    farthest = xp.where(table.has_range, table.farthest, table.f.diagonal())
    return Extremes(own * signs, farthest * signs, table.status.max())


@own_settings
def within_regret(problem: Traced, extremes: Extremes, max_regret: Array) -> Traced:
    """With limits at best + max_regret × (worst − best), where its own are not tighter."""
    xp = numpy_for(problem.limits, extremes, max_regret)
    signs = problem.signs
    has_range = (extremes.status == Status.SUCCESS) & (extremes.worst != extremes.best)
    is_valid = xp.isfinite(max_regret)
    # The zeros keep the NaN of a failure out of the derivatives.
    best = xp.where(has_range, extremes.best, 0)
    worst = xp.where(has_range, extremes.worst, 0)
    share = xp.where(is_valid, max_regret, 0)
    ceilings = xp.where(has_range, signs * (best + share * (worst - best)), np.inf)
    ceilings = xp.where(is_valid, ceilings, np.nan)  # which the search reports as invalid
    if problem.limits is not None:
        ceilings = xp.minimum(ceilings, signs * xp.asarray(problem.limits))
    return problem.replace(limits=signs * ceilings)


@own_settings
def failed_by(result: Result, status: Any) -> Result:
    """A failure wherever `status` is one, since the result then rests on something that failed.

    It takes a batch too, with a status for each row.
    """
    fails = status != Status.SUCCESS
    if not is_traced(status) and not np.any(fails):
        return result
    xp = numpy_for(result, status)

    def without_derivative(leaf: Any) -> Any:
        is_moving = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(fails, frozen(leaf), leaf) if is_moving else leaf

    return dataclasses.replace(
        jax.tree.map(without_derivative, result),
        success=xp.where(fails, False, result.success),
        _code=xp.where(fails, status, result._code).astype(np.int32),
    )


@own_settings
def standing(f: Array, extremes: Extremes, names: tuple[str, ...]) -> Assessment:
    """Of any point, by its objectives alone."""
    xp = numpy_for(f, extremes)
    f = xp.asarray(f)
    solved = extremes.status == Status.SUCCESS
    regret, bend = regret_and_bend(f, extremes.own, extremes.farthest)
    return Assessment(
        f=f,
        best=xp.where(solved, extremes.best, np.nan),
        worst=xp.where(solved, extremes.worst, np.nan),
        regret=xp.where(solved, regret, np.nan),
        bend=xp.where(solved, bend, np.nan),
        exchange_rates=xp.full((f.size, f.size), np.nan, f.dtype),
        at_end=xp.asarray(False),
        at_corner=xp.asarray(False),
        success=solved,
        _code=xp.asarray(extremes.status, np.int32),
        names=names,
    )


@own_settings
def standing_of(result: Knee | Solution, extremes: Extremes, scale: Array | None) -> Assessment:
    """Of a point of the front. A `Solution` was found with this `scale`, and a knee has its own."""
    xp = numpy_for(result, extremes, scale)
    status = xp.where(result.success, extremes.status, result._code)
    scale = result.scale if isinstance(result, Knee) else scale
    assessment = dataclasses.replace(
        standing(result.f, extremes._replace(status=status), result.names),
        exchange_rates=exchange_rates(result.weights, 1 if scale is None else scale),
        feasible=xp.asarray(result.success),
    )
    if isinstance(result, Solution):
        return assessment
    response = xp.asarray(scale)[:, None] * xp.asarray(result.jacobian) * xp.asarray(result.weights)
    return dataclasses.replace(
        assessment,
        at_end=xp.asarray(result.at_end),
        at_corner=xp.asarray(result.at_corner),
        _response=frozen(response),
    )
