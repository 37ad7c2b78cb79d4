"""Finds what is neither smooth nor a kink that the solver follows."""

from ..._runtime.jaxprs import CALLS, CUSTOM_CALLS
from ..graph.flow import Flow, flow_of
from ..graph.graph import Graph, Step, per_graph
from ..graph.operations import SMOOTH
from ..graph.scans import scan_of
from .extrema import EXTREMA
from .sites import restated_steps, sites

RELU = (
    "`objectives` is a network with a piecewise-linear activation such as ReLU. Its minima lie on "
    "the activation's kinks, where it has no useful Hessian, so it has no knee by this method. Use "
    "a smooth activation: `jax.nn.gelu`, `jax.nn.silu`, `jax.nn.softplus` or `jnp.tanh`."
)

_MANY = 1_000  # units times samples; fewer kinks are followed like any others
_MOVES = {"add", "broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "transpose"}
_LAYERS = {"conv_general_dilated", "dot_general"}
_ACTIVATIONS = {"abs", "clamp", "max", "min", "select_n"}
_INVERSES = {"custom_linear_solve", "lu", "tan", "triangular_solve", "tridiagonal_solve"}
_ORDERINGS = {"ge", "gt", "le", "lt"}
# These change nothing where they are defined, or change only with a comparison.
_HARMLESS = SMOOTH | {"eq", "is_finite", "ne", "select_n"}
_CONTAINERS = {*CALLS, *CUSTOM_CALLS, "cond", "custom_linear_solve", "scan", "while"}
# fmt: off
_WORDS = {
    "clamp": "clip", "max": "maximum", "min": "minimum", "pow": "norm", "reduce_max": "max",
    "reduce_min": "min", "select_n": "where", "sqrt": "norm", "tail_sum": "sort",
}
# fmt: on


@per_graph
def has_relu_layer(graph: Graph, variables: int) -> bool:
    """Whether many kinks are multiplied by other variables, which are a next layer's weights."""
    moving, kinks = flow_of(graph, variables).moving, sites(graph, variables)
    kinked: set[int] = set()
    for step in graph.steps:
        fed = not kinked.isdisjoint(step.operands)
        layer = fed and _is_layer(graph, step, moving)
        if layer and not graph.dependents(kinked).issuperset(step.operands):
            return True
        many = any(slot in kinks and graph.types[slot].size >= _MANY for slot in step.results)
        if (fed and step.name in _MOVES) or (many and step.name in _ACTIVATIONS):
            kinked.update(step.results)
    return False


@per_graph
def has_kinks_after_layer(graph: Graph, variables: int) -> bool:
    """As a network has whose loss is Huber's, or is clipped."""
    flow = flow_of(graph, variables)
    scans = filter(None, (scan_of(flow, step) for step in graph.steps))
    if any(has_kinks_after_layer(scan.body, scan.variables) for scan in scans):
        return True
    layers = (step.results[0] for step in graph.steps if _is_layer(graph, step, flow.moving))
    return not graph.dependents(layers).isdisjoint(sites(graph, variables))


@per_graph
def may_have_poles(graph: Graph, variables: int) -> bool:
    """Whether it divides by something that moves with the variables, in any way."""
    flow = flow_of(graph, variables)

    def divides(step: Step) -> bool:
        inside = (body.operations for body in step.bodies)
        if step.name in _INVERSES or any(names & {"div", *_INVERSES} for names in inside):
            return True
        by_divisor = step.name == "div" and step.operands[1] in flow.moving
        return by_divisor or (flow.exponent(step) or 0) < 0

    return any(divides(step) for step in graph.steps if not flow.moving.isdisjoint(step.operands))


def _is_layer(graph: Graph, step: Step, moving: set[int]) -> bool:
    is_product = step.name in _LAYERS and moving.issuperset(step.operands)
    return is_product and graph.types[step.results[0]].size > 1


@per_graph
def rough_operations(graph: Graph, variables: int, with_kinks: bool) -> tuple[str, ...]:
    """Their names, for a message. `with_kinks` adds those that could be followed."""
    flow, kinks = flow_of(graph, variables), sites(graph, variables)
    # An integrator's control of its step is rough, but its result is not.
    names, integrates = [], "while" in graph.operations
    for step in restated_steps(graph, variables):
        if flow.moving.isdisjoint(step.operands) or flow.live.isdisjoint(step.results):
            continue
        site, scan = kinks.get(step.results[0]), scan_of(flow, step)
        if scan is not None:
            inside = rough_operations(scan.body, scan.variables, with_kinks or site is None)
            names += [] if integrates else [f"{name} inside `scan`" for name in inside]
            continue
        if site is not None:
            names += site.doubts
            if with_kinks and flow.exponent(step) != 2:
                names.append(f"`{_WORDS.get(step.name, step.name)}`")
        elif step.name in _ORDERINGS:
            names += [] if integrates else ["a comparison, as in `where`"]
        elif step.name == "convert_element_type" and not flow.is_inexact(step.results[0]):
            names.append("a cast to integers")
        elif not _is_smooth(flow, step):
            names.append(f"`{_WORDS.get(step.name, step.name)}`")
        # A linear solve is as smooth as its first body, the product that it inverts.
        bodies = step.bodies[:1] if step.name == "custom_linear_solve" else step.bodies
        for body in () if integrates else bodies:
            inside = rough_operations(body, len(body.arguments), True)
            names += [f"{name} inside `{step.name.removesuffix('_call')}`" for name in inside]
    return tuple(dict.fromkeys(names))


def _is_smooth(flow: Flow, step: Step) -> bool:
    """Of a step that is no site, and apart from what its bodies do."""
    if step.name in _HARMLESS or step.name in _CONTAINERS:
        return True
    if step.name == "abs" or step.name in EXTREMA:  # it is squared, or only feeds a comparison
        return flow.graph.types[step.results[0]].dtype.kind == "f"
    return False
