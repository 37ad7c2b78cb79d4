"""The inner solvers, and the only use of jaxopt."""

from .kkt import KKT, factorize_kkt
from .minimize import confirm, minimize
from .minimum import Effort, Minimum, blank, once_feasible
from .point import Box, Point, cold_start, make_box, set_out
from .quadratic import indefiniteness, linearize, measure
from .restarts import Best, Task, beats, best_minimum, differ, merge, only, replaces
from .starts import MOST_RESTARTS, SMALL, restart_count, spread_start
from .stock import Stock
from .tally import Tally

__all__ = [
    "KKT",
    "MOST_RESTARTS",
    "SMALL",
    "Best",
    "Box",
    "Effort",
    "Minimum",
    "Point",
    "Stock",
    "Tally",
    "Task",
    "beats",
    "best_minimum",
    "blank",
    "cold_start",
    "confirm",
    "differ",
    "factorize_kkt",
    "indefiniteness",
    "linearize",
    "make_box",
    "measure",
    "merge",
    "minimize",
    "once_feasible",
    "only",
    "replaces",
    "restart_count",
    "set_out",
    "spread_start",
]
