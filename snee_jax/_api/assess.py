"""Whether a knee deserves the name, and how a design of the user's compares with the front."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.hints import Tree
from .._model.inputs import read_design
from .._model.measure import Measurement, measure
from .._model.problem import Problem, describe, indexes, labelled, traced, with_leaves
from .._numerics.precision import precision
from .._pareto.standing import Extremes, own_settings, standing, standing_of
from .._pareto.target import target_solution
from .._results import Assessment, Knee, Solution, Status, design
from .._runtime.arrays import to_device, xp
from .._runtime.trees import PyTree, frozen, is_traced, numpy_for
from .cautions import warn_of_doubt, warn_of_failures
from .extremes import extremes
from .running import run

# With this default, the signature of `assess(problem, result)` is still the one that was released.
_NOT_GIVEN: Any = inspect.Parameter.empty
# How well x is known, as a share of its size:
_TYPED = 1e-6  # by a user who gives a design
_NOISY = 1e-3  # by the solver, if a function iterates to a tolerance of its own


def assess(problem: Problem, result: Knee | Solution = _NOT_GIVEN, *, x: Tree = None) -> Assessment:
    """Sets a point beside the best and the worst that the front offers.

    For a result it judges the front's bend there, and prints what a step away buys and costs. For
    a design of your own it checks the constraints, and finds how much better the front is. It
    needs the payoff table, which a problem straight from `normalize` has already.

    Args:
        problem: the problem.
        result: a `Knee` or `Solution` of this problem, with this data. A batch with
            `normalize=True`, or a row of one, is judged against each row's own data.
        x: in place of `result`, a design shaped like `x0`. It need not be feasible.

    Returns:
        An `Assessment`. For `x`, it also has `better`.

    Raises:
        ValueError: if `result` is of another problem or of other data. Under a transformation
            the status is INVALID_INPUT instead.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> snee.assess(problem, snee.find_knee(problem)).verdict
        'A pronounced knee: its bend is 0.50.'
        >>> today = snee.assess(problem, x=3.0)
        >>> print(today.feasible, f"{today.better.x:.2f}")
        True 2.00
    """
    describe(problem)
    has_result = result is not _NOT_GIVEN and result is not None
    if has_result == (x is not None):
        raise TypeError("`assess` needs either a `result` or a design `x=`, and not both.")
    assessment = _of_result(problem, result) if has_result else _of_design(problem, x)
    if not np.ndim(assessment.success):
        warn_of_failures(problem, assessment, "The assessment")
    return assessment


def _of_result(problem: Problem, result: Knee | Solution) -> Assessment:
    if not isinstance(result, Knee | Solution):
        raise TypeError(
            f"`result` must be a `Knee` or a `Solution`, not {type(result).__name__}. Pass a "
            "design of your own as `x=`."
        )
    if result.names != problem.names:
        raise ValueError(f"`result` is of another problem, with the objectives {result.names}.")
    is_batch = np.ndim(result.success) > 0
    if not (is_batch or is_traced(result.success) or result.success):
        raise ValueError(f"`result` must be a success. Its status is {result.status}")
    if result._origin is not None and result._assessment is not None:
        return result._assessment
    if is_batch:
        raise ValueError(
            "`result` is a batch, and each row must be judged against its own data. Use "
            "`find_knee_batch(..., normalize=True)`, or build each row's problem under `jax.vmap`."
        )
    if jax.tree.map(np.shape, result.x) != jax.tree.map(np.shape, problem.x0):
        raise ValueError("`result` is of another problem, with other variables.")

    is_ours = _is_of(problem, frozen(result))
    if not is_traced(is_ours) and not is_ours:
        raise ValueError(
            "`result` is of other data: at its x, this problem has other objective values, or "
            "other constraints hold. Pass the problem that it came from, or judge its x as a "
            "design of this one with `assess(problem, x=result.x)`."
        )
    known = extremes(problem)
    status = numpy_for(is_ours, known).where(is_ours, known.status, np.int32(Status.INVALID_INPUT))
    return standing_of(result, known._replace(status=status), problem.scale)


@own_settings
def _is_of(problem: Problem, result: Knee | Solution) -> Array:
    """Whether the problem has the result's objectives at its x, and holds it in the same way."""
    _, dtype = describe(problem)
    model = frozen(traced(problem))
    share = max(precision(dtype).loose, precision(result.f.dtype).loose, _NOISY * model.noisy)
    there = measure(model, jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), result.x), share)
    # Round-off in a function is in proportion to its value, or to the terms that cancel in it.
    allowed = there.f_tolerance + share * xp.abs(there.f)
    is_ours = (xp.abs(there.f - xp.asarray(result.f)) <= allowed).all() & there.is_feasible
    for pressed, excess, tolerance in zip(design.pressed(result) or (), *there[2:], strict=False):
        if pressed.shape == excess.shape:
            is_ours &= (~pressed | (excess >= -tolerance)).all()
    return is_ours


@own_settings
def _of_design(problem: Problem, x: Tree) -> Assessment:
    _, dtype = describe(problem)
    x = read_design(x, problem.x0, indexes(problem))
    there = measure(traced(problem), x, max(_TYPED, precision(dtype).tight))
    if not is_traced(there.f) and not np.isfinite(there.f).all():
        name = problem.names[np.isfinite(there.f).argmin()]
        raise ValueError(f"Objective {name!r} is NaN or infinite at `x`, so it cannot be judged.")
    known = extremes(problem)
    better = _better(problem, there, known)
    arrays = numpy_for(known, better, there)
    status = arrays.where(known.status == Status.SUCCESS, better._code, known.status)
    return dataclasses.replace(
        standing(there.f, known._replace(status=status), problem.names),
        feasible=there.is_feasible,
        better=better,
        _broken=there.broken,
    )


def _better(problem: Problem, there: Measurement, known: Extremes) -> Solution:
    """The design is the target, and shortfalls from it are measured in the objectives' ranges."""
    is_known = known.status == Status.SUCCESS
    best = xp.where(is_known, known.best, 0)
    ranges = xp.abs(xp.where(is_known, known.worst, 0) - best)
    has_range = ranges > 0
    ranges = xp.where(has_range, ranges, 1 + xp.abs(best))
    # An objective without a range is at its best all along the front. Its target is put where it
    # can never be the one that decides.
    margin = 1 + (xp.abs(there.f - best) / ranges).max()
    target = xp.where(has_range, there.f, frozen(best + traced(problem).signs * margin * ranges))
    target = xp.where(is_known, target, np.nan)
    solution, doubt = run(target_solution, with_leaves(problem, scale=ranges), target, None)
    warn_of_doubt(problem, doubt)
    return labelled(problem, _rescaled(solution, ranges, problem.scale))


def _rescaled(solution: Solution, old: Array, new: Array | None) -> Solution:
    """With the weights and multipliers that give the same point under another `scale`."""
    weights = xp.asarray(solution.weights) / old * (1 if new is None else xp.asarray(new))
    total = xp.where(solution.success, weights.sum(), 1)

    def divided(tree: PyTree) -> PyTree:
        return to_device(jax.tree.map(lambda leaf: xp.asarray(leaf) / total, tree))

    return dataclasses.replace(
        solution,
        weights=divided(weights),
        multipliers=divided(solution.multipliers),
        residual=divided(solution.residual),
    )
