"""Proves a problem convex where it can, so that its programs carry no needless guards."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._runtime.compile import own_promotion
from ..._runtime.trees import is_traced
from .. import paths
from ..traced import Kind, Traced
from .data import Data
from .facts import AFFINE, HIGHER, NEGATIVE, POSITIVE, Facts, Sign, Truth, both
from .hessians import have_convex_quadratics
from .rules import NoRule, Proof

_JOINS = {"concatenate", "stack"}
_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


def kind_of(problem: Traced, promised: bool | None) -> Kind:
    """From the structure, and the data that is not traced."""
    if promised is not None and not promised:
        return Kind.UNKNOWN
    known = jax.tree.map(lambda leaf: leaf if _is_known(leaf) else None, _data(problem))
    with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
        convex, quadratic = _prove(problem, known, bool(promised))
        hides = not all(map(_is_known, jax.tree.leaves(_data(problem))))
        hopeful = hides and not convex and _prove(problem, known, True)[0]
    matrix_free = not problem.m and problem.n > paths.MATRIX_FREE_SIZE
    if convex and quadratic and problem.follows_kinks and not matrix_free:
        return Kind.QUADRATIC
    return Kind.CONVEX if convex or promised else Kind.UNDECIDED if hopeful else Kind.UNKNOWN


def proves_convex(problem: Traced) -> Truth:
    """The same proof inside a program, which sees the data that was traced."""
    return _prove(problem, _data(problem), False)[0]


def _is_known(leaf: Any) -> bool:
    return not (is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct))


def _data(problem: Traced) -> tuple[Any, ...]:
    """The inputs of each graph besides x, and each side of the bounds."""
    args, sides = jax.tree.leaves(problem.args), problem.bounds or (None, None)
    bounds = [jax.tree.leaves(side) or [None] * problem.variables for side in sides]
    return [[*constants, *args] for constants in problem.constants], bounds


@own_promotion
def _prove(problem: Traced, data: tuple[Any, ...], promised: bool) -> tuple[Truth, bool]:
    """Whether it is convex, and whether it is also a quadratic program with kinks and peaks."""
    (inputs, bounds), variables = data, problem.variables
    signs = [Sign(_holds(low, 1), _holds(high, -1)) for low, high in zip(*bounds, strict=True)]
    senses: Any = (np.where(np.isin(range(len(problem.names)), problem.maximize), -1, 1), 1, 0)
    convex, quadratic = True, not any(part.layout.kinks.size for part in problem.lifted()[1:])
    for number, (graph, sense) in enumerate(zip(problem.graphs, senses, strict=True)):
        try:
            proof = Proof(graph, Data(graph, variables, inputs[number], promised), signs)
        except NoRule:
            return False, False
        sense, start, tested = np.broadcast_to(sense, graph.size), 0, []
        for slot in _parts(proof, graph.outputs[0]):
            own = sense[start : (start := start + graph.types[slot].size)]
            if slot not in proof.facts or not own.size:
                continue
            facts = _minimised(proof[slot], own)
            quadratic &= facts.degree < (HIGHER if number == 0 else AFFINE + 1)
            convex = both(convex, facts.rest.convex, facts.is_affine or bool(own.all()))
            if not (promised or facts.quadratic.convex is True):
                convex = both(convex, not facts.hidden_hessian)
                tested.append((slot, tuple(own.tolist())))
        if tested and convex is not False:
            convex = both(convex, have_convex_quadratics(proof, inputs[number], tuple(tested)))
    return convex, quadratic


def _holds(bound: Any, sign: int) -> Truth:
    if bound is None or is_traced(bound):
        return bound is not None and (sign * bound >= 0).all()
    return bool((sign * np.asarray(bound) >= 0).all())


def _minimised(facts: Facts, sense: np.ndarray) -> Facts:
    same = POSITIVE if (sense > 0).all() else NEGATIVE if (sense < 0).all() else Sign()
    return facts.times(same)


def _parts(proof: Proof, slot: int) -> Iterator[int]:
    """The arrays that were joined into this one, in the order of its entries."""
    step, types = proof.flow.makers.get(slot), proof.graph.types
    if step is None or slot not in proof.facts:
        yield slot
    elif step.name in _JOINS and not step.params.get("dimension", step.params.get("axis")):
        for operand in step.operands:
            yield from _parts(proof, operand)
    elif (
        step.name in _RESHAPES
        and types[step.operands[0]].size == types[slot].size
        and (step.params.get("dimensions") is None or step.name == "squeeze")
    ):
        yield from _parts(proof, step.operands[0])
    else:
        yield slot
