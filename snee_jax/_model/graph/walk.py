"""The one walk over a computation, which evaluates it or carries an analysis through it.

An analysis is a rule: a function from a step, and what is known of its operands, to what is known
of its results.
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..._runtime.jaxprs import JaxprEqn, Literal, constants_of, literal_value, opened


def evaluate(step: Any, operands: list[Any]) -> Sequence[Any]:
    """The rule that computes the step's values with JAX."""
    return step.apply(*operands, **step.params)


def walk(
    steps: Iterable[Any],
    known: dict[Any, Any],
    rule: Callable[[Any, list[Any]], Sequence[Any]] = evaluate,
) -> dict[Any, Any]:
    """Adds each step's results to `known`. An operand that is not there is passed as None."""
    for step in steps:
        results = rule(step, list(map(known.get, step.operands)))
        known.update(zip(step.results, results, strict=True))
    return known


def steps_to(slots: Iterable[int], makers: Mapping[int, Any], known: Container[int]) -> list[Any]:
    """The steps that lead from the `known` slots to these, in the order of the graph."""
    steps = {}
    wanted = list(slots)
    while wanted:
        slot = wanted.pop()
        if slot in makers and slot not in known and (step := makers[slot]).results not in steps:
            steps[step.results] = step
            wanted += step.operands
    return [steps[results] for results in sorted(steps)]


class _Equation(NamedTuple):
    """An equation of a jaxpr as a step, with the identities of its atoms for slots."""

    equation: JaxprEqn
    operands: list[int]
    results: list[int]


def walk_jaxpr(
    jaxpr: Any,
    inputs: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any], Any],
) -> list[Any]:
    """What is known of a jaxpr's outputs. `constant` says what is known of a given number."""
    body = opened(jaxpr)
    atoms = [*(atom for equation in body.eqns for atom in equation.invars), *body.outvars]
    known = {id(atom): constant(literal_value(atom)) for atom in atoms if isinstance(atom, Literal)}
    given = [*map(constant, constants_of(jaxpr)), *inputs]
    known.update(zip(map(id, [*body.constvars, *body.invars]), given, strict=True))
    steps = (_Equation(e, [*map(id, e.invars)], [*map(id, e.outvars)]) for e in body.eqns)
    walk(steps, known, lambda step, operands: rule(step.equation, operands))
    return [known[id(atom)] for atom in body.outvars]
