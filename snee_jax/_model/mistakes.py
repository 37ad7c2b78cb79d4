"""Habits from NumPy, SciPy and pandas that JAX cannot trace, and the mend for each."""

import re
import traceback
import types
from collections.abc import Mapping
from typing import Any

import jax

from .._results import warn
from .graph.flow import flow_of
from .graph.graph import Graph
from .graph.operations import Form

_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)
COMPARISON = "Write a constraint a <= b, or a == b, as `a - b`, and a >= b as `b - a`."


def explained(error: Exception, argument: str, count: int) -> TypeError | None:
    """For an error in the user's function of `count` `args`, if its cause is known."""
    if isinstance(error, TypeError | ValueError) and _involves_pandas(error):
        return TypeError(
            f"`{argument}` uses a pandas DataFrame or Series, which JAX cannot trace. Convert it "
            f"once, outside the function, with `.to_numpy()`. ({str(error).partition(chr(10))[0]})"
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return TypeError(
            f"`{argument}` indexes with a boolean mask that is traced, so the result has no fixed "
            "shape. Write `jnp.where(mask, x, 0)` for `x[mask]`, or close over a NumPy mask."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return TypeError(
            f"`{argument}` passes a traced value to NumPy. Use `jax.numpy` (jnp) instead. To "
            "index a NumPy array by a condition on x, write `jnp.where(condition, array, 0)`."
        )
    if isinstance(error, _NEEDS_A_VALUE):
        return TypeError(
            f"`{argument}` needs the value of a traced array, in a Python `if`, `float`, "
            "`max`, `math` call or shape. Use `jnp.where` and `jax.numpy`, and close over "
            "sizes and flags instead of passing them in `args`."
        )
    if isinstance(error, TypeError):
        return TypeError(
            f"`{argument}`, called as f(x, *args) with {count} `args`, failed: {error}"
        )
    return None


def _involves_pandas(error: Exception) -> bool:
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    is_inside = any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame in frames)
    return is_inside or bool(re.search(r"\b(DataFrame|Series|pandas)\b", str(error)))


def refuse_comparisons(graph: Graph, variables: int, argument: str) -> None:
    """Raises if a comparison is returned among numbers, where it would pass for 0 or 1."""
    flow = flow_of(graph, variables)
    returned = set(graph.outputs)
    for step in reversed(graph.steps):
        if returned.isdisjoint(step.results):
            continue
        if step.row.reshapes or step.row.form is Form.MOVE:
            returned.update(step.carried)
    if any(graph.types[slot].dtype == bool for slot in returned & flow.dependent):
        raise TypeError(f"`{argument}` returns a comparison among its numbers. {COMPARISON}")


def warn_of_loop_variable(functions: Any, argument: str) -> None:
    """Functions that a loop has made all read its variable's last value, unless each binds it."""
    if not isinstance(functions, Mapping | list | tuple):
        return
    groups: dict[Any, dict[int, Any]] = {}
    named = functions.items() if isinstance(functions, Mapping) else enumerate(functions)
    for name, function in named:
        if isinstance(function, types.FunctionType):
            bound = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
            parts = (function.__code__, function.__globals__, *(function.__closure__ or ()), *bound)
            # One function that is listed twice is meant so.
            groups.setdefault(tuple(map(id, parts)), {}).setdefault(id(function), name)
    for names in groups.values():
        if len(names) > 1:
            warn(
                f"In `{argument}`, {', '.join(map(repr, names.values()))} are one and the same "
                "function. They were made in a loop, and each reads the last value of the loop's "
                "variable. Bind it in each, as in `lambda x, i=i: ...`."
            )
