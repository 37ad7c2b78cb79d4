"""Turns a jaxpr into a graph and its data.

Calls of `jit` are inlined. Closed-over arrays are copied out, and so are floats written in the
code, so functions that differ only in their numbers have one graph. Loops and branches stay whole,
and the numbers written in their bodies count as structure. A wrapper that hides a kink is opened.
A repeated step is made once, so that `x[0]` is one value wherever it is written.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import jaxprs
from ..._runtime.jaxprs import JaxprEqn, Literal, abstract, bind, literal_value, opened
from ..kinks.sites import sites
from .bodies import bind_sealed, digest, seal
from .flow import flow_of
from .graph import Graph, Idiom, Step, intern
from .idioms import meaning, spelled_out
from .operations import operation
from .rules import REBUILT, trace_rule, with_rule
from .twins import twin

# Custom rules are traced to this order, which the derivative of a knee needs. JAX runs any deeper.
_ORDERS = 4
_WRAPPERS = {*jaxprs.CALLS, "custom_jvp_call"}


def lift_function(jaxpr: Any, variables: int) -> tuple[Graph, list[Any]]:
    """The graph of one of a problem's functions, and the values that it closes over.

    A helper that is called twice would give each kink twice, with dependent rows and perhaps
    weights of both signs. Where that happens, equal numbers are one value, so the calls are one.
    """
    graph, data = lift(jaxpr)
    found = sites(graph, variables)
    makers = flow_of(graph, variables).makers
    kinds = [(makers[slot].name, graph.types[slot]) for slot in found]
    if len(set(kinds)) < len(kinds):
        merged = lift(jaxpr, merges_data=True)
        if len(sites(merged[0], variables)) < len(found):
            return merged
    return graph, data


def lift(jaxpr: Any, orders: int = _ORDERS, merges_data: bool = False) -> tuple[Graph, list[Any]]:
    """The graph of any jaxpr, and its data. Custom rules are traced to this many `orders`."""
    builder = _Builder(orders, merges_data)
    arguments = [builder.new_slot(variable.aval) for variable in opened(jaxpr).invars]
    return builder.finish(arguments, builder.inline(jaxpr, arguments))


class _Builder:
    """Collects the steps of one graph, and the values that describe its structure."""

    def __init__(self, orders: int, merges_data: bool) -> None:
        self.orders = orders
        self.merges_data = merges_data
        self.types: list[jax.ShapeDtypeStruct] = []
        self.slots: dict[Any, int] = {}  # of the jaxpr's variables
        self.constants: dict[int, Any] = {}
        self.literals: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.made: dict[Hashable, tuple[int, ...]] = {}  # the slots of each value and pure step
        self.idioms: dict[int, Idiom] = {}
        self.structure: list[Hashable] = []
        self.operations: set[str] = set()

    def lift(self, jaxpr: Any, orders: int | None = None) -> tuple[Graph, list[Any]]:
        graph, data = lift(jaxpr, self.orders if orders is None else orders)
        self.operations |= graph.operations
        return graph, data

    def new_slot(self, aval: Any) -> int:
        self.types.append(jax.ShapeDtypeStruct(aval.shape, aval.dtype))
        return len(self.types) - 1

    def inline(self, jaxpr: Any, operands: Sequence[int]) -> list[int]:
        """Adds the jaxpr's equations, and returns the slots of its outputs."""
        body = opened(jaxpr)
        constants = jaxprs.constants_of(jaxpr)
        self.slots.update(zip(body.constvars, map(self.constant, constants), strict=True))
        self.slots.update(zip(body.invars, operands, strict=True))
        for equation in body.eqns:
            self.slots.update(zip(equation.outvars, self.add(equation), strict=True))
        return list(map(self.read, body.outvars))

    def constant(self, value: Any) -> int:
        # A custom rule may close over a tracer that stands for one of this jaxpr's variables.
        if isinstance(atom := jaxprs.atom_of(value), Literal) or atom in self.slots:
            return self.read(atom)
        if not isinstance(value, jax.Array):
            # A copy, because its owner may refill it.
            value = np.array(value, abstract(jax.typeof(value)).dtype)
        key = (value.dtype, value.shape, digest(value)) if self.merges_data else object()
        if key not in self.made:
            self.constants[slot := self.new_slot(value)] = value
            self.made[key] = (slot,)
        return self.made[key][0]

    def read(self, atom: Any) -> int:
        if not isinstance(atom, Literal):
            return self.slots[atom]
        return self.number(literal_value(atom))

    def number(self, value: np.ndarray) -> int:
        """The slot of a number in the code. Floats are data, and integers are structure."""
        if value.ndim or jnp.issubdtype(value.dtype, jnp.inexact):
            return self.constant(value)
        return self.literal(value)

    def literal(self, value: np.ndarray) -> int:
        if (key := (value.dtype, value.shape, value.tobytes())) not in self.made:
            self.literals[slot := self.new_slot(value)] = value.copy()
            self.made[key] = (slot,)
        return self.made[key][0]

    def add(self, equation: JaxprEqn) -> Sequence[int]:
        """Adds the steps for one equation, and returns the slots of its results."""
        name = equation.primitive.name
        params = equation.params
        operands = list(map(self.read, equation.invars))
        if name in ("pvary", "reshard"):  # see `_runtime.meshes`
            return operands
        if name == "eval_jaxpr":
            return self.inline(params["call_jaxpr"], operands)
        if (spelled := spelled_out(equation)) is not None:
            results = self.inline(spelled, operands)
            if name == "jit" and not any(map(_is_nonzero, equation.invars)):  # see `Flow.legs`
                self.idioms[results[0]] = Idiom("hypot", (), self.maker(results[0]).operands)
            return results
        if name == "jit":
            results = self.inline(jaxprs.body_of(equation), operands)
            if found := meaning(equation):
                self.idioms[results[0]] = Idiom(found[0], tuple(found[1].items()), tuple(operands))
            return results
        if name in _WRAPPERS and _wraps_kink(jaxprs.body_of(equation), name):
            return self.inline(jaxprs.body_of(equation), operands)
        if name in jaxprs.CUSTOM_CALLS:
            return self.add_custom(equation, operands)
        if name == "convert_element_type" and operands[0] in self.literals:
            return [self.number(self.literals[operands[0]].astype(params["new_dtype"]))]
        if name == "max" and _is_zero(equation.invars[0]) and self.is_largest_size(operands[1]):
            return operands[1:]  # JAX's infinity norm starts from 0, which would be one more kink
        if name == "pow" and isinstance(exponent := equation.invars[1], Literal):
            # The compiler has fast code for the exponents that it can see.
            operands[1] = self.literal(literal_value(exponent))

        bodies = []
        constants = []

        def lift_body(jaxpr: Any) -> tuple[Graph, list[Any]]:
            graph, data = self.lift(jaxpr)
            bodies.append(graph)
            constants.append(data)
            return graph, data

        params, key = seal(params, lift_body)
        apply = functools.partial(bind_sealed, twin(equation.primitive))
        if (setting := jaxprs.random_setting(equation)) is not None:
            apply = jax.threefry_partitionable(setting)(apply)
        key = (equation.primitive, setting, key)
        self.operations |= {name, REBUILT} if operation(name).lapack_rank else {name}
        return self.emit(equation, key, apply, params, operands, bodies, constants)

    def maker(self, slot: int) -> Any:
        """The step that computes the slot, or None."""
        return next((step for step in reversed(self.steps) if slot in step.results), None)

    def is_largest_size(self, slot: int) -> bool:
        """Whether it is `abs(z).max()`."""
        for name in ("reduce_max", "abs"):
            if (step := self.maker(slot)) is None or step.name != name:
                return False
            slot = step.operands[0]
        return True

    def add_custom(self, equation: JaxprEqn, operands: list[int]) -> Sequence[int]:
        """Adds a call with a custom derivative, which `rules.py` rebuilds if it holds data."""
        name = equation.primitive.name
        body = jaxprs.body_of(equation)
        closed = equation.params["num_consts"]
        forward = name == "custom_jvp_call"
        jaxpr, pushes = trace_rule(equation) if self.orders else (None, forward)
        primal, primal_data = lift(body, 0)
        rule = None
        # Without a traced rule, JAX would treat what the call closes over as constant, or refuse
        # it. That happens where a pullback calls its own function.
        nested = not forward and 0 < self.orders < _ORDERS
        own = jaxprs.has_jaxs_rule(body)
        has_twins = any(operation(inner).lapack_rank for inner in primal.operations)
        if jaxpr is None and (nested or (forward and closed) or (own and has_twins)):
            return self.inline(body, operands)
        rule_data: list[Any] = []
        if jaxpr is not None:
            # A pullback that integrates, as that of `odeint` does, doubles in size with each order.
            rule, rule_data = self.lift(jaxpr, self.orders - 1 if pushes else 0)
        # JAX's own functions with a rule, such as `logaddexp`, are smooth whatever is in them.
        bodies = [] if own else [primal]
        unsafe = not own or has_twins or closed or pushes != forward or jaxprs.has_mesh(body)
        name = "custom_jvp_call" if pushes else name
        if self.orders:
            self.operations |= {name, *primal.operations}
        if rule is not None and (unsafe or primal.closes_over_arrays or rule.closes_over_arrays):
            self.operations.add(REBUILT)
            sizes = (len(rule_data), len(primal_data), closed)
            operands = [*map(self.constant, rule_data + primal_data), *operands]
            apply = with_rule(name, primal, rule, sizes)
            return self.emit(equation, (name, primal, rule, sizes), apply, {}, operands, bodies)
        key = (name, primal, rule, *map(digest, primal_data + rule_data))
        apply = functools.partial(bind, equation.primitive)
        return self.emit(equation, key, apply, equation.params, operands, bodies)

    def emit(
        self,
        equation: JaxprEqn,
        key: Hashable,
        apply: Callable[..., Any],
        params: dict[str, Any],
        operands: Sequence[int],
        bodies: Sequence[Graph],
        data: Sequence[list[Any]] = (),
    ) -> tuple[int, ...]:
        """The result slots of a new step, or of an earlier one with this key and operands."""
        if (key := (key, tuple(operands))) in self.made and not equation.effects:
            return self.made[key]
        results = self.made[key] = tuple(self.new_slot(v.aval) for v in equation.outvars)
        name = equation.primitive.name
        inside = (tuple(bodies), tuple(data))
        self.steps.append(Step(name, apply, params, tuple(operands), results, *inside))
        self.structure.append(key)
        return results

    def finish(self, arguments: list[int], outputs: list[int]) -> tuple[Graph, list[Any]]:
        used = {slot for step in self.steps for slot in step.operands} | set(outputs)
        data, places = _pack(
            {slot: self.constants[slot] for slot in sorted(used & {*self.constants})}
        )
        literals = tuple((slot, value) for slot, value in self.literals.items() if slot in used)
        graph = Graph(
            tuple(self.types),
            tuple(arguments),
            places,
            literals,
            tuple(self.steps),
            tuple(outputs),
            frozenset(self.operations),
            idioms=self.idioms,
        )
        types = tuple((kind.shape, kind.dtype) for kind in self.types)
        numbers = tuple((slot, value.tobytes()) for slot, value in literals)
        structure = (types, graph.arguments, places, numbers, *self.structure, graph.outputs)
        return intern((*structure, *self.idioms.items()), graph), data


def _pack(constants: dict[int, Any]) -> tuple[list[Any], tuple[tuple[int, int, int | None], ...]]:
    """Gathers the scalars of each dtype in one array, since every array costs time in a call."""
    arrays: list[Any] = []
    scalars: dict[Any, int] = {}
    places: list[tuple[int, int, int | None]] = []
    for slot, value in constants.items():
        if isinstance(value, np.ndarray) and not value.ndim:
            position = scalars.setdefault(value.dtype, len(arrays))
            if position == len(arrays):
                arrays.append([])
            places.append((slot, position, len(arrays[position])))
            arrays[position].append(value)
        else:
            places.append((slot, len(arrays), None))
            arrays.append(value)
    return [np.array(part) if type(part) is list else part for part in arrays], tuple(places)


def _wraps_kink(body: Any, wrapper: str) -> bool:
    """Whether to inline a wrapper, so that a kink in it is followed.

    A custom rule around plain algebra, as that of `relu`, only chooses a slope on the kink.
    """
    graph = lift(body, 0)[0]
    plain = wrapper != "custom_jvp_call" or all(operation(name).plain for name in graph.operations)
    return plain and bool(sites(graph, len(graph.arguments)))


def _is_nonzero(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(literal_value(atom).all())


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and not literal_value(atom).any()
