"""A bounded store of compiled programs, with settings that suit many tiny operations."""

import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .disk import through_cache
from .jacobians import is_tiny_derivative, through_jacobians, with_jacobians
from .meshes import call_unsharded
from .stages import SHARED, Run, shared, staged
from .trees import flatten_tree, frozen, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# A search takes some 40 MB and 400 memory maps, of which Linux allows a process 65,530.
MAX_PROGRAMS = 64
_SMALL = 2_000  # numbers of data: so few that the parts around the solver need no optimising

# On the solvers' nested loops these passes take half of the compile time, and gain nothing.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": _SLOW_PASSES,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# XLA refuses an option that it does not know, so these are kept to the versions that have them.
if jax.__version_info__ < (0, 11):
    # The older CPU code generator compiles these programs in little more than half the time.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
if jax.__version_info__ < (0, 13):
    # YNNPACK is good for products, but sums along a short middle axis many times too slowly.
    _OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
# A third of the time to compile, and 1.5 to 10 times as long to run.
_UNOPTIMIZED = _OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": f"{_SLOW_PASSES},while-loop-trip-count-annotator",
}

_thread, _ZERO = threading.local(), np.float32(0)
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is being traced."""
    return get_opaque_trace_state() == _EAGER


def own_promotion(function: F) -> F:
    """Exempts our code from the strict promotion rules that users may set for theirs."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args)

    return cast(F, call)


def compiled(*static: str, optimized: bool = True) -> Callable[[F], F]:
    """`jax.jit` for a function that is called with positional arguments."""

    def decorate(function: F) -> F:
        names = inspect.signature(function).parameters
        vars(function)["is_static"] = tuple(name in static for name in names)
        vars(function)["options"] = _OPTIONS if optimized else _UNOPTIMIZED

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            program, leaves = _prepare(function, args)
            if not (jax.debug_nans.value or jax.debug_infs.value):
                return program(leaves)
            # The solvers use NaN and infinity as values, and report a failure by its status.
            with jax.debug_nans(False), jax.debug_infs(False):
                return program(leaves)

        return cast(F, call)

    return decorate


def compile_ahead(function: Any, *args: Any) -> Callable[..., Any]:
    """A `compiled` function for arguments like these, which other threads can call.

    JAX's settings belong to a thread, and would make another one trace a program of its own.
    """
    program, leaves = _prepare(function.__wrapped__, args)
    run = program.staged(leaves) or program.outermost.lower(*leaves).compile()
    x64 = jax.enable_x64.value

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return run(*_prepare(function.__wrapped__, args)[1])

    return call


def _prepare(function: Any, args: tuple[Any, ...]) -> tuple["_Program", list[Any]]:
    is_static = function.is_static
    leaves, structure = flatten_tree(
        [_Static(arg) if static else arg for static, arg in zip(is_static, args, strict=True)]
    )
    return _program(function, structure, tuple(map(np.shape, leaves))), leaves


@jax.tree_util.register_static
class _Static(NamedTuple):
    value: Any


class _Program:
    """JAX frees what it compiled along with the function that it came from: here, `flat`."""

    def __init__(self, function: Any, structure: Any, shapes: Any) -> None:
        def unflattened(*leaves: Any) -> Any:
            args = structure.unflatten(leaves)
            return function(*(arg.value if isinstance(arg, _Static) else arg for arg in args))

        @own_promotion
        def flat(*leaves: Any) -> Any:
            return call_unsharded(unflattened, *leaves)

        flat.__name__ = function.__name__
        self.flat, self.structure = flat, (function.__name__, structure, shapes)
        self.options = function.options
        # Only the outermost `jit` may have options.
        self.outermost, self.nested = jax.jit(flat, compiler_options=self.options), jax.jit(flat)
        self.runs: dict[Any, Callable[..., Any]] = {}

    def __call__(self, leaves: list[Any]) -> Any:
        if is_eager():
            return (self.staged(leaves) or self.outermost)(*leaves)
        if not is_traced(leaves) and not is_traced(frozen(_ZERO)):  # under `grad`, but not `jit`
            with jax.core.eval_context():
                return self(leaves)
        if is_tiny_derivative(leaves):
            return through_jacobians(self.nested, functools.partial(_with_jacobians, self), leaves)
        leaves = list(map(_unfoldable, leaves))
        if getattr(_thread, "builds", False) and self.flat.__name__.startswith(SHARED):
            shared(self.nested.trace(*leaves).jaxpr, self.options)  # while the rest is traced
        return self.nested(*leaves)

    def staged(self, leaves: list[Any]) -> Callable[..., Any] | None:
        """None if the arrays or the settings ask for a placement of their own."""
        placed = jax.default_device.value or not jax.sharding.get_abstract_mesh().empty
        if placed or getattr(jax.config, "jax_disable_jit", False) or any(map(_is_placed, leaves)):
            return None
        settings = (jax.enable_x64.value, jax.threefry_partitionable.value)
        types = (settings, *(getattr(leaf, "dtype", type(leaf)) for leaf in leaves))
        if types not in self.runs:
            run, results = through_cache((self, types), lambda: self._build(leaves))
            self.runs[types] = functools.partial(_run, run, results)
        return self.runs[types]

    def _build(self, leaves: list[Any]) -> tuple[Run, Any]:
        structures = []

        def listed(*leaves: Any) -> list[Any]:
            results, structure = flatten_tree(self.flat(*leaves))
            structures.append(structure)
            return results

        listed.__name__ = self.flat.__name__
        between = _UNOPTIMIZED if sum(map(np.size, leaves)) <= _SMALL else self.options
        with _building():
            run, parts = staged(jax.jit(listed).trace(*leaves), self.options, between)
        for part in parts:
            part.compiled.result()
        return run, structures[0]


_program = functools.lru_cache(MAX_PROGRAMS)(_Program)


@compiled("program", "moving")
def _with_jacobians(program: _Program, moving: tuple[int, ...], leaves: list[Any]) -> Any:
    return with_jacobians(program.flat, moving, leaves)


@contextlib.contextmanager
def _building() -> Iterator[None]:
    """Tracing makes a million objects and little garbage, so collecting would be a fifth of it."""
    builds, collects = getattr(_thread, "builds", False), gc.isenabled()
    _thread.builds = True
    gc.disable()
    try:
        yield
    finally:
        _thread.builds = builds
        if collects:
            gc.enable()
            gc.collect(1)  # now, while XLA is busy


def _run(run: Run, structure: Any, *leaves: Any) -> Any:
    results = run(*leaves)
    return structure.unflatten(
        r if isinstance(r, jax.Array) else jax.device_put(r) for r in results
    )


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and (is_traced(leaf) or leaf.committed)


def _unfoldable(leaf: Any) -> Any:
    """Under the caller's `jit` our data is constant, and XLA would spend long on folding it."""
    large = np.size(leaf) > _SMALL and not is_traced(leaf)
    return jax.lax.optimization_barrier(leaf) if large else leaf
