"""JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._model.problem import Problem
from .._results import Front, Knee, Solution, SubFront
from .._results.files import as_text
from .._results.table import columns

FORMAT_VERSION = 1

_JUDGEMENT = ("best", "worst", "regret", "bend", "verdict")
_FIELDS: dict[type, tuple[str, ...]] = {
    Knee: (
        "success",
        "x",
        "f",
        "weights",
        "mcf",
        "on_edge",
        "at_corner",
        "exchange_rates",
        "at_end",
        "starts_disagree",
        "binding",
        "prices",
    ),
    Solution: ("success", "x", "f", "weights"),
    Front: ("success", "x", "f", "weights", "hollow", "starts_disagree"),
    SubFront: (
        "x",
        "f",
        "weights",
        "mcm",
        "fraction",
        "shape",
        "size",
        "center",
        "empty",
        "degenerate",
    ),
}


def to_json(problem: Problem, result: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    header = {
        "format_version": FORMAT_VERSION,
        "names": problem.names,
        "maximize": problem.maximize,
        "scale": problem.scale,
        "labels": problem.labels,
    }
    body = (
        {"knees": [_record(knee) for knee in result]}
        if isinstance(result, list)
        else _record(result)
    )
    return json.dumps(_plain(header | body), allow_nan=False) + "\n"


def _record(result: Any) -> dict[str, Any]:
    record = {name: getattr(result, name) for name in _FIELDS[type(result)]}
    if isinstance(result, Knee | Solution):
        record |= {"status": result.status.name, "message": result.status.message}
        known = result._assessment
        record |= {name: known and getattr(known, name) for name in _JUDGEMENT}
    return record


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return _plain(jax.tree.leaves(value))


def to_csv(result: Any) -> str:
    """A row per point. The numbers of a point that was not solved are left blank."""
    headings, values = zip(*columns(result if isinstance(result, list) else [result]), strict=True)
    cells = ((1 * column).tolist() for column in values)  # `success` as 1 or 0
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(as_text, headings))
    for row in zip(*cells, strict=True):
        writer.writerow("" if math.isnan(value) else value for value in row)
    return text.getvalue()


def encode_csv(text: str) -> bytes:
    # Spreadsheets read UTF-8 only when it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
