"""What the recognisers of kinks share. Each looks at one step, and gives a rule or None."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..graph.flow import Flow
from .pieces import Walker

Values = dict[int, Any]
Reader = Callable[[Values], Any]
Rule = Callable[[Walker, Values], Array]


class Reading:
    """A rule in the making. Its readers compute from the slots that it has `used`."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.types = flow, flow.graph.types
        self.used: dict[int, None] = {}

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
