"""The user's objectives and constraints, in whichever form they came, traced to vectors."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._results.legend import Blocks
from .._runtime.compile import own_promotion
from .._runtime.jaxprs import abstract, readable_jaxprs
from .._runtime.trees import PyTree, as_bytes, is_traced
from .graph.graph import Graph
from .graph.tracing import lift_function
from .inputs import on_device
from .mistakes import COMPARISON, explained, refuse_comparisons


class Trace(NamedTuple):
    """What the functions computed, for variables and `args` of these `shapes`."""

    shapes: Hashable
    graph: Graph
    constants: tuple[Array, ...]
    keys: Any  # of the dict that names the objectives, or the `Blocks` of the constraints


class Functions:
    """One argument of `Problem`: None, a function, or a list or dict of functions.

    It is static data of a `Problem`. Two are equal when they were traced to the same computation
    on the same values, so a user's own `jit` neither goes stale nor compiles needlessly.
    """

    trace: Trace | None = None  # None after unpickling

    def __init__(self, given: Any, argument: str) -> None:
        self.argument = argument
        self.single = callable(given)
        self.keys = tuple(given) if isinstance(given, Mapping) else None
        self.parts: tuple[Any, ...]
        if self.single or given is None:
            self.parts = (given,) if self.single else ()
        elif isinstance(given, Mapping | list | tuple):
            self.parts = tuple(given.values() if isinstance(given, Mapping) else given)
        else:
            self.parts = (given,)
        if not all(map(callable, self.parts)):
            raise TypeError(
                f"`{argument}` must be a function, or a list or dict of functions, not {given!r}."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Functions, (self.given, self.argument)

    def __deepcopy__(self, _: Any) -> "Functions":
        return self

    def __hash__(self) -> int:
        return hash(self.trace and self.trace.graph)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Functions) or self.trace is None or other.trace is None:
            return self is other
        ours = self.trace
        theirs = other.trace
        return (ours.shapes, ours.graph) == (theirs.shapes, theirs.graph) and all(
            map(_same_values, ours.constants, theirs.constants)
        )

    def traced(self, x0: PyTree, args: tuple[Any, ...], shapes: Hashable) -> "Functions":
        """These functions with a trace for such inputs. They run only if there is none yet."""
        if self.trace is not None and self.trace.shapes == shapes:
            return self
        keys = []

        def evaluate(x: PyTree, args: tuple[Any, ...]) -> Array:
            is_objectives = self.argument == "objectives"
            values, names = (self._objectives if is_objectives else self._constraints)(x, args)
            keys.append(names)
            return values

        types = jax.tree.map(lambda leaf: abstract(jax.typeof(leaf)), (x0, args))
        # A GPU's default matrix product keeps three digits, too few for Newton's method.
        with jax.default_matmul_precision("highest"), readable_jaxprs():
            jaxpr = jax.make_jaxpr(evaluate)(*types)
            graph, constants = lift_function(jaxpr, len(jax.tree.leaves(x0)))
        if self.argument != "objectives":
            refuse_comparisons(graph, len(jax.tree.leaves(x0)), self.argument)
        with jax.core.eval_context():
            constants = list(map(on_device, constants))
        result = copy.copy(self)
        result.trace = Trace(shapes, graph, tuple(constants), keys[0])
        return result

    @property
    def given(self) -> Any:
        if self.keys is not None:
            return dict(zip(self.keys, self.parts, strict=True))
        return self.parts[0] if self.single else list(self.parts) or None

    def arrays(self, x: PyTree, args: tuple[Any, ...]) -> list[Array]:
        """Runs them again. Their values come as they were written, and not joined in a vector."""
        return [self._real(value) for _, value in _written_order(self._call(x, args), "", True)]

    def _objectives(self, x: PyTree, args: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...] | None]:
        """The q values, and the dict keys that name them, if any."""
        values = self._call(x, args)
        keys = self.keys
        if self.single:
            (values,) = values
            if isinstance(values, Mapping):
                values, keys = list(values.values()), tuple(values)
        if isinstance(values, list | tuple):
            parts = [self._real(value) for value in values]
            for label, part in zip(keys or range(len(parts)), parts, strict=True):
                if part.size != 1:
                    raise ValueError(
                        f"Each of `objectives` must be a scalar, but objective {label!r} has "
                        f"shape {part.shape}. Reduce it, with `.sum()` or `.mean()` for example."
                    )
            vector = _join(parts)
        else:
            vector = jnp.atleast_1d(self._real(values))
        if vector.ndim != 1:
            raise ValueError(
                f"`objectives` must return one scalar per objective, not shape {vector.shape}."
            )
        if vector.size < 2:
            raise ValueError(
                f"`objectives` gives {vector.size} value, and a knee needs at least two "
                "objectives. Pass several functions, or return several values."
            )
        return vector, keys

    def _constraints(self, x: PyTree, args: tuple[Any, ...]) -> tuple[Array, Blocks]:
        values: Any = self._call(x, args)
        values = dict(zip(self.keys, values, strict=True)) if self.keys else values
        named = _written_order(values[0] if self.single else values, self.argument, True)
        parts = [self._real(value) for _, value in named]
        shapes = (part.shape for part in parts)
        return _join(parts), tuple(zip((name for name, _ in named), shapes, strict=True))

    def _call(self, x: PyTree, args: tuple[Any, ...]) -> list[Any]:
        try:
            return [part(x, *args) for part in self.parts]
        except Exception as error:
            if clearer := explained(error, self.argument, len(args)):
                raise clearer from error
            raise

    def _real(self, value: Any) -> Array:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            raise TypeError(f"`{self.argument}` must return numbers, not {value!r}.") from None
        if array.dtype.kind in "bc":
            raise TypeError(
                f"`{self.argument}` must return real numbers, not {array.dtype}. {COMPARISON}"
            )
        return array


def _same_values(a: Array, b: Array) -> bool:
    return a is b or (not is_traced(a, b) and as_bytes(a) == as_bytes(b))


def _written_order(value: Any, name: str, is_default: bool) -> list[tuple[str, Any]]:
    """The leaves of nested dicts and lists, with names. `jax.tree.leaves` would sort the keys."""
    if isinstance(value, Mapping):
        parts = [(part, f"{key}" if is_default else f"{name}.{key}") for key, part in value.items()]
        is_default = False
    elif isinstance(value, list | tuple):
        parts = [(part, f"{name}[{index}]") for index, part in enumerate(value)]
    else:
        return [(name, value)]
    return [leaf for part in parts for leaf in _written_order(*part, is_default)]


@own_promotion
def _join(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts]) if parts else jnp.zeros(0)
