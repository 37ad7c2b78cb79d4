"""Writing files, and text that a spreadsheet leaves alone."""

import os
import re
import shutil
import tempfile
from pathlib import Path

_MONTHS = "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
_DATE = re.compile(rf"({_MONTHS}|oct(ober)?|nov(ember)?|dec(ember)?)[ ./-]*\d[\d ,./-]*", re.I)


def as_text(name: str) -> str:
    """An apostrophe stops a spreadsheet from reading a name as a formula, a number or a date."""
    is_value = name.upper() in ("TRUE", "FALSE") or _DATE.fullmatch(name)
    return name if not name or (name[0].isalpha() and not is_value) else f"'{name}"


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: permission denied.")


def write_whole(path: Path, content: bytes) -> None:
    """Replaces the file in one step, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".snee-") as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
