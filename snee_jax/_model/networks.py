"""Recognises a neural network, whose loss alone seldom has a minimum."""

import jax

from .graph.operations import Form, Role
from .traced import Traced

_FEWEST_WEIGHTS = 32  # a smaller model is soon solved, or soon given up
_ACTIVATIONS = (Role.SMOOTH, Role.LOG, Role.ABS, Role.EXTREMUM, Role.CALL)


def is_free_network(problem: Traced) -> bool:
    """Whether the objectives have a hidden layer, and nothing holds its weights in.

    Such a layer is a matrix product of the variables with a nonlinear function of the variables.
    """
    graph, inequalities, equalities = problem.graphs
    is_held = inequalities.size or equalities.size or jax.tree.leaves(problem.bounds)
    if is_held or problem.kind.is_convex or problem.n < _FEWEST_WEIGHTS:
        return False
    moving = graph.dependents(graph.arguments[: problem.variables])
    steps = [step for step in graph.steps if not moving.isdisjoint(step.operands)]
    activations = (step for step in steps if step.row.role in _ACTIVATIONS)
    activated = graph.dependents(slot for step in activations for slot in step.results)
    return any(
        step.row.role is Role.PRODUCT
        and step.row.form is Form.OTHER
        and moving.issuperset(step.operands)
        and len(activated.intersection(step.operands)) == 1
        and graph.types[step.results[0]].size > 1
        for step in steps
    )
