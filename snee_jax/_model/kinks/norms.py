"""Absolute values, roots of sums of powers, and the powers of those."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ..._numerics.precision import precision
from ..._runtime.trees import frozen
from ..graph.graph import Step
from .pieces import Walker
from .reading import Reader, Reading, Rule, Values, to_last

_SAME_POWER = 1e-6  # relative: the root 1 / p has been rounded


def absolute(reading: Reading, step: Step) -> Rule | None:
    """Recognises |z|, unless z is never negative or a power of at least 2 smooths the kink."""
    flow = reading.flow
    first = step.operands[0]
    if step.name != "abs" or first in flow.nonnegative or flow.is_only_squared(step, True):
        return None
    z = reading.read(first)
    if reading.is_complex(first):
        return lambda walker, v: walker.norm(_parts(z(v)))
    return lambda walker, v: walker.abs(z(v))


def squared_norm(reading: Reading, step: Step) -> Rule | None:
    """Restates ‖z‖² without its root, whose derivative at zero would be NaN."""
    flow = reading.flow
    if flow.exponent(step) != 2 or (root := flow.makers.get(step.operands[0])) is None:
        return None
    if root.name == "abs" and reading.is_complex(root.operands[0]):
        z = reading.read(root.operands[0])
        return lambda _, v: z(v).real ** 2 + z(v).imag ** 2
    if flow.exponent(root) != 0.5 or _terms(Reading(flow), root.operands[0], 2) is None:
        return None
    radicand = reading.read(root.operands[0])
    return lambda _, v: jnp.where(radicand(v) < 0, jnp.nan, radicand(v))


def norm(reading: Reading, step: Step) -> Rule | None:
    """The p-th root of a weighted sum of p-th powers."""
    flow = reading.flow
    slot = step.operands[0]
    root = flow.exponent(step)
    if root is None or not 0 < root < 1 or (root == 0.5 and flow.is_only_squared(step)):
        return None
    outer = flow.makers.get(slot)
    if outer and outer.name == "sqrt":  # as in the root of a root of fourth powers
        slot = outer.operands[0]
        root /= 2
    p = 2 if root == 0.5 else 1 / root
    if (terms := _terms(reading, slot, p)) is None:
        return None
    # The rows have no derivative with respect to a weight that is zero, but the radicand has.
    radicand = reading.read(slot)

    def length(walker: Walker, z: Array, total: Array) -> Array:
        return (
            walker.norm(z, total) if p == 2 or z.shape[-1] == 1 else walker.power_norm(z, total, p)
        )

    if slot in flow.nonnegative:
        return lambda walker, v: length(walker, terms(v), radicand(v))

    def norm_or_plain_root(walker: Walker, values: Values) -> Array:
        """The norm where the radicand is Σ |z|ᵖ. A negative weight, for one, makes it differ."""
        z = terms(values)
        total = radicand(values)
        tolerance = precision(z.dtype)
        powers = z**2 if p == 2 else jnp.abs(frozen(z)) ** p
        allowed = p * tolerance.flat * total + z.shape[-1] * tolerance.tiny
        same = (jnp.abs(total - powers.sum(-1)) <= allowed) & (total < jnp.inf)
        other = jnp.where(same, 1, total)
        other = jnp.cbrt(other) if step.name == "cbrt" and p < 4 else other**root
        return jnp.where(same, length(walker, z, jnp.where(same, total, 1)), other)

    return norm_or_plain_root


def cusp(reading: Reading, step: Step) -> Rule | None:
    """A power of a kink, as |z|^0.8, whose slope or curvature is infinite at the tip.

    There it gets the slope of a short chord, so that the kink has a weight and can hold z at 0.
    """
    flow = reading.flow
    power = flow.exponent(step)
    if power is None or not 0 < power < 2 or power == 1:
        return None
    base = flow.makers.get(step.operands[0])
    if base is None or not (absolute(Reading(flow), base) or norm(Reading(flow), base)):
        return None
    size = reading.read(step.operands[0])
    tolerance = precision(reading.types[base.results[0]].dtype)
    # Under a steep chord the other variables' terms would be lost in round-off.
    chord = (tolerance.root if power < 1 else tolerance.eps) ** (power - 1)

    def rule(_: Walker, values: Values) -> Array:
        at_tip = size(values) <= 0
        return jnp.where(at_tip, chord * size(values), jnp.where(at_tip, 1, size(values)) ** power)

    return rule


def _terms(reading: Reading, slot: int, p: float) -> Reader | None:
    """For a weighted sum of p-th powers: what is raised to them, along a new last axis."""
    flow = reading.flow
    shape = reading.types[slot].shape
    is_term = slot in flow.moving or slot in flow.legs
    if (step := flow.makers.get(slot)) is None or not is_term or 0 in shape:
        return None
    name = step.name
    operands = sorted(step.operands, key=lambda s: s not in flow.moving)
    if reading.types[operands[0]].dtype.kind != "f":
        return None
    power = 2 if flow.is_inner_square(step) else flow.exponent(step)
    if power is not None:
        if abs(power - p) > _SAME_POWER * p:
            return None
        if power % 2 and operands[0] not in flow.nonnegative:
            reading.doubts.append("a root of odd powers")  # which is no norm if they are negative
        z = _components(reading, operands[0], p)
        dimensions = step.params.get("dimension_numbers")
        return lambda v: to_last(z(v), (*(dimensions[0][0] if dimensions else ()), -1))
    if name == "dot_general" and flow.only_moving(step) is not None:
        return _weighted_terms(reading, step, p)
    if name == "add":
        left, right = (_terms(reading, operand, p) for operand in operands)
        if left is None or right is None:
            return None
        return lambda v: jnp.concatenate([_spread(left(v), shape), _spread(right(v), shape)], -1)
    known = name in {"div", "mul", "reduce_sum", "select_n"} or flow.keeps_order(step)
    if (
        not known
        or flow.only_moving(step) is None
        or not (inner := _terms(reading, operands[0], p))
    ):
        return None
    if name == "select_n":
        case = reading.read(step.operands[0])
        which = step.operands.index(operands[0]) - 1
        return lambda v: jnp.where((case(v) == which)[..., None], inner(v), 0)
    if name in ("mul", "div"):
        factor = reading.read(operands[1])
        power = 1 / p if name == "mul" else -1 / p
        return lambda v: _spread(inner(v) * _power(factor(v), power)[..., None], shape)
    if name == "reduce_sum":
        return lambda v: to_last(inner(v), (*step.params["axes"], -1))
    return lambda v: inner(v).reshape(*shape, -1)


def _weighted_terms(reading: Reading, step: Step, p: float) -> Reader | None:
    """`_terms` for `weights @ z**p`."""
    moving = cast(int, reading.flow.only_moving(step))
    if reading.types[moving].ndim != 1 or reading.types[step.results[0]].ndim:
        return None
    weights = reading.read(sum(step.operands) - moving)
    inner = _terms(reading, moving, p)
    return inner and (lambda v: (inner(v) * _power(weights(v), 1 / p)[:, None]).ravel())


def _components(reading: Reading, slot: int, p: float) -> Reader:
    """Values along a new last axis, smooth if they can be, whose norm is the size of the slot's."""
    flow = reading.flow
    if (step := flow.makers.get(slot)) is not None:
        if step.name == "abs" and (p == 2 or not reading.is_complex(step.operands[0])):
            signed = reading.read(step.operands[0])
            return lambda v: _parts(signed(v))
        is_norm = p == 2 and flow.exponent(step) == 0.5 and step.operands[0] in flow.nonnegative
        if is_norm and (terms := _terms(reading, step.operands[0], p)):
            return terms
    z = reading.read(slot)
    return lambda v: z(v)[..., None]


def _parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]


def _spread(terms: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(terms, (*shape, terms.shape[-1]))


def _power(factor: Array, power: float) -> Array:
    return jnp.where(factor == 0, 0, jnp.where(factor == 0, 1, jnp.abs(factor)) ** power)
