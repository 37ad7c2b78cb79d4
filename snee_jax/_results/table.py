"""Results as a table with a row for each point, for CSV and for pandas."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._runtime.trees import is_traced


def columns(results: Sequence[Any]) -> list[tuple[str, np.ndarray]]:
    """Of one problem's results. A number that is not known is NaN, as for a point that failed."""
    rows, solved = (np.concatenate(part) for part in zip(*map(_rows, results), strict=True))
    first = results[0]
    whole = getattr(first, "front", first)
    names, count = whole.names, rows.shape[1] - 2 * len(whole.names)
    variables = whole._legend.variables(first.x, range(count), np.ndim(first.f) - 1)
    headings = [*names, *(f"weight of {name}" for name in names), *variables]
    table = [*zip(headings, rows.T, strict=True), ("success", solved)]
    judged = [getattr(result, "_assessment", None) for result in results]
    if any(judged):
        nothing = np.full(len(names) + 1, np.nan)
        more = np.array([np.append(a.regret, a.bend) if a else nothing for a in judged])
        table += zip([*(f"regret of {name}" for name in names), "bend"], more.T, strict=True)
    return table


def _rows(result: Any) -> tuple[np.ndarray, np.ndarray]:
    batch = np.shape(result.f)[:-1]
    count, parts = math.prod(batch), [result.f, result.weights, *jax.tree.leaves(result.x)]
    rows = np.hstack([np.reshape(p, (count, math.prod(p.shape[len(batch) :]))) for p in parts])
    solved = np.reshape(getattr(result, "success", np.ones(count, bool)), count)
    return np.where(solved[:, None], rows, np.nan), solved


def to_frame(result: Any) -> Any:
    if is_traced(result):
        raise TypeError("`to_frame` cannot be traced. Call it on the result outside `jit`.")
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas: `pip install pandas`.") from error
    headings, values = zip(*columns([result]), strict=True)
    # A dict by heading would lose a column whose label is also an objective's name.
    return pandas.DataFrame(dict(enumerate(values))).set_axis(list(headings), axis="columns")
