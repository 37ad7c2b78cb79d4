"""Which values of a graph depend on the variables, and which reach its result."""

import dataclasses
import functools
from collections.abc import Container, Iterator

import jax.numpy as jnp

from .graph import Graph, Step, per_graph
from .operations import Role


@dataclasses.dataclass
class Flow:
    """Facts that follow from the structure alone. Each is computed when it is first read."""

    graph: Graph
    variables: int  # x is this many of the graph's first arguments

    @functools.cached_property
    def makers(self) -> dict[int, Step]:
        """The step that computes each slot."""
        return {slot: step for step in self.graph.steps for slot in step.results}

    @functools.cached_property
    def moving(self) -> set[int]:
        """The slots that have a derivative with respect to the variables."""
        reached = set(filter(self.is_inexact, self.graph.arguments[: self.variables]))
        for step in self.graph.steps:
            if step.name != "stop_gradient" and not reached.isdisjoint(step.operands):
                reached.update(filter(self.is_inexact, step.results))
        return reached

    @functools.cached_property
    def dependent(self) -> set[int]:
        """The slots whose value depends on the variables, if only by jumps."""
        return self.graph.dependents(self.graph.arguments[: self.variables])

    @functools.cached_property
    def varying(self) -> set[int]:
        """The moving slots whose derivative reaches the result."""
        return self.graph.sources(self.graph.outputs, self.moving)

    @functools.cached_property
    def live(self) -> set[int]:
        """The slots whose value reaches the result, other than through `stop_gradient`."""
        stopped = {step.results[0] for step in self.graph.steps if step.name == "stop_gradient"}
        return self.graph.sources(self.graph.outputs, set(range(len(self.graph.types))) - stopped)

    @functools.cached_property
    def nonnegative(self) -> set[int]:
        """The slots that are never negative, whatever the data."""
        known: set[int] = set()
        for step in self.graph.steps:
            square = (self.exponent(step) or 1) % 2 == 0 or self.is_inner_square(step)
            keeps_sign = step.name == "mul" or (step.row.role is Role.SUM and not step.row.signs)
            inherits = keeps_sign and known.issuperset(step.operands)
            inherits |= self.exponent(step) is not None and step.operands[0] in known
            if square or inherits or step.row.nonnegative:
                known.update(s for s in step.results if self.graph.types[s].dtype.kind == "f")
        return known

    @functools.cached_property
    def users(self) -> dict[int, list[Step]]:
        """The steps that read each slot."""
        users: dict[int, list[Step]] = {}
        for step in self.graph.steps:
            for slot in step.operands:
                users.setdefault(slot, []).append(step)
        return users

    @functools.cached_property
    def literals(self) -> dict[int, float]:
        return dict(self.graph.literals)

    @functools.cached_property
    def legs(self) -> set[int]:
        """The two squares in each `hypot`. One that is data may hold a zero, which is a kink."""
        sums = (idiom.operands[0] for idiom in self.graph.idioms.values() if idiom.name == "hypot")
        return {leg for slot in sums for leg in self.makers[slot].operands}

    def parts(self, slot: int, whole: Container[int] = ()) -> Iterator[int]:
        """The arrays that were joined into this one, in order. Those in `whole` stay so."""
        step = self.makers.get(slot)
        if step is None or slot in whole or not self._joins(step):
            yield slot
        else:
            for operand in step.operands:
                yield from self.parts(operand, whole)

    def _joins(self, step: Step) -> bool:
        """Whether the result is the entries of the operands, one after another."""
        if step.name in ("concatenate", "stack"):
            return not step.params.get("dimension", step.params.get("axis"))
        return self.keeps_order(step)

    def is_inexact(self, slot: int) -> bool:
        return jnp.issubdtype(self.graph.types[slot].dtype, jnp.inexact)

    def only_moving(self, step: Step) -> int | None:
        """The one operand that moves, unless that is a divisor."""
        moving = [slot for slot in step.operands if slot in self.moving]
        divides = step.name == "div" and step.operands[1] in self.moving
        return moving[0] if len(moving) == 1 and not divides else None

    def exponent(self, step: Step) -> float | None:
        """The power to which the step raises its first operand."""
        if step.name == "mul" and len(set(step.operands)) == 1:
            return 2
        if step.name == "pow":
            return self.literals.get(step.operands[1])
        return step.params["y"] if step.name == "integer_pow" else step.row.power

    def keeps_order(self, step: Step) -> bool:
        """Whether the result has just the entries of the operand, in the same order."""
        if not step.row.reshapes:
            return False
        axes = step.params.get("dimensions") or step.params.get("broadcast_dimensions", ())
        same_size = (
            self.graph.types[step.operands[0]].size == self.graph.types[step.results[0]].size
        )
        return same_size and list(axes) == sorted(axes)

    def is_inner_square(self, step: Step) -> bool:
        """Whether it is `z @ z`, or that for each row."""
        return len(set(step.operands)) == 1 and self.is_inner_product(step)

    def is_inner_product(self, step: Step) -> bool:
        """Whether it is `a @ b` for two vectors, or that for each row of two matrices."""
        if (
            step.name != "dot_general"
            or len({self.graph.types[s].shape for s in step.operands}) > 1
        ):
            return False
        (left, right), (batch, other) = step.params["dimension_numbers"]
        rest = [axis for axis in range(self.graph.types[step.operands[0]].ndim) if axis not in left]
        return left == right and list(batch) == list(other) == rest

    def is_only_squared(self, step: Step, or_more: bool = False) -> bool:
        """Whether its result is only ever raised to the power 2, or to a higher one."""
        powers = [self.exponent(user) or 0 for user in self.users.get(step.results[0], ())]
        used = bool(powers) and step.results[0] not in self.graph.outputs
        return used and all(power == 2 or (or_more and power > 2) for power in powers)


@per_graph
def flow_of(graph: Graph, variables: int) -> Flow:
    return Flow(graph, variables)
