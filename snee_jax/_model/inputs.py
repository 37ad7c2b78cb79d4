"""Reads the arguments of `Problem`, and refuses what cannot be meant."""

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.trees import PyTree, as_array, flatten_tree, is_key, is_traced
from .alignment import Alignment, by_objective, is_pandas

_MODEL = (
    "`x0` must hold real numbers, but has a function or a random key. Pass a model's parameters "
    "alone, and rebuild it in the objectives. Equinox: `x0, static = eqx.partition(model, "
    "eqx.is_inexact_array)`, then `eqx.combine(x, static)`. Flax NNX: `graphdef, x0, rest = "
    "nnx.split(model, nnx.Param, ...)`, then `nnx.merge(graphdef, x, rest)`."
)


def numeric(value: Any, argument: str, dtype: Any = None) -> Any:
    """`value` as an array of real numbers."""
    try:
        array = value if isinstance(value, jax.Array) else as_array(value)
        if array.dtype == object:
            array = _from_objects(array)
    except (TypeError, ValueError):
        array = None
    if array is None or not (array.dtype.kind in "biuf" or array.dtype == jnp.bfloat16):
        raise TypeError(f"`{argument}` must hold real numbers, not {value!r}.")
    return array if dtype is None or array.dtype == dtype else as_array(array, dtype)


def _from_objects(array: Any) -> np.ndarray:
    """pandas' nullable dtypes arrive as Python objects. None is no number, and stays."""
    cells = [np.nan if is_missing(cell) and cell is not None else cell for cell in array.flat]
    values = np.array(cells)
    return values.reshape(array.shape + values.shape[1:])


def is_missing(cell: Any) -> bool:
    """Whether it is None, NaN or `pandas.NA`."""
    is_nan = isinstance(cell, float | np.floating) and math.isnan(cell)
    return is_nan or cell is None or type(cell).__name__ == "NAType"


def on_device(array: Any) -> jax.Array:
    # On a CPU, `device_put` may share the memory of an array that its owner will refill.
    return array if isinstance(array, jax.Array) else jax.device_put(np.array(array))


def _is_list_of_numbers(node: Any) -> bool:
    def flat(item: Any) -> list[Any]:
        return [leaf for part in item for leaf in flat(part)] if type(item) is list else [item]

    items = flat(node) if type(node) is list else []
    plain = [isinstance(item, numbers.Number) for item in items]
    return any(plain) and all(
        number or getattr(item, "shape", None) == ()
        for number, item in zip(plain, items, strict=True)
    )


def read_start(x0: PyTree, align: Alignment) -> PyTree:
    """`x0` with float arrays of one dtype as its leaves."""
    given, structure = flatten_tree(x0, is_leaf=_is_list_of_numbers)
    if any(callable(leaf) or is_key(leaf) for leaf in given):
        raise TypeError(_MODEL)
    given = align(given, "x0")
    leaves = [numeric(leaf, "x0") for leaf in given]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("`x0` is empty. Give a starting value for every variable.")
    floats = [
        leaf.dtype
        for leaf in given
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    widest = max(floats, key=lambda kind: kind.itemsize, default=float)
    dtype = jax.dtypes.canonicalize_dtype(widest)
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"`x0` is {dtype}, too coarse for Newton's method. Use float32 or float64.")
    leaves = [on_device(as_array(leaf, dtype)) for leaf in leaves]
    if not is_traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("`x0` holds NaN or infinity. Give a finite starting point.")
    return structure.unflatten(leaves)


def read_design(x: Any, x0: PyTree, align: Alignment) -> PyTree:
    """A point of the user's, with the structure and the dtype of `x0`."""
    if is_pandas(x) and isinstance(x0, dict):
        x = x.to_dict()
    starts, structure = flatten_tree(x0)
    expected = f"`x` must be shaped like `x0`, which has the shapes {jax.tree.map(np.shape, x0)}"
    try:
        given = structure.flatten_up_to(x)
    except ValueError:
        raise ValueError(f"{expected}.") from None
    leaves = [numeric(leaf, "x", starts[0].dtype) for leaf in align(given, "x")]
    if [leaf.shape for leaf in leaves] != [start.shape for start in starts]:
        raise ValueError(f"{expected}, not {structure.unflatten(map(np.shape, leaves))}.")
    if not is_traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("`x` holds NaN or infinity. Give a finite design.")
    return structure.unflatten(leaves)


def read_data(value: Any, dtype: Any) -> Any:
    """An entry of `args`. A Python float takes `dtype`, as do integers too large for JAX's."""
    if isinstance(value, float) or (isinstance(value, int) and abs(value) >= 2**63):
        return np.asarray(value, dtype)
    array = numeric(value, "args")
    if array.dtype.kind in "iu" and array.size:
        room = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < room.min or array.max() > room.max:
            return array.astype(dtype)
    return array


def read_args(args: Any, dtype: Any, align: Alignment) -> tuple[Any, ...]:
    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            # `grad` traces a Python float as it is. It takes `dtype` as in an eager call.
            is_python_float = is_traced(leaf) and leaf.weak_type and leaf.dtype.kind == "f"
            return jax.lax.convert_element_type(leaf, dtype) if is_python_float else leaf
        if isinstance(leaf, str | bytes) or callable(leaf):
            raise TypeError(
                f"`args` must hold arrays and numbers, not {leaf!r}. Close over anything else."
            )
        return on_device(read_data(leaf, dtype))

    leaves, structure = flatten_tree(args if isinstance(args, tuple) else (args,))
    return structure.unflatten(map(read, align.data(leaves)))


def read_scale(scale: Any, names: Sequence[str], dtype: Any) -> jax.Array | None:
    if scale is None:
        return None
    q = len(names)
    scale = numeric(by_objective(scale, names, "scale"), "scale", dtype)
    if scale.shape != (q,):
        raise ValueError(f"`scale` needs {q} numbers, one per objective, not shape {scale.shape}.")
    if not is_traced(scale) and not (np.isfinite(scale) & (np.asarray(scale) > 0)).all():
        raise ValueError(
            f"`scale` must be positive and finite, not {scale}. To flip a sign, use `maximize`."
        )
    return on_device(scale)


def read_names(names: Iterable[str] | None, keys: Sequence[Any] | None, q: int) -> tuple[str, ...]:
    if isinstance(names, str):
        raise TypeError(f"`names` must be a list of {q} strings, not the string {names!r}.")
    chosen = names if names is not None else keys or [f"f{i + 1}" for i in range(q)]
    result = tuple(map(str, chosen))
    if len(result) != q or len(set(result)) != q:
        raise ValueError(f"`names` needs {q} different names, one per objective, not {result}.")
    return result


def read_labels(labels: Any) -> tuple[str, ...] | None:
    if labels is None:
        return None
    if isinstance(labels, str | bytes | set) or not isinstance(labels, Iterable):
        raise TypeError(f"`labels` must be a list of strings, one per variable, not {labels!r}.")
    result = tuple(map(str, np.ravel(labels) if isinstance(labels, np.ndarray) else labels))
    if repeated := [name for name, count in Counter(result).items() if count > 1]:
        raise ValueError(f"`labels` must all differ, but {repeated[0]!r} is repeated.")
    return result


def objective_index(which: Any, names: Sequence[str], argument: str) -> int:
    """The position of an objective given by name or index."""
    if isinstance(which, str) and which in names:
        return names.index(which)
    if is_count(which) and -len(names) <= which < len(names):
        return int(which) % len(names)
    raise ValueError(
        f"`{argument}` has {which!r}, which is no objective. Use a name from {list(names)} or an "
        f"index from 0 to {len(names) - 1}."
    )


def is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
