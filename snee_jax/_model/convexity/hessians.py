"""Judges by its Hessian a quadratic that the rules cannot, such as `w @ cov @ w`.

The squares with a positive weight are convex whatever the round-off, and the other terms are in
doubt. Only the doubtful terms get a tolerance, for the rounding of their data. So a large penalty
cannot hide a negative eigenvalue.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._numerics.linalg import factorize, is_definite
from ..._runtime.compile import compiled
from .. import paths
from ..graph.flow import flow_of
from ..graph.graph import Graph, Step
from ..graph.walk import evaluate, steps_to, walk
from .ranges import Ranges, on_host

_ROUNDING = 2  # times the machine epsilon: the relative error of an entry of a Hessian
_LONG_SUM = 5e-14  # the least that is allowed for in data, which may be a sum over many samples


class Quadratics(NamedTuple):
    """The quadratic parts of some slots of a graph."""

    slots: tuple[int, ...]
    variables: tuple[int, ...]
    rests: tuple[int, ...]  # the results of functions that are not quadratic, which count as zero
    under_root: bool = False  # it is asked whether their square roots are convex


def are_convex(ranges: Ranges, quadratics: Quadratics, signs: Any) -> Any:
    """For each entry of the slots, whether it is convex after a product with its sign.

    Data whose value is not at hand is replaced by ones, so it must have no part in the Hessians.
    """
    graph = ranges.graph
    signs = np.broadcast_to(signs, sum(graph.types[slot].size for slot in quadratics.slots))
    n = sum(graph.types[slot].size for slot in quadratics.variables)
    if signs.size * n * max(n, signs.size) > paths.MAX_ENTRIES:
        return np.zeros(signs.size, bool)
    steps = steps_to(quadratics.slots, ranges.flow.makers, quadratics.rests)
    read = {slot for step in steps for slot in step.operands}
    inputs = read.intersection(ranges.sources).difference(ranges.flow.literals, ranges.inexact)
    data = {slot: ranges[slot].low for slot in inputs}
    return on_host(_are_convex(graph, quadratics, signs, data))


@compiled("graph", "quadratics", light=True)
def _are_convex(graph: Graph, quadratics: Quadratics, signs: Array, data: dict[int, Any]) -> Array:
    flow = flow_of(graph, 0)
    steps = steps_to(quadratics.slots, flow.makers, quadratics.rests)
    moving = graph.dependents(quadratics.variables)
    squares = [s.results[0] for s in steps if flow.exponent(s) == 2 or flow.is_inner_square(s)]

    def zeros(slots: Any) -> dict[int, Array]:
        return {slot: jnp.zeros_like(graph.types[slot]) for slot in slots}

    missing = {slot for step in steps for slot in step.operands}.difference(flow.makers)
    given: dict[int, Any] = {slot: jnp.ones_like(graph.types[slot]) for slot in missing}
    given |= zeros(quadratics.rests) | flow.literals | data
    origin, unravel = ravel_pytree(zeros(quadratics.variables))
    no_shifts = zeros(moving.intersection(squares))

    def run(x: Array, change: Any) -> tuple[Array, dict[int, Array]]:
        """The entries, with `change(slot, value)` in place of each square, and the squares."""
        found = {}

        def rule(step: Step, operands: list[Any]) -> list[Any]:
            results = list(evaluate(step, operands))
            if (slot := step.results[0]) in no_shifts:
                found[slot] = results[0]
                return [change(slot, results[0])]
            pairs = zip(step.results, results, strict=True)
            return [jnp.zeros_like(v) if slot in quadratics.rests else v for slot, v in pairs]

        values = walk(steps, given | unravel(x), rule)
        entries = jnp.concatenate([values[slot].ravel() for slot in quadratics.slots])
        return entries.astype(x.dtype), found

    def judge(selector: Array) -> Array:
        """Whether the one entry in which the selector has a sign is convex."""

        def shifted(shifts: dict[int, Array]) -> Array:
            return (selector * run(origin, lambda slot, square: square + shifts[slot])[0]).sum()

        # The entry is linear in the squares, so its derivative in each is that one's weight.
        weights = jax.grad(shifted)(no_shifts) if no_shifts else {}

        def doubtful_and_sure(x: Array) -> Array:
            entries, found = run(x, lambda slot, square: square * (weights[slot] <= 0))
            parts: list[Any] = [(selector * entries).sum()]
            if found:
                parts.append(sum((weights[s].clip(min=0) * found[s]).sum() for s in found))
            return jnp.stack(parts).astype(x.dtype)

        matrices = jax.hessian(doubtful_and_sure)(origin)
        if quadratics.under_root:
            # √q is a norm of an affine map if q, made homogeneous by one more variable, is convex.
            slopes = jax.jacrev(doubtful_and_sure)(origin)[..., None]
            corner = 2 * doubtful_and_sure(origin)[:, None, None]
            matrices = jnp.block([[matrices, slopes], [slopes.mT, corner]])
        if len(matrices) == 1:
            return _is_semidefinite(matrices[0], 0)
        # The doubtful terms may be convex by themselves, or need the help of the squares.
        doubtful, sure = matrices
        return jax.lax.map(
            lambda use: _is_semidefinite(doubtful, use * sure), np.arange(2) > 0
        ).any()

    signs = signs.astype(origin.dtype)
    return judge(signs)[None] if signs.size == 1 else jax.lax.map(judge, jnp.diag(signs))


def _is_semidefinite(doubtful: Array, sure: Any) -> Array:
    """Whether their sum is, in any units. The errors are bounded by row sums, after Gershgorin."""
    matrix = doubtful + sure
    diagonal = jnp.diag(matrix)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
    scales = scale * scale[:, None]
    error = _ROUNDING * float(jnp.finfo(matrix.dtype).eps)
    margin = ((max(error, _LONG_SUM) * abs(doubtful) - error * abs(sure)) * scales).sum(1)
    is_absent = ((doubtful == 0) & (sure == 0)).all(1)
    factor = factorize(matrix * scales + jnp.diag(margin + is_absent))
    return is_definite(factor) & ((diagonal > 0) | is_absent).all()
