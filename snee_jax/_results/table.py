"""Results as a table with a row for each point, for CSV and for pandas."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np

from .._runtime.trees import is_traced
from .status import Status

Column = tuple[str, np.ndarray]  # with its heading


def columns(results: Sequence[Any]) -> list[Column]:
    """Of one problem's results. A number that is not known is NaN, as for a point that failed."""
    rows, solved = (np.concatenate(part) for part in zip(*map(_rows, results), strict=True))
    first = results[0]
    whole = getattr(first, "front", first)
    names = whole.names
    count = rows.shape[1] - 2 * len(names)
    variables = whole._legend.variables(first.x, range(count), np.ndim(first.f) - 1)
    headings = [*names, *(f"weight of {name}" for name in names), *variables]
    table = [*zip(headings, rows.T, strict=True), ("success", solved)]
    if hasattr(first, "mcf") and np.ndim(first.mcf):
        table += _outcomes(first, solved)
    if any(getattr(result, "_assessment", None) for result in results):
        standing = np.where(solved[:, None], np.vstack(list(map(_standing, results))), np.nan)
        table += zip([*(f"regret of {name}" for name in names), "bend"], standing.T, strict=True)
    return table


def _rows(result: Any) -> tuple[np.ndarray, np.ndarray]:
    batch = np.shape(result.f)[:-1]
    count = math.prod(batch)
    parts = [result.f, result.weights, *jax.tree.leaves(result.x)]
    rows = np.hstack([np.reshape(p, (count, math.prod(p.shape[len(batch) :]))) for p in parts])
    solved = np.reshape(getattr(result, "success", np.ones(count, bool)), count)
    return np.where(solved[:, None], rows, np.nan), solved


def _outcomes(knees: Any, solved: np.ndarray) -> list[Column]:
    """What printing would say of each knee of a batch."""
    status_names = np.array([status.name for status in Status], object)
    return [
        ("status", status_names[np.ravel(knees._code)]),
        ("mcf", np.where(solved, np.ravel(knees.mcf), np.nan)),
        ("on_edge", solved & np.ravel(knees.on_edge)),
        ("is_tied", solved & np.ravel(knees.is_tied)),
    ]


def _standing(result: Any) -> np.ndarray:
    """The regrets, and then the bend."""
    if (known := result._assessment) is None:
        return np.full(len(result.names) + 1, np.nan)
    return np.concatenate([known.regret, np.asarray(known.bend)[..., None]], -1)


def to_frame(result: Any) -> Any:
    pandas = _pandas_for(result)
    headings, values = zip(*columns([result]), strict=True)
    origin = getattr(result, "_origin", None)
    # A dict by heading would lose a column whose label is also an objective's name.
    frame = pandas.DataFrame(dict(enumerate(values)), index=origin and origin.index)
    return frame.set_axis(list(headings), axis="columns")


def assessment_frame(assessment: Any) -> Any:
    """The printed table: a row for each objective, and in a batch for each of its rows."""
    pandas = _pandas_for(assessment)
    table = {"value": assessment.f, "best": assessment.best, "worst": assessment.worst}
    table["regret"] = assessment.regret
    if assessment.better is not None:
        table["better"] = np.where(assessment.success[..., None], assessment.better.f, np.nan)
    index = pandas.Index(assessment.names, name="objective")
    if batch := np.shape(assessment.success):
        index = pandas.MultiIndex.from_product([*map(range, batch), index])
    return pandas.DataFrame({heading: np.ravel(values) for heading, values in table.items()}, index)


def _pandas_for(result: Any) -> ModuleType:
    if is_traced(result):
        raise TypeError("`to_frame` cannot be traced. Call it on the result outside `jit`.")
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas: `pip install pandas`.") from error
    return pandas
