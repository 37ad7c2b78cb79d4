"""The values in a graph that do not depend on x, computed only when a rule asks for a sign."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._runtime.trees import is_traced
from ..graph.flow import flow_of
from ..graph.graph import Graph
from .facts import Sign

_KEEPS_VALUES = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}


class Data:
    """`inputs` are the graph's constants and then `args`, with None for an array that is hidden.

    A promise of convexity is taken to cover the signs of what is hidden.
    """

    def __init__(self, graph: Graph, variables: int, inputs: Sequence[Any], promised: bool) -> None:
        self.flow, self.promised = flow_of(graph, variables), promised
        slots = graph.arguments[variables:]
        self.values = dict(graph.literals) | dict(
            zip(slots, inputs[len(inputs) - len(slots) :], strict=True)
        )
        host = {array: _on_host(inputs[array]) for _, array, i in graph.constants if i is not None}
        for slot, array, index in graph.constants:
            packed = index is not None and inputs[array] is not None
            self.values[slot] = host[array][index] if packed else inputs[array]
        self.hidden = graph.dependents(slot for slot, v in self.values.items() if v is None)

    def sign(self, slot: int) -> Sign:
        while (step := self.flow.makers.get(slot)) and step.name in _KEEPS_VALUES:
            slot = step.operands[0]
        if slot in self.flow.nonnegative:
            return Sign.of_constant(True, False)
        if slot in self.hidden:
            return Sign.of_constant(self.promised, self.promised)
        # NaN passes, since it is either masked later or fails the solve.
        if is_traced(value := self.value(slot)):
            return Sign.of_constant(~jnp.any(value < 0), ~jnp.any(value > 0))
        value = np.asarray(value)
        return Sign.of_constant(not (value < 0).any(), not (value > 0).any())

    def value(self, slot: int) -> Any:
        wanted = [slot]
        while slot not in self.values:
            step = self.flow.makers[wanted[-1]]
            if missing := [operand for operand in step.operands if operand not in self.values]:
                wanted.append(missing[0])
                continue
            results = step.apply(*map(self.values.get, step.operands), **step.params)
            self.values.update(zip(step.results, results, strict=True))
            wanted.pop()
        return self.values[slot]


def _on_host(array: Any) -> Any:
    """Where indexing it compiles nothing."""
    return array if array is None or is_traced(array) else np.asarray(array)
