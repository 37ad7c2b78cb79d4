"""What the recognisers of kinks share. Each looks at one step, and gives a rule or None."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.compile import own_promotion
from ..graph.flow import Flow
from ..graph.graph import Graph
from .pieces import Layout, Walker

Values = dict[int, Any]
Reader = Callable[[Values], Any]
Rule = Callable[[Walker, Values], Array | list[Array]]


class Site(NamedTuple):
    """What replaces a step."""

    operands: tuple[int, ...]
    rule: Rule
    doubts: tuple[str, ...] = ()  # the names of what in it may be rough, depending on the data

    def evaluate(self, walker: Walker, kinds: Sequence[Any], *operands: Any) -> list[Array]:
        values = dict(zip(self.operands, map(jnp.asarray, operands), strict=True))
        results = own_promotion(self.rule)(walker, values)
        pairs = zip(results if isinstance(results, list) else [results], kinds, strict=True)
        return [jnp.broadcast_to(result, kind.shape).astype(kind.dtype) for result, kind in pairs]

    def layout(self, graph: Graph) -> Layout:
        layouts = []

        def walk(values: Values) -> None:
            walker = Walker()  # it collects tracers, so it must not outlive the trace
            self.rule(walker, values)
            layouts.append(walker.layout)

        own_promotion(jax.eval_shape)(walk, {slot: graph.types[slot] for slot in self.operands})
        return layouts[0]


class Reading:
    """A rule in the making. Its readers compute from the slots that it has `used`."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.types = flow.graph.types
        self.used: dict[int, None] = {}
        self.doubts: list[str] = []

    def read(self, slot: int) -> Reader:
        self.used[slot] = None
        return lambda values: values[slot]

    def is_complex(self, slot: int) -> bool:
        return self.types[slot].dtype.kind == "c"


def to_last(values: Array, axes: Sequence[int]) -> Array:
    """With these axes merged into one last axis."""
    moved = jnp.moveaxis(values, tuple(axes), range(-len(axes), 0))
    kept = values.ndim - len(axes)
    return moved.reshape(*moved.shape[:kept], math.prod(moved.shape[kept:]))
