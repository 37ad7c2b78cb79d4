"""Carries a proof through a call or a `scan`, by induction over the passes.

The hypothesis starts as the facts of the initial carry. It is weakened until one more pass through
the body keeps it.
"""

import functools
from collections.abc import Callable
from typing import Any

from ..._runtime.jaxprs import scan_counts
from ..._runtime.trees import is_traced
from ..graph.flow import flow_of
from ..graph.graph import Graph, Step, per_graph
from ..graph.tracing import lift
from .facts import HIGHER, LINEAR, QUADRATIC, Facts, Truth, both, holds, summed, total
from .proof import Proof
from .ranges import Range, Ranges, Source


def through_call(proof: Proof, step: Step, prove: Callable[..., Proof]) -> list[Facts]:
    """The facts of the step's results. `prove` is `rules.prove`, for the body."""
    bodies = list(zip(step.bodies, step.data, strict=False))
    if step.is_jaxs_own:
        bodies = [_own_body(proof.graph, step.results[0])]
    if len(bodies) != 1 or is_traced(bodies[0][1]):
        return [proof.rest(step)] * len(step.results)
    ((body, data),) = bodies
    fixed, carried = scan_counts(step.params) if step.name == "scan" else (len(step.operands), 0)
    carry = body.arguments[fixed : fixed + carried]
    sources = [
        *(_source(proof.ranges, slot, False) for slot in step.operands[:fixed]),
        *[Source()] * carried,
        *(_source(proof.ranges, slot, True) for slot in step.operands[fixed + carried :]),
    ]
    ranges = Ranges(body, data, sources, sees_traced=False)
    hypothesis = {
        inner: total([_summary(proof, outer), Facts()])  # plainly convex or concave
        for inner, outer in zip(body.arguments, step.operands, strict=True)
        if proof.moves(outer) or (inner in carry and ranges.flow.is_inexact(inner))
    }
    for _ in range(carried + 2):  # time for a weaker fact to reach every part of the carry
        inside = prove(ranges, hypothesis, proof.assumes)
        results = [_summary(inside, slot) for slot in body.outputs]
        is_kept: Truth = True
        for i, inner in enumerate(carry):
            before = hypothesis.get(inner, Facts())
            results[i] = total([before, results[i]])
            if inside.moves(body.outputs[i]):
                is_kept = both(is_kept, inner in hypothesis, _is_same(before, results[i]))
                hypothesis[inner] = results[i]
        if is_kept is True:
            break

    inputs = (proof.facts[slot] for slot in step.operands if proof.moves(slot))
    hidden = proof.lacks(step.operands) or any(facts.hidden_slope for facts in inputs)

    def outside(slot: int, facts: Facts) -> Facts:
        if facts.is_affine and is_kept is not False and proof.flow.is_inexact(slot):
            return Facts(hidden_slope=hidden)
        proof.rests.add(slot)
        whole = facts.whole.given(is_kept)
        return Facts(
            whole, facts.rest.given(is_kept), QUADRATIC if facts.degree == QUADRATIC else HIGHER
        )

    return list(map(outside, step.results, results))


def _source(outer: Ranges, slot: int, by_rows: bool) -> Source:
    """An operand as the body sees it. If each pass gets one row, its range covers them all."""
    is_exact = not by_rows and slot not in outer.inexact
    return Source(functools.partial(_read, outer, slot, by_rows), is_exact, slot in outer.hidden)


def _read(outer: Ranges, slot: int, by_rows: bool) -> Range:
    return outer[slot].hull() if by_rows else outer[slot]


def _summary(proof: Proof, slot: int) -> Facts:
    """The facts that pass into a body or out of it, where its Hessian is out of reach."""
    facts = proof.facts.get(slot) or Facts()
    whole = proof.curvature(slot)
    degree = HIGHER if facts.has_kinks or facts.has_max_terms else facts.degree
    return Facts(whole, summed([whole, LINEAR]), degree)


def _is_same(a: Facts, b: Facts) -> Truth:
    return both(a.degree == b.degree, holds(a.whole.r == b.whole.r), holds(a.whole.s == b.whole.s))


@per_graph
def _own_body(graph: Graph, slot: int) -> tuple[Graph, list[Any]]:
    """The body of one of JAX's own functions with a custom derivative, such as `logsumexp`."""
    return lift(flow_of(graph, 0).makers[slot].params["call_jaxpr"], 0)
