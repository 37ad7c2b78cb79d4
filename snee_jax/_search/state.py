"""What the steps of the default search share."""

import dataclasses
import enum
from typing import Any, NamedTuple, cast

from jax import Array

from .._model.program import Program
from .._pareto.sweep import Sweep
from .._solver import BatchSolver, Point, Progress
from .descent import Descent
from .grid import Grid
from .options import Options
from .refine import Refinement


@dataclasses.dataclass(frozen=True)
class Search:
    """What stays the same throughout."""

    solver: BatchSolver
    grid: Grid
    floor: Array  # the least weight
    width: int  # the number of descents
    options: Options
    is_checked: bool  # for other local minima in x

    @property
    def program(self) -> Program:
        return self.solver.program


class Descents(NamedTuple):
    """The descents that run together. All but `trail` and `iterations` have a row for each."""

    each: Descent
    starts: Point  # in x, for the next trial
    merged: Array  # it has stopped because a better one was on its path
    inexact: Array  # it is still far from its knee, so a matrix-free solve may be loose
    beyond: Array  # the sweep's known point that lies beyond its last boundary, or −1
    trail: Array  # each one's position, value and objectives after each iteration
    iterations: Array


class Step(enum.IntEnum):
    """They follow in this order, but a check that disproves the winner leads back to PICK."""

    PICK = 0
    DESCEND = 1
    CHECK = 2
    DONE = 3


class State(NamedTuple):
    step: Array
    rounds: Array  # how many times the descents have been checked, or begun again
    descents: Descents
    sweep: Sweep = cast(Any, None)  # the screen; a search that follows a knee has none
    refinement: Refinement | None = None  # of the screen, if the problem has boundaries
    check: Progress = cast(Any, None)  # the multistart at the winner's weights, if `is_checked`
