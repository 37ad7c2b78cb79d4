"""JSON and CSV."""

import csv
import io
import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._model.problem import Problem
from .._results import Front, Knee, Solution, Status, SubFront
from .._results.files import as_text
from .._results.table import Column, columns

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
        "is_tied",
        "coefficients",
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


def to_json(problem: Problem, result: Any, texts: Sequence[Column] = ()) -> str:
    """Strict JSON: a number that is not finite becomes null. `texts` are those of a batch."""
    header = {
        "format_version": FORMAT_VERSION,
        "names": problem.names,
        "maximize": problem.maximize,
        "scale": problem.scale,
        "labels": problem.labels,
    }
    if isinstance(result, list):
        body = {"knees": [_record(knee) for knee in result]}
    elif isinstance(result, Knee) and np.ndim(result.success):
        body = {"knees": [_row(result, row, texts) for row in range(len(result))]}
    else:
        body = _record(result)
    return json.dumps(_plain(header | body), allow_nan=False) + "\n"


def _record(result: Any) -> dict[str, Any]:
    record = {name: getattr(result, name) for name in _FIELDS[type(result)]}
    if isinstance(result, Knee | Solution):
        status = Status(int(result.status))
        record |= {"status": status.name, "message": status.message}
        known = result._assessment if result.success else None
        record |= {name: known and getattr(known, name) for name in _JUDGEMENT}
    return record


def _row(knees: Knee, row: int, texts: Sequence[Column]) -> dict[str, Any]:
    knee = knees[row]
    cells = {heading: column[row] for heading, column in texts}
    fault = knee._origin and knee._origin.faults[0]
    return _plain({"text": cells, "fault": fault or None, "scale": knee.scale} | _record(knee))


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


def to_csv(result: Any, texts: Sequence[Column] = ()) -> str:
    """A row per point, led by the `texts`. The numbers of a point that failed are left blank."""
    table = [*texts, *columns(result if isinstance(result, list) else [result])]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(as_text(heading) for heading, _ in table)
    writer.writerows(zip(*(map(_cell, column.tolist()) for _, column in table), strict=True))
    return text.getvalue()


def _cell(value: str | bool | float) -> str | float:
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, bool):
        return int(value)
    return "" if math.isnan(value) else value


def encode_csv(text: str) -> bytes:
    # Spreadsheets read UTF-8 only when it is marked.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def print_text(text: str) -> None:
    """With an escape for each character that standard output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def print_csv(text: str) -> None:
    """An escape would change a name, so what standard output cannot encode is sent in UTF-8."""
    text = text.replace("\r\n", "\n")
    try:
        sys.stdout.write(text)
    except UnicodeEncodeError:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
