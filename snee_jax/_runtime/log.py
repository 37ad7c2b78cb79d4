"""A log of iterations on standard output, from inside a compiled loop or outside one."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .arrays import is_eager

_WIDTH = 12


def log_iteration(
    title: str, headings: Sequence[str], shown: Any, number: Any, values: Any
) -> None:
    """Prints a row if it is `shown`. Row 1 comes after the title and the headings."""
    write = functools.partial(_write, title, headings)
    if is_eager():
        write(shown, number, values)
    else:
        jax.debug.callback(write, shown, number, values)


def _write(title: str, headings: Sequence[str], shown: Any, number: Any, values: Any) -> None:
    if not shown:
        return
    widths = [max(len(heading), _WIDTH) for heading in headings]
    if number == 1:
        print(title, "iter  " + "  ".join(map(str.rjust, headings, widths)), sep="\n")
    cells = (f"{value:.6g}" if np.isfinite(value) else "-" for value in np.asarray(values))
    print(f"{int(number):4}  " + "  ".join(map(str.rjust, cells, widths)), flush=True)
