"""Finds what is neither smooth nor a kink that the solver follows."""

from ..graph.flow import flow_of
from ..graph.graph import Graph, per_graph
from .sites import sites

RELU = (
    "`objectives` is a network with a piecewise-linear activation such as ReLU. Its minima lie on "
    "the activation's kinks, where it has no useful Hessian, so it has no knee by this method. Use "
    "a smooth activation: `jax.nn.gelu`, `jax.nn.silu`, `jax.nn.softplus` or `jnp.tanh`."
)

_MANY = 1_000  # units times samples; fewer kinks are followed like any others
_MOVES = {"add", "broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "transpose"}
_LAYERS = {"conv_general_dilated", "dot_general"}
_ACTIVATIONS = {"abs", "clamp", "max", "min", "select_n"}
# fmt: off
_JUMPS = {
    "argmax", "argmin", "ceil", "floor", "reduce_window_max", "reduce_window_min", "rem", "round",
    "scatter-max", "scatter-min", "sign", "sort", "top_k",
}
_WORDS = {
    "clamp": "clip", "max": "maximum", "min": "minimum", "pow": "norm", "reduce_max": "max",
    "reduce_min": "min", "select_n": "where", "sqrt": "norm",
}
# fmt: on


@per_graph
def has_relu_layer(graph: Graph, variables: int) -> bool:
    """Whether many kinks feed a product with other variables."""
    moving, kinks = flow_of(graph, variables).moving, sites(graph, variables)
    kinked: set[int] = set()
    for step in graph.steps:
        fed = not kinked.isdisjoint(step.operands)
        if fed and step.name in _LAYERS and moving.issuperset(step.operands):
            return True
        many = any(slot in kinks and graph.types[slot].size >= _MANY for slot in step.results)
        if (fed and step.name in _MOVES) or (many and step.name in _ACTIVATIONS):
            kinked.update(step.results)
    return False


@per_graph
def has_kinks_after_layer(graph: Graph, variables: int) -> bool:
    """As a network has whose loss is Huber's, or is clipped."""
    moving = flow_of(graph, variables).moving
    products = (s for s in graph.steps if s.name in _LAYERS and moving.issuperset(s.operands))
    layers = (step.results[0] for step in products if graph.types[step.results[0]].size > 1)
    return not graph.dependents(layers).isdisjoint(sites(graph, variables))


@per_graph
def rough_operations(graph: Graph, variables: int, with_kinks: bool) -> tuple[str, ...]:
    """Their names, for a message."""
    flow, kinks = flow_of(graph, variables), sites(graph, variables) if with_kinks else {}
    # An integrator's control of its step is rough, but its result is not.
    names, integrates = [], "while" in graph.operations
    for step in graph.steps:
        if flow.moving.isdisjoint(step.operands) or flow.live.isdisjoint(step.results):
            continue
        if step.name in _JUMPS or (step.results[0] in kinks and flow.exponent(step) != 2):
            names.append(f"`{_WORDS.get(step.name, step.name)}`")
        elif step.name in ("ge", "gt", "le", "lt") and not integrates:
            names.append("a comparison, as in `where`")
        elif step.name == "convert_element_type" and not flow.is_inexact(step.results[0]):
            names.append("a cast to integers")
        for body in () if integrates else step.bodies:
            inside = rough_operations(body, len(body.arguments), True)
            names += [f"{name} inside `{step.name.removesuffix('_call')}`" for name in inside]
    return tuple(dict.fromkeys(names))
