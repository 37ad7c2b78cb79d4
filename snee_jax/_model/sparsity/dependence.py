"""Which variables each value of a jaxpr depends on, and which pairs meet in a second derivative.

It propagates index sets (Griewank and Walther, Evaluating Derivatives, chapter 7), as the rows of
boolean matrices. An operation that only moves entries is run on their numbers, to see where they
go. An unknown operation ties all its results to all its operands, which is safe.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..._runtime import jaxprs
from ..._runtime.compile import own_promotion
from ..._runtime.jaxprs import JaxprEqn, abstract, bind, scan_counts
from ..._runtime.trees import is_key, is_traced
from ..graph.operations import Form, Operation, Role, operation
from ..graph.walk import walk_jaxpr
from ..paths import MAX_ENTRIES

_MAX_WORK = 100 * MAX_ENTRIES  # of one product of patterns
_MAX_TAPS = 256  # of a convolution

_LINEAR = (Role.SUM, Role.LINEAR)
_PIECEWISE_LINEAR = (*_LINEAR, Role.ABS, Role.EXTREMUM)  # on real numbers
_SCATTERS: dict[str, Any] = {"scatter": jax.lax.scatter, "scatter-add": jax.lax.scatter_add}


class TooDense(Exception):
    """The pattern would have too many entries. The argument names the operation that fills it."""


class Value(NamedTuple):
    """What is known of one array."""

    shape: tuple[int, ...]
    variables: Any = None  # a row for each entry; None if it depends on none
    known: Any = None  # its exact value
    mask: Any = None  # where it may differ from zero, if that is known

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def part(self, start: int, stop: int) -> "Value":
        """A slice of a vector."""
        return Value((stop - start,), _rows(self.variables, np.arange(start, stop)))

    @property
    def nonzero(self) -> np.ndarray:
        if self.known is not None:
            return self.known != 0
        return np.ones(self.shape, bool) if self.mask is None else self.mask


def exactly(array: Any) -> Value:
    if is_traced(array) or is_key(array):
        return Value(array.shape)
    return Value(np.shape(array), known=np.asarray(array))


class Dependence:
    """Carries `Value`s through jaxprs of n variables, and collects the Hessian's pattern."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.hessian = sparse.eye_array(n, dtype=bool, format="csr")
        self.in_rule = False  # where only first derivatives are needed
        self.rules: dict[Hashable, Any] = {}

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        def rule(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
            try:
                return self._apply(equation, operands)
            except TooDense as error:
                raise TooDense(*error.args or [equation.primitive.name]) from None

        return walk_jaxpr(jaxpr, inputs, rule, exactly)

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        params = equation.params
        row = operation(name)
        avals = [abstract(variable.aval) for variable in equation.outvars]
        shapes = [aval.shape for aval in avals]
        moving = any(operand.variables is not None for operand in operands)
        if name in jaxprs.CALLS or (name in jaxprs.CUSTOM_CALLS and not moving):
            return self.run(jaxprs.body_of(equation), operands)
        if name == "custom_jvp_call" and (results := self._by_rule(equation, operands)):
            return results
        if name == "bcoo_dot_general" and (rule := _sparse_product(equation)):
            return self.run(rule, operands)
        if not equation.effects and all(operand.known is not None for operand in operands):
            return list(map(exactly, _evaluate(equation, [operand.known for operand in operands])))
        # The size and the sign of a complex number are curved.
        dtypes = (abstract(atom.aval).dtype for atom in equation.invars)
        real = not any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)
        is_flat = name == "stop_gradient" or (row.role is Role.STAIRCASE and real)
        if is_flat or not any(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in avals):
            return list(map(Value, shapes))

        moved = range(len(operands))[row.carries]
        indexed = all(o.known is not None for i, o in enumerate(operands) if i not in moved)
        if indexed and (row.form is Form.MOVE or name == "select_n"):
            return self._move(equation, operands, moved)
        if row.form is Form.ENTRYWISE:
            straight = (row.role in _PIECEWISE_LINEAR and real) or params.get("y") == 1
            return [self._elementwise(name, straight, operands, shapes[0])]
        if not moving:
            return list(map(Value, shapes))
        if row.form in (Form.REDUCTION, Form.RUNNING):
            return [self._reduce(row, params, operands[0], shapes[0])]
        if name == "scatter-add" and operands[1].known is not None:
            return [self._scatter_add(equation, *operands)]
        if name == "dot_general":
            return [self._product(params["dimension_numbers"], operands[0], operands[1], shapes[0])]
        if (
            name == "conv_general_dilated"
            and operands[1].variables is None
            and operands[1].size <= _MAX_TAPS
        ):
            return [self._convolve(equation, operands[0], operands[1], shapes[0])]
        if name == "scan":
            return self._scan(params, operands, shapes)
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [
                Value(parts[0].shape, _union(p.variables for p in parts))
                for parts in zip(*branches, strict=True)
            ]
        everything = _union(_send(o, np.zeros(o.size, int), o.numbers, 1) for o in operands)
        self._meet(everything, everything)
        return [Value(shape, _rows(everything, np.zeros(shape, int))) for shape in shapes]

    def _by_rule(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        """A custom rule, not the function's body, says what its derivatives are.

        With the variables in both a value and its tangent, the pairs that meet in the rule include
        those of the second derivative.
        """
        moving = tuple(i for i, operand in enumerate(operands) if operand.variables is not None)
        if (key := (equation.outvars[0], moving)) not in self.rules:
            self.rules[key] = _tangents(equation, moving)
        if self.rules[key] is None:
            return None
        tangents = [Value(operands[i].shape, operands[i].variables) for i in moving]
        if nested := self.in_rule:
            operands = [operand._replace(variables=None) for operand in operands]
        self.in_rule = True
        changes = self.run(self.rules[key], [*operands, *tangents])
        self.in_rule = nested
        return [Value(change.shape, change.variables) for change in changes]

    def _meet(self, a: Any, b: Any) -> None:
        """Records that the variables in each row of `a` multiply those in that row of `b`."""
        if a is not None and b is not None:
            pairs = _multiply(a.T.tocsr(), b)
            self.hessian = self.hessian + pairs + pairs.T
            if self.hessian.nnz > MAX_ENTRIES:
                raise TooDense

    def _move(self, equation: JaxprEqn, operands: list[Value], moved: Sequence[int]) -> list[Value]:
        """Runs the operation on the entries' numbers, to see where each one goes."""
        inputs = [operand.known for operand in operands]
        start = 1  # 0 stands for no entry
        for i in moved:
            inputs[i] = start + operands[i].numbers.astype(float)
            start += operands[i].size
        parts = [Value((1,)), *(operands[i] for i in moved)]
        variables = self.stack(parts)
        mask = np.concatenate([part.nonzero.ravel() for part in parts])
        changes = {"fill_value": 0} if "fill_value" in equation.params else {}
        sources = (
            np.asarray(result).astype(int) for result in _evaluate(equation, inputs, **changes)
        )
        return [
            Value(source.shape, _rows(variables, source), mask=mask[source]) for source in sources
        ]

    def stack(self, parts: Sequence[Value]) -> Any:
        if all(part.variables is None for part in parts):
            return None
        empty = functools.partial(sparse.csr_array, dtype=bool)
        return sparse.vstack(
            [empty((p.size, self.n)) if p.variables is None else p.variables for p in parts], "csr"
        )

    def _elementwise(self, name: str, straight: bool, operands: list[Value], shape: Any) -> Value:
        parts = [_rows(o.variables, np.broadcast_to(o.numbers, shape)) for o in operands]
        variables = _union(parts)
        mask = None
        masks = [np.broadcast_to(operand.nonzero, shape) for operand in operands]
        if name == "mul":
            mask = masks[0] & masks[1]
            self._meet(*parts)
        elif name == "div":
            self._meet(variables, parts[1])
        elif operation(name).role in _LINEAR:
            mask = np.any(masks, 0)
        elif not straight:
            self._meet(variables, variables)
        return Value(shape, variables, mask=mask)

    def _reduce(self, row: Operation, params: Any, operand: Value, shape: Any) -> Value:
        """A running sum or extremum is taken to depend on its whole axis."""
        axes = params["axes"] if row.form is Form.REDUCTION else (params["axis"],)
        kept = Value(tuple(1 if axis in axes else size for axis, size in enumerate(operand.shape)))
        targets = np.broadcast_to(kept.numbers, operand.shape)
        variables = _send(operand, targets, operand.numbers, kept.size)
        if row.role not in _PIECEWISE_LINEAR:
            self._meet(variables, variables)
        return Value(shape, variables if row.form is Form.REDUCTION else _rows(variables, targets))

    def _scatter_add(self, equation: JaxprEqn, base: Value, index: Value, updates: Value) -> Value:
        with jax.enable_x64(True):
            _, pull = jax.vjp(
                lambda added: _evaluate(equation, [np.zeros(base.shape), index.known, added])[0],
                np.zeros(updates.shape),
            )
            targets = np.asarray(pull(base.numbers + 1.0)[0]).astype(int) - 1  # −1 if dropped
        added = _send(updates, targets[targets >= 0], updates.numbers[targets >= 0], base.size)
        return Value(base.shape, _union([base.variables, added]))

    def _product(self, dimensions: Any, left: Value, right: Value, shape: Any) -> Value:
        def arranged(array: np.ndarray, side: int) -> np.ndarray:
            """As batch × summed × free."""
            summed, batch = (list(axes[side]) for axes in dimensions)
            free = [axis for axis in range(array.ndim) if axis not in summed + batch]
            sizes = [
                math.prod(array.shape[axis] for axis in axes) for axes in (batch, summed, free)
            ]
            return array.transpose(batch + summed + free).reshape(sizes)

        operands = (left, right)
        parts = []
        slices = []
        numbers = [arranged(operand.numbers, side) for side, operand in enumerate(operands)]
        result = Value(shape).numbers.reshape(
            len(numbers[0]), numbers[0].shape[2], numbers[1].shape[2]
        )
        for side, own in enumerate(numbers):
            if operands[side].variables is not None:
                nonzero = arranged(operands[1 - side].nonzero, 1 - side)
                if np.count_nonzero(nonzero) * own.shape[2] > MAX_ENTRIES:
                    raise TooDense
                batch, summed, other = np.nonzero(nonzero)
                targets = result[batch, other] if side else result[batch, :, other]
                parts.append(_send(operands[side], targets, own[batch, summed], result.size))
            terms = Value((*own.shape[:2], 1))
            slices.append(
                _send(operands[side], np.broadcast_to(terms.numbers, own.shape), own, terms.size)
            )
        self._meet(*slices)
        return Value(shape, _union(parts))

    def _convolve(self, equation: JaxprEqn, signal: Value, kernel: Value, shape: Any) -> Value:
        variables = self.stack([Value((1,)), signal])

        def through(tap: Any) -> Any:
            inputs = [signal.numbers + 1.0, (kernel.numbers == tap).astype(float)]
            (source,) = _evaluate(equation, inputs, preferred_element_type=None)
            return _rows(variables, np.rint(source).astype(int))

        return Value(shape, _union(map(through, np.flatnonzero(kernel.nonzero))))

    def _scan(self, params: Any, operands: list[Value], shapes: list[Any]) -> list[Value]:
        first, last = np.cumsum(scan_counts(params))
        carry = operands[first:last]
        steps = []
        order = slice(None, None, -1 if params["reverse"] else 1)

        def row(value: Value, step: int) -> Value:
            known = None if value.known is None else value.known[step]
            size = value.size // value.shape[0]
            return Value(
                value.shape[1:], _rows(value.variables, step * size + np.arange(size)), known
            )

        for step in range(params["length"])[order]:
            rows = (row(value, step) for value in operands[last:])
            results = self.run(params["jaxpr"], [*operands[:first], *carry, *rows])
            carry = results[: len(carry)]
            steps.append(results[len(carry) :])
        stacked = (
            self.stack([step[i] for step in steps[order]]) for i in range(len(shapes) - len(carry))
        )
        return [*carry, *map(Value, shapes[len(carry) :], stacked)]


def _sparse_product(equation: JaxprEqn) -> Any:
    """A jaxpr with the pattern of a plain BCOO matrix's product, or None for any other."""
    types = [abstract(atom.aval) for atom in equation.invars]
    (left, right), batch = equation.params["dimension_numbers"]
    if any(batch) or len(left) != 1 or types[0].ndim != 1 or types[1].shape[1:] != (2,):
        return None

    def product(entries: Any, index: Any, dense: Any) -> Any:
        terms = jnp.moveaxis(dense, right[0], -1)[..., index[:, left[0]]] * entries
        size = abstract(equation.outvars[0].aval).shape[0]
        return jax.ops.segment_sum(jnp.moveaxis(terms, -1, 0), index[:, 1 - left[0]], size)

    return own_promotion(jax.make_jaxpr(product))(*types)


def _tangents(equation: JaxprEqn, moving: tuple[int, ...]) -> Any:
    """A jaxpr from the operands, and the tangents of those that move, to the results' tangents."""

    def push(operands: list[Any], tangents: list[Any]) -> list[Any]:
        def call(*moved: Any) -> Sequence[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return bind(equation.primitive, *given.values(), **equation.params)

        changes = jax.jvp(call, [operands[i] for i in moving], tangents)[1]
        return [np.zeros(c.shape, bool) if c.dtype == jax.dtypes.float0 else c for c in changes]

    types = [abstract(atom.aval) for atom in equation.invars]
    try:
        return own_promotion(jax.make_jaxpr(push))(types, [types[i] for i in moving])
    except Exception:  # a rule may raise by design
        return None


def _evaluate(equation: JaxprEqn, inputs: list[Any], **changes: Any) -> Sequence[Any]:
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        # A scatter holds a jaxpr for the dtype that it was traced with, which may not be ours.
        if scatter := _SCATTERS.get(equation.primitive.name):
            params = equation.params
            return [scatter(*inputs, params["dimension_numbers"], mode=params["mode"])]
        return bind(equation.primitive, *inputs, **equation.params | changes)


def _union(parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


def _rows(variables: Any, sources: np.ndarray) -> Any:
    if variables is None:
        return None
    if np.diff(variables.indptr)[sources].sum() > MAX_ENTRIES:
        raise TooDense
    return variables[sources.ravel()]


def _send(value: Value, targets: np.ndarray, sources: np.ndarray, size: int) -> Any:
    """`size` rows, each the union of the entries that are sent to it."""
    if value.variables is None:
        return None
    links = (np.ones(targets.size, bool), (targets.ravel(), sources.ravel()))
    return _multiply(sparse.csr_array(links, (size, value.size)), value.variables)


def _multiply(a: Any, b: Any) -> Any:
    work = a @ np.diff(b.indptr).astype(float)  # for each row of the result
    reachable = np.count_nonzero(np.bincount(b.indices))
    if work.sum() > _MAX_WORK or work.clip(max=reachable).sum() > MAX_ENTRIES:
        raise TooDense
    return a @ b
