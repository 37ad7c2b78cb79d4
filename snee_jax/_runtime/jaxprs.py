"""How to read a jaxpr. It changes with JAX's version, so look here when a new one breaks."""

import contextlib
import inspect
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src import config, source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive", "jaxpr_as_fun"]

# The operations that only call a jaxpr, and the parameter that holds it.
CALLS = {"checkpoint": "jaxpr", "closed_call": "call_jaxpr", "jit": "jaxpr", "remat2": "jaxpr"}
CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# With these settings JAX hides such calls and loops in Python objects.
_HIDING = ("custom_jvp3", "custom_vjp3", "remat3", "scan3")
_JAX = Path(jax.__file__).parent


@contextlib.contextmanager
def readable_jaxprs() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in _HIDING:
            if hasattr(config, name):
                stack.enter_context(getattr(config, name)(False))
        yield


def abstract(value: Any) -> jax.ShapeDtypeStruct:
    """The type of an abstract value, without its sharding."""
    return jax.ShapeDtypeStruct(value.shape, value.dtype, weak_type=value.weak_type)


def bind(primitive: Primitive, /, *operands: Any, **params: Any) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants_of(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def body_of(equation: JaxprEqn) -> Any:
    return equation.params[(CALLS | CUSTOM_CALLS)[equation.primitive.name]]


def operation_name(equation: JaxprEqn) -> str:
    """That of the JAX function, if the equation is a call of one, and otherwise the primitive's."""
    body = next((value for value in equation.params.values() if hasattr(value, "eqns")), None)
    inner = getattr(getattr(opened(body), "debug_info", None), "func_name", None)
    is_call = equation.primitive.name in CALLS | CUSTOM_CALLS
    return (equation.params.get("name") or inner if is_call else None) or equation.primitive.name


def place_of(equation: JaxprEqn) -> str:
    """The file and the line of the user's code that made it."""
    frame = source_info_util.user_frame(equation.source_info.traceback)
    return (
        "an unknown line" if frame is None else f"{Path(frame.file_name).name}:{frame.start_line}"
    )


def literal_value(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


def atom_of(value: Any) -> Any:
    """The variable or literal of a jaxpr that a tracer stands for, or None."""
    atom = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
    return atom if isinstance(atom, Literal | Var) else None


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Of its constants and its carry."""
    if "ft_in" in params:  # JAX 0.12
        constants, carry, _ = map(len, params["ft_in"].unpack())
        return constants, carry
    return params["num_consts"], params["num_carry"]


def has_mesh(jaxpr: Any) -> bool:
    variables = (*opened(jaxpr).invars, *opened(jaxpr).outvars)
    meshes = [jax.sharding.get_abstract_mesh(), *(v.aval.sharding.mesh for v in variables)]
    return not all(mesh.empty for mesh in meshes)


def random_setting(equation: JaxprEqn) -> bool | None:
    """The kind of random numbers that a function chose for itself, if any."""
    if not equation.primitive.name.startswith("random_"):
        return None
    with equation.ctx.manager:
        setting = jax.threefry_partitionable.value
    return None if setting == jax.threefry_partitionable.value else setting


def is_jaxs_function(body: Any) -> bool:
    """Whether the jaxpr was traced from JAX's own source."""
    return (opened(body).debug_info.func_filename or "").startswith(f"{_JAX}{os.sep}")


def has_jaxs_rule(body: Any) -> bool:
    """For a custom call: whether its rule is JAX's too. A user may give `jnp.round` another."""
    if not is_jaxs_function(body):
        return False
    source = opened(body).debug_info
    module = ".".join(Path(source.func_filename).relative_to(_JAX.parent).with_suffix("").parts)

    def is_custom(function: Any) -> bool:
        return isinstance(function, jax.custom_jvp | jax.custom_vjp)

    function: Any = getattr(sys.modules.get(module), source.func_name, None)
    return is_custom(inspect.unwrap(function, stop=is_custom))


_JAXS_PRIMITIVES: set[Primitive] = set()


def is_jaxs_primitive(primitive: Primitive) -> bool:
    """Its name does not tell: anybody may use any."""
    if primitive not in _JAXS_PRIMITIVES:
        for name, module in list(sys.modules.items()):
            if name.startswith("jax."):
                values = list(getattr(module, "__dict__", {}).values())
                _JAXS_PRIMITIVES.update(v for v in values if issubclass(type(v), Primitive))
    return primitive in _JAXS_PRIMITIVES
