"""A problem after tracing: its numbers are leaves, and it holds none of the user's functions."""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.trees import PyTree, static_field
from .graph.graph import Graph
from .graph.modes import Function, both_ways
from .kinks.pieces import Layout
from .kinks.roughness import rough_operations
from .kinks.sites import Lifted, lifted
from .sparsity.colouring import Sparsity

ARGUMENTS = ("objectives", "inequalities", "equalities")


class Kind(enum.Enum):
    """What is known of a problem before it is compiled."""

    QUADRATIC = "convex, with affine constraints, and objectives that are quadratic between kinks"
    CONVEX = "convex"
    UNDECIDED = "convex or not, by data that is traced"
    UNKNOWN = "possibly not convex"

    @property
    def is_convex(self) -> bool:
        return self in (Kind.QUADRATIC, Kind.CONVEX)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    x0: PyTree
    args: tuple[Any, ...]
    bounds: tuple[PyTree, PyTree] | None
    scale: Array | None
    constants: tuple[tuple[Array, ...], ...]  # of each graph
    graphs: tuple[Graph, ...] = static_field()  # the objectives, inequalities and equalities
    names: tuple[str, ...] = static_field()
    maximize: tuple[int, ...] = static_field()
    limits: Array | None = None  # on a knee, in the user's units; infinite where there is none
    follows_kinks: bool = static_field(default=True)  # or takes them for smooth
    kind: Kind = static_field(default=Kind.UNKNOWN)
    sparsity: Sparsity | None = None  # None unless the sparse path is chosen
    watch: Array | None = None  # see `_runtime.progress`
    verbose: bool = static_field(default=False)  # the solver logs its iterations

    def replace(self, **changes: Any) -> "Traced":
        return dataclasses.replace(self, **changes)

    @property
    def signs(self) -> np.ndarray:
        """−1 for an objective that is maximised, and 1 for the others."""
        signs = [-1 if i in self.maximize else 1 for i in range(len(self.names))]
        return np.array(signs, jax.tree.leaves(self.x0)[0].dtype)

    @functools.cached_property
    def completed(self) -> "Traced":
        """With arrays for a missing `scale` and `limits`, so that no program depends on having
        them."""
        return self.replace(
            scale=np.abs(self.signs) if self.scale is None else self.scale,
            limits=np.inf * self.signs if self.limits is None else self.limits,
        )

    @property
    def n(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0)) + self.layout.hidden

    @property
    def m(self) -> int:
        """The rows of the constraints and the kinks."""
        return self.graphs[1].size + self.graphs[2].size + self.layout.rows

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.joined([part.layout for part in self.lifted()])

    @property
    def variables(self) -> int:
        """The number of arrays in x."""
        return len(jax.tree.leaves(self.x0))

    @property
    def noisy(self) -> bool:
        return any("while" in graph.operations for graph in self.graphs)

    @property
    def rough(self) -> tuple[str, ...]:
        """The operations that are not smooth, and that the solver does not follow."""
        options = (self.variables, not self.follows_kinks)
        names = (name for graph in self.graphs for name in rough_operations(graph, *options))
        return tuple(dict.fromkeys(names))

    def lifted(self) -> list[Lifted]:
        if not self.follows_kinks:
            return [Lifted(graph, Layout()) for graph in self.graphs]
        return [lifted(graph, self.variables) for graph in self.graphs]

    def functions(self) -> list[Function]:
        """Each lifted graph as a function of all its inputs, differentiable both ways."""
        pairs = zip(self.lifted(), ARGUMENTS, strict=True)
        return [both_ways(part.graph, self.variables, argument) for part, argument in pairs]

    def both_sides(self) -> tuple[PyTree, PyTree]:
        """Lower and upper bounds shaped like `x0`, infinite where there are none."""
        lower, upper = self.bounds or (None, None)
        return (
            jax.tree.map(lambda x: jnp.full_like(x, -jnp.inf), self.x0) if lower is None else lower,
            jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), self.x0) if upper is None else upper,
        )
