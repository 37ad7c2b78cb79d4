"""The inner solvers, and the only use of jaxopt."""

from .batch import BatchSolver, Task
from .kkt import KKT, factorize_kkt
from .minimum import Effort, Minimum, once_feasible
from .model import linearize
from .multistart import Best, Multistart, Progress, Request
from .point import Box, Point, cold_start, make_box
from .scaling import indefiniteness, measure
from .stock import Stock

__all__ = [
    "KKT",
    "BatchSolver",
    "Best",
    "Box",
    "Effort",
    "Minimum",
    "Multistart",
    "Point",
    "Progress",
    "Request",
    "Stock",
    "Task",
    "cold_start",
    "factorize_kkt",
    "indefiniteness",
    "linearize",
    "make_box",
    "measure",
    "once_feasible",
]
