"""A choice between two lines, which is a kink if they meet where the choice changes."""

import jax.numpy as jnp
from jax import Array

from ..._numerics.precision import precision
from ..._runtime.trees import frozen
from ..graph.graph import Step
from ..graph.operations import Form, Role
from .pieces import Walker
from .reading import Reader, Reading, Rule, Values

_DOT = (((0,), (0,)), ((), ()))


class _Test:
    """A comparison, written as z > 0. Each of its sides is affine in one of the `bases`."""

    def __init__(self, reading: Reading, step: Step) -> None:
        bases, self.slopes = zip(*(_line(reading, slot) for slot in step.operands), strict=True)
        self.bases = set(bases) - {None}
        self.sign = step.row.sense
        self.sides = list(map(reading.read, step.operands))
        self.chosen = reading.read(step.results[0])

    def z(self, values: Values) -> Array:
        return self.sign * (self.sides[0](values) - self.sides[1](values))

    def ratio(self, values: Values, slope: Array) -> Array:
        """This slope, divided by the slope of z."""
        return frozen(self.sign * slope / (self.slopes[0](values) - self.slopes[1](values)))

    def meets(self, values: Values, then: Array, otherwise: Array, bend: Array | int) -> Array:
        """Whether the two differ by bend · z."""
        left, right = (jnp.abs(side(values)) for side in self.sides)
        sizes = abs(then) + abs(otherwise) + jnp.abs(bend) * (left + right)
        gap = abs(then - otherwise - bend * self.z(values))
        return (gap <= precision(gap.dtype).roundoff * sizes) & (sizes < jnp.inf)

    def choose(
        self, walker: Walker, values: Values, then: Array, otherwise: Array, bend: Array | int
    ) -> Array:
        """`where(z > 0, then, otherwise)`: a kink where the lines meet, and else a plain choice."""
        meet = self.meets(values, then, otherwise, bend)
        z = jnp.broadcast_to(self.z(values), meet.shape)
        kinked = walker.switch(z, then, otherwise, jnp.where(meet, bend, 0))
        return jnp.where(meet, kinked, jnp.where(self.chosen(values), then, otherwise))


def two_lines(reading: Reading, step: Step) -> Rule | None:
    """`where(z > 0, a * z, b * z)` and the like."""
    comparison = reading.flow.makers.get(step.operands[0]) if step.name == "select_n" else None
    if comparison is None or not _is_test(reading, comparison) or len(step.operands) != 3:
        return None
    test = _Test(reading, comparison)
    cases = step.operands[1:]
    otherwise, then = map(reading.read, cases)
    if set(cases) == set(comparison.operands):
        bend = test.sign * (1 if cases[1] == comparison.operands[0] else -1)
        return lambda walker, v: test.choose(walker, v, then(v), otherwise(v), bend)
    bases, (c, d) = zip(*(_line(reading, slot) for slot in cases), strict=True)
    if len({*test.bases, *bases} - {None}) != 1:
        return None
    return lambda walker, v: test.choose(
        walker, v, then(v), otherwise(v), test.ratio(v, d(v) - c(v))
    )


def switched_factor(reading: Reading, step: Step) -> Rule | None:
    """`where(z > 0, a, b) * z`, `(a - (z < 0)) * z`, `z / where(z > 0, a, b)` and the like."""
    flow = reading.flow
    is_dot = step.params.get("dimension_numbers") == _DOT
    is_dot &= step.name == "dot_general" and not reading.types[step.results[0]].ndim
    if not (is_dot or step.name in ("mul", "div")) or reading.is_complex(step.results[0]):
        return None
    if (amount := flow.only_moving(step)) is None:
        return None
    if (comparison := _test_in(reading, factor := sum(step.operands) - amount)) is None:
        return None
    size = flow.makers.get(amount)
    is_size = size is not None and size.name == "abs" and not reading.is_complex(size.operands[0])
    signed = size.operands[0] if size is not None and is_size else amount
    test = _Test(reading, comparison)
    base, slope = _line(reading, signed)
    if test.bases != {base}:
        return None
    prices = [_given(reading, factor, comparison, side) for side in (True, False)]
    line = reading.read(signed)
    quantity = reading.read(amount)

    def rule(walker: Walker, values: Values) -> Array:
        a, b = (price(values) ** (-1 if step.name == "div" else 1) for price in prices)
        w = line(values)
        ratio = test.ratio(values, slope(values))
        if is_size:  # |w| has its own kink, and |w| · sign(z) is affine
            mean = (a + b) / 2 * quantity(values) + (a - b) / 2 * jnp.sign(ratio) * w
            plain = jnp.where(test.chosen(values), a, b) * quantity(values)
            meet = test.meets(values, w, 0 * w, ratio) & jnp.isfinite(mean)
            result = jnp.where(meet, mean, plain)
        else:
            result = test.choose(walker, values, a * w, b * w, frozen(a - b) * ratio)
        return result.sum() if is_dot else result

    return rule


def _is_test(reading: Reading, step: Step) -> bool:
    return step.row.role is Role.ORDERING and not reading.flow.moving.isdisjoint(step.operands)


def _is_arithmetic(step: Step) -> bool:
    is_entrywise = step.row.form is Form.ENTRYWISE
    return step.name == "not" or (is_entrywise and step.row.role in (Role.SUM, Role.PRODUCT))


def _test_in(reading: Reading, slot: int) -> Step | None:
    """A comparison of the variables that the slot is an entrywise function of."""
    if (step := reading.flow.makers.get(slot)) is None or _is_test(reading, step):
        return step
    if not _is_arithmetic(step) or slot not in reading.flow.dependent:
        return None
    return next(filter(None, (_test_in(reading, operand) for operand in step.operands)), None)


def _given(reading: Reading, slot: int, comparison: Step, side: bool) -> Reader:
    """The slot's value if the comparison had the result `side`."""
    flow = reading.flow
    step = flow.makers.get(slot)
    if step is comparison:
        return lambda _: jnp.full(reading.types[slot].shape, side)
    if step is None or not _is_arithmetic(step) or slot not in flow.dependent:
        return reading.read(slot)
    operands = [_given(reading, operand, comparison, side) for operand in step.operands]
    return lambda v: step.apply(*(operand(v) for operand in operands), **step.params)[0]


def _line(reading: Reading, slot: int) -> tuple[int | None, Reader]:
    """The earliest value t such that the slot is a · t + b, entry by entry, and the slope a."""
    flow = reading.flow
    types = reading.types
    if slot not in flow.moving:
        return None, lambda _: jnp.zeros((), types[slot].dtype)
    step = flow.makers.get(slot)
    source = step and flow.only_moving(step)
    if step is None or source is None or types[source] != types[slot]:
        return slot, lambda _: jnp.ones((), types[slot].dtype)
    if step.name in ("mul", "div"):
        base, slope = _line(reading, source)
        factor = reading.read(sum(step.operands) - source)
        power = 1 if step.name == "mul" else -1
        return base, lambda v: slope(v) * factor(v) ** power
    if _is_arithmetic(step) and step.name != "select_n":
        base, slope = _line(reading, source)
        turned = step.row.signs and step.row.signs[step.operands.index(source)] < 0
        return base, lambda v: -slope(v) if turned else slope(v)
    return slot, lambda _: jnp.ones((), types[slot].dtype)
