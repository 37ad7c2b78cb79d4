"""`jax.jit`, with the compiler settings that suit programs of many tiny operations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

F = TypeVar("F", bound=Callable[..., Any])

# JAX 0.10 can still use XLA's older CPU code generator, which compiles these programs in little
# more than half the time. Later versions refuse the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is being traced."""
    return get_opaque_trace_state() == _EAGER


def compiled(*static: str) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        # Only the outermost `jit` may have options.
        outermost = jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)
        nested = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (outermost if is_eager() else nested)(*args)

        return cast(F, call)

    return decorate
