"""The optimality conditions of a convex quadratic program with kinks, as a complementarity problem.

Each multiplier y lies in an interval: [0, ∞) for an inequality, the whole line for an equality, and
[−w, w] for a kink of weight w. So v = (x, y) lies in a box, and the conditions say that the map

    F(v) = (H x + g + Aᵀ y, −c − A x)

is zero, but for a force from each side of the box that v touches. `principal_pivoting.py` and
`predictor_corrector.py` both find those sides.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.matrices import Matrix
from .._numerics.vectors import largest, positive_or
from .model import Model
from .point import Box, Point, to_side


class Complementarity(NamedTuple):
    """In units in which the variables, the rows and the weighted sum are about 1.

    Attributes:
        origin: the x at which v is zero.
        length: the unit of each variable.
        multiplier_unit: that of each multiplier.
        scale: that of the weighted sum.
        offset: F(0).
        is_free: the entries of v that can move. The others stay at zero.
        sides: of the box. It has a row for the lower ones and a row for the upper ones.
        has_side: which of those exist. The others are zero.
    """

    program: Program
    box: Box
    origin: Array
    length: Array
    multiplier_unit: Array
    scale: Array
    hessian: Matrix
    jacobian: Matrix
    offset: Array
    is_free: Array
    sides: Array
    has_side: Array

    @classmethod
    def of(
        cls, program: Program, box: Box, origin: Array, model: Model, reached: Array
    ) -> "Complementarity":
        """From the `model` at `origin`, which has no multipliers and every kink flat.

        `reached` is any point that shows how large x is.
        """
        count = program.constraints
        length, scale, norms = _equilibrate(model, box, reached)

        # The multipliers' intervals. A row that is masked, infinitely slack or weightless has none.
        is_used = jnp.where(program.is_kink, jnp.isfinite(model.c), model.c != -jnp.inf)
        most = jnp.full(count, jnp.inf, program.dtype)
        least = jnp.where(np.arange(count) < program.inequalities, 0, -most)
        if model.kink_weights is not None:
            weights = model.kink_weights * norms[count:] / scale
            least = jnp.append(least, -weights)
            most = jnp.append(most, weights)
            is_used &= most > 0

        rows = jnp.where(is_used, 1 / norms, 0)
        is_free = jnp.append(box.movable, is_used)
        offset = jnp.append(model.gradient * length / scale, -model.c * rows)
        bounds = (jnp.stack([box.lower, box.upper]) - origin) / length
        sides = jnp.hstack([bounds, jnp.stack([least, most])])
        has_side = is_free & jnp.isfinite(sides)
        return cls(
            program=program,
            box=box,
            origin=origin,
            length=length,
            multiplier_unit=rows * scale,
            scale=scale,
            hessian=cast(Matrix, model.hessian).scaled(length, length / scale),
            jacobian=model.jacobian.scaled(rows, length),
            offset=jnp.where(is_free, offset, 0),
            is_free=is_free,
            sides=jnp.where(has_side, sides, 0),
            has_side=has_side,
        )

    def field(self, v: Array) -> Array:
        """F(v)."""
        return self.offset + self.linear_part(v)

    def linear_part(self, v: Array) -> Array:
        """F(v) − F(0)."""
        x, y = jnp.split(v, [self.program.n])
        pushes = self.hessian.times(x) + self.jacobian.transposed_times(y)
        return jnp.append(pushes, -self.jacobian.times(x))

    def x(self, v: Array) -> Array:
        """In the program's units."""
        return self.origin + self.length * v[: self.program.n]

    def point(self, v: Array, touching: Array) -> Point:
        """In the program's units, with the working set that these `touching` sides imply."""
        program = self.program
        n = program.n
        low, high = touching
        x = self.box.clip(self.x(v))
        active = self.is_free[n:] & ~low[n:] & ~high[n:]
        y = jnp.where(active, v[n:] * self.multiplier_unit, 0)
        side = to_side(low, high)
        slope = program.piece and side[n + program.constraints :].astype(x.dtype)
        return self.box.fix(Point(x, y, active, side[:n], slope))


def _equilibrate(model: Model, box: Box, x: Array) -> tuple[Array, Array, Array]:
    """Units for the variables, the weighted sum and the rows.

    In them, each row and each column of the equations has an entry of about 1.
    """
    length = jnp.where(box.movable, box.magnitude(x), 0)
    slopes = model.objective_size * length
    curvatures = model.curvature * length**2
    scale = positive_or(largest(slopes + curvatures), 1)
    norms = positive_or(abs(model.jacobian).scaled(columns=length).max(1), 1)
    sizes = jnp.maximum(slopes / scale, jnp.sqrt(curvatures / scale))
    sizes = jnp.maximum(sizes, abs(model.jacobian).scaled(1 / norms, length).max(0))
    return jnp.minimum(length / positive_or(sizes, 1), box.upper - box.lower), scale, norms
