"""A kinked function as a family of smooth ones: Griewank's abs-normal form (2013).

Every kink is ‖z‖ for some z: `abs` is the case of one entry, and max(a, b) is the mean of a and b
plus half of |a − b|. Each entry of z is a row of the program, after the constraints. A `Piece`
says what stands in for ‖z‖.

A max term, the largest of many values, would be a deep nest of kinks. It gets an epigraph variable
t instead, and an inequality value − t <= 0 for each value. A sum of the k largest gets a variable
too, its threshold: see `ranks.py`.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.linalg import root
from ..._numerics.precision import precision
from ..._numerics.vectors import positive_or
from ..._runtime.trees import frozen
from .choices import largest_entry, largest_so_far


class Piece(NamedTuple):
    """An entry for each kink's row, or each max term. All zeros give the user's own function."""

    held: Array  # ‖z‖ is slope · z. Otherwise it is √(‖z‖² + radius²).
    slope: Array  # where a group is not held: its dual estimate, which sets its curvature
    radius: Array
    shift: Array  # is added, so the derivative with respect to it is the kink's weight
    relaxed: Array  # the max term's variable stands for it


class Groups(NamedTuple):
    """How the rows are grouped. Each method takes and gives an entry for every row."""

    blocks: tuple[tuple[int, int], ...] = ()  # a number of groups, and the rows that each has
    powers: tuple[float, ...] = ()  # for each block of kinks: the p of its norm

    @property
    def size(self) -> int:
        return sum(count * width for count, width in self.blocks)

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(count for count, _ in self.blocks)

    @property
    def widths(self) -> np.ndarray:
        return np.concatenate([np.full(count * width, width) for count, width in self.blocks])

    @property
    def is_first(self) -> np.ndarray:
        """Of its group's rows."""
        return np.concatenate([np.arange(n * width) % width == 0 for n, width in self.blocks])

    @property
    def numbers(self) -> np.ndarray:
        """Of its group."""
        return self.is_first.cumsum() - 1

    def total(self, values: Array) -> Array:
        return self._reduce(jnp.sum, values)

    def most(self, values: Array) -> Array:
        return self._reduce(jnp.max, values)

    def best(self, values: Array) -> Array:
        """Marks the first row of largest value in each group."""
        position = jnp.where(values == self.most(values), -jnp.arange(self.size), -self.size)
        return self.most(position) == -jnp.arange(self.size)

    def norms(self, values: Array) -> Array:
        if all(width == 1 for _, width in self.blocks):
            return jnp.abs(values)
        return jnp.where(self.widths == 1, jnp.abs(values), root(self.total(values**2)))

    def directions(self, values: Array) -> Array:
        return values / positive_or(self.norms(values), 1)

    def dual_ratios(self, values: Array) -> Array | int:
        """The 2-norm over the dual of the group's own norm, which is what a weight can hold."""
        if set(self.powers) <= {2}:
            return 1
        sizes = [count * width for count, width in self.blocks]
        duals = np.repeat([p / (p - 1) for p in self.powers], sizes).astype(values.dtype)
        shares = jnp.abs(values) / positive_or(self.most(jnp.abs(values)), 1)
        return positive_or(self.norms(shares) / self.total(shares**duals) ** (1 / duals), 1)

    def _reduce(self, reduce: Callable[..., Array], values: Array) -> Array:
        parts = []
        start = 0
        for width, run in itertools.groupby(self.blocks, lambda block: block[1]):
            part = values[start : (start := start + width * sum(count for count, _ in run))]
            parts.append(part if width == 1 else reduce(part.reshape(-1, width), 1).repeat(width))
        return jnp.concatenate(parts)


class Thresholds(NamedTuple):
    """The hidden variables of some sums, each of the k largest of `width` values."""

    first_row: int  # among the kinks'
    sums: int
    width: int
    k: int


class Layout(NamedTuple):
    """The hidden variables are the thresholds, and then the max terms'."""

    max_terms: Groups = Groups()
    kinks: Groups = Groups()
    thresholds: tuple[Thresholds, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence["Layout"]) -> "Layout":
        max_terms = [part.max_terms for part in parts]
        kinks = [part.kinks for part in parts]
        starts = itertools.accumulate((groups.size for groups in kinks), initial=0)
        thresholds = (
            own._replace(first_row=start + own.first_row)
            for part, start in zip(parts, starts, strict=False)
            for own in part.thresholds
        )
        return cls(
            Groups(sum((groups.blocks for groups in max_terms), ())),
            Groups(sum((g.blocks for g in kinks), ()), sum((g.powers for g in kinks), ())),
            tuple(thresholds),
        )

    @property
    def rows(self) -> int:
        return self.max_terms.size + self.kinks.size

    @property
    def hidden(self) -> int:
        return self.threshold_count + self.max_terms.count

    @property
    def threshold_count(self) -> int:
        return sum(thresholds.sums for thresholds in self.thresholds)

    def natural(self, dtype: Any) -> Piece:
        zeros = jnp.zeros(self.kinks.size, dtype)
        no = jnp.zeros(self.kinks.size, bool)
        return Piece(no, zeros, zeros, zeros, jnp.zeros(self.max_terms.count, bool))

    def share(self, before: "Layout", hidden: Array, piece: Piece) -> tuple[Array, ...]:
        """Its part of the hidden variables and of a piece, which begins after `before`."""
        rows = slice(before.kinks.size, before.kinks.size + self.kinks.size)
        max_terms = slice(before.max_terms.count, before.max_terms.count + self.max_terms.count)
        own = hidden[hidden.size - piece.relaxed.size :][max_terms]
        if self.thresholds:
            own = jnp.concatenate([hidden[before.threshold_count :][: self.threshold_count], own])
        return own, *(part[rows] for part in piece[:-1]), piece.relaxed[max_terms]


class Walker:
    """Evaluates kinks and max terms, and collects their rows. Without a piece, it only counts."""

    def __init__(self, hidden: Array | None = None, *piece: Array) -> None:
        self.hidden = hidden
        self.piece = piece
        self.layout = Layout()
        self.max_rows: list[Array] = []
        self.kink_rows: list[Array] = []

    def largest_of(self, values: Array) -> Array:
        """The largest along the last axis."""
        if (width := values.shape[-1]) <= 2:
            return self.maximum(values[..., 0], values[..., 1]) if width == 2 else values[..., 0]
        epigraph, result = self._epigraph(largest_entry(values), width)
        self.max_rows.append((_finite(values) - epigraph[..., None]).ravel())
        return result

    def running_largest(self, values: Array) -> Array:
        """Each entry is the larger of its value and the entry before."""
        epigraph, result = self._epigraph(largest_so_far(values), 2)
        before = jnp.concatenate([jnp.full_like(result[..., :1], -jnp.inf), result[..., :-1]], -1)
        self.max_rows.append(
            (_finite(jnp.stack([values, before], -1)) - epigraph[..., None]).ravel()
        )
        return result

    def largest_sum(self, values: Array, k: int) -> Array:
        """Of the k largest along the last axis. It is more unless the threshold is at its best."""
        sums = values[..., 0].size
        width = values.shape[-1]
        threshold = self.share(Layout(thresholds=(Thresholds(0, sums, width, k),)), values.dtype)[0]
        threshold = threshold.reshape(values.shape[:-1])
        excess = self.maximum(_finite(values) - threshold[..., None], jnp.zeros((), values.dtype))
        total = jnp.where(
            jnp.isfinite(values).sum(-1) < k, -jnp.inf, k * threshold + excess.sum(-1)
        )
        return jnp.where((values == jnp.inf).any(-1), jnp.inf, total)

    def abs(self, z: Array) -> Array:
        slope, rest = self._line(z)
        return slope * z + rest

    def maximum(self, a: Array, b: Array) -> Array:
        return self._choose(a, b, 1)

    def minimum(self, a: Array, b: Array) -> Array:
        return self._choose(a, b, -1)

    def switch(self, z: Array, above: Array, below: Array, bend: Array | int) -> Array:
        """`above` where z is positive and `below` where it is negative. They differ by bend · z."""
        slope, rest = self._line(z)
        mixed = ((1 + slope) * above + (1 - slope) * below) / 2
        # The other may be infinite.
        return jnp.where(slope == -1, below, jnp.where(slope == 1, above, mixed)) + bend / 2 * rest

    def norm(self, z: Array, squares: Array | None = None) -> Array:
        """Over the last axis. `squares` is their sum, if the user's function has it."""
        if z.shape[-1] == 1:
            return self.abs(z[..., 0])
        squares = (z**2).sum(-1) if squares is None else squares
        absent = ~jnp.isfinite(squares)
        z = jnp.where(absent[..., None], 1, z)
        held, slope, radius, shift = self._take(z, z.shape[-1])
        held = held[..., 0] & ~absent
        radius = radius[..., 0]
        length = root(jnp.where(held, 1, squares + radius**2))
        # The primal-dual curvature of Chan, Golub and Mulet (1999), in a term of value zero.
        move = z - frozen(z)
        inverse = frozen(jnp.where((radius > 0) & ~absent, 1 / length, 0))
        unit = frozen(z) * inverse[..., None]
        length += ((unit - slope) * move).sum(-1) * (unit * move).sum(-1) * inverse / 2
        return jnp.where(held, (slope * z).sum(-1), length) + shift.sum(-1)

    def power_norm(self, z: Array, total: Array, p: float) -> Array:
        """Over the last axis, for 1 < p. `total` is the sum of |z|ᵖ."""
        absent = ~jnp.isfinite(total)
        width = z.shape[-1]
        z = jnp.where(absent[..., None], 1, z)
        held, slope, radius, shift = self._take(z, width, p)
        held = held[..., 0] & ~absent
        smoothed = (radius[..., 0] > 0) & ~absent
        unused = (held | smoothed)[..., None]
        length = _root_of_powers(jnp.where(unused, 0, z), jnp.where(unused[..., 0], 0, total), p)
        squares = jnp.where(smoothed[..., None], z**2 + radius**2 * width ** (-2 / p), 1)
        length = jnp.where(smoothed, jnp.sqrt(_norm(squares, p / 2)), length)
        # The solver's slopes have the 2-norm 1, and those of this norm have its dual 1.
        size = frozen(positive_or(_norm(jnp.abs(slope), p / (p - 1)), 1))
        return jnp.where(held, (slope * z).sum(-1) / size, length) + shift.sum(-1)

    def _choose(self, a: Array, b: Array, sign: int) -> Array:
        a, b = jnp.broadcast_arrays(a, b)
        return self.switch(sign * (a - b) / 2, jnp.where(jnp.isnan(b), b, a), b, 2 * sign)

    def _line(self, z: Array) -> tuple[Array, Array]:
        """The slope and the intercept of what stands for |z|. The solver adds any curvature."""
        absent = ~jnp.isfinite(z)  # an open side of `clip`, or missing data that is masked later
        z = jnp.where(absent, jnp.where(z < 0, -1, 1), z)
        held, slope, radius, shift = self._take(z, 1)
        z, radius = frozen((z, jnp.where(absent, 0, radius)))
        length = jnp.sqrt(z**2 + radius**2)
        tangent = jnp.where(radius > 0, z / length, jnp.sign(z))
        intercept = jnp.where(radius > 0, radius**2 / length, 0)
        return jnp.where(held & ~absent, slope, tangent), intercept + shift

    def _epigraph(self, max_terms: Array, width: int) -> tuple[Array, Array]:
        """Their variables, and what stands for them."""
        epigraph, *_, relaxed = self.share(
            Layout(max_terms=Groups(((max_terms.size, width),))), max_terms.dtype
        )
        epigraph = epigraph.reshape(max_terms.shape)
        return epigraph, jnp.where(
            relaxed.reshape(max_terms.shape) & jnp.isfinite(max_terms), epigraph, max_terms
        )

    def _take(self, z: Array, width: int, power: float = 2) -> list[Array]:
        self.kink_rows.append(z.ravel())
        own = Layout(kinks=Groups(((z.size // width, width),), (power,)) if z.size else Groups())
        return [part.reshape(z.shape) for part in self.share(own, z.dtype)[1:-1]]

    def rows(self, dtype: Any) -> tuple[Array, Array]:
        """The max terms' and the kinks'."""
        max_terms, kinks = (
            [*parts, jnp.zeros(0, dtype)] for parts in (self.max_rows, self.kink_rows)
        )
        return jnp.concatenate(max_terms).astype(dtype), jnp.concatenate(kinks).astype(dtype)

    def share(self, own: Layout, dtype: Any) -> list[Array]:
        """Adds to the layout, and gives that part of the hidden variables and of the piece."""
        before = self.layout
        self.layout = Layout.joined([self.layout, own])
        if self.hidden is None:
            return [jnp.zeros(own.hidden, dtype), *own.natural(dtype)]
        parts = own.share(before, self.hidden, Piece(*self.piece))
        return [part if part.dtype == bool else part.astype(dtype) for part in parts]


def _root_of_powers(z: Array, total: Array, p: float) -> Array:
    """The p-th root of `total`, in units of the largest |z|, or its curvature would overflow."""
    most = frozen(jnp.abs(z).max(-1))
    unit = positive_or(most, 1)
    tolerance = precision(z.dtype)
    shares = jnp.abs(z) / unit[..., None]
    own = jnp.where(shares == 0, 0, jnp.where(shares == 0, 1, shares) ** p).sum(-1)
    # Only the total has a derivative with respect to a weight of zero, but it may have underflowed.
    usable = ~(total < tolerance.tiny / tolerance.eps**2)
    scaled = jnp.where(usable, total * jnp.where(usable, unit, 1) ** -p, own)
    return jnp.where(most == 0, 0, unit * jnp.where(most == 0, 1, scaled) ** (1 / p))


def _norm(sizes: Array, p: float) -> Array:
    """Scaled so that the powers neither overflow nor vanish."""
    most = frozen(positive_or(sizes.max(-1), 1))
    return most * ((sizes / most[..., None]) ** p).sum(-1) ** (1 / p)


def _finite(values: Array) -> Array:
    """With a value that is clearly below the largest in place of −∞, which masks an entry."""
    absent = ~jnp.isfinite(values)
    known = frozen(jnp.where(absent, 0, jnp.abs(values))).max(-1, keepdims=True)
    return jnp.where(absent, -1 - 2 * known, values)


def in_order(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """A program's rows, from each function's own values, its max terms' rows and its kinks'."""
    (objectives, inequalities, equalities), max_terms, kinks = zip(*parts, strict=True)
    return [objectives, inequalities, *max_terms, equalities, *kinks]
