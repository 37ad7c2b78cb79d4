"""The knee of a multi-objective problem, by Pareto sensitivity, in JAX."""

import importlib
from types import ModuleType

from . import _pickles, problems  # noqa: F401
from ._api.assess import assess
from ._api.enable_cache import enable_cache
from ._api.find_knee import find_knee, find_knees
from ._api.find_knee_batch import find_knee_batch
from ._api.normalize import normalize
from ._api.pareto_front import pareto_front
from ._api.sensitivity import mcf, sensitivity
from ._api.solve import solve
from ._api.solve_epsilon import solve_epsilon
from ._api.solve_target import solve_target
from ._api.subfront import mcm, subfront
from ._explore import explore
from ._model.problem import Problem
from ._results import (
    Assessment,
    Front,
    History,
    Knee,
    Multipliers,
    Sensitivity,
    SneeWarning,
    Solution,
    Status,
    SubFront,
)

__version__ = "0.1.0"

__all__ = [
    "Assessment",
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
    "assess",
    "enable_cache",
    "explore",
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
    "solve_target",
    "subfront",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib is slow to import, so `snee.plot` waits for its first use.
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
