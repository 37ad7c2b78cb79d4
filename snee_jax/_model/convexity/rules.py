"""The rules of disciplined convex programming (Grant, Boyd and Ye 2006), applied to a graph.

A function of known curvature keeps it around an argument that is affine, or that is curved in the
way that the function's monotonicity asks for. Any other operation ends the proof.
"""

from collections.abc import Sequence

from ..._runtime.jaxprs import opened, scan_counts
from ..graph.flow import flow_of
from ..graph.graph import Graph, Step, per_graph
from ..kinks.sites import sites
from .data import Data
from .facts import (
    AFFINE,
    HIGHER,
    NEGATIVE,
    POSITIVE,
    QUADRATIC,
    Curvature,
    Facts,
    Sign,
    Truth,
    both,
    either,
    total,
)

# fmt: off
_SUMS = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "pad", "reduce_sum", "reduce_window_sum",
    "reshape", "rev", "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack",
    "tile", "transpose", "unstack",
}
# fmt: on
_PRODUCTS = {"bcoo_dot_general", "conv_general_dilated", "div", "dot_general", "mul"}
_LINEAR = _SUMS | _PRODUCTS | {"neg", "sub"}
_EXTREMA = {"cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}
_ROUNDED = 1e-6  # the error in a root such as 1 / 3


class NoRule(Exception):
    """The graph has an operation on x that the rules do not cover."""


class Proof:
    """The facts of every value that depends on x and reaches the result."""

    def __init__(self, graph: Graph, data: Data, signs: Sequence[Sign]) -> None:
        self.graph, self.data, self.flow = graph, data, data.flow
        self.facts = dict(zip(graph.arguments, map(Facts, signs), strict=False))
        self.rests: set[int] = set()  # the results of functions that are not quadratic
        for step in steps_on(graph, len(signs)):
            if not all(graph.types[slot].dtype.kind == "f" for slot in step.results):
                raise NoRule
            self.facts.update(dict.fromkeys(step.results, self._apply(step)))

    def __getitem__(self, slot: int) -> Facts:
        return self.facts[slot] if slot in self.facts else Facts(self.data.sign(slot))

    def _apply(self, step: Step) -> Facts:
        name, power = step.name, self.flow.exponent(step)
        floats = [slot for slot in step.operands if self.flow.is_inexact(slot)]
        hidden = not self.data.hidden.isdisjoint(set(step.operands) - self.facts.keys())
        if power is not None or self.flow.is_inner_square(step):
            return self._power(step, self[step.operands[0]], 2 if power is None else float(power))
        if name in _PRODUCTS:
            return self._product(step, floats, hidden)
        if name == "neg":
            return self[floats[0]].times(NEGATIVE)
        if name == "sub":
            return total([self[floats[0]], self[floats[1]].times(NEGATIVE)])
        if name in _SUMS:
            chooses = not self.data.hidden.isdisjoint(set(step.operands) - set(floats))
            return total([self[slot] for slot in floats]).times(POSITIVE, chooses)
        if name == "scan" and _is_affine_loop(step, [s in self.facts for s in step.operands]):
            inputs = total([self.facts[slot] for slot in floats if slot in self.facts])
            if inputs.is_affine:
                return Facts(hidden_slope=hidden or inputs.hidden_slope)
        self.rests.update(step.results)
        if name == "tail_sum":
            return self._tail_sum(step)
        if name in _EXTREMA:
            return self._extremum(step)
        if name == "abs":
            z = self[floats[0]]
            return _piecewise(Facts(Sign(True)), z, _even(z), True)
        return _smooth(_function_name(step), [self[slot] for slot in floats])

    def _product(self, step: Step, floats: list[int], hidden: bool) -> Facts:
        moving = [self.facts[slot] for slot in floats if slot in self.facts]
        factors = [slot for slot in step.operands if slot not in self.facts]
        if step.name == "div" and step.operands[1] in self.facts:
            if not factors:
                raise NoRule
            return self._power(step, moving[0], -1).times(self.data.sign(factors[0]))
        if len(moving) == 1:
            factor = next((slot for slot in factors if slot in floats), factors[0])
            needs_sign = not moving[0].is_affine or either(*moving[0].sign) is not False
            return moving[0].times(self.data.sign(factor) if needs_sign else Sign(), hidden)
        if not total(moving).is_affine:
            raise NoRule
        hidden = hidden or total(moving).hidden_slope
        return Facts(quadratic=Curvature(False, False), degree=QUADRATIC, hidden_hessian=hidden)

    def _power(self, step: Step, z: Facts, power: float) -> Facts:
        if power == 1:
            return z
        sign = Sign(True, root_is_convex=both(power > 1, _even(z)))
        if power == 2 and z.is_affine:
            square = Curvature(True, False)
            return Facts(
                sign, square, degree=QUADRATIC, least_power=2, hidden_hessian=z.hidden_slope
            )
        self.rests.update(step.results)
        # A fractional power is defined only where its argument is not negative.
        positive = either(z.sign.nonnegative, power % 1 != 0)
        if power < 0:
            return _higher(Sign(positive), both(positive, z.concave), False)
        if power < 1:
            is_norm = both(power * z.least_power > 1 - _ROUNDED, z.sign.root_is_convex)
            return _higher(Sign(True), is_norm, z.concave)
        defined = either(positive, power % 2 == 0)
        result = _higher(Sign(*(both(defined, t) for t in sign)), both(defined, _even(z)), False)
        return result._replace(least_power=power)

    def _extremum(self, step: Step) -> Facts:
        flip = POSITIVE if step.name.endswith("max") else NEGATIVE
        values = [self[slot].times(flip) for slot in step.operands]
        z = total(values)
        sign = Sign(either(*(value.sign.nonnegative for value in values)), z.sign.nonpositive)
        size, count = (self.graph.types[slot].size for slot in (step.operands[0], *step.results))
        is_kink = len(values) > 1 or (step.name.startswith("reduce") and size <= 2 * count)
        inner = self.flow.makers.get(step.operands[0])
        if inner and inner.name == "abs" and inner.results[0] in self.facts:
            # The largest of |z| is a peak of z and −z, where that is how it is followed.
            followed = sites(self.graph, self.flow.variables)
            if inner.results[0] not in followed and self[inner.operands[0]].is_affine:
                z, is_kink = z._replace(has_kinks=False), False
        return _piecewise(Facts(sign), z, z.convex, is_kink).times(flip)

    def _tail_sum(self, step: Step) -> Facts:
        end, sign = (POSITIVE if step.params[key] > 0 else NEGATIVE for key in ("end", "sign"))
        z = self[step.operands[0]].times(end)
        is_kink = (
            step.params["k"] > 1
            or self.graph.types[step.operands[0]].shape[step.params["axis"]] == 2
        )
        return _piecewise(Facts(), z, z.convex, is_kink).times(end).times(sign)


@per_graph
def steps_on(graph: Graph, variables: int) -> list[Step]:
    """Those between x and the result."""
    reached, needed, steps = graph.dependents(graph.arguments[:variables]), {*graph.outputs}, []
    for step in reversed(graph.steps):
        if not sites(graph, variables).keys().isdisjoint(step.results):
            step = graph.meaning(step)
        if not needed.isdisjoint(step.results) and not reached.isdisjoint(step.operands):
            steps.append(step)
            needed.update(step.operands)
    return steps[::-1]


def _even(z: Facts) -> Truth:
    """Whether a convex function that is least at zero stays convex around z."""
    return either(
        z.is_affine, both(z.convex, z.sign.nonnegative), both(z.concave, z.sign.nonpositive)
    )


def _piecewise(result: Facts, z: Facts, convex: Truth, is_kink: bool) -> Facts:
    return result._replace(
        rest=Curvature(convex, False),
        degree=AFFINE if z.degree == AFFINE and not z.has_kinks else HIGHER,
        has_peaks=z.has_peaks or not is_kink,
        has_kinks=is_kink,
    )


def _higher(sign: Sign, convex: Truth, concave: Truth) -> Facts:
    return Facts(sign, rest=Curvature(convex, concave), degree=HIGHER)


def _smooth(name: str, operands: list[Facts]) -> Facts:
    z = total(operands)
    if name in ("exp", "exp2"):
        return _higher(Sign(True, False, z.convex, z.convex), z.convex, False)
    if name in ("log", "log1p"):
        return _higher(Sign(), z.sign.log_is_convex, z.concave)
    if name == "logaddexp":
        sign = Sign(either(*(operand.sign.nonnegative for operand in operands)))
        return _higher(sign, z.convex, False)
    if name == "expm1":
        return _higher(Sign(), z.convex, False)
    if name == "cosh":
        return _higher(Sign(True), _even(z), False)
    if name == "rsqrt":
        return _higher(Sign(True), z.concave, False)
    raise NoRule


def _function_name(step: Step) -> str:
    """That of a primitive, or of one of JAX's own functions with a custom rule."""
    if step.name != "custom_jvp_call" or step.bodies or "call_jaxpr" not in step.params:
        return step.name
    return opened(step.params["call_jaxpr"]).debug_info.func_name


def _is_affine_loop(step: Step, moving: list[bool]) -> bool:
    """Whether a scan is affine in the operands that move, as linear dynamics are."""
    if len(step.bodies) != 1:
        return False
    (body,), (first, count) = step.bodies, scan_counts(step.params)
    moving[first : first + count] = [True] * count
    reached = body.dependents(s for s, moves in zip(body.arguments, moving, strict=True) if moves)

    def is_linear(inner: Step) -> bool:
        moved = [slot in reached for slot in inner.operands]
        floats = all(flow_of(body, 0).is_inexact(slot) for slot in inner.results)
        divides = inner.name == "div" and moved[1]
        multiplies = inner.name in _PRODUCTS and (sum(moved) > 1 or divides)
        return not any(moved) or (inner.name in _LINEAR and floats and not multiplies)

    return all(map(is_linear, body.steps))
