"""Judges a chain of entrywise operations on one affine argument t, such as Huber's loss or t log t.

The range of t is cut at every kink and comparison. On each piece the chain is then a polynomial,
and it is convex if its second derivative is nowhere negative, its pieces meet, and its slope never
falls from one to the next. A chain without cuts may also have terms (α t + β) · h(a t + b), where h
is a power, `log` or `exp`. All of this is read from the coefficients, and none from samples.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.trees import is_traced
from ..graph.graph import Step
from ..graph.operations import Form, Role
from ..graph.walk import walk
from .facts import LINEAR, UNKNOWN, Curvature, holds, summed
from .proof import Proof
from .ranges import Ranges

_MAX_STEPS = 40
_MAX_ENTRIES = 5_000_000  # of t, times the pieces
_MAX_DEGREE = 3  # so the second derivative is linear, and has its extremes at a piece's ends
_ROUNDING = 4  # times the machine epsilon: how far two pieces may be from meeting

# The coefficients, from the constant up. Each has the shape of t, and a last axis of pieces.
Polynomial = list[Any]


class _Term(NamedTuple):
    """weight(t) · h(u(t)), where h′(u) is a positive multiple of uᵖ⁻¹, or h is `exp`."""

    weight: Polynomial
    u: Polynomial
    p: Any  # 0 for `log`, and None for `exp`


class _Curve(NamedTuple):
    """A function of t: a polynomial on each piece, plus the terms."""

    polynomial: Polynomial
    terms: tuple[_Term, ...] = ()


class _NoRule(Exception):
    """The chain is not of this form."""


def curvature_of_chain(proof: Proof, last: Step) -> Curvature:
    """The curvature of the step's result, if it ends such a chain."""
    ranges = proof.ranges
    steps: list[Step] = []
    wanted = {last.results[0]}
    while not steps or len(wanted) > 1 or not proof.facts[max(wanted)].is_affine:
        step = ranges.makers.get(slot := max(wanted))
        if step is None or len(steps) == _MAX_STEPS or not _is_link(ranges, step, last):
            return UNKNOWN
        steps.insert(0, step)
        wanted = wanted - {slot} | set(filter(proof.moves, step.operands))
    try:
        chain = _Chain(ranges, *wanted)
        return chain.curvature(walk(steps, chain.curves, chain.rule)[last.results[0]])
    except _NoRule:
        return UNKNOWN


def _is_link(ranges: Ranges, step: Step, last: Step) -> bool:
    """Whether it acts entry by entry on real numbers. The last may also sum its products."""
    dtype = ranges.graph.types[step.results[0]].dtype
    # Integers may stand for the sides of a comparison, as in `where(t > 0, 2, 1)`.
    is_choice = step.row.role is Role.SUM and not any(map(ranges.flow.is_inexact, step.operands))
    is_real = dtype in (bool, np.float32, np.float64) or (dtype.kind == "i" and is_choice)
    is_entrywise = step.row.form is Form.ENTRYWISE and (step.row.numpy or step.name == "xlogy")
    is_sum = step is last and ranges.flow.is_inner_product(step)
    return is_real and step.has_known_params and bool(is_entrywise or is_sum)


class _Chain:
    """The pieces of t's range, and each slot as a function of t on them.

    Along the last axis, a point and the open interval after it take turns. The points are pieces
    too, because a comparison may have another result there. Those not `present` come last.
    """

    def __init__(self, ranges: Ranges, argument: int) -> None:
        self.ranges = ranges
        kind = ranges.graph.types[argument]
        if kind.dtype.kind != "f" or is_traced(ends := ranges[argument]):
            raise _NoRule
        if holds(ends.low == (hull := ends.hull()).low) and holds(ends.high == hull.high):
            ends = hull  # so that all entries share their pieces
        self.eps = np.finfo(kind.dtype).eps
        self.low, self.high = (np.asarray(end, float)[..., None] for end in ends)
        self.left = np.concatenate(np.broadcast_arrays(self.low, self.low, self.high), -1)
        self.right = np.concatenate(np.broadcast_arrays(self.low, self.high, self.high), -1)
        self.present = (self.left < self.right) | np.isfinite(self.left)
        self.curves = {argument: _Curve([np.zeros(1), np.ones(1)])}
        self.is_cut = False

    def rule(self, step: Step, _: Any) -> list[_Curve]:
        """For `walk`. It reads its operands itself, since a cut changes them."""
        row = step.row
        if row.role in (Role.ABS, Role.EXTREMUM, Role.ORDERING):
            return [self._switch(step)]
        operands = list(map(self._curve, step.operands))
        if row.numpy and all(len(c.polynomial) == 1 and not c.terms for c in operands):
            constants = (curve.polynomial[0] for curve in operands)
            return [_Curve([self._typed(step, step.in_numpy(*constants))])]
        if step.name == "select_n" and len(operands) == 3:
            return [_choose(_plain(operands[0], 0)[0] != 0, operands[2], operands[1])]
        if row.role is Role.SUM and step.name != "select_n":
            if not self.ranges.flow.is_inexact(step.results[0]):
                raise _NoRule
            return [functools.reduce(_add, map(_scale, operands, row.signs or (1, 1)))]
        if step.name == "div":
            return [_multiply(operands[0], self._apply(operands[1], -1))]
        if step.name == "xlogy":
            return [_multiply(operands[0], self._apply(operands[1], 0))]
        if row.role is Role.PRODUCT:
            return [_multiply(*operands)]
        if row.role is Role.LOG:
            # Each is a multiple of the natural logarithm.
            shifted = _add(operands[0], _Curve([np.full(1, -row.domain)]))
            return [_scale(self._apply(shifted, 0), step.in_numpy(np.e + row.domain))]
        if step.name == "exp":
            return [self._apply(operands[0], None)]
        if row.role is Role.POWER:
            p = _plain(operands[1], 0)[0] if step.name == "pow" else self.ranges.flow.exponent(step)
            for whole in range(1, _MAX_DEGREE + 1):
                if holds(p == whole):
                    return [functools.reduce(_multiply, operands[:1] * whole)]
            if holds(p != 0):
                return [self._apply(operands[0], p)]
        raise _NoRule

    def _typed(self, step: Step, values: np.ndarray) -> np.ndarray:
        """The step's values as floats, which for a condition are 0 and 1."""
        is_condition = self.ranges.graph.types[step.results[0]].dtype == bool
        return np.asarray(values != 0 if is_condition else values, float)

    def _curve(self, slot: int) -> _Curve:
        """The curve in a slot of the chain, or a constant one for data."""
        if slot in self.curves:
            return self.curves[slot]
        data = self.ranges[slot]
        if not data.is_point or np.iscomplexobj(data.low):
            raise _NoRule
        return _Curve([np.asarray(data.low, float)[..., None]])

    def _apply(self, argument: _Curve, p: Any) -> _Curve:
        """uᵖ, or log u if p is 0, or exp u if it is None."""
        u = _plain(argument, 1)
        if len(u) == 1 and p is not None:
            return _Curve([np.where(p == 0, np.log(u[0]), u[0] ** p)])
        if self.is_cut or (p is not None and not holds(self._at_ends(u) >= 0)):
            raise _NoRule
        factor = np.ones(1) if p is None else np.where(p < 0, -1.0, 1.0)
        return _Curve([np.zeros(1)], (_Term([factor], u, p),))

    def _at_ends(self, line: Polynomial) -> np.ndarray:
        return _value(line, np.concatenate(np.broadcast_arrays(self.low, self.high), -1))

    def _switch(self, step: Step) -> _Curve:
        """Cuts the pieces where the operands are equal, and evaluates the step on each new one."""
        zero = _Curve([np.zeros(1)])
        a, b, *_ = *map(self._curve, step.operands), zero
        side = self._cut(_plain(_add(a, _scale(b, -1)), 1))
        a, b, *_ = *map(self._curve, step.operands), zero
        if step.row.role is Role.ORDERING:
            return _Curve([self._typed(step, step.in_numpy(side, 0))])
        return _scale(a, side) if step.name == "abs" else _choose(step.row.sense * side > 0, a, b)

    def _cut(self, line: Polynomial) -> np.ndarray:
        """Cuts each piece in three at the line's root, and returns the line's sign on each."""
        offset, slope, *_ = *line, 0.0
        offset, slope, left, right, present = np.broadcast_arrays(
            offset, slope, self.left, self.right, self.present
        )
        has_terms = any(curve.terms for curve in self.curves.values())
        if has_terms or offset.size > _MAX_ENTRIES or np.isnan(offset + slope)[present].any():
            raise _NoRule
        root = np.where(slope == 0, np.inf, -offset / slope)
        inside = np.clip(root, left, right)
        at_root = ((left < root) & (root < right)) | ((left == root) & (root == right))
        kept = np.stack([left < root, at_root, root < right], -1) & present[..., None]
        kept = kept.reshape(*left.shape[:-1], -1)
        order = np.argsort(~kept, -1, stable=True)[..., : kept.sum(-1).max(initial=1)]

        def thirds(*parts: Any) -> np.ndarray:
            """From a value below the root, one at it and one above it, those of the new pieces."""
            stacked = np.stack(np.broadcast_arrays(*parts, left)[:3], -1)
            return np.take_along_axis(stacked.reshape(kept.shape), order, -1)

        def spread(values: np.ndarray) -> np.ndarray:
            """Gives each new piece the coefficient of the piece that it was cut from."""
            shape = np.broadcast_shapes(values.shape, left.shape)
            parents = np.broadcast_to(order // 3, (*shape[:-1], order.shape[-1]))
            return np.take_along_axis(np.broadcast_to(values, shape), parents, -1)

        self.left = thirds(left, inside, inside)
        self.right = thirds(inside, inside, right)
        self.present = np.take_along_axis(kept, order, -1)
        self.is_cut = True
        for slot, curve in self.curves.items():
            self.curves[slot] = curve._replace(polynomial=list(map(spread, curve.polynomial)))
        return np.sign(thirds(np.where(slope == 0, offset, -slope), 0, slope))

    def curvature(self, curve: _Curve) -> Curvature:
        """From the signs of all its bends: within the pieces, between them, and in its terms."""
        *polynomial, left, right, present = np.broadcast_arrays(
            *curve.polynomial, self.left, self.right, self.present
        )
        is_open = present & (left < right)
        slope = _derivative(polynomial)
        bends = [_value(_derivative(slope), end)[is_open] for end in (left, right)]
        if self.is_cut:
            if self._jumps(polynomial, left, right, present, 1).any():
                raise _NoRule
            bends.append(self._jumps(slope, left, right, is_open, 2))
        bends += map(self._bend, curve.terms)
        return summed([LINEAR.given(holds(bend >= 0), holds(bend <= 0)) for bend in bends])

    def _jumps(self, polynomial: Polynomial, left: Any, right: Any, used: Any, gap: int) -> Any:
        """The changes from the end of each piece to the start of the one `gap` places later."""

        def with_error(t: np.ndarray) -> np.ndarray:
            """The value, and its error from rounding the data, t, and the sum of powers here."""
            value = _value(polynomial, t)
            error = self.eps * (abs(value) + abs(t * _value(_derivative(polynomial), t)))
            error += np.finfo(float).eps * _value(list(map(abs, polynomial)), abs(t))
            return np.stack([value, _ROUNDING * error])

        before = with_error(right)[..., :-gap]
        after = with_error(left)[..., gap:]
        change = after[0] - before[0]
        is_rounding = (abs(change) <= before[1] + after[1]) & np.isfinite(change)
        return np.where(is_rounding, 0, change)[used[..., gap:] & used[..., :-gap]]

    def _bend(self, term: _Term) -> np.ndarray:
        """A line with the sign of the term's second derivative, at both ends of the range.

        With w = α t + β and u = a t + b, that derivative is a · (2 α h′(u) + a w h″(u)).
        """
        beta, alpha, *higher = *term.weight, 0.0
        if len(higher) > 1 or len(term.u) == 1:
            raise _NoRule
        b, a = term.u
        if term.p is None:
            return self._at_ends([a * (2 * alpha + a * beta), a * a * alpha])
        offset = 2 * alpha * b + (term.p - 1) * a * beta
        return self._at_ends([a * offset, a * a * (term.p + 1) * alpha])


def _plain(curve: _Curve, degree: int) -> Polynomial:
    """The curve, if it is a polynomial of at most this degree."""
    if curve.terms or len(curve.polynomial) > degree + 1:
        raise _NoRule
    return curve.polynomial


def _value(polynomial: Polynomial, t: np.ndarray) -> np.ndarray:
    """By Horner's rule, in which a coefficient of zero outweighs an infinite t."""
    value = np.zeros_like(t)
    for coefficient in reversed(polynomial):
        value = np.where(value == 0, 0, value * t) + coefficient
    return value


def _derivative(polynomial: Polynomial) -> Polynomial:
    return [power * coefficient for power, coefficient in enumerate(polynomial)][1:]


def _add(a: _Curve, b: _Curve) -> _Curve:
    pairs = itertools.zip_longest(a.polynomial, b.polynomial, fillvalue=0.0)
    return _Curve([left + right for left, right in pairs], a.terms + b.terms)


def _scale(curve: _Curve, factor: Any) -> _Curve:
    return _multiply(curve, _Curve([np.atleast_1d(factor)]))


def _multiply(a: _Curve, b: _Curve) -> _Curve:
    if b.terms:
        a, b = b, a
    factor = _plain(b, _MAX_DEGREE + 1 - len(a.polynomial))

    def times(polynomial: Polynomial) -> Polynomial:
        product: list[Any] = [0.0] * (len(polynomial) + len(factor) - 1)
        for (i, left), (j, right) in itertools.product(enumerate(polynomial), enumerate(factor)):
            product[i + j] = product[i + j] + left * right
        return product

    return _Curve(times(a.polynomial), tuple(t._replace(weight=times(t.weight)) for t in a.terms))


def _choose(condition: np.ndarray, then: _Curve, otherwise: _Curve) -> _Curve:
    cases = (_plain(then, _MAX_DEGREE), _plain(otherwise, _MAX_DEGREE))
    return _Curve(
        [np.where(condition, *pair) for pair in itertools.zip_longest(*cases, fillvalue=0)]
    )
