"""Reads the arguments that several calls share."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._model.alignment import by_objective, is_default, is_pandas, names_of
from .._model.inputs import is_count, numeric, objective_index
from .._model.problem import Problem, describe, traced
from .._model.traced import Traced
from .._results import Knee
from .._runtime.arrays import is_eager
from .._runtime.trees import as_array, is_traced
from .._search.follow import Earlier
from .._search.options import Options
from .._solver import ExternalSolver, Point

SCALARIZATIONS = ("weighted", "epsilon")
FRONTS = (*SCALARIZATIONS, "target")
MOST_STARTS = 1_000_000  # in x: the tally of a multistart has a place for each
_MOST_DESCENTS = 100_000  # starts in the weights, which are all in memory at once


def read_count(value: Any, argument: str, least: int = 1, most: float = np.inf) -> int:
    if not is_count(value):
        raise TypeError(f"`{argument}` must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"`{argument}` must be at least {least}, not {value}.")
    if value > most:
        raise ValueError(f"`{argument}` must be at most {most:,}, not {value:,}.")
    return int(value)


def read_restarts(restarts: Any) -> int | None:
    return None if restarts is None else read_count(restarts, "restarts", 0, MOST_STARTS)


def read_choice(value: Any, choices: Sequence[str], argument: str) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"`{argument}` must be one of {list(choices)}, not {value!r}.")
    return value.lower()


def read_weights(
    weights: Any, names: Sequence[str], dtype: Any, argument: str = "weights", rows: bool = False
) -> Any:
    """One weight vector; with `rows`, a matrix of them."""
    q = len(names)
    weights = numeric(by_objective(weights, names, argument), argument, dtype)
    if weights.shape[-1:] != (q,) or weights.ndim > 1 + rows or not weights.size:
        hint = " Use `jax.vmap` for a batch." if weights.ndim > 1 and not rows else ""
        raise ValueError(
            f"`{argument}` needs {q} weights, one per objective, not shape {weights.shape}.{hint}"
        )
    if not is_traced(weights):
        weights = np.asarray(weights)
        if not (weights.min() >= 0 and weights.max() < np.inf):
            raise ValueError(f"`{argument}` must be finite and non-negative, not {weights}.")
        if not weights.any(axis=-1).all():
            raise ValueError(f"`{argument}` cannot be all zero. Give some objective a weight.")
    return weights.reshape(-1, q) if rows else weights


def read_levels(problem: Problem, given: Any, argument: str) -> dict[int, Any]:
    """Values of some objectives, by their index: from a dict, or from q entries with any None."""
    q, dtype = describe(problem)
    names = problem.names
    if is_pandas(given) and given.ndim == 1 and not is_default(names_of(given.index)):
        if not given.index.is_unique:
            raise ValueError(f"`{argument}` names an objective twice: {list(given.index)}.")
        given = given.to_dict()
    if given is not None and not isinstance(given, Mapping):
        if not isinstance(given, list | tuple):
            given = numeric(given, argument, dtype)
        if getattr(given, "ndim", 1) != 1 or len(given) != q:
            raise ValueError(
                f"`{argument}` needs {q} values, one per objective, or a dict such as "
                f"{{{names[0]!r}: 1.5}}, not {given}."
            )
        given = dict(enumerate(given))
    levels: dict[int, Any] = {}
    for key, value in (given or {}).items():
        if (index := objective_index(key, names, argument)) in levels:
            raise ValueError(f"`{argument}` names objective {names[index]!r} twice.")
        if value is not None:
            value = numeric(value, argument, dtype)
            if value.ndim or not (is_traced(value) or np.isfinite(value)):
                raise ValueError(
                    f"`{argument}` needs one finite number for {names[index]!r}, not {value}."
                )
            levels[index] = value
    return dict(sorted(levels.items()))


def with_limits(model: Traced, problem: Problem, limits: Any) -> Traced:
    levels = read_levels(problem, limits, "limits")
    if not levels:
        return model
    none = np.inf * model.signs
    values = [levels.get(i, none[i]) for i in range(len(none))]
    return model.replace(limits=as_array(values, none.dtype))


def read_max_regret(problem: Problem, max_regret: Any) -> Any:
    if max_regret is None:
        return None
    _, dtype = describe(problem)
    share = numeric(max_regret, "max_regret", dtype)
    if share.ndim or not (is_traced(share) or 0 <= float(share) < np.inf):
        raise ValueError(
            "`max_regret` must be one finite number that is not negative, such as 0.6 for 60% of "
            f"each objective's range, not {max_regret}."
        )
    return share


def read_solver(solver: Any) -> ExternalSolver | None:
    return None if solver is None else ExternalSolver(solver)


def read_external(solver: Any, scalarization: str) -> ExternalSolver | None:
    if solver is not None and scalarization != "weighted":
        form = "ε-constraint" if scalarization == "epsilon" else scalarization
        raise ValueError(f"`solver` cannot be set in the {form} form. Leave it out.")
    return read_solver(solver)


def read_earlier(problem: Problem, knee: Knee, batched: bool) -> Earlier:
    """With `batched`, it may have a leading axis."""
    batch = np.shape(knee.success)
    model = traced(problem)
    if len(batch) > batched:
        raise ValueError(
            "`starts` is a batch of knees. Use `jax.vmap` over `find_knee`, or `find_knee_batch`."
        )
    point = None if knee._point is None else Point(*knee._point)
    theirs = jax.tree.map(lambda leaf: np.shape(leaf)[len(batch) :], (knee.x, knee.weights, point))
    q = len(problem.names)
    kinks = (model.layout.kinks.size,) if model.layout.rows else None
    ours = Point((model.n,), (model.m,), (model.m,), (model.n,), kinks)  # type: ignore[arg-type]
    if theirs != (jax.tree.map(np.shape, problem.x0), (q,), point and ours):
        raise ValueError(
            "`starts` is the knee of a problem with other variables, objectives or constraints. "
            "To start from its weights alone, pass `knee.weights`."
        )
    weights = numeric(knee.weights, "starts", describe(problem)[1])
    doubt = as_array(knee._unconfirmed, np.int32)  # a flag, in a knee that an older release stored
    return Earlier(weights, knee.x, point, knee.success, knee.at_end, knee.starts_disagree, doubt)


def read_options(
    problem: Problem,
    starts: Any,
    min_weight: Any,
    scalarization: str,
    solver: Any,
    restarts: Any,
    batched: bool = False,
) -> tuple[Options, Any, Any]:
    q, dtype = describe(problem)
    scalarization = read_choice(scalarization, SCALARIZATIONS, "scalarization")
    count = None
    given = None
    if isinstance(starts, Knee):
        given = read_earlier(problem, starts, batched)
    elif np.isscalar(starts):
        count = read_count(starts, "starts", most=_MOST_DESCENTS)
    elif starts is not None:
        given = read_weights(starts, problem.names, dtype, "starts", rows=True)
        read_count(len(given), "len(starts)", most=_MOST_DESCENTS)
    floor = numeric(min_weight, "min_weight", dtype)
    if floor.ndim or not (is_traced(floor) or 0 <= float(floor) <= 1 / q + 1e-7):
        raise ValueError(f"`min_weight` must be one number from 0 to 1/{q}, not {min_weight}.")
    wants_ranges = q == 2 and problem.scale is None and is_eager()
    options = Options(
        count,
        scalarization,
        read_external(solver, scalarization),
        wants_ranges,
        read_restarts(restarts),
    )
    return options, given, floor
