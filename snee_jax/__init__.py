"""The knee of a multi-objective problem, by Pareto sensitivity, in JAX."""

import importlib
from types import ModuleType

from . import problems
from ._batch import find_knee_batch
from ._epsilon import solve_epsilon
from ._front import pareto_front
from ._knee import find_knee, find_knees
from ._normalize import normalize
from ._problem import Problem
from ._results import Front, History, Knee, Multipliers, Sensitivity, Solution, SubFront
from ._sensitivity import mcf, sensitivity
from ._solve import solve
from ._status import SneeWarning, Status
from ._subfront import mcm, subfront

__version__ = "0.1.0"

__all__ = [
    "Front",
    "History",
    "Knee",
    "Multipliers",
    "Problem",
    "Sensitivity",
    "SneeWarning",
    "Solution",
    "Status",
    "SubFront",
    "find_knee",
    "find_knee_batch",
    "find_knees",
    "mcf",
    "mcm",
    "normalize",
    "pareto_front",
    "problems",
    "sensitivity",
    "solve",
    "solve_epsilon",
    "subfront",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib is slow to import, so `snee.plot` waits for its first use.
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
