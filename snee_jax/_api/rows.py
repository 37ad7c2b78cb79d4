"""Reads the data of a batch: arrays with a leading axis, a dict of columns, or a DataFrame."""

import dataclasses
import difflib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.alignment import Alignment, is_pandas, names_of, places
from .._model.inputs import is_missing, read_data
from .._model.problem import Problem, describe, indexes, traced
from .._results.origin import Origin
from .._runtime.trees import flatten_tree, is_key, is_traced

_NEAR_MISS = 0.8  # the `likeness` of a heading to a key, after a slip in typing


@dataclasses.dataclass(frozen=True)
class Described:
    """Data whose reader already knows its rows' names, and why some of them must fail."""

    args: Any
    origin: Origin


class Rows(NamedTuple):
    args: tuple[Any, ...]  # like the problem's, with a leading axis; None for an array to share
    origin: Origin
    is_blank: np.ndarray  # the rows of a table that lack a number, for which `args` has a stand-in


class _Column(NamedTuple):
    """What was given for one array of `args`."""

    name: str
    own: jax.Array  # the problem's
    given: Any  # None if it is shared
    is_cell: bool  # it is one number in each row of a table


def read_rows(problem: Problem, args: Any) -> Rows:
    origin = None
    if isinstance(args, Described):
        origin = args.origin
        args = args.args
    args = args if isinstance(args, tuple) else (args,)
    if is_traced(traced(problem), args):
        raise TypeError("`find_knee_batch` cannot be traced. Use `jax.vmap` over `find_knee`.")
    if len(args) != len(problem.args):
        raise ValueError(f"`args` needs {len(problem.args)} entries, as `problem.args` has.")
    columns = [
        column
        for number, (own, given) in enumerate(zip(problem.args, args, strict=True))
        for column in _columns(own, given, f"args[{number}]")
    ]
    index, columns = _aligned(columns, indexes(problem))
    _, dtype = describe(problem)
    arrays = [_array(column, dtype, index) for column in columns]
    counts = {len(array) for array in arrays if array is not None}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(f"`args` needs one batch size, of at least 1, not {sorted(counts)}.")

    origin = origin or Origin.numbered(counts.pop())
    faults = origin.faults.copy()
    is_blank = faults != ""
    for number, (column, array) in enumerate(zip(columns, arrays, strict=True)):
        # NaN in the problem's own data is no mistake: its functions must expect it.
        if array is None or is_key(array) or np.isnan(np.asarray(column.own)).any():
            continue
        is_new = ~np.isfinite(array).reshape(len(array), -1).all(1) & (faults == "")
        faults[is_new] = f"{column.name} is not finite"
        if column.is_cell and (blanks := np.isnan(array)).any():
            faults[is_new & blanks] = f"{column.name} is blank"
            is_blank |= blanks
            arrays[number] = _filled(array, blanks, column.own)
    _, structure = flatten_tree(problem.args)
    origin = Origin(origin.index if index is None else index, faults)
    return Rows(structure.unflatten(arrays), origin, is_blank)


def unknown_column(heading: Any, keys: Iterable[Any]) -> str:
    """Says that a column is not among the keys, and which is nearest."""
    nearest = max(keys, key=lambda key: likeness(heading, key))
    return f"The column {heading!r} matches no key of `args`. The nearest is {nearest!r}."


def likeness(heading: Any, key: Any) -> float:
    """From 0 to 1."""
    return difflib.SequenceMatcher(None, str(heading).lower(), str(key).lower()).ratio()


def _columns(own: Any, given: Any, name: str, in_table: bool = False) -> list[_Column]:
    """One for each array in this part of the problem's `args`, in their order as leaves."""
    if given is None:
        return [_Column(name, leaf, None, False) for leaf in jax.tree.leaves(own)]
    if isinstance(own, jax.Array):
        return [_Column(name, own, given, in_table and not own.ndim)]
    structure: Any
    children, structure = jax.tree.flatten_with_path(own, is_leaf=lambda node: node is not own)
    if isinstance(own, dict) and own:
        table = _matched(own, given)
        keyed = ((path[0].key, child) for path, child in children)
        parts = [_columns(child, table.get(key), str(key), True) for key, child in keyed]
    else:
        pairs = zip(children, structure.flatten_up_to(given), strict=True)
        parts = [
            _columns(child, part, name + jax.tree_util.keystr(path))
            for (path, child), part in pairs
        ]
    return [column for part in parts for column in part]


def _matched(own: dict[Any, Any], table: Any) -> dict[Any, Any]:
    """The table's columns by key. Its columns of text are only there to be read by people."""
    if isinstance(table, Mapping):
        columns = dict(table)
    elif hasattr(table, "columns"):
        headings = list(table.columns)
        if repeated := [key for key in own if headings.count(key) > 1]:
            raise ValueError(f"The table has more than one column {repeated[0]!r}. Keep one.")
        columns = {heading: table[heading] for heading in headings}
        # `set_index` does not stop a column from being data.
        for level in table.index.names if is_pandas(table) else ():
            if level in own and level not in columns:
                columns[level] = table.index.get_level_values(level).to_series(index=table.index)
    else:
        raise TypeError(
            "The problem's `args` has a dict, so the batch needs a DataFrame or a dict of "
            f"columns, not a {type(table).__name__}."
        )
    left_out = [key for key in own if key not in columns]
    for heading, column in columns.items():
        if heading in own or column is None:
            continue
        # Numbers with decimal commas are text to pandas, so a near miss is refused in any case.
        if not _is_text(column) or any(likeness(heading, key) >= _NEAR_MISS for key in left_out):
            raise ValueError(
                f"{unknown_column(heading, own)} Rename it, drop it, or make it the index."
            )
    if len(left_out) == len(own):
        raise ValueError(f"The table has none of the columns {list(own)}.")
    return columns


def _is_text(column: Any) -> bool:
    """Or dates, or nothing at all. A few words among numbers do not make it so."""

    def is_data(cell: Any) -> bool:
        is_array = hasattr(cell, "shape") and not isinstance(cell, str | np.datetime64)
        return is_array or isinstance(cell, numbers.Number | Mapping | list | tuple)

    values = np.asarray(column, None if hasattr(column, "dtype") else object)
    filled = [cell for cell in values.flat if not is_missing(cell)]
    return 2 * sum(map(is_data, filled)) <= len(filled)


def _aligned(columns: list[_Column], align: Alignment) -> tuple[Any, list[_Column]]:
    """The first pandas index among the columns, and all of them in its order."""
    index: Any = next((column.given.index for column in columns if is_pandas(column.given)), None)

    def in_order(column: _Column) -> Any:
        given = column.given
        if not is_pandas(given):
            return given
        if not given.index.equals(index):
            order = places(
                names_of(given.index), names_of(index), column.name, "the first column's"
            )
            given = given.iloc[order]
        return given.reset_index(drop=True) if given.ndim == 2 else np.asarray(given)

    def each_row(given: Any) -> Any:
        if _holds_objects(given) and any(map(is_pandas, given)):
            return [align.data([row])[0] for row in given]
        return given

    values = map(each_row, align.data(list(map(in_order, columns))))
    return index, [c._replace(given=given) for c, given in zip(columns, values, strict=True)]


def _array(column: _Column, dtype: Any, index: Any) -> Any:
    name, own, given, _ = column
    if given is None:
        return None
    if not is_key(given):
        if _holds_objects(given):
            given = _without_gaps(given, name, index)
        given = np.asarray(read_data(given, dtype))
        is_flags = own.dtype == bool and np.isin(given, (0, 1)).all()
        if is_flags or jnp.issubdtype(own.dtype, jnp.floating):
            given = given.astype(own.dtype, copy=False)
    if given.shape[1:] != own.shape or given.ndim != own.ndim + 1:
        raise ValueError(
            f"`args` needs rows of shape {own.shape} for {name}, but has shape {given.shape}."
        )
    return given


def _holds_objects(given: Any) -> bool:
    """Whether it is a column whose cells may be anything."""
    if isinstance(given, np.ndarray):
        return given.ndim > 0 and given.dtype.kind in "OU"
    return isinstance(given, list | tuple)


def _without_gaps(cells: Sequence[Any], name: str, index: Any) -> Any:
    """With NaN for each missing value."""
    for row, cell in enumerate(cells):
        if isinstance(cell, str):
            raise TypeError(
                f"{name} has the text {str(cell)!r} in row {row if index is None else index[row]}. "
                "Mend it, or convert the column with `pandas.to_numeric(column, errors='coerce')`, "
                "and only such rows will fail."
            )
    return [np.nan if is_missing(cell) else cell for cell in cells]


def _filled(array: np.ndarray, blanks: np.ndarray, own: jax.Array) -> np.ndarray:
    """With the problem's own number in each blank, so that no NaN sits beside the other rows.

    A blank makes floats of a column of integers, which may have to serve as indices.
    """
    filled = np.where(blanks, np.asarray(own, array.dtype), array)
    with np.errstate(invalid="ignore"):
        as_own = filled.astype(own.dtype)
    return as_own if (as_own == filled).all() else filled
