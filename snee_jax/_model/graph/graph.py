"""A traced function: a flat list of steps that holds none of the user's data."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .operations import NEUTRAL_PARAMS, Form, Operation, operation
from .walk import walk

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

    @property
    def row(self) -> Operation:
        return operation(self.name)

    @property
    def carried(self) -> tuple[int, ...]:
        """Its operands, without the indices and conditions."""
        return self.operands[self.row.carries]

    @property
    def indices(self) -> list[int]:
        """Its other operands."""
        others = list(self.operands)
        del others[self.row.carries]
        return others

    @property
    def fill(self) -> list[Any]:
        """The number that a gather gives for an index out of range, if it is not NaN."""
        value = self.params.get("fill_value")
        return [] if value is None or np.isnan(value) else [value]

    @property
    def has_known_params(self) -> bool:
        """Whether its row allows for each of the parameters that it sets."""
        known = f"{self.row.params} {NEUTRAL_PARAMS}".split()
        return all(value is None or name in known for name, value in self.params.items())

    @property
    def is_jaxs_own(self) -> bool:
        """Whether it calls one of JAX's functions with a custom derivative, as `logaddexp` is."""
        return self.name == "custom_jvp_call" and not self.bodies and "call_jaxpr" in self.params

    def in_numpy(self, *operands: Any) -> Any:
        """Its one result, if its row has a `numpy`."""
        function = cast(Callable[..., Any], self.row.numpy)
        if self.name == "integer_pow":
            return function(*operands, self.params["y"])
        names = [] if self.row.form is Form.ENTRYWISE else self.row.params.split()
        return function(*operands, **{name: self.params[name] for name in names})

    @property
    def word(self) -> str:
        """Its name in a message."""
        return f"`{self.row.word or self.name}`"


class Idiom(NamedTuple):
    """What several steps compute together, as if it were one operation."""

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
        return walk(self.steps, values)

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
        """The step, or the idiom that it ends, as a step that can be analysed but not run."""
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

    def sources(self, slots: Iterable[int], through: Container[int] | None = None) -> set[int]:
        """These slots, and all from which they are computed, by a path `through` those given."""
        through = range(len(self.types)) if through is None else through
        reached = {slot for slot in slots if slot in through}
        for step in reversed(self.steps):
            if not reached.isdisjoint(step.results):
                reached.update(slot for slot in step.operands if slot in through)
        return reached


_LIVE: "weakref.WeakValueDictionary[Hashable, Graph]" = weakref.WeakValueDictionary()


def intern(structure: Hashable, graph: Graph) -> Graph:
    """The first living graph with this structure, which may be the one given."""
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
