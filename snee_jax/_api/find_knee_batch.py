"""Many knee searches in one call, over all devices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.convexity.kind import kind_of
from .._model.inputs import on_device, read_data
from .._model.problem import Problem, describe, labelled, traced, with_leaves
from .._model.sparsity.pattern import with_pattern
from .._model.start import check_rows
from .._model.traced import Traced
from .._results import Knee
from .._runtime.trees import is_key, is_traced
from .._search.batch import default_chunk_size, search_all
from .._search.follow import Earlier
from .arguments import read_count, read_options, with_limits
from .cautions import warn_about_knee


def find_knee_batch(
    problem: Problem,
    args: Any,
    *,
    normalize: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
    min_weight: float = 0.0,
    scalarization: str = "weighted",
    solver: Any = None,
    restarts: int | None = None,
    limits: Any = None,
) -> Knee:
    """`find_knee` for each row of `args`, in chunks that are spread over the devices.

    Under `jax.distributed`, every process passes the whole batch and gets the whole result. To
    differentiate a batch, use `jax.vmap` instead.

    Args:
        problem: gives the functions, `x0`, the bounds, and the shapes of one element's `args`.
        args: like `problem.args`, with a leading batch axis on every array. An entry of None is
            taken from `problem.args` and shared, not copied.
        normalize: normalise each problem first.
        chunk_size: how many searches a device runs at once, which bounds its memory.
        devices: by default all of `jax.devices()`.
        progress: show a bar; None shows it only on a terminal.
        starts, min_weight, scalarization, solver, restarts, limits: as for `find_knee`. `starts`
            may also be a batch of knees, one for each row.

    Returns:
        A `Knee` of NumPy arrays with a leading batch axis. Its `history` is the last step alone.
    """
    options, given, floor = read_options(
        problem, starts, min_weight, scalarization, solver, restarts, batched=True
    )
    rows, count = _read_rows(problem, args)
    model, earlier = _for_every_row(problem, rows), None
    if isinstance(given, Earlier) and np.ndim(given.success):
        if len(given.success) != count:
            raise ValueError(f"`starts` has {len(given.success)} knees, and `args` {count} rows.")
        given, earlier = None, jax.device_get(given)
    model = with_limits(model, problem, limits)
    check_rows(model, rows)
    devices = list(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("`devices` is empty. Leave it out to use all of them.")
    if chunk_size is None:
        chunk_size = default_chunk_size(model, count, devices)
    chunk_size = min(read_count(chunk_size, "chunk_size"), -(-count // len(devices)))

    options = options._replace(wants_ranges=False, keeps_history=False)
    knees = search_all(
        (model, given, floor),
        (rows, earlier),
        devices,
        chunk_size,
        options,
        bool(normalize),
        progress,
    )
    warn_about_knee(problem, knees, model)
    return labelled(problem, knees)


def _read_rows(problem: Problem, args: Any) -> tuple[tuple[Any, ...], int]:
    _, dtype = describe(problem)
    args = args if isinstance(args, tuple) else (args,)
    if is_traced(traced(problem), args):
        raise TypeError("`find_knee_batch` cannot be traced. Use `jax.vmap` over `find_knee`.")
    if len(args) != len(problem.args):
        raise ValueError(f"`args` needs {len(problem.args)} entries, as `problem.args` has.")

    def read(one: jax.Array, many: Any) -> Any:
        if not is_key(many):
            many = np.asarray(read_data(many, dtype))
            if jnp.issubdtype(one.dtype, jnp.floating):
                many = many.astype(one.dtype, copy=False)
        if many.shape[1:] != one.shape or many.ndim != one.ndim + 1:
            raise ValueError(f"`args` needs rows of shape {one.shape}, but has shape {many.shape}.")
        return many

    rows = tuple(
        None if many is None else jax.tree.map(read, one, many)
        for one, many in zip(problem.args, args, strict=True)
    )
    counts = {len(leaf) for leaf in jax.tree.leaves(rows)}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(f"`args` needs one batch size, of at least 1, not {sorted(counts)}.")
    return rows, counts.pop()


def _for_every_row(problem: Problem, rows: tuple[Any, ...]) -> Traced:
    """With the batch's dtypes, and a pattern and a kind that rest on none of its values."""
    first = traced(problem).with_row(jax.tree.map(lambda many: on_device(many[0]), rows))
    model = traced(with_leaves(problem, args=first.args))
    varying = jax.tree.map(lambda many: jax.ShapeDtypeStruct(many.shape[1:], many.dtype), rows)
    general = model.with_row(varying)
    if model.sparsity is not None:
        general = with_pattern(general.replace(sparsity=None))
    return general.replace(args=model.args, kind=kind_of(general, problem.convex))
