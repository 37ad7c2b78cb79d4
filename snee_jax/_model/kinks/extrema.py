"""The larger of two values, and the largest of many."""

import jax.numpy as jnp
from jax import Array

from ..graph.graph import Step
from .choices import Chooser
from .pieces import Walker
from .reading import Reading, Rule, to_last

EXTREMA = {"clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}


def extremum(reading: Reading, step: Step) -> Rule | None:
    if not is_extremum(reading, step):
        return None
    if step.name == "reduce_max" and (signed := _under_abs(reading, step.operands[0])) is not None:
        z, axes = reading.read(signed), step.params["axes"]
        return lambda walker, v: walker.peak(_both_signs(to_last(z(v), axes)))
    operands = list(map(reading.read, step.operands))
    return lambda walker, v: evaluate(step, walker, *(operand(v) for operand in operands))


def is_extremum(reading: Reading, step: Step) -> bool:
    """Of real numbers, and of at least one."""
    kinds = [reading.types[slot] for slot in step.operands]
    return step.name in EXTREMA and all(kind.size and kind.dtype.kind != "c" for kind in kinds)


def evaluate(step: Step, walker: Walker | Chooser, a: Array, *others: Array) -> Array:
    params, sign = step.params, 1 if step.name.endswith("max") else -1
    if step.name == "clamp":
        return walker.minimum(walker.maximum(others[0], a), others[1])
    if others:
        return (walker.maximum if sign > 0 else walker.minimum)(a, others[0])
    if "axes" in params:
        return sign * walker.peak(sign * to_last(a, params["axes"]))
    axis, order = params["axis"], slice(None, None, -1 if params["reverse"] else 1)
    peaks = walker.running_peak(sign * jnp.moveaxis(a, axis, -1)[..., order])
    return sign * jnp.moveaxis(peaks[..., order], -1, axis)


def _under_abs(reading: Reading, slot: int) -> int | None:
    """A real z, if the slot is |z| and only its largest entries are used."""
    flow = reading.flow
    step = flow.makers.get(slot)
    if step is None or step.name != "abs" or reading.is_complex(step.operands[0]):
        return None
    only_peaks = all(user.name == "reduce_max" for user in flow.users[slot])
    return step.operands[0] if only_peaks else None


def _both_signs(values: Array) -> Array:
    return jnp.concatenate([values, -values], -1)
