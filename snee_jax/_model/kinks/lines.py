"""A choice between two lines, which is a kink if they meet where the choice changes."""

import jax.numpy as jnp
from jax import Array

from ..._numerics.precision import precision
from ..._runtime.trees import frozen
from ..graph.graph import Step
from .pieces import Walker
from .reading import Reader, Reading, Rule, Values

_ORDERINGS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


def two_lines(reading: Reading, step: Step) -> Rule | None:
    """`where(z > 0, a * z, b * z)` and the like. If the lines do not meet there, it stays."""
    flow = reading.flow
    test = flow.makers.get(step.operands[0]) if step.name == "select_n" else None
    if test is None or test.name not in _ORDERINGS or len(step.operands) != 3:
        return None
    slots = (*test.operands, *step.operands[1:])
    bases, slopes = zip(*(_line(reading, slot) for slot in slots), strict=True)
    swaps = set(slots[:2]) == set(slots[2:])
    if flow.moving.isdisjoint(test.operands) or (len(set(bases) - {None}) != 1 and not swaps):
        return None
    readers, chosen = list(map(reading.read, slots)), reading.read(step.operands[0])

    def rule(walker: Walker, values: Values) -> Array:
        left, right, otherwise, then = (reader(values) for reader in readers)
        a, b, c, d = (slope(values) for slope in slopes)
        bend = (1 if slots[3] == slots[0] else -1) if swaps else frozen((d - c) / (a - b))
        z, sign = jnp.broadcast_to(left - right, then.shape), _ORDERINGS[test.name]
        sizes = abs(then) + abs(otherwise) + abs(bend) * (abs(left) + abs(right))
        meet = abs(then - otherwise - bend * z) <= precision(z.dtype).roundoff * sizes
        meet &= sizes < jnp.inf
        kinked = walker.switch(sign * z, then, otherwise, sign * jnp.where(meet, bend, 0))
        return jnp.where(meet, kinked, jnp.where(chosen(values), then, otherwise))

    return rule


def _line(reading: Reading, slot: int) -> tuple[int | None, Reader]:
    """The earliest value that the slot is an entrywise line of, and that line's slope."""
    flow, types = reading.flow, reading.types
    if slot not in flow.moving:
        return None, lambda _: jnp.zeros((), types[slot].dtype)
    step = flow.makers.get(slot)
    source = step and flow.only_moving(step)
    if step is None or source is None or types[source] != types[slot]:
        return slot, lambda _: jnp.ones((), types[slot].dtype)
    if step.name in ("mul", "div"):
        base, slope = _line(reading, source)
        factor, power = reading.read(sum(step.operands) - source), 1 if step.name == "mul" else -1
        return base, lambda v: slope(v) * factor(v) ** power
    if step.name in ("add", "sub", "neg", "convert_element_type"):
        base, slope = _line(reading, source)
        turned = step.name == "neg" or (step.name == "sub" and source != step.operands[0])
        return base, lambda v: -slope(v) if turned else slope(v)
    return slot, lambda _: jnp.ones((), types[slot].dtype)
