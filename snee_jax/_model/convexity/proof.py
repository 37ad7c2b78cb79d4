"""A proof in progress: what is known of each slot of a graph, and the questions that rules ask."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.trees import numpy_for
from ..graph.flow import flow_of
from ..graph.graph import Step
from ..graph.walk import steps_to
from .facts import (
    HIGHER,
    LINEAR,
    POSITIVE,
    QUADRATIC,
    SQUARE,
    UNKNOWN,
    Curvature,
    Facts,
    Sign,
    Truth,
    both,
    either,
    holds,
    summed,
)
from .hessians import Quadratics, are_convex
from .ranges import Ranges


class Assumptions(NamedTuple):
    """What a pass takes for granted. One that assumes anything shows only that there is hope."""

    data: bool = False  # hidden data is as the proof needs it
    hessians: bool = False  # so is every Hessian, and nothing is compiled


class Proof:
    """`rules.prove` fills in the facts.

    Args:
        ranges: the graph's data and bounds.
        given: the facts of those arguments that depend on x.
        assumes: see `Assumptions`.
        variables: for a problem's own function, the number of arrays in x.
    """

    def __init__(
        self, ranges: Ranges, given: dict[int, Facts], assumes: Assumptions, variables: int = 0
    ) -> None:
        self.ranges = ranges
        self.graph = ranges.graph
        self.flow = flow_of(self.graph, variables)
        self.assumes = assumes
        self.variables = tuple(given)
        self.dependent = self.graph.dependents(given)
        self.facts: dict[int, Any] = dict(given)  # None for a value that does not change with x
        self.rests: set[int] = set()  # the results of functions that are not quadratic

    def rest(self, step: Step, curvature: Curvature = UNKNOWN) -> Facts:
        """Records that the step is not quadratic, and returns its facts."""
        self.rests.update(step.results)
        return Facts(curvature, summed([curvature, LINEAR]), HIGHER)

    def moves(self, slot: int) -> bool:
        return self.facts.get(slot) is not None

    def scales(self, step: Step) -> bool:
        """Whether a product has just one factor that changes with x, and that is no divisor."""
        left, right = map(self.moves, step.carried)
        return left != right and (left or step.name != "div")

    def lacks(self, slots: Sequence[int]) -> bool:
        """Whether any of these is data whose value is not at hand."""
        return any(slot in self.ranges.inexact and not self.moves(slot) for slot in slots)

    def hopes_for(self, slot: int) -> bool:
        """Whether this pass takes the slot to be as it needs, since hidden data will decide."""
        return self.assumes.data and slot in self.ranges.hidden

    def sign(self, slot: int) -> Sign:
        if not self.moves(slot):
            return self.ranges.sign(slot, self.assumes.data)
        by_curvature = self.facts[slot].whole.shows_sign
        if by_curvature is True:
            return POSITIVE
        sign = self.ranges.sign(slot, hopeful=False)
        hoped = self.hopes_for(slot) and sign.nonpositive is not True
        return sign._replace(nonnegative=either(by_curvature, sign.nonnegative, hoped))

    def curvature(self, slot: int, under_root: bool = False) -> Curvature:
        """The slot's, for a function of it. A quadratic that the rules left open is judged here."""
        if not self.moves(slot):
            return LINEAR
        whole, rest, degree, *_ = self.facts[slot]
        if either(whole.shows_sign, whole.concave) is True:
            return whole
        is_open = whole.is_neither
        if under_root and degree == QUADRATIC:
            whole = whole.best(SQUARE.given(self._is_squared_norm(slot)))
        if is_open and (whole.is_neither or self.assumes.hessians):
            convex, concave = (
                needed is not False and both(needed, *self.by_hessians([slot], sign))
                for needed, sign in ((rest.convex, 1), (rest.concave, -1))
            )
            whole = whole.best(LINEAR.given(convex, concave))
        return whole

    def by_hessians(self, slots: Sequence[int], signs: Any) -> list[Truth]:
        """For each slot, whether its quadratic part is convex after a product with the signs."""
        hidden = [self.facts[slot].hidden_hessian for slot in slots]
        if self.assumes.hessians or all(hidden):
            return [self.assumes.hessians or self.hopes_for(slot) for slot in slots]
        results = self._test(slots, signs, under_root=False)
        ends = np.cumsum([self.graph.types[slot].size for slot in slots])
        parts = numpy_for(results).split(results, ends[:-1])
        return [
            self.hopes_for(slot) if is_hidden else holds(part)
            for slot, part, is_hidden in zip(slots, parts, hidden, strict=True)
        ]

    def _is_squared_norm(self, slot: int) -> Truth:
        """Whether it is ‖A x + b‖² for some A and b. Here the lower terms count too."""
        steps = steps_to([slot], self.ranges.makers, ())
        read = [slot, *(operand for step in steps for operand in step.operands)]
        if not self.rests.isdisjoint(read):
            return False
        if self.assumes.hessians or self.lacks(read):
            return self.assumes.hessians or self.hopes_for(slot)
        return holds(self._test([slot], 1, under_root=True))

    def _test(self, slots: Sequence[int], signs: Any, under_root: bool) -> Any:
        rests = tuple(sorted(self.rests))
        quadratics = Quadratics(tuple(slots), self.variables, rests, under_root)
        return are_convex(self.ranges, quadratics, signs)
