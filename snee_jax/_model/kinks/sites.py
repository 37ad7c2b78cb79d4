"""Finds the kinks of a graph, and restates it as a function of a piece."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.precision import precision
from ..._runtime.compile import own_promotion
from ..graph.flow import Flow, flow_of
from ..graph.graph import Graph, Step, per_graph
from .pieces import Layout, Piece, Walker

Values = dict[int, Any]
Reader = Callable[[Values], Any]
Rule = Callable[[Walker, Values], Array]

_EXTREMA = {"clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min"}
_ORDERINGS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


class Site(NamedTuple):
    """What replaces a step."""

    operands: tuple[int, ...]
    rule: Rule


class Lifted(NamedTuple):
    """If the layout has rows, the graph also takes the peaks' variables and a `Piece`. It appends
    the peaks' rows and the kinks' to its result."""

    graph: Graph
    layout: Layout


@per_graph
def sites(graph: Graph, variables: int) -> dict[int, Site]:
    """By the slot of the step's result. A step that a later site reads past is none."""
    flow, found, needed = flow_of(graph, variables), {}, set(graph.outputs)
    for step in reversed(graph.steps):
        if needed.isdisjoint(step.results):
            continue
        finder = _Finder(graph, flow)
        if step.results[0] in flow.varying and (rule := finder.rule(step)):
            step = step._replace(operands=tuple(finder.used))
            found[step.results[0]] = Site(step.operands, rule)
        needed.update(step.operands)
    return dict(reversed(found.items()))


@per_graph
def lifted(graph: Graph, variables: int) -> Lifted:
    found, dtype = sites(graph, variables), graph.types[graph.arguments[0]].dtype
    if not found:
        return Lifted(graph, Layout())
    types, layouts = list(graph.types), {slot: _layout(graph, found[slot]) for slot in found}
    whole, before = Layout.joined(list(layouts.values())), Layout()

    def new_slot(size: int, dtype: Any = dtype) -> int:
        types.append(jax.ShapeDtypeStruct((size,), dtype))
        return len(types) - 1

    inputs: tuple[int, ...] = ()
    if whole.rows:
        piece = jax.eval_shape(lambda: whole.natural(dtype))
        inputs = (new_slot(whole.peaks.count), *(new_slot(p.size, p.dtype) for p in piece))
    steps, rows = [], []
    for step in graph.steps:
        if step.results and (site := found.get(slot := step.results[0])):
            rows.append([new_slot(groups.size) for groups in layouts[slot]])
            apply = functools.partial(_apply, site, layouts[slot], before, types[slot])
            step = Step(step.name, apply, {}, site.operands + inputs, (slot, *rows[-1]))
            before = Layout.joined([before, layouts[slot]])
        steps.append(step)
    output, (peaks, kinks) = new_slot(graph.size + whole.rows), zip(*rows, strict=True)
    steps.append(Step("concatenate", _join, {}, (*graph.outputs, *peaks, *kinks), (output,)))
    changes: Any = {"arguments": graph.arguments + inputs, "outputs": (output,), "analyses": {}}
    return Lifted(
        dataclasses.replace(graph, types=tuple(types), steps=tuple(steps), **changes), whole
    )


def _layout(graph: Graph, site: Site) -> Layout:
    walker, operands = Walker(), {slot: graph.types[slot] for slot in site.operands}
    own_promotion(jax.eval_shape)(lambda values: site.rule(walker, values), operands)
    return walker.layout


def _apply(site: Site, own: Layout, before: Layout, kind: Any, *operands: Any) -> Sequence[Array]:
    inputs, nothing = operands[len(site.operands) :], jnp.zeros(0, kind.dtype)
    walker = Walker(*own.share(before, inputs[0], Piece(*inputs[1:]))) if inputs else Walker()
    result = site.rule(walker, dict(zip(site.operands, map(jnp.asarray, operands), strict=False)))
    rows = (jnp.concatenate([*parts, nothing]) for parts in (walker.peak_rows, walker.kink_rows))
    return jnp.broadcast_to(result, kind.shape).astype(kind.dtype), *rows


def _join(*parts: Array) -> Sequence[Array]:
    return [jnp.concatenate(parts)]


class _Finder:
    """Recognises one step. Its readers compute from the slots that it has `used`."""

    def __init__(self, graph: Graph, flow: Flow) -> None:
        self.types, self.flow = graph.types, flow
        self.used: dict[int, None] = {}

    def read(self, slot: int) -> Reader:
        self.used[slot] = None
        return lambda values: values[slot]

    def rule(self, step: Step) -> Rule | None:
        flow, name, first = self.flow, step.name, step.operands[0]
        if name == "select_n":
            return self.two_lines(step)
        if name in _EXTREMA:
            return self.extremum(step)
        if name == "abs" and first not in flow.nonnegative and not flow.is_only_squared(step, True):
            z = self.read(first)
            if self.types[first].dtype.kind == "c":
                return lambda walker, v: walker.norm(jnp.stack([z(v).real, z(v).imag], -1))
            return lambda walker, v: walker.abs(z(v))
        if flow.exponent(step) == 0.5 and not flow.is_only_squared(step):
            return self.root(first)
        # The square of a norm is smooth, but the chain rule would divide by zero.
        root = flow.makers.get(first)
        if flow.exponent(step) == 2 and root and flow.exponent(root) == 0.5:
            if self.terms(root.operands[0]) is None:
                return None
            radicand = self.read(root.operands[0])
            return lambda _, v: radicand(v)
        return None

    def extremum(self, step: Step) -> Rule | None:
        if not all(self.types[slot].size for slot in step.operands):
            return None
        if step.name == "reduce_max" and (signed := self.under_abs(step.operands[0])) is not None:
            z, axes = self.read(signed), step.params["axes"]
            return lambda walker, v: walker.peak(_both_signs(_to_last(z(v), axes)))
        a, *others = map(self.read, step.operands)
        if step.name == "clamp":
            return lambda walker, v: walker.minimum(
                walker.maximum(others[0](v), a(v)), others[1](v)
            )
        params, sign = step.params, 1 if step.name.endswith("max") else -1
        if others:
            pair = Walker.maximum if sign > 0 else Walker.minimum
            return lambda walker, v: pair(walker, a(v), others[0](v))
        if "axes" in params:
            return lambda walker, v: sign * walker.peak(sign * _to_last(a(v), params["axes"]))
        axis, order = params["axis"], slice(None, None, -1 if params["reverse"] else 1)

        def running(walker: Walker, values: Values) -> Array:
            peaks = walker.running_peak(sign * jnp.moveaxis(a(values), axis, -1)[..., order])
            return sign * jnp.moveaxis(peaks[..., order], -1, axis)

        return running

    def under_abs(self, slot: int) -> int | None:
        """A real z, if the slot is |z| and only its largest entries are used."""
        step = self.flow.makers.get(slot)
        if step is None or step.name != "abs" or self.types[step.operands[0]].dtype.kind == "c":
            return None
        only_peaks = all(user.name == "reduce_max" for user in self.flow.users[slot])
        return step.operands[0] if only_peaks else None

    def root(self, slot: int) -> Rule | None:
        if (terms := self.terms(slot)) is None:
            return None
        if slot in self.flow.nonnegative:
            return lambda walker, v: walker.norm(terms(v))
        radicand = self.read(slot)

        def unless_the_data_forbid(walker: Walker, values: Values) -> Array:
            """A factor may be negative, or a `where` may choose its other value."""
            z, total = terms(values), radicand(values)
            same = jnp.abs(total - (z**2).sum(-1)) <= precision(z.dtype).flat * total
            return jnp.where(same, walker.norm(z), jnp.sqrt(jnp.where(same, 1, total)))

        return unless_the_data_forbid

    def terms(self, slot: int) -> Reader | None:
        """For a weighted sum of squares: what is squared, along a new last axis."""
        flow, shape = self.flow, self.types[slot].shape
        if (step := flow.makers.get(slot)) is None or slot not in flow.moving:
            return None
        name, operands = step.name, sorted(step.operands, key=lambda s: s not in flow.moving)
        if self.types[operands[0]].dtype.kind != "f":
            return None
        if flow.exponent(step) == 2 or flow.is_inner_square(step):
            z, dimensions = self.read(operands[0]), step.params.get("dimension_numbers")
            return lambda v: _to_last(z(v), dimensions[0][0] if dimensions else ())
        if name == "select_n" and flow.only_moving(step) is not None:  # as in `std`
            return self.terms(operands[0])
        scales = name in ("mul", "div") and flow.only_moving(step) is not None
        if not (scales or name in {"add", "reduce_sum", *_RESHAPES}):
            return None
        parts = [self.terms(operand) for operand in operands[: 1 if scales else 2]]
        readers = [part for part in parts if part]
        if len(readers) < len(parts):
            return None
        z = readers[0]
        if scales:
            factor, power = self.read(operands[1]), 0.5 if name == "mul" else -0.5
            return lambda v: _spread(z(v) * _power(factor(v), power)[..., None], shape)
        if name == "add":
            return lambda v: jnp.concatenate([_spread(part(v), shape) for part in readers], -1)
        if name == "reduce_sum":
            return lambda v: _to_last(z(v), (*step.params["axes"], -1))
        same_size = self.types[operands[0]].size == math.prod(shape) > 0
        return (lambda v: z(v).reshape(*shape, -1)) if same_size else None

    def two_lines(self, step: Step) -> Rule | None:
        """`where(z > 0, a * z, b * z)` and the like. If the lines do not meet there, it stays."""
        test = self.flow.makers.get(step.operands[0])
        if test is None or test.name not in _ORDERINGS or len(step.operands) != 3:
            return None
        slots = (*test.operands, *step.operands[1:])
        bases, slopes = zip(*map(self.line, slots), strict=True)
        swaps = set(slots[:2]) == set(slots[2:])
        if not any(slot in self.flow.moving for slot in test.operands) or (
            len(set(bases) - {None}) != 1 and not swaps
        ):
            return None
        readers, chosen = list(map(self.read, slots)), self.read(step.operands[0])
        sign, tolerance = _ORDERINGS[test.name], precision(self.types[step.results[0]].dtype)

        def rule(walker: Walker, values: Values) -> Array:
            left, right, otherwise, then = (reader(values) for reader in readers)
            a, b, c, d = (slope(values) for slope in slopes)
            bend = (1 if slots[3] == slots[0] else -1) if swaps else (d - c) / (a - b)
            z = jnp.broadcast_to(left - right, then.shape)
            sizes = abs(then) + abs(otherwise) + abs(bend) * (abs(left) + abs(right))
            meet = abs(then - otherwise - bend * z) <= tolerance.roundoff * sizes
            kinked = otherwise + sign * jnp.where(meet, bend, 0) * walker.maximum(sign * z, 0 * z)
            return jnp.where(meet, kinked, jnp.where(chosen(values), then, otherwise))

        return rule

    def line(self, slot: int) -> tuple[int | None, Reader]:
        """The earliest value that the slot is an entrywise line of, and that line's slope."""
        if slot not in self.flow.moving:
            return None, lambda _: jnp.zeros((), self.types[slot].dtype)
        step = self.flow.makers.get(slot)
        source = step and self.flow.only_moving(step)
        if step is None or source is None or self.types[source] != self.types[slot]:
            return slot, lambda _: 1
        (base, slope), other = self.line(source), sum(step.operands) - source
        if step.name in ("mul", "div"):
            factor, power = self.read(other), 1 if step.name == "mul" else -1
            return base, lambda v: slope(v) * factor(v) ** power
        if step.name in ("add", "sub", "neg", "convert_element_type"):
            turned = step.name == "neg" or (step.name == "sub" and source != step.operands[0])
            return base, lambda v: -slope(v) if turned else slope(v)
        return slot, lambda _: 1


def _to_last(values: Array, axes: Sequence[int]) -> Array:
    """With these axes merged into one last axis."""
    moved = jnp.moveaxis(values, tuple(axes), range(-len(axes), 0))
    kept = values.ndim - len(axes)
    return moved.reshape(*moved.shape[:kept], math.prod(moved.shape[kept:]))


def _both_signs(values: Array) -> Array:
    return jnp.concatenate([values, -values], -1)


def _spread(terms: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(terms, (*shape, terms.shape[-1]))


def _power(factor: Array, power: float) -> Array:
    return jnp.where(factor == 0, 0, jnp.where(factor == 0, 1, jnp.abs(factor)) ** power)
