"""The knee of a multi-objective problem, by Pareto sensitivity, in JAX."""

from . import problems
from ._epsilon import solve_epsilon
from ._front import pareto_front
from ._knee import find_knee, find_knees
from ._normalize import normalize
from ._problem import Problem
from ._results import Front, History, Knee, Multipliers, Sensitivity, Solution, SubFront
from ._sensitivity import mcf, sensitivity
from ._solve import solve
from ._status import SneeWarning, Status

__version__ = "0.1.0"
