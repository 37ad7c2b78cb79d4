"""Many knee searches in one call, over all devices."""

import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._model.convexity.kind import kind_of
from .._model.hints import Levels, Solver, Table, Tree, Vectors
from .._model.inputs import on_device
from .._model.insets import with_insets
from .._model.problem import Problem, labelled, traced, with_leaves, without_kind
from .._model.sparsity.pattern import with_pattern
from .._model.start import check_rows, with_row
from .._model.traced import Kind, Traced
from .._pareto.standing import Result, failed_by
from .._results import Knee, Status
from .._runtime.trees import shapes
from .._search.batch import Shared, default_chunk_size, search_all
from .._search.follow import Earlier
from .arguments import read_count, read_max_regret, read_options, with_limits
from .cautions import warn_about_knee, warn_of_network
from .rows import read_rows

# For each choice of the arrays that vary. A proof takes as long as solving dozens of small rows.
_kinds: weakref.WeakKeyDictionary[Problem, dict[Hashable, Kind]] = weakref.WeakKeyDictionary()


def find_knee_batch(
    problem: Problem,
    args: Table | tuple[Tree, ...] | Tree,
    *,
    normalize: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    starts: int | Vectors | Knee | None = None,
    min_weight: float = 0.0,
    scalarization: str = "weighted",
    solver: Solver | None = None,
    restarts: int | None = None,
    limits: Levels | None = None,
    max_regret: ArrayLike | None = None,
) -> Knee:
    """`find_knee` for each row of a table, in chunks that are spread over the devices.

    A row that fails leaves the others alone. Under `jax.distributed`, every process passes the
    whole batch and gets the whole result. To differentiate a batch, use `jax.vmap` instead.

    Args:
        problem: gives the functions, `x0`, the bounds, and the shapes of one row's `args`.
        args: like `problem.args`, with a leading batch axis on every array. Where that is one
            dict, a DataFrame or a dict of columns, which are matched to its keys by name. What is
            left out, or None, is taken from `problem.args` and shared, not copied.
        normalize: normalise each row's problem first, and judge its knee.
        chunk_size: how many searches a device runs at once, which bounds its memory.
        devices: by default all of `jax.devices()`.
        progress: show a bar; None shows it only on a terminal.
        starts: as for `find_knee`, or a batch of knees with one for each row.
        min_weight, scalarization, solver, restarts, limits: as for `find_knee`.
        max_regret: as for `find_knee`, in each row's own ranges.

    Returns:
        A `Knee` of NumPy arrays with a leading batch axis. `knees[i]` is one row, and
        `knees.to_frame()` keeps the table's index. Its `history` is the last step alone.

    Examples:
        >>> import snee_jax as snee
        >>> objectives = [lambda x, s: x**2, lambda x, s: (x - s["aim"]) ** 2]
        >>> problem = snee.Problem(objectives, 0.0, args=({"aim": 2.0},))
        >>> knees = snee.find_knee_batch(problem, {"aim": [2, 4, 6]})
        >>> print(knees.x.round(2), knees[0].success)
        [1. 2. 3.] True
    """
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts, batched=True
    )
    max_regret = read_max_regret(problem, max_regret)
    rows = read_rows(problem, args)
    count = len(rows.is_blank)
    earlier = None
    if isinstance(given, Earlier) and np.ndim(given.success):
        if len(given.success) != count:
            raise ValueError(f"`starts` has {len(given.success)} knees, and `args` {count} rows.")
        earlier = jax.device_get(given)
        given = None
    model = with_limits(_for_every_row(problem, rows.args), problem, limits)
    check_rows(model, rows.args)
    devices = list(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("`devices` is empty. Leave it out to use all of them.")
    if chunk_size is None:
        chunk_size = default_chunk_size(model, count, devices)
    chunk_size = min(read_count(chunk_size, "chunk_size"), -(-count // len(devices)))
    if normalize:
        warn_of_network(problem)

    knees, assessments = search_all(
        Shared(model, given, floor, max_regret),
        (rows.args, earlier),
        devices,
        chunk_size,
        options._replace(wants_ranges=False, keeps_history=False),
        bool(normalize),
        progress,
    )
    knees = labelled(problem, _without_blanks(knees, rows.is_blank))
    # An infinite number can be meant, so it is no fault in a row that succeeds.
    faults = np.where(knees.success, "", rows.origin.faults)
    vars(knees)["_origin"] = rows.origin._replace(faults=faults)
    vars(knees)["_assessment"] = assessments and _without_blanks(assessments, rows.is_blank)
    warn_about_knee(problem, knees, limits, max_regret)
    return knees


def _without_blanks(results: Result, is_blank: np.ndarray) -> Result:
    """These rows were solved with stand-ins, so they fail, and keep nothing that was found."""

    def erased(leaf: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[is_blank] = np.nan if leaf.dtype.kind == "f" else 0
        return leaf

    status = np.where(is_blank, Status.NOT_FINITE, Status.SUCCESS)
    return failed_by(jax.tree.map(erased, results), status) if is_blank.any() else results


def _for_every_row(problem: Problem, rows: tuple[Any, ...]) -> Traced:
    """With the batch's dtypes, and a pattern and a kind that rest on none of its values."""
    first = with_row(traced(problem), jax.tree.map(lambda many: on_device(many[0]), rows))
    model = without_kind(with_leaves(problem, args=first.args))
    varying = jax.tree.map(lambda many: jax.ShapeDtypeStruct(many.shape[1:], many.dtype), rows)
    general = with_row(model, varying)
    if model.sparsity is not None:
        general = with_pattern(general.replace(sparsity=None))
    known = _kinds.setdefault(problem, {})
    if (key := shapes(varying)) not in known:
        known[key] = kind_of(general, problem.convex)
    return with_insets(general.replace(args=model.args, kind=known[key]))
