"""The solution of a `Form`, as a stationary point of a weighted sum.

The multipliers of the objectives' own rows add to their weights. These implied weights are the
normal of the front, also in a hollow, where no weighted sum has its minimum.
"""

import numpy as np

from .._model.forms import Form
from .._model.program import Program
from .._numerics.linalg import dot
from .._runtime.trees import frozen
from .._solver import Point
from .smooth import ActiveSet, Smooth, active_set, with_derivatives


def as_weighted(program: Program, form: Form, point: Point) -> Smooth:
    x, y = with_derivatives(active_set(form.program, form.weights, point)).unknowns
    added = form.program.inequalities
    implied = form.weights[: program.q] + dot(y[program.inequalities : added], form.rows)
    own, n, total = np.r_[: program.inequalities, added : y.size], program.n, implied.sum()
    slope = None if program.piece is None else point.slope
    point = Point(point.x[:n], point.y[own] / total, point.active[own], point.side[:n], slope)
    unknowns = (x[:n], y[own] / total)
    return Smooth(ActiveSet(program, implied / total, frozen(point)), unknowns, unknowns)
