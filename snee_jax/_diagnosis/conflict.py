"""A least set of constraints and bounds that cannot all hold.

First the sum of the squared violations is minimised, with the bounds as constraints like any other.
The rows that stay violated are infeasible by themselves. Then Chinneck's deletion filter (1991)
drops each of them in turn, for good if the rest still conflict. On a problem that is not convex,
all of this is local.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .._model.start import bounds_of, evaluate, inside_bounds
from .._model.traced import Traced
from .._numerics.precision import precision
from .._results.design import few, flat, label
from .._results.legend import Legend, entries

_MOST_ENTRIES = 1_000_000  # of the rows' Jacobian, which is dense here
_MOST_FILTERED = 60  # rows, each of which costs a solve
# That are printed:
_MOST_NAMES = 20
_MOST_AMOUNTS = 6


class _Rows:
    """The inequalities, the equalities, the lower and the upper bounds, as functions of a step.

    Each variable is in units of its size, and each row has a gradient of norm 1 at the start.
    """

    def __init__(self, problem: Traced) -> None:
        start, unravel = ravel_pytree(inside_bounds(problem, problem.x0))
        self.lower, self.upper = map(flat, bounds_of(problem))
        self.start = np.asarray(start, float)
        self.dtype = start.dtype
        width = np.minimum(self.upper - self.lower, 1)
        self.unit = np.where(self.start != 0, np.abs(self.start), np.where(width > 0, width, 1))

        def constraints(x: jax.Array) -> jax.Array:
            return jax.numpy.concatenate(evaluate(problem, unravel(x))[0][1:])

        self.constraints: Callable[..., jax.Array] = jax.jit(constraints)
        self.slopes: Callable[..., jax.Array] = jax.jit(jax.jacobian(constraints))
        inequalities, equalities = (graph.size for graph in problem.graphs[1:])
        self.is_equality = np.repeat(
            [False, True, False], [inequalities, equalities, 2 * start.size]
        )
        norms = np.linalg.norm(self._jacobian(0 * self.start), axis=1)
        self.norms = np.where(norms > 0, norms, 1)

    def least_violation(self, kept: np.ndarray) -> np.ndarray:
        """Each row's, where the sum of their squares over the `kept` rows is least."""
        from scipy.optimize import least_squares

        def violation(step: np.ndarray) -> np.ndarray:
            values = self._values(step) / self.norms
            return np.where(kept, np.where(self.is_equality, values, np.maximum(values, 0)), 0)

        def jacobian(step: np.ndarray) -> np.ndarray:
            counts = kept & (self.is_equality | (violation(step) > 0))
            return (self._jacobian(step) / self.norms[:, None])[kept] * counts[kept, None]

        tolerance = precision(self.dtype).roundoff
        tolerances = {"ftol": tolerance, "xtol": tolerance, "gtol": 1e-14, "max_nfev": 200}
        found = least_squares(lambda s: violation(s)[kept], 0 * self.start, jacobian, **tolerances)
        return np.abs(violation(found.x))

    def _values(self, step: np.ndarray) -> np.ndarray:
        x = self.start + self.unit * step
        return np.concatenate(
            [self.constraints(x.astype(self.dtype)), self.lower - x, x - self.upper]
        )

    def _jacobian(self, step: np.ndarray) -> np.ndarray:
        x = (self.start + self.unit * step).astype(self.dtype)
        identity = np.eye(x.size)
        return np.nan_to_num(np.vstack([self.slopes(x), -identity, identity]) * self.unit)


def conflict(problem: Traced, legend: Legend) -> str | None:
    """None if the constraints can be met, or if the problem is too large to tell."""
    n = flat(problem.x0).size
    count = problem.graphs[1].size + problem.graphs[2].size
    if not count or n * (count + 2 * n) > _MOST_ENTRIES:
        return None
    rows = _Rows(problem)
    noise = precision(rows.dtype).loose / 10
    violation = rows.least_violation(np.ones(count + 2 * n, bool))
    if not violation.max() > noise:
        return None

    negligible = max(noise, 1e-4 * violation.max())
    kept = violation > negligible
    is_least = kept.sum() <= _MOST_FILTERED
    for row in np.argsort(violation) if is_least else ():
        without = kept & (np.arange(kept.size) != row)
        if kept[row] and without.any() and rows.least_violation(without).max() > negligible:
            kept = without

    # The violations are also the multipliers of Farkas's lemma. So one row alone would have to
    # give way by ‖violation‖² / its own, which is exact if all are linear.
    violation = rows.least_violation(kept)
    members = np.flatnonzero(violation > 0)
    amounts = (violation**2).sum() / violation[members] * rows.norms[members]
    return _in_words(problem, legend, members, amounts, is_least)


def _in_words(
    problem: Traced, legend: Legend, members: np.ndarray, amounts: np.ndarray, is_least: bool
) -> str:
    n = flat(problem.x0).size
    count = problem.graphs[1].size + problem.graphs[2].size

    def name(row: int) -> str:
        if row < count:
            return entries(legend.inequalities + legend.equalities, [row])[0]
        side, variable = divmod(row - count, n)
        return (
            f"the {('lower', 'upper')[side]} bound of {legend.variables(problem.x0, [variable])[0]}"
        )

    if members.size == 1:
        return (
            f"No point meets {label(name(members[0]))}: it is missed by {amounts[0]:.3g} at best."
        )
    text = f"These cannot all hold: {few(list(map(name, members[:_MOST_NAMES])), members.size)}."
    if not is_least:
        return text
    pairs = list(zip(members, amounts, strict=True))[:_MOST_AMOUNTS]
    choices = ", or ".join(f"{label(name(row))} by {amount:.3g}" for row, amount in pairs)
    return f"{text} To end this conflict, loosen {choices}."
