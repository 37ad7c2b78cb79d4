"""JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._model.problem import Problem, variable_names
from .._results import Front, Knee, Solution, SubFront
from .._results.files import as_text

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


def to_csv(problem: Problem, result: Any) -> str:
    """A row per point. The numbers of a point that was not solved are left blank."""
    judged: list[Any] = []
    if isinstance(result, Knee | Solution | list):
        points = result if isinstance(result, list) else [result]
        judged = [point._assessment for point in points if point._assessment]
        result = jax.tree.map(lambda *rows: np.stack(rows), *points)
    count = len(result.f)
    parts = jax.device_get([result.f, result.weights, *jax.tree.leaves(result.x)])
    numbers = np.hstack([part.reshape(count, math.prod(part.shape[1:])) for part in parts])
    solved = np.asarray(getattr(result, "success", np.ones(count, bool)))
    names = problem.names
    variables = variable_names(problem, range(numbers.shape[1] - 2 * len(names)))
    header = [*names, *(f"weight of {name}" for name in names), *variables, "success"]
    header += [*(f"regret of {name}" for name in names), "bend"] * bool(judged)
    more = [np.append(known.regret, known.bend).tolist() for known in judged] or [[]] * count

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(as_text, header))
    for row, success, rest in zip(numbers, solved, more, strict=True):
        rest = ["" if math.isnan(value) else value for value in rest]
        writer.writerow([*(row.tolist() if success else [""] * len(row)), int(success), *rest])
    return text.getvalue()


def encode_csv(text: str) -> bytes:
    # Spreadsheets read UTF-8 only when it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
