"""Matches the columns of a CSV file to the keys of a problem's `args`."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._api.rows import Described, likeness, unknown_column
from .._model.problem import Problem
from .._results import warn
from .._results.origin import Origin
from .._results.table import Column
from .cells import decimal_marks, looks_numeric, read_number
from .sheet import Sheet, read_sheet

_SLIP = 0.7  # a heading this like a key is taken for a slip in typing it
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.I)
_LONGEST_NAME = 40  # of a row, in a message


class Scenarios(NamedTuple):
    data: Described  # for `find_knee_batch`
    texts: list[Column]  # the other columns, which lead the output


def read_scenarios(path: Path, problem: Problem) -> Scenarios:
    """A cell that is no number becomes NaN, and its row gets a fault that says why."""
    if len(problem.args) != 1 or not isinstance(own := problem.args[0], dict) or not own:
        raise ValueError(
            "`batch` needs a problem whose `args` is one dict, such as `args=({'demand': 100.0},)`."
            " The table's columns are matched to its keys."
        )
    key_of = functools.cache(functools.partial(_key, keys=list(own)))
    sheet = read_sheet(path, lambda heading: key_of(heading) is not None)
    columns = [
        [cells[place] if place < len(cells) else "" for _, cells in sheet.rows]
        for place in range(len(sheet.headings))
    ]
    places = _places(path, list(map(key_of, sheet.headings)), own)
    others = [
        place
        for place, heading in enumerate(sheet.headings)
        if place not in places.values() and (heading or any(columns[place]))
    ]
    faults = _overfull(sheet, places)
    sound = np.flatnonzero(faults == "")
    for place in others:
        cells = [columns[place][row] for row in sound]
        _check_unmatched(sheet.headings[place], cells, place, own, places)
    if not places:
        raise ValueError(f"{path} has no heading that is a key of `args`: {list(own)}.")

    numbers = {columns[place][row] for place in places.values() for row in sound}
    marks = decimal_marks(numbers, sheet.separator)
    values = {
        key: _numbers(columns[place], sheet.headings[place], own[key], marks, faults)
        for key, place in places.items()
    }
    texts = [(sheet.headings[place], np.array(columns[place], object)) for place in others]
    names = _row_names(sheet, texts)
    if any(_TOTAL.fullmatch(column[-1]) for _, column in texts):
        warn(f"The last row, {names[-1]}, looks like a total. It is solved like any other.")
    return Scenarios(Described(values, Origin(names, faults)), texts)


def _key(heading: str, keys: Sequence[Any]) -> Any:
    """The one key that it names, whatever the letter case and the marks between words."""
    for form in (str, _folded):
        matches = [key for key in keys if form(str(key)) == form(heading)]
        if heading and len(matches) == 1:
            return matches[0]
    return None


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _places(path: Path, keys: list[Any], own: Mapping[Any, Any]) -> dict[Any, int]:
    """The column of each key that has one."""
    places = {key: place for place, key in enumerate(keys) if key is not None}
    for key in places:
        if keys.count(key) > 1:
            raise ValueError(f"{path} has {keys.count(key)} columns for {key!r}. Keep one.")
        if getattr(own[key], "shape", None) != ():
            raise ValueError(
                f"{key!r} is more than one number in `args`, so it cannot be a column."
            )
    return places


def _check_unmatched(
    heading: str, cells: list[str], place: int, own: Mapping[Any, Any], places: Mapping[Any, int]
) -> None:
    """A column that was meant for a key would leave that key at its default, with no sign."""
    left_out = [key for key in own if key not in places]
    is_slip = bool(heading) and any(_is_like(heading, key) for key in left_out)
    filled = [cell for cell in cells if cell]
    is_numeric = 2 * sum(map(looks_numeric, filled)) > len(filled)
    message = unknown_column(heading, own) if heading else f"Column {place + 1} has no heading."
    # Numbers can also name the rows, as a year does. That is safe if they lead the table, or if no
    # key is left that they could be meant for.
    if is_numeric and (is_slip or (left_out and place > 0)):
        raise ValueError(f"{message} Rename it, or remove it.")
    if is_slip or (is_numeric and heading):
        warn(f"{message} It is only copied to the output.")


def _is_like(heading: str, key: Any) -> bool:
    shorter, longer = sorted([_folded(heading), _folded(str(key))], key=len)
    return likeness(shorter, longer) >= _SLIP or (len(shorter) > 2 and shorter in longer)


def _overfull(sheet: Sheet, places: Mapping[Any, int]) -> np.ndarray:
    """A fault for each row whose cells may have moved, as after a separator within a cell."""
    width = len(sheet.headings)
    ends_in_text = width - 1 not in places.values()
    faults = np.full(len(sheet.rows), "", object)
    for row, (_, cells) in enumerate(sheet.rows):
        if len(cells) <= width:
            continue
        if any(cells[width:]) or (ends_in_text and looks_numeric(cells[width - 1])):
            faults[row] = (
                f"it has {len(cells)} cells for {width} headings: put a cell that holds "
                f"{sheet.separator!r} in quotation marks"
            )
    return faults


def _numbers(
    cells: list[str], heading: str, own: Any, marks: dict[str, str], faults: np.ndarray
) -> list[float]:
    """Of one column. It notes each row's first fault in `faults`, and gives NaN from then on."""
    is_whole = own.dtype.kind in "iu"
    values = []
    for row, cell in enumerate(cells):
        try:
            value = np.nan if faults[row] else read_number(cell, marks)
        except ValueError as error:
            faults[row] = f"{heading} {error}"
            value = np.nan
        values.append(
            int(value) if is_whole and value.is_integer() and abs(value) < 2**53 else value
        )
    return values


def _row_names(sheet: Sheet, texts: list[Column]) -> np.ndarray:
    """Each row's line, and its first text."""
    names = [f"line {line}" for line, _ in sheet.rows]
    if texts:
        pairs = zip(names, texts[0][1], strict=True)
        names = [f"{name}, {text[:_LONGEST_NAME]!r}" if text else name for name, text in pairs]
    return np.array(names, object)
