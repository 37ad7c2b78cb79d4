"""Absolute values, and roots of sums of squares."""

import math

import jax.numpy as jnp
from jax import Array

from ..._numerics.precision import precision
from ..graph.graph import Step
from .pieces import Walker
from .reading import Reader, Reading, Rule, Values, to_last

_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


def absolute(reading: Reading, step: Step) -> Rule | None:
    flow, first = reading.flow, step.operands[0]
    if step.name != "abs" or first in flow.nonnegative or flow.is_only_squared(step, True):
        return None
    z = reading.read(first)
    if reading.is_complex(first):
        return lambda walker, v: walker.norm(_parts(z(v)))
    return lambda walker, v: walker.abs(z(v))


def squared_norm(reading: Reading, step: Step) -> Rule | None:
    """It is smooth, but at zero the chain rule would divide by zero."""
    flow = reading.flow
    if flow.exponent(step) != 2 or (root := flow.makers.get(step.operands[0])) is None:
        return None
    if root.name == "abs" and reading.is_complex(root.operands[0]):
        z = reading.read(root.operands[0])
        return lambda _, v: z(v).real ** 2 + z(v).imag ** 2
    if flow.exponent(root) != 0.5 or _terms(Reading(flow), root.operands[0]) is None:
        return None
    radicand = reading.read(root.operands[0])
    return lambda _, v: jnp.where(radicand(v) < 0, jnp.nan, radicand(v))


def norm(reading: Reading, step: Step) -> Rule | None:
    flow, slot = reading.flow, step.operands[0]
    if flow.exponent(step) != 0.5 or flow.is_only_squared(step):
        return None
    if (terms := _terms(reading, slot)) is None:
        return None
    # The rows have no derivative with respect to a weight that is zero, but the radicand has.
    radicand = reading.read(slot)
    if slot in flow.nonnegative:
        return lambda walker, v: walker.norm(terms(v), radicand(v))

    def unless_the_data_forbid(walker: Walker, values: Values) -> Array:
        """A factor may be negative, or a `where` may choose a value other than zero."""
        z, total = terms(values), radicand(values)
        same = jnp.abs(total - (z**2).sum(-1)) <= precision(z.dtype).flat * total
        same &= total < jnp.inf
        length = walker.norm(z, jnp.where(same, total, 1))
        return jnp.where(same, length, jnp.sqrt(jnp.where(same, 1, total)))

    return unless_the_data_forbid


def _terms(reading: Reading, slot: int) -> Reader | None:
    """For a weighted sum of squares: what is squared, along a new last axis."""
    flow, shape = reading.flow, reading.types[slot].shape
    if (step := flow.makers.get(slot)) is None or slot not in flow.moving or 0 in shape:
        return None
    name, operands = step.name, sorted(step.operands, key=lambda s: s not in flow.moving)
    if reading.types[operands[0]].dtype.kind != "f":
        return None
    if flow.exponent(step) == 2 or flow.is_inner_square(step):
        z, dimensions = _components(reading, operands[0]), step.params.get("dimension_numbers")
        return lambda v: to_last(z(v), (*(dimensions[0][0] if dimensions else ()), -1))
    if name == "add":
        left, right = (_terms(reading, operand) for operand in operands)
        if left is None or right is None:
            return None
        return lambda v: jnp.concatenate([_spread(left(v), shape), _spread(right(v), shape)], -1)
    known = name in {"div", "mul", "reduce_sum", "select_n", *_RESHAPES}
    if not known or flow.only_moving(step) is None or not (inner := _terms(reading, operands[0])):
        return None
    if name == "select_n":
        case, which = reading.read(step.operands[0]), step.operands.index(operands[0]) - 1
        return lambda v: jnp.where((case(v) == which)[..., None], inner(v), 0)
    if name in ("mul", "div"):
        factor, power = reading.read(operands[1]), 0.5 if name == "mul" else -0.5
        return lambda v: _spread(inner(v) * _power(factor(v), power)[..., None], shape)
    if name == "reduce_sum":
        return lambda v: to_last(inner(v), (*step.params["axes"], -1))
    in_order = step.params.get("dimensions") is None or name != "reshape"
    same_size = reading.types[operands[0]].size == math.prod(shape)
    return (lambda v: inner(v).reshape(*shape, -1)) if in_order and same_size else None


def _components(reading: Reading, slot: int) -> Reader:
    """Smooth values, along a new last axis, whose norm is the size of the slot's entry."""
    flow = reading.flow
    if (step := flow.makers.get(slot)) is not None:
        if step.name == "abs":
            signed = reading.read(step.operands[0])
            return lambda v: _parts(signed(v))
        is_norm = flow.exponent(step) == 0.5 and step.operands[0] in flow.nonnegative
        if is_norm and (terms := _terms(reading, step.operands[0])):
            return terms
    z = reading.read(slot)
    return lambda v: z(v)[..., None]


def _parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]


def _spread(terms: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(terms, (*shape, terms.shape[-1]))


def _power(factor: Array, power: float) -> Array:
    return jnp.where(factor == 0, 0, jnp.where(factor == 0, 1, jnp.abs(factor)) ** power)
