"""Reads numbers as people and spreadsheets write them, and refuses to guess."""

import re
from collections.abc import Iterable

_OTHER_MARK = {".": ",", ",": "."}
# Typographic signs, full-width marks, and what else is put between thousands.
_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009'’", "---+.,     ")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}(?P<group>[ {other}])\d{{3}}((?P=group)\d{{3}})*)"
        rf"(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "-inf": -float("inf")}


def looks_numeric(cell: str) -> bool:
    return bool(_marks(cell.translate(_PLAIN)))


def decimal_marks(cells: Iterable[str], separator: str) -> dict[str, str]:
    """For `1,234` and `1.234`, by their mark: the decimal mark to read them with, if it is known.

    Most of the file's other numbers say which it is. That the other mark stands between thousands
    is believed only if one of them has it there.
    """
    votes = dict.fromkeys(_OTHER_MARK, 0)
    grouping = set()
    for cell in cells:
        text = cell.translate(_PLAIN)
        if len(marks := _marks(text)) == 1 and not _AMBIGUOUS.fullmatch(text):
            votes[marks[0]] += 1
            if _OTHER_MARK[marks[0]] in text:
                grouping.add(_OTHER_MARK[marks[0]])
    # Semicolons are a sign of decimal commas, but no proof.
    if votes[","] == votes["."] and (votes[","] or separator == ";"):
        return {}
    mark = "," if votes[","] > votes["."] else "."
    return dict.fromkeys([mark, *grouping], mark)


def read_number(cell: str, marks: dict[str, str]) -> float:
    """`marks` is from `decimal_marks`. A ValueError says what the cell is instead."""
    text = cell.translate(_PLAIN)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    possible = _marks(text)
    if not possible:
        raise ValueError(f"is {cell[:40]!r}, which is no number" if cell else "is blank")
    mark = possible[0]
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        if ambiguous[1] not in marks:
            whole = text.replace(ambiguous[1], "")
            fraction = text.replace(",", ".")
            raise ValueError(f"is {cell!r}, which is ambiguous: write {whole} or {fraction}0")
        mark = marks[ambiguous[1]]
    return float(text.replace(_OTHER_MARK[mark], "").replace(" ", "").replace(mark, "."))


def _marks(text: str) -> list[str]:
    """The decimal marks with which this is a number."""
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
