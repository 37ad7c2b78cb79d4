"""An active-set method for small convex quadratic programs, which needs no start.

It solves the problem of `complementarity.py`. Each entry of v is either *basic*, and then its entry
of F is zero, or is held on a side of the box. A tableau expresses the *outputs*, which are the
basic entries of v and the other entries of F, in terms of the rest. Each step takes the output that
is farthest outside its interval, and exchanges it by a principal pivot:

- alone, as Bard's method does, if nothing is in the way;
- together with the first output that would leave its interval, as the criss-cross method of Zionts
  does. So a linear program takes the steps of the simplex method.

See Cottle, Pang and Stone, *The Linear Complementarity Problem*, chapter 4. A pivot costs as much
as a product with the matrix, and nothing is factorised. But the method can cycle, it proves nothing
about a problem without a solution, and among many minimisers it would pick a vertex. In all those
cases it gives up, and the predictor–corrector method takes over.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import diagonal_of, dot
from .._numerics.precision import precision
from .._numerics.vectors import first_largest, generic_direction
from .._runtime.control import anywhere, loop
from .._runtime.trees import take
from .base import log_step
from .complementarity import Complementarity
from .kkt.inverse import Inverse
from .point import Point
from .settings import PIVOTING

_LABELS = ("Principal pivoting", "excess")


def suits_pivoting(program: Program) -> bool:
    """Whether there is an active set to find, and the tableau is small enough."""
    has_few_rows = program.m <= PIVOTING.rows_per_variable * program.n
    most = PIVOTING.most_unknowns if has_few_rows else PIVOTING.few_unknowns
    return program.has_boundaries and program.dense and program.n + program.m <= most


class _Update(NamedTuple):
    """A pivot's change of the matrix: it clears some rows and columns, and subtracts two dyads."""

    kept: Array  # 0 for those rows and columns, and 1 for the others
    dyads: tuple[tuple[Array, Array], ...]

    def of(self, matrix: Array) -> Array:
        cleared = matrix * self.kept * self.kept[:, None]
        return cleared - sum(column[:, None] * row for column, row in self.dyads)


class _Tableau(NamedTuple):
    """The gradient G of the Lagrangian, which is F with −F for the multipliers, keeps it symmetric.

    Attributes:
        matrix: the derivative of the outputs with respect to the inputs.
        update: of the matrix. It waits for the next step, or XLA would compute its vectors again
            for every row.
        outputs: −v where it is basic, and otherwise G. The inputs are G and v.
        held: where each entry of v stands while it is not basic.
    """

    matrix: Array
    update: _Update
    outputs: Array
    held: Array
    is_basic: Array
    steps: Array
    running: Array

    @property
    def v(self) -> Array:
        return jnp.where(self.is_basic, -self.outputs, self.held)


class Pivoted(NamedTuple):
    point: Point
    is_found: Array  # it is a minimiser, and the only one
    steps: Array
    inverse: Inverse


def find_active_set(problem: Complementarity, needed: Array) -> Pivoted:
    method = _Pivoting(problem)
    # Under `vmap`, a tableau that has ended stays as it is, which spares a copy in each step.
    last = loop(lambda last: anywhere(last.running), method.step, method.start(needed), needed)
    touching = problem.has_side & ~last.is_basic & (last.held == problem.sides)
    is_found = needed & method.is_sole_minimum(last)
    units = jnp.append(problem.length, problem.multiplier_unit)
    is_valid = is_found & method.has_accurate_inverse(last)
    inverse = Inverse(last.matrix, last.is_basic, units, problem.scale, is_valid)
    return Pivoted(problem.point(last.v, touching), is_found, last.steps, inverse)


@dataclasses.dataclass(eq=False)
class _Pivoting:
    problem: Complementarity

    def __post_init__(self) -> None:
        problem = self.problem
        program = problem.program
        self.tolerance = precision(program.dtype)
        self.index = np.arange(program.n + program.m)
        self.is_variable = self.index < program.n
        far = np.array([[-np.inf], [np.inf]], program.dtype)
        self.lower, self.upper = jnp.where(problem.is_free & ~problem.has_side, far, problem.sides)

    def start(self, needed: Array) -> _Tableau:
        """Nothing is basic. Each entry is on its nearest side, or at zero if that is far away."""
        problem = self.problem
        nearest = jnp.where(-self.lower <= self.upper, self.lower, self.upper)
        held = jnp.where(jnp.abs(nearest) <= PIVOTING.near, nearest, 0)
        field = problem.field(held)
        rows = problem.jacobian.entries
        corner = jnp.zeros((len(rows), len(rows)), rows.dtype)
        zero = jnp.zeros_like(held)
        return _Tableau(
            matrix=jnp.block([[problem.hessian.entries, rows.T], [rows, corner]]),
            update=_Update(zero + 1, ((zero, zero), (zero, zero))),
            outputs=jnp.where(self.is_variable, field, -field),
            held=held,
            is_basic=jnp.zeros(held.size, bool),
            steps=jnp.zeros((), np.int32),
            running=needed,
        )

    def intervals(self, tableau: _Tableau) -> tuple[Array, Array]:
        """The least and the largest value that each output may have at a solution."""
        can_rise = tableau.held < self.upper
        can_fall = tableau.held > self.lower
        # No move may lower the Lagrangian in x, or raise it in y.
        least = jnp.where(jnp.where(self.is_variable, can_rise, can_fall), 0, -jnp.inf)
        most = jnp.where(jnp.where(self.is_variable, can_fall, can_rise), 0, jnp.inf)
        is_basic = tableau.is_basic
        return jnp.where(is_basic, -self.upper, least), jnp.where(is_basic, -self.lower, most)

    def is_dual(self, tableau: _Tableau) -> Array:
        """Whether each output is a multiplier, of a bound or of a row, and not a primal value.

        The matrix is positive semidefinite among the first kind, and negative among the second.
        """
        return self.is_variable != tableau.is_basic

    def step(self, old: _Tableau) -> _Tableau:
        tolerance = self.tolerance
        old = old._replace(matrix=old.update.of(old.matrix))
        least, most = self.intervals(old)
        is_dual = self.is_dual(old)

        # The input of the worst output moves, so as to bring that output back.
        excess = old.outputs - old.outputs.clip(least, most)
        worst = first_largest(jnp.abs(excess))
        is_worst = self.index == worst
        column, own_excess, own_is_dual = take((old.matrix, excess, is_dual), worst)
        direction = jnp.where(own_is_dual == (own_excess > 0), -1, 1)
        rates = direction * column

        # The ratio test, over that output and those of the other kind.
        limits = jnp.where(is_worst, old.outputs - excess, jnp.where(rates > 0, most, least))
        room = (jnp.sign(rates) * (limits - old.outputs)).clip(min=0) + tolerance.tight
        may_block = (is_worst | (is_dual != own_is_dual)) & (jnp.abs(rates) > tolerance.root)
        ratios = jnp.where(may_block, room / jnp.abs(rates), jnp.inf)
        blocking = first_largest(-ratios)
        ratio = take(ratios, blocking)

        # An entry of v may reach its other side first. It then changes sides, without a pivot.
        far_side = jnp.where(direction > 0, self.upper, self.lower)
        width = take(jnp.where(old.is_basic, jnp.inf, jnp.abs(far_side - old.held)), worst)
        running = old.running & (old.steps < PIVOTING.steps_per_unknown * self.index.size)
        running &= (jnp.abs(own_excess) > tolerance.tight) & (jnp.minimum(ratio, width) < jnp.inf)
        flips = running & (width < ratio)

        new = _exchange(old, worst, blocking, limits, needed=running & ~flips)
        new = new._replace(
            outputs=new.outputs + jnp.where(flips, width * rates, 0),
            held=jnp.where(flips & is_worst, far_side, new.held),
            steps=old.steps + running,
            running=running,
        )
        if self.problem.program.log:
            x = self.problem.x(new.v)
            log_step(self.problem.program, _LABELS, running, new.steps, x, jnp.abs(own_excess))
        return new

    def is_sole_minimum(self, tableau: _Tableau) -> Array:
        """A multiplier of zero, with no curvature behind it, leads to other minimisers."""
        tolerance = self.tolerance
        least, most = self.intervals(tableau)
        room = jnp.minimum(tableau.outputs - least, most - tableau.outputs)
        is_flat = diagonal_of(tableau.matrix) <= tolerance.root
        is_tied = self.is_dual(tableau) & is_flat & (room <= tolerance.root)
        return ((room >= -tolerance.tight) & ~is_tied).all()

    def has_accurate_inverse(self, tableau: _Tableau) -> Array:
        """Small pivots, or a bad condition, spoil it. One right-hand side shows that."""
        rhs = tableau.is_basic * generic_direction(tableau.held)
        change = self.problem.linear_part(tableau.is_basic * dot(tableau.matrix, rhs))
        residual = rhs + tableau.is_basic * jnp.where(self.is_variable, change, -change)
        return (jnp.abs(residual) <= self.tolerance.tight).all()


def _exchange(old: _Tableau, i: Array, j: Array, limits: Array, needed: Array) -> _Tableau:
    """The principal pivot that takes outputs i and j, which may be one, to their `limits`.

    This is the symmetric sweep operator (Goodnight 1979). Let B = [[a, b], [b, d]] be the block of
    i and j, and R their two rows, with ±I in place of B. The matrix loses those rows and columns,
    and then Rᵀ B⁻¹ R is subtracted from it. `along_i` and `along_j` are the rows of B⁻¹ R.
    """
    index = jnp.arange(limits.size)
    has_two = needed & (i != j)
    is_i = needed & (index == i)
    is_j = has_two & (index == j)
    is_exchanged = is_i | is_j
    row_i = jnp.where(needed, take(old.matrix, i), 0)
    row_j = jnp.where(has_two, take(old.matrix, j), 0)
    a = jnp.where(needed, take(row_i, i), 1)
    b = take(row_j, i)
    d = jnp.where(has_two, take(row_j, j), 1)

    # An input that becomes an output changes its sign if it is an entry of v.
    signs = jnp.where(old.is_basic, 1, -1)
    row_i = jnp.where(is_exchanged, signs * is_i, row_i)
    row_j = jnp.where(is_exchanged, signs * is_j, row_j)
    along_i = (d * row_i - b * row_j) / (a * d - b * b)
    along_j = (a * row_j - b * row_i) / (a * d - b * b)

    moves = jnp.where(is_exchanged, limits - old.outputs, 0)
    unmoved = jnp.where(is_exchanged, jnp.where(old.is_basic, 0, -old.held), old.outputs)
    return old._replace(
        update=_Update((~is_exchanged).astype(a.dtype), ((row_i, along_i), (row_j, along_j))),
        outputs=unmoved + take(moves, i) * along_i + take(moves, j) * along_j,
        held=jnp.where(is_exchanged & old.is_basic, -limits, old.held),
        is_basic=old.is_basic ^ is_exchanged,
    )
