"""Proves a problem convex where it can, so that its programs carry no needless guards."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._runtime.compile import own_promotion
from .. import paths
from ..graph.operations import Role
from ..traced import Kind, Traced
from .facts import AFFINE, QUADRATIC, Facts, Sign, Truth, both, either
from .proof import Assumptions, Proof
from .ranges import Range, Ranges, Source, data_source, is_hidden, on_host
from .rules import prove


class Obstacle(NamedTuple):
    """Where a proof stopped."""

    function: int  # 0 for the objectives, 1 for the inequalities and 2 for the equalities
    entry: int  # of that function's values
    sense: int  # it has to be convex for 1, concave for −1 and affine for 0
    operation: str


class _Part(NamedTuple):
    """One of the arrays that were joined into a function's values."""

    slot: int
    start: int
    senses: np.ndarray  # for each entry, as in `Obstacle`


class _Verdict(NamedTuple):
    convex: Truth
    quadratic: bool = False  # it is also a quadratic program, with kinks and max terms
    obstacle: Obstacle | None = None


def kind_of(problem: Traced, promised: bool | None) -> Kind:
    """From the structure, and the data that is not traced."""
    return Kind.UNKNOWN if promised is False else judge(problem, bool(promised))[0]


def judge(problem: Traced, promised: bool) -> tuple[Kind, Obstacle | None]:
    """The problem's kind, and if that is unknown, the reason."""
    with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
        ranges = ranges_of(problem)
        # The first pass compiles nothing, and most problems that are not convex fail it.
        verdict = _prove(problem, ranges, Assumptions(data=True, hessians=True))
        if verdict.convex and not promised:
            verdict = _prove(problem, ranges, Assumptions())
            if not verdict.convex and any(own.hidden for own in ranges):
                verdict = _prove(problem, ranges, Assumptions(data=True))
                if verdict.convex:
                    return Kind.UNDECIDED, None
    matrix_free = not problem.m and problem.n > paths.MATRIX_FREE_SIZE
    if verdict.convex and verdict.quadratic and problem.follows_kinks and not matrix_free:
        return Kind.QUADRATIC, None
    return (Kind.CONVEX, None) if verdict.convex or promised else (Kind.UNKNOWN, verdict.obstacle)


def proves_convex(problem: Traced) -> Truth:
    """The same proof inside a program, which sees the data that was traced."""
    return _prove(problem, ranges_of(problem, sees_traced=True), Assumptions()).convex


def ranges_of(problem: Traced, sees_traced: bool = False) -> list[Ranges]:
    """Those of each of its graphs, from its bounds and its data."""

    def bounded(low: Any, high: Any) -> Source:
        hides = [is_hidden(end, sees_traced) for end in (low, high)]
        ends = zip((low, high), hides, Range(), strict=True)
        known = Range(*(none if end is None or hide else on_host(end) for end, hide, none in ends))
        return Source(lambda: known, is_hidden=any(hides))

    sides = problem.bounds or (None, None)
    x = map(bounded, *(jax.tree.leaves(side) or [None] * problem.variables for side in sides))
    arguments = [*x, *(data_source(leaf, sees_traced) for leaf in jax.tree.leaves(problem.args))]
    pairs = zip(problem.graphs, problem.constants, strict=True)
    return [Ranges(graph, constants, arguments, sees_traced) for graph, constants in pairs]


@own_promotion
def _prove(problem: Traced, ranges: list[Ranges], assumes: Assumptions) -> _Verdict:
    maximized = np.isin(range(len(problem.names)), problem.maximize)
    convex: Truth = True
    quadratic = not any(part.layout.kinks.size for part in problem.lifted()[1:])
    senses: Any = (np.where(maximized, -1, 1), 1, 0)
    for function, sense in enumerate(senses):
        graph = problem.graphs[function]
        x = dict.fromkeys(graph.arguments[: problem.variables], Facts())
        proof = prove(ranges[function], x, assumes, problem.variables)
        parts = list(_moving_parts(proof, np.broadcast_to(sense, graph.size)))
        most = QUADRATIC if function == 0 else AFFINE
        quadratic &= all(proof.facts[part.slot].degree <= most for part in parts)
        for part, is_proved in zip(parts, _are_proved(proof, parts), strict=True):
            if is_proved is False:
                operation = _culprit(proof, part.slot, first := int(part.senses[0]))
                return _Verdict(False, obstacle=Obstacle(function, part.start, first, operation))
            convex = both(convex, is_proved)
    return _Verdict(convex, quadratic)


def _are_proved(proof: Proof, parts: list[_Part]) -> list[Truth]:
    """Whether each is curved as its senses ask: by the rules, or else by its Hessian and rest."""
    proved = []
    rests = {}
    for i, part in enumerate(parts):
        facts = proof.facts[part.slot].times(Sign.of(part.senses))
        is_equality = not part.senses.any()
        proved.append(facts.is_affine if is_equality else facts.whole.convex)
        if not is_equality and proved[i] is not True and facts.rest.convex is not False:
            rests[i] = facts.rest.convex
    if rests:  # one program tests them all
        slots, _, senses = zip(*(parts[i] for i in rests), strict=True)
        for i, result in zip(rests, proof.by_hessians(slots, np.concatenate(senses)), strict=True):
            proved[i] = either(proved[i], both(rests[i], result))
    return proved


def _moving_parts(proof: Proof, senses: np.ndarray) -> Iterator[_Part]:
    start = 0
    for slot in proof.flow.parts(proof.graph.outputs[0], proof.rests):
        size = proof.graph.types[slot].size
        if proof.moves(slot) and size:
            yield _Part(slot, start, senses[start : start + size])
        start += size


def _culprit(proof: Proof, slot: int, sense: int) -> str:
    """The operation that keeps the slot from being convex, concave or affine, as `sense` asks."""
    step = proof.ranges.makers[slot]
    is_linear = step.row.role is Role.SUM or (step.row.role is Role.PRODUCT and proof.scales(step))
    for operand, sign in zip(step.carried, step.row.signs or itertools.repeat(1), strict=False):
        if not proof.moves(operand) or not proof.flow.is_inexact(operand):
            continue
        if is_linear and step.row.role is Role.PRODUCT:
            factor = proof.sign(sum(step.carried) - operand)
            sign = 1 if factor.nonnegative is True else -1 if factor.nonpositive is True else 0
        wanted = sense * sign
        whole = proof.facts[operand].whole
        fits = whole.times(Sign.of(wanted)).convex is not False
        if (is_linear and not fits) or whole.is_neither:
            return _culprit(proof, operand, wanted)
    return step.word
