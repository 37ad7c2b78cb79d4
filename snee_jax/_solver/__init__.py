"""The inner solvers, and the only use of jaxopt."""

from .batch import BatchSolver, Task
from .external import ExternalSolver
from .kkt import KKT, factorize_kkt
from .minimum import Effort, Minimum, once_feasible
from .model import linearize
from .multistart import Best, Multistart, Progress, Request
from .point import Box, Point, cold_start, make_box
from .scaling import indefiniteness, measure

__all__ = [
    "KKT",
    "BatchSolver",
    "Best",
    "Box",
    "Effort",
    "ExternalSolver",
    "Minimum",
    "Multistart",
    "Point",
    "Progress",
    "Request",
    "Task",
    "cold_start",
    "factorize_kkt",
    "indefiniteness",
    "linearize",
    "make_box",
    "measure",
    "once_feasible",
]
