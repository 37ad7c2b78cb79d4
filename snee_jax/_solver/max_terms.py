"""Max terms in the working set.

The largest of several values is an epigraph variable t, with a row value − t <= 0 for each. Those
rows are ordinary inequalities while the term's *weight*, the sum of their multipliers, is positive.
Otherwise nothing presses t down, so just one row, the *active index*, is held as an equality.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .point import Point


def with_active_indices(program: Program, weights: Array, point: Point) -> Point:
    """A start at which each epigraph variable equals its maximum, and is held by some row."""
    terms = program.max_terms
    rows = program.max_rows
    x = program.with_epigraphs(point.x)
    values, pull = jax.vjp(program.on(point.active, point.slope), x)
    (gradient,) = pull(jnp.concatenate([weights, point.y]))
    weight = gradient[-terms.count :][terms.numbers]
    enters = terms.best(values[program.q :][rows]) & ~terms.most(point.active[rows])
    return point._replace(
        x=x,
        y=point.y.at[rows].add(jnp.where(enters, weight, 0)),
        active=point.active.at[rows].set(point.active[rows] | enters),
    )


def keep_active_indices(
    program: Program, old: Point, new: Point, y: Array, c: Array, margin: Array, pressed: Array
) -> tuple[Point, Array]:
    """Gives `new` one active index in each term that has no `pressed` row.

    Also marks the rows that tie with such an index. `y` and `c` are those after the step.
    """
    terms = program.max_terms
    rows = program.max_rows
    c = c[rows]
    margin = margin[rows]
    weight = terms.total(y[rows])
    is_loose = ~terms.most(pressed[rows]) | (weight < 0)
    # The old index stays unless another is clearly larger.
    is_index = terms.best(c + jnp.where(old.active[rows], terms.most(margin), 0))
    new = new._replace(
        y=new.y.at[rows].set(jnp.where(is_loose, is_index * weight, new.y[rows])),
        active=new.active.at[rows].set(jnp.where(is_loose, is_index, new.active[rows])),
    )
    return new, is_loose & ~is_index & (c >= -margin) & (weight != 0)


def next_active_indices(program: Program, point: Point, tied: Array) -> Point:
    """Passes each active index on to the next of the `tied` rows, in a circle."""
    terms = program.max_terms
    rows = program.max_rows
    position = jnp.arange(terms.size)
    ahead = (position - terms.most(point.active[rows] * position)) % terms.size
    is_next = terms.best(jnp.where(tied, -ahead, -terms.size))
    has_tie = terms.most(tied)
    y = jnp.where(has_tie, is_next * terms.total(point.y[rows]), point.y[rows])
    active = jnp.where(has_tie, is_next, point.active[rows])
    return point._replace(y=point.y.at[rows].set(y), active=point.active.at[rows].set(active))


def is_concave(program: Program, gradient: Array, noise: Array, y: Array) -> Array:
    """For each term: whether the Lagrangian, without the term's own rows, falls as it rises."""
    terms = program.max_terms
    weight = gradient[-terms.count :] + terms.total(y[program.max_rows])[terms.is_first]
    return weight < -noise[-terms.count :]
