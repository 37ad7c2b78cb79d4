"""What a compiled search is specialised to."""

from typing import NamedTuple

from .._solver import ExternalSolver


class Options(NamedTuple):
    width: int | None  # the number of starts in the weights
    scalarization: str
    external: ExternalSolver | None
    wants_ranges: bool  # with two objectives they cost two more solves
    restarts: int | None = None  # starts in x, besides `x0`
    every_knee: bool = False
    keeps_history: bool = True
    verbose: bool = False  # the descents log their best point after each iteration
