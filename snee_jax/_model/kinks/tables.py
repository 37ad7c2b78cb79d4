"""Linear interpolation in a table, which has a kink at each knot."""

import jax.numpy as jnp
from jax import Array

from ..graph.graph import Step
from .pieces import Walker
from .reading import Reading, Rule, Values


def table(reading: Reading, step: Step) -> Rule | None:
    """The sum over the segments of their slope, times how much of each lies below x."""
    if step.name != "interp" or step.operands[0] not in reading.flow.moving:
        return None
    kind = reading.types[step.results[0]]
    size = reading.types[step.operands[1]].shape[-1]
    if kind.dtype.kind != "f" or size < 2 or not kind.size:
        return None
    operands = list(map(reading.read, step.operands))
    left, right = step.params["ends"]
    reading.doubts.append("`interp`")  # it jumps at a repeated knot, or to a given value

    def rule(walker: Walker, values: Values) -> Array:
        x, knots, heights, *given = (operand(values).astype(kind.dtype) for operand in operands)
        if (mapped := step.params["mapped"]) is not None:
            x = jnp.broadcast_to(x, kind.shape)
            between = (slice(None), *[None] * (x.ndim - 1))
            knots = knots if mapped[1] is None else knots[between]
            heights = heights if mapped[2] is None else heights[between]
        x = x[..., None]
        start = knots[..., :1]
        end = knots[..., -1:]
        widths = jnp.diff(knots)
        rises = jnp.diff(heights)
        slopes = jnp.where(widths == 0, 0, rises / jnp.where(widths == 0, 1, widths))

        bent = slice(1 if left == "extrapolate" else 0, -1 if right == "extrapolate" else None)
        below = [walker.minimum(x, knots[..., bent])]
        if left == "extrapolate":
            below.insert(0, jnp.broadcast_to(start, x.shape))
        if right == "extrapolate":
            below.append(x)
        jumps = jnp.where((widths == 0) & (x >= knots[..., 1:]), rises, 0)
        lengths = jnp.diff(jnp.concatenate(below, -1))
        result = heights[..., :1] + (slopes * lengths + jumps).sum(-1, keepdims=True)
        if left == "given":
            result = jnp.where(x < start, given[0], result)
        if right == "given":
            result = jnp.where(x > end, given[-1], result)
        return result[..., 0]

    return rule
