"""The types that public signatures accept."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax.typing import ArrayLike


class SupportsArray(Protocol):
    """Such as a pandas Series or DataFrame."""

    def __array__(self) -> np.ndarray: ...


class IterativeMethod(Protocol):
    """An optax optimiser or a jaxopt solver."""

    @property
    def update(self) -> Callable[..., object]: ...


# Any class can be registered as a pytree, so no narrower type admits them all.
Tree: TypeAlias = object
Vector: TypeAlias = ArrayLike | SupportsArray | Sequence[ArrayLike]
Vectors: TypeAlias = Vector | Sequence[Vector]  # one, or rows of them
# Values for some of the objectives: by name, by index, or in order with None for the others.
Levels: TypeAlias = (
    Mapping[str, ArrayLike | None]
    | Mapping[int, ArrayLike | None]
    | Mapping[str | int, ArrayLike | None]
    | Sequence[ArrayLike | None]
    | SupportsArray
)
Table: TypeAlias = SupportsArray | Mapping[str, Tree]  # a DataFrame, or a dict of columns
Function: TypeAlias = Callable[..., Tree]
FunctionSet: TypeAlias = Function | Sequence[Function] | Mapping[str, Function]
Solver: TypeAlias = IterativeMethod | Callable[..., IterativeMethod]
