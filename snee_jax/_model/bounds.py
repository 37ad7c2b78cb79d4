"""Reads `bounds`, and tells the forms of other libraries from ours."""

from typing import Any

import jax
import numpy as np

from .._results import warn
from .._results.legend import Legend
from .._runtime.trees import PyTree, flatten_tree, is_traced, numpy_for
from .alignment import Alignment
from .inputs import numeric, on_device

_PAIRS = (
    "`bounds` is (lower, upper), not SciPy's list of (min, max) pairs. "
    "Convert pairs with `tuple(np.array(pairs).T)`, writing ±inf for None."
)


def read_bounds(
    bounds: Any, x0: PyTree, align: Alignment, legend: Legend
) -> tuple[PyTree, PyTree] | None:
    """(lower, upper), each None or shaped like `x0`."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or np.isscalar(bounds):
        raise TypeError(f"`bounds` must be a pair (lower, upper), not {bounds!r}.")
    pairs = all(
        hasattr(side, "__len__") and getattr(side, "ndim", 1) and len(side) == 2 for side in bounds
    )
    if len(bounds) != 2:
        raise ValueError(_PAIRS if pairs else "`bounds` must be a pair (lower, upper).")
    hint = f" {_PAIRS}" if pairs else ""
    try:
        given = [None if side is None else _for_each_array(side, x0) for side in bounds]
    except (TypeError, ValueError) as error:
        raise _misshapen(error, hint) from None
    given = [side and align(side, "bounds") for side in given]
    try:
        lower = _filled(given[0], x0, -np.inf)
        upper = _filled(given[1], x0, np.inf)
    except (TypeError, ValueError) as error:
        raise _misshapen(error, hint) from None
    if not is_traced(lower, upper):
        low, high = np.broadcast_arrays(_flat(lower, -np.inf), _flat(upper, np.inf))
        if (wrong := np.flatnonzero(~_are_valid(low, high))).size:
            (name,) = legend.variables(x0, wrong[:1])
            raise ValueError(
                f"`bounds` needs lower <= upper, but variable {name!r} has lower "
                f"{low[wrong[0]]:g} and upper {high[wrong[0]]:g}.{hint}"
            )
        if pairs and _may_be_pairs(bounds, low, high):
            warn(
                f"Read `bounds` as lower={low.tolist()} and upper={high.tolist()}. {_PAIRS} If "
                "you meant this, pass a tuple of two arrays: `(np.array(lower), np.array(upper))`."
            )
    return lower, upper


def _misshapen(error: Exception, hint: str) -> ValueError:
    return ValueError(
        f"Each side of `bounds` must be None, a scalar or shaped like `x0`: {error}{hint}"
    )


def _are_valid(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low <= high) & (low < np.inf) & (high > -np.inf)


def _may_be_pairs(bounds: Any, low: np.ndarray, high: np.ndarray) -> bool:
    """With two variables, whether (min, max) for each would be another valid box."""
    is_plain = hasattr(bounds, "ndim") or all(type(side) in (tuple, list) for side in bounds)
    if not is_plain or low.size != 2:
        return False
    least, most = np.stack([low, high], 1)
    return bool(_are_valid(least, most).all() and (least < most).any() and low[1] != high[0])


def _flat(side: PyTree, missing: float) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(side) or [missing]])


def _for_each_array(value: Any, part: PyTree) -> list[Any]:
    """What was given for each array in this part of `x0`. One number may stand for many."""
    is_scalar = value is None or np.isscalar(value) or getattr(value, "shape", None) == ()
    if is_scalar or isinstance(part, jax.Array):
        return [value] * len(jax.tree.leaves(part))
    children, structure = flatten_tree(part, is_leaf=lambda node: node is not part)
    pairs = zip(structure.flatten_up_to(value), children, strict=True)
    return [leaf for pair in pairs for leaf in _for_each_array(*pair)]


def _filled(values: list[Any] | None, x0: PyTree, missing: float) -> PyTree:
    def fill(value: Any, like: jax.Array) -> jax.Array:
        value = numeric(missing if value is None else value, "bounds", like.dtype)
        if value.shape not in ((), like.shape):
            raise ValueError(f"shape {value.shape} does not match {like.shape}.")
        return on_device(numpy_for(value).broadcast_to(value, like.shape))

    leaves, structure = flatten_tree(x0)
    return None if values is None else structure.unflatten(map(fill, values, leaves))
