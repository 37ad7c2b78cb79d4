"""Finds what is neither smooth nor a kink that the solver follows."""

from ..graph.flow import Flow, flow_of
from ..graph.graph import Graph, Step, per_graph
from ..graph.operations import Form, Role, operation
from ..graph.scans import scan_of
from .sites import restated_steps, sites

RELU = (
    "`objectives` is a network with a piecewise-linear activation such as ReLU. Its minima lie on "
    "the activation's kinks, where it has no useful Hessian, so it has no knee by this method. Use "
    "a smooth activation: `jax.nn.gelu`, `jax.nn.silu`, `jax.nn.softplus` or `jnp.tanh`."
)

_MANY = 1_000  # units times samples; fewer kinks are followed like any others


@per_graph
def has_relu_layer(graph: Graph, variables: int) -> bool:
    """Whether many kinks are multiplied by other variables, which are a next layer's weights."""
    moving = flow_of(graph, variables).moving
    kinks = sites(graph, variables)
    kinked: set[int] = set()
    for step in graph.steps:
        fed = not kinked.isdisjoint(step.operands)
        layer = fed and _is_layer(graph, step, moving)
        if layer and not graph.dependents(kinked).issuperset(step.operands):
            return True
        many = any(slot in kinks and graph.types[slot].size >= _MANY for slot in step.results)
        is_entrywise = step.row.form is Form.ENTRYWISE
        passes_on = step.row.role is Role.SUM and (is_entrywise or step.row.form is Form.MOVE)
        is_activation = is_entrywise and step.row.role in (Role.ABS, Role.EXTREMUM, Role.SUM)
        if (fed and passes_on) or (many and is_activation):
            kinked.update(step.results)
    return False


@per_graph
def has_kinks_after_layer(graph: Graph, variables: int) -> bool:
    """Whether a kink depends on a network's layer, as those of a Huber or clipped loss do."""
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
        inside = (name for body in step.bodies for name in body.operations)
        if step.row.inverts or any(name == "div" or operation(name).inverts for name in inside):
            return True
        by_divisor = step.name == "div" and step.operands[1] in flow.moving
        return by_divisor or (flow.exponent(step) or 0) < 0

    return any(divides(step) for step in graph.steps if not flow.moving.isdisjoint(step.operands))


def _is_layer(graph: Graph, step: Step, moving: set[int]) -> bool:
    """Whether it is a matrix product or a convolution of two arrays that both depend on x."""
    is_product = step.row.role is Role.PRODUCT and step.row.form is Form.OTHER
    return is_product and moving.issuperset(step.operands) and graph.types[step.results[0]].size > 1


@per_graph
def rough_operations(graph: Graph, variables: int, with_kinks: bool) -> tuple[str, ...]:
    """The names of the operations that are neither smooth nor followed, for a message.

    `with_kinks` adds those that could be followed.
    """
    flow = flow_of(graph, variables)
    kinks = sites(graph, variables)
    # An integrator's control of its step is rough, but its result is not.
    integrates = "while" in graph.operations
    names = []
    for step in restated_steps(graph, variables):
        if flow.moving.isdisjoint(step.operands) or flow.live.isdisjoint(step.results):
            continue
        site = kinks.get(step.results[0])
        scan = scan_of(flow, step)
        if scan is not None:
            inside = rough_operations(scan.body, scan.variables, with_kinks or site is None)
            names += [] if integrates else [f"{name} inside `scan`" for name in inside]
            continue
        if site is not None:
            names += site.doubts
            if with_kinks and flow.exponent(step) != 2:
                names.append("`norm`" if step.row.role is Role.POWER else step.word)
        elif step.row.role is Role.ORDERING:
            names += [] if integrates else ["a comparison, as in `where`"]
        elif step.name == "convert_element_type" and not flow.is_inexact(step.results[0]):
            names.append("a cast to integers")
        elif not _is_smooth(flow, step):
            names.append(step.word)
        # A linear solve is as smooth as its first body, the product that it inverts.
        bodies = step.bodies[:1] if step.name == "custom_linear_solve" else step.bodies
        for body in () if integrates else bodies:
            inside = rough_operations(body, len(body.arguments), True)
            names += [f"{name} inside `{step.name.removesuffix('_call')}`" for name in inside]
    return tuple(dict.fromkeys(names))


def _is_smooth(flow: Flow, step: Step) -> bool:
    """Whether a step that is not followed is smooth, apart from what its bodies do."""
    if step.row.role in (Role.ABS, Role.EXTREMUM):  # it is squared, or only feeds a comparison
        return flow.graph.types[step.results[0]].dtype.kind == "f"
    return step.row.role not in (Role.ROUGH, Role.STAIRCASE)
