"""The values of the data in a graph, and an interval around each entry that depends on x.

It is interval arithmetic from the bounds. Nothing is computed until a rule asks, and what the table
can compute in NumPy compiles nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._runtime.jaxprs import opened
from ..._runtime.trees import is_key, is_traced, numpy_for
from ..graph.flow import flow_of
from ..graph.graph import Graph, Step, per_graph
from ..graph.operations import OPERATIONS, Form, Role
from ..graph.walk import evaluate, steps_to, walk
from .facts import POSITIVE, Sign, both, either, holds, where


class Range(NamedTuple):
    """Each end broadcasts to the array's shape. For data, both are its value."""

    low: Any = np.array(-np.inf)
    high: Any = np.array(np.inf)

    @property
    def sign(self) -> Sign:
        """NaN in the data passes, since it is either masked later or fails the solve."""
        return Sign(holds(~(self.low < 0)), holds(~(self.high > 0)))

    @property
    def is_point(self) -> bool:
        """Whether the value is known, and not traced."""
        return holds(self.low == self.high) is True

    def hull(self) -> "Range":
        """One interval for all entries."""
        xp = numpy_for(*self)
        return Range(
            xp.min(1.0 * self.low, initial=np.inf), xp.max(1.0 * self.high, initial=-np.inf)
        )


class Source(NamedTuple):
    """An input of a graph."""

    read: Callable[[], Range] = Range
    is_exact: bool = False  # its value is at hand
    is_hidden: bool = False  # it is traced, or its bounds are, so more will be known later


def data_source(array: Any, sees_traced: bool, index: int | None = None) -> Source:
    """For an array of data, or one of the scalars that are packed in it."""
    if is_hidden(array, sees_traced):
        return Source(is_hidden=True)

    def read() -> Range:
        value = on_host(array) if index is None else on_host(array)[index]
        return Range(value, value)

    return Source(read, is_exact=True)


def is_hidden(array: Any, sees_traced: bool) -> bool:
    """Traced data can be read only by a proof that is itself a part of a program."""
    return isinstance(array, jax.ShapeDtypeStruct) or (is_traced(array) and not sees_traced)


def on_host(array: Any) -> Any:
    return array if is_traced(array) or is_key(array) else np.asarray(array)


class Ranges:
    """The range of any slot of a graph, from its constants and a source for each argument."""

    def __init__(
        self, graph: Graph, constants: Sequence[Any], arguments: Sequence[Source], sees_traced: bool
    ) -> None:
        self.graph = graph
        self.flow = flow_of(graph, 0)
        self.sources = dict(zip(graph.arguments, arguments, strict=True))
        for slot, value in graph.literals:
            self.sources[slot] = data_source(value, sees_traced)
        for slot, array, index in graph.constants:
            self.sources[slot] = data_source(constants[array], sees_traced, index)
        sources = self.sources.items()
        self.inexact = graph.dependents(slot for slot, source in sources if not source.is_exact)
        self.hidden = graph.dependents(slot for slot, source in sources if source.is_hidden)
        self.makers = _makers(graph, frozenset(self.inexact.intersection(graph.arguments)))
        self._known: dict[int, Range] = {}

    def __getitem__(self, slot: int) -> Range:
        steps = steps_to([slot], self.makers, self._known)
        needed = {slot}.union(*(step.operands for step in steps))
        for leaf in needed.intersection(self.sources).difference(self._known):
            self._known[leaf] = self.sources[leaf].read()
        with np.errstate(all="ignore"):
            return walk(steps, self._known, self._rule)[slot]

    def sign(self, slot: int, hopeful: bool) -> Sign:
        """If `hopeful`, hidden data is taken to have whichever sign is needed."""
        if slot in self.flow.nonnegative:
            return POSITIVE
        return Sign(True, True) if hopeful and slot in self.hidden else self[slot].sign

    def _rule(self, step: Step, operands: list[Range]) -> list[Range]:
        if step.results[0] not in self.inexact:
            values = self._compute(step, [operand.low for operand in operands])
            return [Range(value, value) for value in values]
        is_real = all(self._is_real(slot) for slot in step.carried + step.results)
        for i, slot in enumerate(step.operands):
            if self.graph.types[slot].dtype == bool:
                operands[i] = Range(*(end > 0 for end in operands[i]))
        low, high = self._enclose(step, operands) if is_real and step.has_known_params else Range()
        least = 0.0 if step.row.nonnegative else -np.inf
        xp = numpy_for(low, high)
        # `fmax` widens an end that is NaN.
        return [Range(xp.fmax(low, least), -xp.fmax(-1.0 * high, -np.inf))] * len(step.results)

    def _is_real(self, slot: int) -> bool:
        """A condition counts, as 0 or 1."""
        return self.graph.types[slot].dtype in (bool, np.float32, np.float64)

    def _compute(self, step: Step, values: Sequence[Any]) -> list[Any]:
        """The step's results at these operands."""
        types = [self.graph.types[slot] for slot in step.operands]
        result = self.graph.types[step.results[0]]
        if any(map(is_key, values)):
            return list(map(on_host, evaluate(step, list(values))))
        xp = numpy_for(*values)
        pairs = zip(values, types, strict=True)
        arrays = [xp.broadcast_to(xp.asarray(value, t.dtype), t.shape) for value, t in pairs]
        # On integers, NumPy's division, logic and casts are not XLA's.
        is_sum = step.row.role is Role.SUM and (
            step.name != "convert_element_type" or types[0].dtype.kind != "f"
        )
        is_alike = step.has_known_params and (is_sum or self._is_real(step.results[0]))
        if xp is np and step.row.numpy and is_alike:
            return [np.asarray(step.in_numpy(*arrays), result.dtype)]
        return list(map(on_host, evaluate(step, arrays)))

    def _enclose(self, step: Step, operands: list[Range]) -> Range:
        """The range of a real step that is not all data."""
        row = step.row
        # An integer that chooses a case has no range, so then any case may come.
        if row.numpy and row.form is Form.ENTRYWISE and all(map(self._is_real, step.indices)):
            return self._at_corners(step, operands)
        if row.numpy and not step.indices:  # a move or a sum, which rises with every operand
            return Range(*(self._compute(step, ends)[0] for ends in zip(*operands, strict=True)))
        parts = operands[row.carries] + [Range(fill, fill) for fill in step.fill]
        if row.role is Role.EXTREMUM or row.form is Form.MOVE:
            lows, highs = zip(*(part.hull() for part in parts), strict=True)
            xp = numpy_for(*lows, *highs)
            return Range(xp.stack(lows), xp.stack(highs)).hull()
        if row.role is Role.PRODUCT or (row.role is Role.SUM and not row.signs):
            keeps_sign = both(*(holds(part.low >= 0) for part in parts))
            return Range(where(either(keeps_sign, self.flow.is_inner_square(step)), 0.0, -np.inf))
        return Range()

    def _at_corners(self, step: Step, operands: list[Range]) -> Range:
        """A function that is monotone in each operand has its extremes at the corners of a box.

        The points at which it turns divide the box into such boxes.
        """
        xp = numpy_for(*itertools.chain(*operands))
        candidates = {}
        for slot, (low, high) in zip(step.operands, operands, strict=True):
            turns = (xp.clip(turn, low, high) for turn in step.row.turns)
            candidates[slot] = [low, high, *turns] if slot in self.inexact else [low]
        values = []
        for corner in itertools.product(*candidates.values()):
            at = dict(zip(candidates, corner, strict=True))
            values += self._compute(step, [at[slot] for slot in step.operands])
        # A corner such as 0 · ∞, or one outside the domain, is NaN. The others enclose its limits.
        # XLA compiles one reduction much sooner than a chain of minima.
        corners = xp.stack(values).astype(float)
        low = corners.min(0, where=~xp.isnan(corners), initial=np.inf)
        high = corners.max(0, where=~xp.isnan(corners), initial=-np.inf)
        is_open = (low > high) | self._reaches_pole(step, operands)
        return Range(xp.where(is_open, -np.inf, low), xp.where(is_open, np.inf, high))

    def _reaches_pole(self, step: Step, operands: list[Range]) -> Any:
        """For each entry, whether a divisor may be zero and also negative, if only as −0."""
        low, high = operands[step.name == "div"]
        if step.name == "pow" and step.operands[1] in self.inexact:
            return numpy_for(low).signbit(low)  # a negative base is not monotone in its exponent
        exponent: Any = operands[1].low if step.name == "pow" else self.flow.exponent(step)
        if step.name != "div" and exponent is None:
            return False
        return (step.name == "div" or exponent < 0) & numpy_for(low).signbit(low) & (high >= 0)


@per_graph
def _makers(graph: Graph, varying: frozenset[int]) -> dict[int, Step]:
    """The step that computes each slot, under the name of the function that it stands for.

    That is an idiom whose argument depends on these slots, or one of JAX's own functions.
    """
    reached = graph.dependents(varying)
    makers = {}
    for slot, step in flow_of(graph, 0).makers.items():
        if slot in graph.idioms and graph.idioms[slot].operands[0] in reached:
            step = graph.meaning(step)
        elif step.is_jaxs_own:
            name = opened(step.params["call_jaxpr"]).debug_info.func_name
            step = step._replace(name=name) if name in OPERATIONS else step
        makers[slot] = step
    return makers
