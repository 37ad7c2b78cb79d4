"""Judges by its Hessian a quadratic that the rules cannot, such as `w @ cov @ w`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._numerics.linalg import is_semidefinite
from ..._runtime.compile import compiled
from ..._runtime.trees import is_traced
from .. import paths
from ..graph.graph import Graph
from .facts import Truth
from .rules import Proof, steps_on

Tested = tuple[tuple[int, tuple[int, ...]], ...]  # slots, each with a sign for every entry


def have_convex_quadratics(proof: Proof, inputs: Sequence[Any], tested: Tested) -> Truth:
    """`inputs` are as for `Data`. What is hidden must have no part in these Hessians."""
    graph, variables = proof.graph, proof.flow.variables
    types = [graph.types[slot] for slot in graph.arguments]
    n = sum(kind.size for kind in types[:variables])
    if sum(len(signs) for _, signs in tested) * n * n > paths.MAX_ENTRIES:
        return False
    pairs = zip(inputs, graph.constant_types + types[variables:], strict=True)
    filled = [jnp.zeros_like(kind) if array is None else array for array, kind in pairs]
    result = _are_semidefinite(graph, variables, tuple(sorted(proof.rests)), tested, filled)
    return result if is_traced(result) else bool(result)


@compiled("graph", "variables", "rests", "tested", light=True)
def _are_semidefinite(
    graph: Graph, variables: int, rests: tuple[int, ...], tested: Tested, inputs: list[Any]
) -> Array:
    constants, args = inputs[: (count := len(graph.constant_types))], inputs[count:]
    origin = [jnp.zeros_like(graph.types[slot]) for slot in graph.arguments[:variables]]
    flat, unravel = ravel_pytree(origin)

    def quadratics(x: Array) -> Array:
        """The tested values, with zero for every function of x that is not quadratic."""
        values = graph.values(constants, *origin, *args)
        values |= zip(graph.arguments, unravel(x), strict=False)
        values |= {slot: jnp.zeros_like(values[slot]) for slot in rests}
        for step in steps_on(graph, variables):
            if step.results[0] not in rests:
                results = step.apply(*map(values.get, step.operands), **step.params)
                values.update(zip(step.results, results, strict=True))
        return jnp.concatenate([values[slot].ravel() * np.array(signs) for slot, signs in tested])

    return jax.lax.map(is_semidefinite, jax.hessian(quadratics)(flat)).all()
