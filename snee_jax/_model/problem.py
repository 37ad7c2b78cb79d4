"""The problem as the user states it."""

import dataclasses
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import jax
import numpy as np
from jax import Array

from .._results.legend import Blocks, Legend, entries
from .._runtime.trees import PyTree, shapes
from . import inputs
from .alignment import Alignment, Axes
from .bounds import read_bounds
from .convexity.kind import judge, kind_of
from .functions import Functions, Trace
from .hints import FunctionSet, Tree, Vector
from .insets import with_insets
from .mistakes import warn_of_loop_variable
from .not_finite import Origin, find_origin
from .sparsity.pattern import with_pattern
from .start import check_start, inside_bounds
from .tails import with_tails
from .traced import ARGUMENTS, Kind, Traced

Result = TypeVar("Result")


class Definition(NamedTuple):
    """The part of a problem that is static to `jit`."""

    objectives: Functions
    inequalities: Functions
    equalities: Functions
    names: tuple[str, ...] = ()
    maximize: tuple[int, ...] = ()
    convex: bool | None = None
    labels: tuple[str, ...] | None = None
    indexes: tuple[tuple[int, Axes], ...] = ()  # see `Alignment`
    # Functions that compute the same are equal, so without these `jit` would take a problem for
    # an earlier one whose constraints had other names.
    constraint_names: tuple[Blocks, ...] = ()

    def traced(self, x0: PyTree, args: tuple[Any, ...]) -> "Definition":
        key = (jax.enable_x64.value, shapes((x0, args)))
        f, g, h = (functions.traced(x0, args, key) for functions in self[:3])
        names = tuple(cast(Trace, functions.trace).keys for functions in (g, h))
        return self._replace(objectives=f, inequalities=g, equalities=h, constraint_names=names)

    @property
    def traces(self) -> list[Trace]:
        return [cast(Trace, functions.trace) for functions in self[:3]]


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimise several objectives at once. Every function is called as `f(x, *args)`.

    A problem is an immutable pytree whose leaves are `x0`, `args`, `bounds` and `scale`. Its
    functions run once, when it is built, and it keeps the values that they read then.

    Args:
        objectives: one function that returns q values (array, list, tuple or dict), or a list or
            dict of scalar functions. A dict's keys are the names.
        x0: the start, any pytree of floats. It sets the dtype and the structure of results.
        args: data for the functions. New data of the same shape compiles nothing.
        inequalities: a function, or a list or dict of them, whose values must be <= 0. A dict's
            keys name them.
        equalities: likewise, = 0.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`.
        maximize: names or indices of the objectives where more is better.
        names: the objectives' names.
        scale: q positive numbers that divide the objectives. `normalize` sets it.
        convex: True promises that the problem is convex, for when the library cannot prove it.
            Nothing that guards against local minima is then compiled.
        labels: a string for each variable, in the order of the flattened `x0`; a pandas index
            will do. Printing, plots, the page, CSV and frames use them.

    Raises:
        TypeError, ValueError: at once, if the definition cannot be meant.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem(
        ...     {"cost": lambda x, price: price * x**2, "output": lambda x, price: x},
        ...     x0=1.0,
        ...     args=(3.0,),
        ...     bounds=(0, 5),
        ...     maximize="output",
        ... )
        >>> problem.names, problem.is_convex
        (('cost', 'output'), True)
    """

    x0: PyTree
    args: tuple[Any, ...]
    bounds: tuple[PyTree, PyTree] | None
    scale: Array | None
    _definition: Definition
    # The payoff table's `f` and `farthest`, from an eager `normalize`. No copy has it.
    _corners: tuple[np.ndarray, np.ndarray] | None = None
    # The pandas indexes in `args`. They are not static, or each day's new dates would compile.
    _data_axes: Axes = ()

    def __init__(
        self,
        objectives: FunctionSet,
        x0: Tree,
        *,
        args: tuple[Tree, ...] | Tree = (),
        inequalities: FunctionSet | None = None,
        equalities: FunctionSet | None = None,
        bounds: Sequence[Tree] | Vector | None = None,
        maximize: Iterable[str | int] | str | int = (),
        names: Iterable[str] | None = None,
        scale: Vector | None = None,
        convex: bool | None = None,
        labels: Iterable[object] | None = None,
    ) -> None:
        if not (convex is None or isinstance(convex, bool | np.bool_)):
            raise TypeError(f"`convex` must be True, False or None, not {convex!r}.")
        given = {"objectives": objectives, "inequalities": inequalities, "equalities": equalities}
        for argument, value in given.items():
            warn_of_loop_variable(value, argument)
        # `replace` passes functions that are already traced.
        f, g, h = (
            value if isinstance(value, Functions) else Functions(value, argument)
            for argument, value in given.items()
        )
        labels = inputs.read_labels(labels)
        align = Alignment(vars(self).pop("_indexes", ()), labels, self._data_axes)
        x0 = inputs.read_start(x0, align)
        if labels is not None and len(labels) != (n := sum(a.size for a in jax.tree.leaves(x0))):
            raise ValueError(f"`labels` needs {n} strings, one per variable, not {len(labels)}.")
        dtype = jax.tree.leaves(x0)[0].dtype
        args = inputs.read_args(args, dtype, align)
        bounds = read_bounds(bounds, x0, align, Legend(labels))

        promise = None if convex is None else bool(convex)
        axes = tuple(align.known.items())
        definition = Definition(f, g, h, convex=promise, labels=labels, indexes=axes)
        definition = definition.traced(x0, args)
        q = definition.traces[0].graph.size
        names = inputs.read_names(names, definition.traces[0].keys, q)
        if isinstance(maximize, str) or not isinstance(maximize, Iterable):
            maximize = () if maximize is None else [maximize]
        flipped = {inputs.objective_index(which, names, "maximize") for which in maximize}
        vars(self).update(
            x0=x0,
            args=args,
            bounds=bounds,
            scale=inputs.read_scale(scale, names, dtype),
            _data_axes=align.earlier,
            _definition=definition._replace(names=names, maximize=tuple(sorted(flipped))),
        )
        if fault := check_start(traced(self)):
            _refuse_start(self, *fault)

    @property
    def objectives(self) -> FunctionSet:
        """As they were given."""
        return self._definition.objectives.given

    @property
    def inequalities(self) -> FunctionSet | None:
        """As they were given."""
        return self._definition.inequalities.given

    @property
    def equalities(self) -> FunctionSet | None:
        """As they were given."""
        return self._definition.equalities.given

    @property
    def names(self) -> tuple[str, ...]:
        """Of the objectives, in the order of a result's `f`."""
        return self._definition.names

    @property
    def maximize(self) -> tuple[str, ...]:
        """The names of the objectives where more is better."""
        return tuple(self.names[i] for i in self._definition.maximize)

    @property
    def convex(self) -> bool | None:
        """The promise that was given. `is_convex` also counts a proof."""
        return self._definition.convex

    @property
    def is_convex(self) -> bool | None:
        """True if the problem is proved or promised to be convex, and False if it is not.

        None if data that is traced decides. `print(problem)` says what stopped a proof.
        """
        kind = traced(self).kind
        return None if kind is Kind.UNDECIDED else kind.is_convex

    @property
    def labels(self) -> tuple[str, ...] | None:
        """Of the variables, if any were given."""
        return self._definition.labels

    def replace(self, **changes: object) -> "Problem":
        """A copy with some of the constructor's arguments changed.

        The functions that stay are traced again only if `x0` or `args` change in shape or dtype.

        Args:
            **changes: any arguments of `Problem`.

        Returns:
            The new problem. This one stays as it is.

        Examples:
            >>> import snee_jax as snee
            >>> snee.problems.get("GRV2").replace(names=["near", "far"]).names
            ('near', 'far')
        """
        current = {name: getattr(self, name) for name in _LEAVES} | self._definition._asdict()
        if "objectives" in changes:
            del current["names"]
        # A new Series is aligned with those that this problem was built from.
        copy = object.__new__(Problem)
        indexes = current.pop("indexes")
        del current["constraint_names"]
        is_alike = "x0" not in changes or _shapes(changes["x0"]) == _shapes(self.x0)
        if is_alike:
            vars(copy).update(_indexes=indexes, _data_axes=self._data_axes)
        current.update(changes)
        Problem.__init__(copy, **current)
        return copy

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A Problem is immutable. Use `problem.replace({name}=...)`.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A Problem is immutable.")

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.x0)
        return f"Problem(names={self.names}, maximize={self.maximize}, x0 of shape {shapes})"

    def __str__(self) -> str:
        try:
            return f"{self!r}\n{_convexity(self)}"
        except (AttributeError, IndexError, TypeError, ValueError):
            return repr(self)  # `jax.tree.map` may have left leaves that its functions cannot take

    def tree_flatten(self) -> tuple[tuple[Any, ...], Definition]:
        return (self.x0, self.args, self.bounds, self.scale), self._definition

    def tree_flatten_with_keys(self) -> tuple[list[Any], Definition]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return keyed, self._definition

    @classmethod
    def tree_unflatten(cls, definition: Definition, leaves: Iterable[Any]) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_LEAVES, leaves, strict=True), _definition=definition)
        return problem


_LEAVES = ("x0", "args", "bounds", "scale")
_kinds: weakref.WeakKeyDictionary[Problem, Kind] = weakref.WeakKeyDictionary()
_models: weakref.WeakKeyDictionary[Problem, Traced] = weakref.WeakKeyDictionary()


def _shapes(x0: PyTree) -> list[Any]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(x0)]


def _convexity(problem: Problem) -> str:
    """A sentence on whether the problem is convex, and if not, on what stopped the proof."""
    if problem.convex is not None:
        verdict = "Convex, as promised by" if problem.convex else "Not taken to be convex, by"
        return f"{verdict} `convex={problem.convex}`."
    if problem.is_convex is None:
        return "Convex or not, depending on data that is traced."
    if problem.is_convex or (obstacle := judge(traced(problem), False)[1]) is None:
        return "Convex, by proof."
    function = _name_of(problem, obstacle.function, obstacle.entry)
    shape = {1: "convex", -1: "concave", 0: "affine"}[obstacle.sense]
    return (
        f"Not proved convex: {function} has to be {shape}, and the proof stops at "
        f"{obstacle.operation}."
    )


def _name_of(problem: Problem, kind: int, row: int) -> str:
    """Of one value of the objectives, the inequalities or the equalities."""
    blocks = ([(name, ()) for name in problem.names], *legend(problem)[1:])[kind]
    return f"the {('objective', 'inequality', 'equality')[kind]} {entries(blocks, [row])[0]!r}"


def _refuse_start(problem: Problem, kind: int, row: int) -> NoReturn:
    with jax.core.eval_context():
        start = inside_bounds(traced(problem), problem.x0)
        origin = _origin(problem, kind, [start])
    cause = "" if origin is None else f", from `{origin.operation}` at {origin.place}"
    raise ValueError(
        f"`{ARGUMENTS[kind]}` is NaN or infinite at the start `x0` "
        f"({_name_of(problem, kind, row)}{cause}). Start where every function is finite, add "
        "`bounds` that keep x there, and check the data."
    )


def _origin(problem: Problem, kind: int, points: list[PyTree]) -> Origin | None:
    functions = problem._definition[:3][kind]
    try:
        return find_origin(lambda x: functions.arrays(x, problem.args), points)
    except Exception:  # The user's code may not run twice, and the failure must still be told.
        return None


def not_finite_origin(problem: Problem, points: list[PyTree], where: str) -> str | None:
    """Says which function is not finite at one of these points, and what makes it so."""
    for kind in range(len(ARGUMENTS)):
        if origin := _origin(problem, kind, points):
            function = (
                _name_of(problem, kind, origin.row) if origin.is_single else f"`{ARGUMENTS[kind]}`"
            )
            return origin.in_words(function, where, describe(problem)[1])
    return None


def with_leaves(problem: Problem, **changes: Any) -> Problem:
    """`problem.replace` for its leaves, without the checks."""
    leaves = (changes.get(name, getattr(problem, name)) for name in _LEAVES)
    changed = Problem.tree_unflatten(problem._definition, leaves)
    vars(changed)["_data_axes"] = problem._data_axes
    if problem in _kinds and changes.keys() <= {"x0", "scale"}:
        _kinds[changed] = _kinds[problem]
    return changed


def traced(problem: Problem) -> Traced:
    """The problem as compiled programs take it. Leaves that a transformation has given other
    shapes need a new trace."""
    if problem in _models:
        return _models[problem]
    model = without_kind(problem)
    if problem not in _kinds:
        _kinds[problem] = kind_of(model, problem.convex)
    return _models.setdefault(problem, with_insets(model.replace(kind=_kinds[problem])))


def without_kind(problem: Problem) -> Traced:
    """`traced`, before any proof of convexity and any insets."""
    definition = problem._definition.traced(problem.x0, problem.args)
    _, graphs, constants, _ = zip(*definition.traces, strict=True)
    leaves = (problem.x0, problem.args, problem.bounds, problem.scale)
    model = Traced(*leaves, constants, graphs, definition.names, definition.maximize)
    return with_pattern(with_tails(model))


def indexes(problem: Problem) -> Alignment:
    """Aligns further pandas objects with those that the problem was built from."""
    align = Alignment(problem._definition.indexes, problem.labels, problem._data_axes)
    align(jax.tree.leaves(problem.x0), "x0")
    return align


def legend(problem: Problem) -> Legend:
    inequalities, equalities = problem._definition.traced(problem.x0, problem.args).constraint_names
    return Legend(problem.labels, inequalities, equalities)


def labelled(problem: Problem, result: Result) -> Result:
    """Names are no part of a compiled program, so they join its result here."""
    return dataclasses.replace(cast(Any, result), _legend=legend(problem))


def variable_names(problem: Problem, positions: Iterable[int]) -> list[str]:
    return Legend(problem.labels).variables(problem.x0, positions)


def describe(problem: Problem) -> tuple[int, Any]:
    """The number of objectives and the dtype of the computation."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `snee_jax.Problem`, not {problem!r}.")
    return len(problem.names), jax.tree.leaves(problem.x0)[0].dtype
