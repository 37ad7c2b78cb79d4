"""How the variables flow through a graph."""

import dataclasses
import functools

import jax.numpy as jnp

from .graph import Graph, Step, per_graph

_NONNEGATIVE = {"abs", "exp", "exp2", "logistic", "sqrt"}
# fmt: off
_KEEPS_SIGN = {
    "add", "broadcast_in_dim", "convert_element_type", "mul", "reduce_sum", "reshape", "squeeze",
    "transpose",
}
# fmt: on


@dataclasses.dataclass
class Flow:
    graph: Graph
    variables: int  # how many of its first arguments are

    @functools.cached_property
    def makers(self) -> dict[int, Step]:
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
        return self._sources(self.moving)

    @functools.cached_property
    def live(self) -> set[int]:
        """The slots whose value reaches the result, other than through `stop_gradient`."""
        stopped = {step.results[0] for step in self.graph.steps if step.name == "stop_gradient"}
        return self._sources(set(range(len(self.graph.types))) - stopped)

    @functools.cached_property
    def nonnegative(self) -> set[int]:
        known: set[int] = set()
        for step in self.graph.steps:
            square = (self.exponent(step) or 1) % 2 == 0 or self.is_inner_square(step)
            inherits = step.name in _KEEPS_SIGN and known.issuperset(step.operands)
            inherits |= self.exponent(step) is not None and step.operands[0] in known
            if square or inherits or step.name in _NONNEGATIVE:
                known.update(s for s in step.results if self.graph.types[s].dtype.kind == "f")
        return known

    @functools.cached_property
    def users(self) -> dict[int, list[Step]]:
        users: dict[int, list[Step]] = {}
        for step in self.graph.steps:
            for slot in step.operands:
                users.setdefault(slot, []).append(step)
        return users

    @functools.cached_property
    def literals(self) -> dict[int, float]:
        return dict(self.graph.literals)

    def _sources(self, allowed: set[int]) -> set[int]:
        reached = allowed.intersection(self.graph.outputs)
        for step in reversed(self.graph.steps):
            if not reached.isdisjoint(step.results):
                reached.update(allowed.intersection(step.operands))
        return reached

    def is_inexact(self, slot: int) -> bool:
        return jnp.issubdtype(self.graph.types[slot].dtype, jnp.inexact)

    def only_moving(self, step: Step) -> int | None:
        """The one operand that moves, unless that is a divisor."""
        moving = [slot for slot in step.operands if slot in self.moving]
        divides = step.name == "div" and step.operands[1] in self.moving
        return moving[0] if len(moving) == 1 and not divides else None

    def exponent(self, step: Step) -> float | None:
        """The power to which the step raises its first operand."""
        if step.name == "square" or (step.name == "mul" and len(set(step.operands)) == 1):
            return 2
        if step.name == "pow":
            return self.literals.get(step.operands[1])
        return {"sqrt": 0.5, "cbrt": 1 / 3, "integer_pow": step.params.get("y")}.get(step.name)

    def is_inner_square(self, step: Step) -> bool:
        """Whether it is `z @ z`, or that for each row."""
        if step.name != "dot_general" or len(set(step.operands)) > 1:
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
