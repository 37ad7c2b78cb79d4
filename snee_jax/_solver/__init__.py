"""The inner solvers, and the only use of jaxopt."""

from .convexity import SMALL, Convexity, convexity
from .kkt import Response, kkt_solver
from .minimize import blank, confirm, minimize
from .minimum import Effort, Minimum
from .point import Box, Point, cold_start, make_box
from .quadratic import indefiniteness, linearize, measure
from .restarts import Best, beats, best_minimum, differ, merge, no_best, replaces
from .starts import spread_start
from .stock import Stock

__all__ = [
    "SMALL",
    "Best",
    "Box",
    "Convexity",
    "Effort",
    "Minimum",
    "Point",
    "Response",
    "Stock",
    "beats",
    "best_minimum",
    "blank",
    "cold_start",
    "confirm",
    "convexity",
    "differ",
    "indefiniteness",
    "kkt_solver",
    "linearize",
    "make_box",
    "measure",
    "merge",
    "minimize",
    "no_best",
    "replaces",
    "spread_start",
]
