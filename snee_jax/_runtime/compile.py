"""How our functions reach the compiler.

A `compiled` function is one program. A `stepwise` function is plain Python and NumPy around such
programs, so an eager call compiles only those that it runs, and all calls share them. Under the
caller's `jit` or `vmap`, both are a nested `jit`.
"""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .arrays import is_eager
from .disk import through_cache
from .executable import Executable, options_for
from .meshes import call_unsharded
from .progress import compiling, interruptible
from .trees import flatten_tree, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# A problem has up to twenty. A search takes 400 memory maps, of which Linux allows 65,530.
MAX_PROGRAMS = 256
_FOLDED = 2_000  # numbers: XLA soon folds a constant up to this size

_ZERO = np.float32(0)


def own_promotion(function: F) -> F:
    """Exempts our code from the strict promotion rules that users may set for theirs."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args)

    return cast(F, call)


def compiled(*static: str, light: bool = False) -> Callable[[F], F]:
    """`jax.jit` for a function that is called with positional arguments.

    A `light` one does little work, so on small data its machine code is not worth optimising.
    """
    return functools.partial(_decorate, static, light, False)


def stepwise(*static: str) -> Callable[[F], F]:
    """For a function whose own arithmetic is written with `arrays.xp`."""
    return functools.partial(_decorate, static, False, True)


def _decorate(static: tuple[str, ...], light: bool, in_python: bool, function: F) -> F:
    names = inspect.signature(function).parameters
    vars(function).update(is_static=tuple(name in static for name in names), light=light)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if jax.debug_nans.value or jax.debug_infs.value:
            # The solvers use NaN and infinity as values, and report a failure by its status.
            with jax.debug_nans(False), jax.debug_infs(False):
                return call(*args)
        if not is_eager() and _is_concrete(args):
            with jax.core.eval_context():
                return call(*args)
        if in_python and is_eager():
            with np.errstate(all="ignore"):
                return function(*args)
        program, leaves = _prepare(function, args)
        if not is_eager():
            with _without_collection():
                return program.nested(*map(_unfoldable, leaves))
        return interruptible(program.executable(leaves).compiled, leaves)

    return cast(F, call)


def is_new(function: Any, *args: Any) -> bool:
    """Whether an eager call of this `compiled` function would be its first for such arguments."""
    return not _prepare(function.__wrapped__, args)[0].executables


def _is_concrete(args: Any) -> bool:
    """Under `grad` or `vmap` alone, what they do not reach can be computed at once."""
    return not is_traced(args) and not is_traced(jax.lax.stop_gradient(_ZERO))


def compile_ahead(function: Any, *args: Any) -> Callable[..., Any]:
    """A `compiled` function for arguments like these, which other threads can call.

    JAX's settings belong to a thread, and would make another one trace a program of its own.
    """
    program, leaves = _prepare(function.__wrapped__, args)
    run = program.executable(leaves).compiled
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
    types: Any = tuple((getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves)
    return _program(function, structure, types), leaves


@jax.tree_util.register_static
class _Static(NamedTuple):
    value: Any


class _Program:
    """JAX frees what it compiled along with the function that it came from: here, `flat`."""

    def __init__(self, function: Any, structure: Any, types: Any) -> None:
        def unflattened(*leaves: Any) -> Any:
            args = structure.unflatten(leaves)
            return function(*(arg.value if isinstance(arg, _Static) else arg for arg in args))

        @own_promotion
        def flat(*leaves: Any) -> Any:
            return call_unsharded(unflattened, *leaves)

        flat.__name__ = function.__name__
        self.structure = (function.__module__, function.__name__, structure, types)
        self.nested = jax.jit(flat)
        self.options = options_for(types, function.light)  # which only the outermost `jit` may have
        self.executables: dict[Any, Executable] = {}

    def executable(self, leaves: list[Any]) -> Executable:
        settings = (jax.enable_x64.value, jax.threefry_partitionable.value)
        placement = _placement(leaves)
        if (key := (settings, placement)) not in self.executables:
            build = functools.partial(self._build, leaves)
            self.executables[key] = build() if placement else through_cache((self, settings), build)
        return self.executables[key]

    def _build(self, leaves: list[Any]) -> Executable:
        with compiling(), _without_collection(), jax.disable_jit(False):
            return Executable(self.nested.lower(*leaves), self.options)


_program = functools.lru_cache(MAX_PROGRAMS)(_Program)


def _placement(leaves: list[Any]) -> tuple[Any, ...]:
    """Empty, unless the arrays or the settings ask for devices of their own."""
    mesh = jax.sharding.get_mesh()
    device = jax.default_device.value
    placed = [
        (i, leaf.sharding)
        for i, leaf in enumerate(leaves)
        if isinstance(leaf, jax.Array) and leaf.committed
    ]
    return (mesh, device, *placed) if placed or device or not mesh.empty else ()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes a million objects and little garbage, so collecting would be a fifth of it."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def _unfoldable(leaf: Any) -> Any:
    """Under the caller's `jit` our data is constant, and XLA would spend long on folding it."""
    large = np.size(leaf) > _FOLDED and not is_traced(leaf)
    return jax.lax.optimization_barrier(leaf) if large else leaf
