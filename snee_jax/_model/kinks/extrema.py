"""The larger of two values, and the largest of many."""

import jax.numpy as jnp
from jax import Array

from ..graph.graph import Step
from ..graph.operations import Role
from .choices import Chooser
from .pieces import Walker
from .reading import Reading, Rule, to_last


def extremum(reading: Reading, step: Step) -> Rule | None:
    """Recognises a maximum or a minimum. The largest |z| is the largest of z and −z."""
    if not is_extremum(reading, step):
        return None
    if step.name == "reduce_max" and (signed := _under_abs(reading, step.operands[0])) is not None:
        z = reading.read(signed)
        axes = step.params["axes"]
        return lambda walker, v: walker.largest_of(_both_signs(to_last(z(v), axes)))
    operands = list(map(reading.read, step.operands))
    return lambda walker, v: evaluate(step, walker, *(operand(v) for operand in operands))


def is_extremum(reading: Reading, step: Step) -> bool:
    """Whether the step is a maximum or a minimum of at least one real number."""
    kinds = [reading.types[slot] for slot in step.operands]
    return step.row.role is Role.EXTREMUM and all(k.size and k.dtype.kind != "c" for k in kinds)


def evaluate(step: Step, walker: Walker | Chooser, a: Array, *others: Array) -> Array:
    """The extremum, in terms of the walker's maxima."""
    params = step.params
    sign = step.row.sense
    if step.name == "clamp":
        return walker.minimum(walker.maximum(others[0], a), others[1])
    if others:
        return (walker.maximum if sign > 0 else walker.minimum)(a, others[0])
    if "axes" in params:
        return sign * walker.largest_of(sign * to_last(a, params["axes"]))
    axis = params["axis"]
    order = slice(None, None, -1 if params["reverse"] else 1)
    running = walker.running_largest(sign * jnp.moveaxis(a, axis, -1)[..., order])
    return sign * jnp.moveaxis(running[..., order], -1, axis)


def _under_abs(reading: Reading, slot: int) -> int | None:
    """A real z, if the slot is |z| and only its largest entries are used."""
    flow = reading.flow
    step = flow.makers.get(slot)
    if step is None or step.name != "abs" or reading.is_complex(step.operands[0]):
        return None
    only_maxima = all(user.name == "reduce_max" for user in flow.users[slot])
    return step.operands[0] if only_maxima else None


def _both_signs(values: Array) -> Array:
    return jnp.concatenate([values, -values], -1)
