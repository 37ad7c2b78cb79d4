"""The body of a `scan`, as a graph that can be analysed and run in other ways."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime.jaxprs import scan_counts
from ..._runtime.trees import is_traced
from .flow import Flow, flow_of
from .graph import Graph, Step, per_graph


class Scan(NamedTuple):
    """Its `body` takes first the arguments that move, and returns only what may be varying."""

    step: Step
    body: Graph
    variables: int

    @property
    def length(self) -> int:
        return self.step.params["length"]

    def run(
        self,
        operands: Sequence[Any],
        evaluate: Callable[[Callable[[Sequence[Step]], list[Any]], Any], tuple[list[Any], Any]],
        extra: Any = None,
    ) -> tuple[list[Any], Any]:
        """The loop's results with other steps in its body, and what else each pass gave.

        `evaluate` gets a function from such steps to the body's results, and a row of `extra`. It
        returns those results, and anything else.
        """
        (original,) = self.step.bodies
        (data,) = self.step.data
        first, last = np.cumsum(scan_counts(self.step.params))

        def advance(carry: list[Any], inputs: Any) -> Any:
            def through(steps: Sequence[Step]) -> list[Any]:
                body = dataclasses.replace(original, steps=tuple(steps))
                return body(data, *operands[:first], *carry, *inputs[0])

            results, more = evaluate(through, inputs[1])
            return results[: len(carry)], (results[len(carry) :], more)

        start = list(map(jnp.asarray, operands[first:last]))
        inputs = (operands[last:], extra)
        reverse = self.step.params["reverse"]
        carry, (stacked, more) = jax.lax.scan(advance, start, inputs, self.length, reverse)
        return [*carry, *stacked], more


def scan_of(flow: Flow, step: Step) -> Scan | None:
    """None for any other step, and for a loop whose body is not plain."""
    if step.name != "scan" or not step.params["length"] or is_traced(step.data):
        return None
    (body,) = step.bodies
    constants, carried = scan_counts(step.params)
    if "while" in body.operations:  # an integrator, whose control of its step is best left alone
        return None
    kept = tuple(i < carried or slot in flow.varying for i, slot in enumerate(step.results))
    moves = [slot in flow.moving for slot in step.operands]
    while True:  # what is carried moves if it does after any pass
        view = _view(body, tuple(moves), kept)
        moving = flow_of(view, sum(moves)).moving
        before = list(moves)
        for i, slot in enumerate(body.outputs[:carried]):
            moves[constants + i] |= slot in moving
        if moves == before:
            return Scan(step, view, sum(moves))


@per_graph
def _view(body: Graph, moves: tuple[bool, ...], kept: tuple[bool, ...]) -> Graph:
    order = sorted(range(len(moves)), key=lambda i: not moves[i])
    arguments = tuple(body.arguments[i] for i in order)
    outputs = tuple(slot for slot, keep in zip(body.outputs, kept, strict=True) if keep)
    return dataclasses.replace(body, arguments=arguments, outputs=outputs, analyses={})
