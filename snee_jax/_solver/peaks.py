"""Peaks in the working set.

A peak's rows are ordinary inequalities while its weight, the sum of their multipliers, is positive.
Otherwise nothing presses its variable down, so just one row, its leader, is held as an equality.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .point import Point


def with_leaders(program: Program, weights: Array, point: Point) -> Point:
    """A start at which each peak's variable is at that peak, and is held by some row."""
    peaks, own, x = program.peaks, program.peak_rows, program.with_tops(point.x)
    piece, coefficients = program.on(point.active, point.slope), jnp.concatenate([weights, point.y])
    rows, pull = jax.vjp(piece, x)
    weight = pull(coefficients)[0][-peaks.count :][peaks.numbers]
    leads = peaks.best(rows[program.q :][own]) & ~peaks.most(point.active[own])
    return point._replace(
        x=x,
        y=point.y.at[own].add(jnp.where(leads, weight, 0)),
        active=point.active.at[own].set(point.active[own] | leads),
    )


def keep_leaders(
    program: Program, old: Point, new: Point, y: Array, c: Array, margin: Array, pressed: Array
) -> tuple[Point, Array]:
    """Mends `new` for the peaks that have no `pressed` row. Also marks the rows that tie with such
    a peak's leader. `y` and `c` are those after the step."""
    peaks, own = program.peaks, program.peak_rows
    c, margin, weight = c[own], margin[own], peaks.total(y[own])
    loose = ~peaks.most(pressed[own]) | (weight < 0)
    leads = peaks.best(c + jnp.where(old.active[own], peaks.most(margin), 0))
    new = new._replace(
        y=new.y.at[own].set(jnp.where(loose, leads * weight, new.y[own])),
        active=new.active.at[own].set(jnp.where(loose, leads, new.active[own])),
    )
    return new, loose & ~leads & (c >= -margin) & (weight != 0)


def next_leaders(program: Program, point: Point, tied: Array) -> Point:
    """Passes each lead on to the next of the tied rows, in a circle."""
    peaks, own, position = program.peaks, program.peak_rows, jnp.arange(program.peaks.size)
    ahead = (position - peaks.most(point.active[own] * position)) % peaks.size
    leads, passes = peaks.best(jnp.where(tied, -ahead, -peaks.size)), peaks.most(tied)
    y = jnp.where(passes, leads * peaks.total(point.y[own]), point.y[own])
    active = jnp.where(passes, leads, point.active[own])
    return point._replace(y=point.y.at[own].set(y), active=point.active.at[own].set(active))


def is_concave(program: Program, gradient: Array, noise: Array, y: Array) -> Array:
    """For each peak: whether the Lagrangian, without the peak's own rows, falls as it rises."""
    peaks = program.peaks
    weight = gradient[-peaks.count :] + peaks.total(y[program.peak_rows])[peaks.is_first]
    return weight < -noise[-peaks.count :]
