"""The user's names for the variables and the constraints of a result."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.trees import PyTree

Blocks = tuple[tuple[str, tuple[int, ...]], ...]  # the name and the shape of each array in a vector


class Legend(NamedTuple):
    labels: tuple[str, ...] | None = None
    inequalities: Blocks = ()
    equalities: Blocks = ()

    def variables(self, x: PyTree, positions: Iterable[int], batch: int = 0) -> list[str]:
        """Their labels, or else names such as `x[2]` and `w[0, 1]`. x has `batch` leading axes."""
        if self.labels is not None:
            return [self.labels[position] for position in positions]
        leaves = jax.tree.leaves_with_path(x)
        return entries([(_name(path), np.shape(leaf)[batch:]) for path, leaf in leaves], positions)


def _name(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return f"x{name}" if not path or isinstance(path[0], jax.tree_util.SequenceKey) else name


def size(blocks: Blocks) -> int:
    return sum(math.prod(shape) for _, shape in blocks)


def entries(blocks: Iterable[tuple[str, tuple[int, ...]]], positions: Iterable[int]) -> list[str]:
    """The names of these positions in the vector that the blocks make up."""
    blocks = list(blocks)
    starts = np.cumsum([0, *(math.prod(shape) for _, shape in blocks)])

    def entry(position: int) -> str:
        block = int(np.searchsorted(starts, position, side="right")) - 1
        name, shape = blocks[block]
        index = np.unravel_index(position - starts[block], shape)
        return f"{name}[{', '.join(map(str, index))}]" if index else name

    return list(map(entry, positions))
