"""A traced function: a flat list of steps that holds none of the user's data."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


class Step(NamedTuple):
    """One operation. Its operands and results are slots, which number a graph's values."""

    name: str
    apply: Callable[..., Sequence[Any]]  # takes the operands, and `params` as keywords
    params: dict[str, Any]
    operands: tuple[int, ...]
    results: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()  # of a loop, a branch, or a user's function with a custom rule
    data: tuple[list[Any], ...] = ()  # the constants of each body of a loop or a branch


class Idiom(NamedTuple):
    name: str
    params: tuple[tuple[str, Any], ...]
    operands: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Graphs of one structure are one object (see `intern`), so identity is a key for programs.

    Attributes:
        types: the shape and dtype in each slot.
        arguments: the slots of the function's own inputs.
        constants: the slot of each closed-over value, its array, and its index in that array if
            it is a packed scalar.
        literals: the slots and values of the numbers that belong to the structure.
        operations: the names of its primitives, those inside loops and rules too.
        analyses: see `per_graph`.
        idioms: for some slots, what the steps that lead there compute. See `idioms.py`.
    """

    types: tuple[jax.ShapeDtypeStruct, ...]
    arguments: tuple[int, ...]
    constants: tuple[tuple[int, int, int | None], ...]
    literals: tuple[tuple[int, Any], ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    operations: frozenset[str]
    analyses: dict[Hashable, Any] = dataclasses.field(default_factory=dict, repr=False)
    idioms: dict[int, Idiom] = dataclasses.field(default_factory=dict, repr=False)

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> list[Any]:
        values = self.values(constants, *arguments)
        return [values[slot] for slot in self.outputs]

    def values(self, constants: Sequence[Any], *arguments: Any) -> dict[int, Any]:
        """What each slot holds."""
        values = dict(self.literals) | dict(zip(self.arguments, arguments, strict=True))
        for slot, array, index in self.constants:
            value = constants[array]
            values[slot] = value if index is None else jax.lax.index_in_dim(value, index, 0, False)
        for step in self.steps:
            results = step.apply(*(values[slot] for slot in step.operands), **step.params)
            values.update(zip(step.results, results, strict=True))
        return values

    @property
    def structure(self) -> Hashable:
        """All that its computation depends on, besides the data."""
        return self.analyses[intern]

    @property
    def size(self) -> int:
        """The number of values that it returns."""
        return sum(self.types[slot].size for slot in self.outputs)

    @property
    def constant_types(self) -> list[jax.ShapeDtypeStruct]:
        types = {}
        for slot, array, index in self.constants:
            kind = self.types[slot]
            types[array] = kind if index is None else jax.ShapeDtypeStruct((index + 1,), kind.dtype)
        return [types[array] for array in range(len(types))]

    @property
    def closes_over_arrays(self) -> bool:
        return any(index is None for *_, index in self.constants)

    def meaning(self, step: Step) -> Step:
        """The step, or the idiom that it ends, as a step that is only for reading."""
        for slot in step.results:
            if idiom := self.idioms.get(slot):
                return Step(idiom.name, step.apply, dict(idiom.params), idiom.operands, (slot,))
        return step

    def dependents(self, slots: Iterable[int]) -> set[int]:
        """These slots, and all that are computed from them."""
        reached = set(slots)
        for step in self.steps:
            if not reached.isdisjoint(step.operands):
                reached.update(step.results)
        return reached


_LIVE: "weakref.WeakValueDictionary[Hashable, Graph]" = weakref.WeakValueDictionary()


def intern(structure: Hashable, graph: Graph) -> Graph:
    graph.analyses[intern] = structure
    return _LIVE.setdefault(structure, graph)


def per_graph(analyse: F) -> F:
    """Keeps an analysis of a graph for as long as the graph lives."""

    @functools.wraps(analyse)
    def cached(graph: Graph, *options: Hashable) -> Any:
        if (key := (analyse, *options)) not in graph.analyses:
            graph.analyses[key] = analyse(graph, *options)
        return graph.analyses[key]

    return cast(F, cached)
