"""The problem as the numerics see it: flat vectors, scaled objectives, all data explicit."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._results import Status
from .._results.design import label
from .._runtime.arrays import is_eager, to_host, xp
from .._runtime.compile import compiled
from .._runtime.trees import PyTree, flatten_tree, shapes, static_field
from . import paths
from .convexity.kind import proves_convex
from .graph.graph import Graph
from .graph.modes import both_ways
from .kinks.pieces import Groups, Layout, Piece, Thresholds, in_order
from .kinks.roughness import has_relu_layer, may_have_poles
from .kinks.untouched import untouched
from .sparsity.colouring import Sparsity
from .traced import ARGUMENTS, Kind, Traced


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A closure that equals any other of its key, so that they share a compiled solver."""

    key: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @property
    def structure(self) -> Hashable:
        """For the cache on disk."""
        return self.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """Minimise weights · f(x) subject to constraints and bounds.

    Its rows are f, the inequalities (<= 0), the equalities (= 0), and what lies inside the kinks.
    `data` holds every array that the functions use, closed-over ones too, so one
    `stop_gradient` hides a solver's iterations from differentiation.
    """

    data: PyTree
    x0: Array
    lower: Array
    upper: Array
    units: Array  # the user's objectives are f * units
    fault: Array  # a Status for input that could not be checked while it was traced
    proved: Array  # to be convex, if only by data that was traced
    limits: Array  # on the knee, as ceilings on the scaled objectives: ∞ for none, or empty
    watch: Array | None
    sparsity: Sparsity | None
    piece: Piece | None  # None if there are no kinks or max terms
    function: Keyed = static_field()  # from the data, x and the piece to the rows
    given: Keyed = static_field()  # from the data and x to the user's own rows, with no restating
    unravel: Keyed = static_field()
    kind: Kind = static_field()
    inequalities: int = static_field()
    equalities: int = static_field()
    kinks: Groups = static_field()
    max_terms: Groups = static_field()  # their variables are the last of x
    first_max_row: int = static_field()  # their rows are inequalities, from this one on
    thresholds: tuple[Thresholds, ...] = static_field()  # their variables come just before
    rough: bool = static_field()  # it has jumps, or kinks that the solver does not follow
    bounded: bool = static_field()
    has_relu: bool = static_field()
    may_have_poles: bool = static_field()
    noisy: bool = static_field()  # it iterates to a tolerance of its own, as an integrator does
    log: tuple[str, ...] = static_field(default=())  # the objectives' names, if it is verbose
    differentiated: bool = static_field(default=False)  # see `_pareto.implicit.shielded`

    def __call__(self, x: Array) -> Array:
        return self.function(self.data, x, self.piece)

    def untouched(self, x: Array) -> Array:
        """The objectives and the constraints, from the graphs as they were traced."""
        return self.given(self.data, x)

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return cast(tuple[Graph, ...], self.given.key)

    @property
    def is_restated(self) -> bool:
        return self.piece is not None or self.sparsity is not None

    def weigh(self, x: Array, coefficients: Array) -> tuple[Array, Array]:
        """The rows, and the derivative of coefficients · rows with respect to each kink's value.

        A kink of positive weight is convex, and can hold z at 0 with a multiplier up to that size.
        """
        piece = cast(Piece, self.piece)
        rows, pull = jax.vjp(
            lambda shift: self.function(self.data, x, piece._replace(shift=shift)), piece.shift
        )
        return rows, pull(coefficients)[0] * self.kinks.dual_ratios(
            coefficients[-self.kinks.size :]
        )

    def objectives(self, x: Array) -> Array:
        return self(x)[: self.q]

    @property
    def n(self) -> int:
        return self.x0.size

    @property
    def visible(self) -> int:
        """How many of the variables are the user's. The others are thresholds and epigraphs."""
        return (
            self.n - self.max_terms.count - sum(thresholds.sums for thresholds in self.thresholds)
        )

    @property
    def q(self) -> int:
        return self.units.size

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def m(self) -> int:
        return self.constraints + self.kinks.size

    @property
    def has_boundaries(self) -> bool:
        """Whether anything can enter or leave its active set. Limits do not count."""
        return self.bounded or self.m > self.equalities

    @property
    def work(self) -> int:
        """About how much arithmetic a dense Jacobian takes."""
        return self.n * (self.n + self.m) + sum(leaf.size for leaf in jax.tree.leaves(self.data))

    @property
    def dtype(self) -> Any:
        return self.x0.dtype

    @property
    def convex(self) -> bool:
        return self.kind.is_convex

    @property
    def quadratic(self) -> bool:
        return self.kind is Kind.QUADRATIC

    @property
    def matrix_free(self) -> bool:
        return self.m == 0 and self.n > paths.MATRIX_FREE_SIZE

    @property
    def dense(self) -> bool:
        return not self.matrix_free and self.sparsity is None

    @property
    def is_equality(self) -> Array:
        return (xp.arange(self.m) >= self.inequalities) & ~self.is_kink

    @property
    def is_kink(self) -> Array:
        return xp.arange(self.m) >= self.constraints

    @property
    def kink_rows(self) -> slice:
        return slice(self.constraints, None)

    @property
    def max_rows(self) -> slice:
        return slice(self.first_max_row, self.first_max_row + self.max_terms.size)

    @property
    def is_given(self) -> Array:
        """Which rows are constraints in their own right."""
        return (~self.is_kink).at[self.max_rows].set(False)

    def is_met(self, c: Array, margin: Array) -> Array:
        """Whether these values of the rows after the objectives meet the user's constraints."""
        return ((jnp.where(self.is_equality, jnp.abs(c), c) <= margin) | ~self.is_given).all()

    def without_kinks(self, values: Array) -> Array:
        """Of values that end with the kinks' rows: zero there."""
        if not self.kinks.size:
            return values
        return jnp.pad(values[: -self.kinks.size], (0, self.kinks.size))

    def on(self, active: Array, slope: Array | None) -> "Program":
        """The smooth piece on which the active kinks are flat, and others have any given slope."""
        if self.piece is None or slope is None:
            return self
        held = active[self.constraints :] | (self.kinks.norms(slope) > 0)
        return self.relaxed().holding(held=held, slope=slope)

    def relaxed(self) -> "Program":
        """With each max term replaced by its epigraph variable."""
        return self.holding(relaxed=jnp.ones(self.max_terms.count, bool))

    def holding(self, **changes: Array) -> "Program":
        return self.replace(piece=self.piece and self.piece._replace(**changes))

    def with_epigraphs(self, x: Array) -> Array:
        """x, with each epigraph variable at the largest of its values."""
        if not self.max_terms.size:
            return x
        gaps = self.max_terms.most(self(x)[self.q :][self.max_rows])
        return x.at[-self.max_terms.count :].add(gaps[self.max_terms.is_first])

    def with_thresholds(self, x: Array) -> Array:
        """x, with each threshold at its k-th largest value, where the rows are the user's."""
        if not self.thresholds:
            return x
        z = self(x)[-self.kinks.size :]
        gaps = []
        for first, sums, width, k in self.thresholds:
            rows = z[first:][: sums * width].reshape(sums, width)  # half of each value's excess
            gaps.append(2 * jax.lax.top_k(rows, k)[0][:, -1])
        end = self.n - self.max_terms.count
        return x.at[end - sum(map(len, gaps)) : end].add(jnp.concatenate(gaps))

    def inner_bounds(self) -> tuple[Array, Array]:
        """The bounds moved in by round-off, where √x and x log x still have derivatives."""
        eps = precision(self.dtype).eps
        lower, upper, x0 = jax.lax.stop_gradient((self.lower, self.upper, self.x0))
        at_zero = eps**2 * positive_or(upper - lower, positive_or(jnp.abs(x0), 1).clip(max=1))

        def nudge(bound: Array) -> Array:
            return jnp.minimum(positive_or(eps * jnp.abs(bound), at_zero), (upper - lower) / 2)

        return self.lower + nudge(lower), self.upper - nudge(upper)

    def snap(self, x: Array, side: Array) -> Array:
        """x, with each fixed variable on the user's own bound."""
        return jnp.where(side < 0, self.lower, jnp.where(side > 0, self.upper, x))

    def replace(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, **changes)

    def with_units(self, units: Array) -> "Program":
        """For a program as `flatten` makes it."""
        constants, args, _ = self.data
        return self.replace(data=(constants, args, units), units=units)

    def requiring(self, valid: Array) -> "Program":
        fault = xp.where(valid, self.fault, Status.INVALID_INPUT)
        return self.replace(fault=fault.astype(np.int32))


def flatten(problem: Traced) -> Program:
    graphs = problem.graphs
    layout = problem.layout
    variables = problem.variables
    parts = problem.functions()
    layouts = [part.layout for part in problem.lifted()]
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), problem.x0)
    n = problem.n - layout.hidden

    def unravel(x: Array) -> PyTree:
        leaves, structure = flatten_tree(types)
        ends = np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int)
        pieces = zip(xp.split(x[..., :n], ends, axis=-1), leaves, strict=True)
        return structure.unflatten(part.reshape(x.shape[:-1] + leaf.shape) for part, leaf in pieces)

    def function(data: PyTree, x: Array, piece: Piece | None) -> Array:
        constants, args, units = data
        arguments = jax.tree.leaves((unravel(x), args))
        results = []
        for i, (graph, own) in enumerate(zip(graphs, layouts, strict=True)):
            inputs = [*constants[i], *arguments]
            if piece is not None and own.rows:
                inputs += own.share(Layout.joined(layouts[:i]), x[n:], piece)
            rows = parts[i](inputs).astype(x.dtype) if graph.size else np.zeros(0, x.dtype)
            end = graph.size + own.max_terms.size
            results.append((rows[: graph.size], rows[graph.size : end], rows[end:]))
        f, *others = in_order(results)
        return jnp.concatenate([f / units, *(rows for rows in others if rows.size)])

    def given(data: PyTree, x: Array) -> Array:
        constants, args, units = data
        arguments = jax.tree.leaves((unravel(x), args))
        f, *others = (
            both_ways(untouched(graph, variables), variables, name)([*own, *arguments])
            for graph, own, name in zip(graphs, constants, ARGUMENTS, strict=True)
            if graph.size
        )
        return jnp.concatenate([f / units, *others]).astype(x.dtype)

    arrays, figures = _arrays(problem.completed)
    if problem.limits is None and not is_eager():  # a traced call shares its program with no other
        figures["limits"] = figures["limits"][:0]
    return Program(
        **arrays,
        **to_host(figures),
        data=(problem.constants, problem.args, figures["units"]),
        watch=problem.watch,
        sparsity=problem.sparsity,
        function=Keyed((graphs, problem.follows_kinks), function),
        given=Keyed(graphs, given),
        kind=problem.kind,
        kinks=layout.kinks,
        max_terms=layout.max_terms,
        thresholds=layout.thresholds,
        first_max_row=graphs[1].size,
        rough=bool(problem.rough),
        unravel=Keyed(shapes(problem.x0), unravel),
        inequalities=graphs[1].size + layout.max_terms.size,
        equalities=graphs[2].size,
        bounded=bool(jax.tree.leaves(problem.bounds)),
        has_relu=has_relu_layer(graphs[0], problem.variables),
        may_have_poles=may_have_poles(graphs[0], problem.variables),
        noisy=problem.noisy,
        log=tuple(map(label, problem.names)) if problem.verbose else (),
    )


@compiled(light=True)
def _arrays(problem: Traced) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of its program that need arithmetic: the solver's, and those read around it."""
    x0 = ravel_pytree(problem.x0)[0]
    layout = problem.layout
    dtype = x0.dtype
    signs = problem.signs
    lower, upper = (ravel_pytree(side)[0].astype(dtype) for side in problem.both_sides())
    scale = jnp.asarray(problem.scale, dtype)
    usable = ((scale > 0) & (scale < jnp.inf)).all()
    units = jnp.where(usable, scale, 1) * signs
    given = jnp.asarray(problem.limits, dtype)
    is_free = given * signs == jnp.inf
    limits = jnp.where(is_free, jnp.inf, jnp.where(is_free, 0, given) / units)
    valid = (lower <= upper).all() & (limits > -jnp.inf).all()
    proved = proves_convex(problem) if problem.kind is Kind.UNDECIDED else problem.kind.is_convex
    fault = jnp.where(usable, Status.SUCCESS, Status.INVALID_SCALE)

    def extended(values: Array, fill: float) -> Array:
        hidden = np.full(layout.hidden, fill, dtype)
        return jnp.append(values, hidden) if hidden.size else values

    arrays = {
        "x0": extended(x0, 0),
        "lower": extended(lower, -np.inf),
        "upper": extended(upper, np.inf),
        "piece": layout.natural(dtype) if layout.rows else None,
    }
    figures = {
        "units": units,
        "fault": jnp.where(valid, fault, Status.INVALID_INPUT).astype(jnp.int32),
        "proved": jnp.asarray(proved),
        "limits": limits,
    }
    return arrays, figures
