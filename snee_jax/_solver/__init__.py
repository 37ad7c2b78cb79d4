"""The inner solvers, and the only use of jaxopt."""

from .kkt import Response, kkt_solver
from .minimize import Minimum, blank, cold_start, minimize
from .model import Box, Point, lenience, linearize, make_box, measure
from .newton import Tangent
from .stock import Stock

__all__ = [
    "Box",
    "Minimum",
    "Point",
    "Response",
    "Stock",
    "Tangent",
    "blank",
    "cold_start",
    "kkt_solver",
    "lenience",
    "linearize",
    "make_box",
    "measure",
    "minimize",
]
