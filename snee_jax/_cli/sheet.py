"""Finds the headings and the rows in a CSV file, however it was saved."""

import codecs
import csv
import functools
import io
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .cells import looks_numeric

MOST_BYTES = 200_000_000
MOST_LINES = 1_048_576  # as in a spreadsheet
MOST_CELLS = 20_000_000

_SEPARATORS = ";\t,|"  # with a single column the first is taken, which leaves decimal commas alone
_BLOCK = 1_000_000  # bytes
_TOP_LINES = 100  # among which the headings must be
_TOP_SIZE = 1_000_000  # characters
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .ods begin, and .xls
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins alike
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_END = "\uffff"  # no text has this character


class Record(NamedTuple):
    line: int  # on which it begins, from 1
    cells: list[str]


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[Record]  # without the empty ones
    separator: str


def read_sheet(path: Path, is_key: Callable[[str], bool]) -> Sheet:
    """The headings are on the line that has the most cells for which `is_key` holds."""
    text = _text(path)
    if max(text.count("\n"), text.count("\r")) > MOST_LINES:
        raise _too_large(path, f"{MOST_LINES:,} lines")
    separator, header = _header(path, text, is_key)
    if text.count(separator) > MOST_CELLS:
        raise _too_large(path, f"{MOST_CELLS:,} cells")

    lines = itertools.chain(io.StringIO(text, newline=""), [_END])
    try:
        _, *rows, last = _records(lines, separator, header.line)
    except csv.Error as error:
        raise ValueError(
            f"{path}, {error}. Look for a quotation mark that is not closed."
        ) from None
    for line, cells in [*rows, last]:
        if _has_swallowed_rows(cells, separator, len(header.cells)):
            raise ValueError(f"{path}, line {line}: a quotation mark is not closed. Remove it.")
    if not rows:
        raise ValueError(f"{path} has headings on line {header.line}, but no rows below them.")
    if len(rows) * len(header.cells) > MOST_CELLS:
        raise _too_large(path, f"{MOST_CELLS:,} cells")
    return Sheet(header.cells, rows, separator)


def _too_large(path: Path, limit: str) -> ValueError:
    return ValueError(f"{path} is past the limit of {limit}. Split it into several files.")


def _text(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise ValueError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        # In blocks, since a pipe has no size to ask for.
        blocks = iter(functools.partial(file.read, _BLOCK), b"")
        content = b"".join(itertools.islice(blocks, MOST_BYTES // _BLOCK + 1))
    if content.startswith(_WORKBOOKS):
        raise ValueError(
            f"{path} is a workbook or an archive. Save the sheet as CSV, and pass that."
        )
    if len(content) > MOST_BYTES:
        raise _too_large(path, f"{MOST_BYTES // 1_000_000} MB")
    for encoding in _encodings(content):
        try:
            return content.decode(encoding).replace("\0", "")  # which some exports pad with
        except UnicodeError:
            continue
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV UTF-8.")


def _encodings(content: bytes) -> list[str]:
    """Those to try, in order."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    # In UTF-16, every other byte of digits and separators is zero.
    even = content[:2000:2].count(0)
    odd = content[1:2000:2].count(0)
    if abs(even - odd) > len(content[:2000]) / 8:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]


def _header(path: Path, text: str, is_key: Callable[[str], bool]) -> tuple[str, Record]:
    """The separator, and the record of headings. Titles and notes may stand above it."""
    top = list(itertools.islice(io.StringIO(text[:_TOP_SIZE], newline=""), _TOP_LINES))
    candidates = []
    for separator in _SEPARATORS:
        # From each line anew, so that a stray quotation mark in a title hides nothing.
        for first in range(1, len(top) + 1):
            try:
                record = next(_records(iter(top), separator, first), None)
            except csv.Error:
                continue
            if record is not None and record.line == first:
                candidates.append((separator, record))
    if not candidates:
        raise ValueError(
            f"{path} is empty, or is no table. It needs headings, and rows below them."
        )

    def merit(candidate: tuple[str, Record]) -> tuple[int, int]:
        cells = candidate[1].cells
        words = [cell for cell in cells if cell and not looks_numeric(cell)]
        return sum(map(is_key, cells)), len(words)

    return max(candidates, key=merit)


def _records(lines: Iterator[str], separator: str, first: int) -> Iterator[Record]:
    """Those from this line on that are not empty."""
    rest = itertools.islice(lines, first - 1, None)
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Record(line, cells)
            line = first + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from None


def _has_swallowed_rows(cells: list[str], separator: str, width: int) -> bool:
    """After a stray quotation mark, all up to the next one or to the end is read as one cell."""
    if cells[-1].endswith(_END):
        return cells != [_END]
    for cell in cells:
        if ("\n" in cell or "\r" in cell) and cell.count(separator) >= width - 1:
            parts = (part for line in cell.splitlines() for part in line.split(separator))
            if any(map(looks_numeric, parts)):
                return True
    return False
