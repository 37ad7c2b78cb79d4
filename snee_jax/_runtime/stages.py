"""Cuts a program around its calls of the inner solver, so that all programs share one copy of it.

The solver is most of what there is to compile. Python runs the few loops around it, and whatever
lies between is compiled in parts, side by side. Nothing here knows any numerics.
"""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import JaxprEqn, Literal

from .jaxprs import abstract, bind, opened, scan_counts

SHARED = "shared_"  # how the name of a `jit` begins that programs are cut around

_compilers = ThreadPoolExecutor(2)  # XLA's passes over one program use one core
_shared: "weakref.WeakKeyDictionary[Any, Executable]" = weakref.WeakKeyDictionary()

Run = Callable[..., Sequence[Any]]


class Executable:
    """It compiles in the background."""

    def __init__(self, lowered: Any, options: dict[str, Any]) -> None:
        self.compiled: Future[Any] = _compilers.submit(lowered.compile, options)

    def __call__(self, *operands: Any) -> Sequence[Any]:
        return self.compiled.result()(*operands)

    def __getstate__(self) -> Any:
        compiled = self.compiled.result()
        return *serialize_executable.serialize(compiled), "lapack" in compiled.as_text()

    def __setstate__(self, state: Any) -> None:
        code, inputs, outputs, calls_lapack = state
        if calls_lapack:  # JAX links LAPACK only when it lowers a call to it, and would crash
            with jax.core.eval_context():
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype="float32"))
        self.compiled, devices = Future(), jax.devices()[:1]
        self.compiled.set_result(
            serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
        )


class _Stage(NamedTuple):
    run: Run
    operands: list[int]
    results: list[int]


@dataclasses.dataclass
class _Block:
    """Its values are numbered, with the arguments first."""

    constants: dict[int, Any]
    stages: list[_Stage]
    outputs: list[int]

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        values = dict(enumerate(arguments)) | self.constants
        for run, operands, results in self.stages:
            values.update(zip(results, run(*map(values.__getitem__, operands)), strict=True))
        return [values[number] for number in self.outputs]


@dataclasses.dataclass
class _While:
    test: Run
    body: Run
    counts: tuple[int, int]  # of their constants

    def __call__(self, *operands: Any) -> Sequence[Any]:
        first, second = self.counts[0], sum(self.counts)
        carry: Sequence[Any] = operands[second:]
        while np.asarray(self.test(*operands[:first], *carry)[0]):
            carry = self.body(*operands[first:second], *carry)
        return carry


@dataclasses.dataclass
class _Scan:
    body: Run
    counts: tuple[int, int]  # of its constants and its carry
    length: int

    def __call__(self, *operands: Any) -> Sequence[Any]:
        (first, size), steps = self.counts, []
        carry: Sequence[Any] = operands[first : first + size]
        rows = list(map(np.asarray, operands[first + size :]))
        for index in range(self.length):
            results = self.body(*operands[:first], *carry, *(row[index, ...] for row in rows))
            carry = results[:size]
            steps.append(results[size:])
        return [*carry, *map(np.array, zip(*steps, strict=True))]


def staged(
    traced: Any, options: dict[str, Any], between: dict[str, Any]
) -> tuple[Run, list[Executable]]:
    """The program, and its parts, which are still compiling.

    It takes a traced `jit` from arrays to a list of arrays, and the compiler's options for whole
    programs and for the parts between the solver's calls.
    """
    if not any(map(_is_cut, opened(traced.jaxpr).eqns)):
        return (whole := Executable(traced.lower(), options)), [whole]
    cutter = _Cutter(options, between, [])
    return cutter.block(traced.jaxpr), cutter.started


def shared(jaxpr: Any, options: dict[str, Any]) -> Executable:
    if jaxpr not in _shared:
        with jax.core.eval_context():
            _shared[jaxpr] = _compile(opened(jaxpr).eqns, jaxpr, options)
    return _shared[jaxpr]


def _is_shared(equation: JaxprEqn) -> bool:
    """Under `vmap` it has no scalar result, and nobody shares it."""
    named = equation.primitive.name == "jit" and equation.params["name"].startswith(SHARED)
    return named and any(not result.aval.shape for result in equation.outvars)  # type: ignore[attr-defined]


def _bodies(equation: JaxprEqn) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "while" and not opened(params["cond_jaxpr"]).outvars[0].aval.shape:
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    forwards = name == "scan" and params["length"] and not params["reverse"]
    return [params["jaxpr"]] if forwards or name == "jit" else []


def _is_cut(equation: JaxprEqn) -> bool:
    inner = (step for body in _bodies(equation) for step in opened(body).eqns)
    return _is_shared(equation) or any(map(_is_cut, inner))


class _Cutter(NamedTuple):
    options: dict[str, Any]
    between: dict[str, Any]
    started: list[Executable]

    def block(self, jaxpr: Any) -> _Block:
        body, constants, stages = opened(jaxpr), {}, []
        numbers = {variable: number for number, variable in enumerate(body.invars)}

        def number(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return numbers.setdefault(atom, len(numbers))
            constants[new := number(object())] = _on_device(atom.val, atom)
            return new

        for variable, value in zip(body.constvars, jaxpr.consts, strict=True):
            constants[number(variable)] = _on_device(value, variable)
        for part in _parts(body):
            run: Run
            if _is_cut(part.eqns[0]):
                run = self.control(part.eqns[0])
            else:
                self.started.append(run := _compile(part.eqns, part, self.between))
            operands, results = (list(map(number, atoms)) for atoms in (part.invars, part.outvars))
            stages.append(_Stage(run, operands, results))
        return _Block(constants, stages, list(map(number, body.outvars)))

    def control(self, equation: JaxprEqn) -> Run:
        name, params = equation.primitive.name, equation.params
        if _is_shared(equation):
            self.started.append(solver := shared(params["jaxpr"], self.options))
            return solver
        first, *others = map(self.block, _bodies(equation))
        if name == "while":
            return _While(first, others[0], (params["cond_nconsts"], params["body_nconsts"]))
        return _Scan(first, scan_counts(params), params["length"]) if name == "scan" else first


def _on_device(value: Any, atom: Any) -> jax.Array:
    return jax.device_put(np.asarray(value, abstract(atom.aval).dtype))


class _Part(NamedTuple):
    eqns: list[JaxprEqn]
    invars: list[Any]
    outvars: list[Any]
    constvars: tuple[()] = ()


def _parts(body: Any) -> list[_Part]:
    """Each is one cut equation, or a run of others. What nothing needs is left out."""

    def variables(atoms: Sequence[Any]) -> dict[Any, None]:
        return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))

    parts: list[_Part] = []
    needed, later = variables(body.outvars), set(variables(body.outvars))
    for equation in reversed(body.eqns):
        if not equation.effects and needed.keys().isdisjoint(equation.outvars):
            continue
        if (cut := _is_cut(equation)) or not parts or _is_cut(parts[-1].eqns[0]):
            parts.append(_Part([], [], []))
            later = set(needed)
        parts[-1].eqns.append(equation)
        parts[-1].outvars.extend(result for result in equation.outvars if cut or result in later)
        needed |= variables(equation.invars)
    for eqns, operands, *_ in parts:
        eqns.reverse()
        made = {result for equation in eqns for result in equation.outvars}
        read = [atom for equation in eqns for atom in equation.invars]
        operands += read if _is_cut(eqns[0]) else [v for v in variables(read) if v not in made]
    return parts[::-1]


def _compile(equations: Sequence[JaxprEqn], ends: Any, options: dict[str, Any]) -> Executable:
    """`ends` has the variables that go in and come out, and any constants."""
    inputs, outputs = opened(ends).invars, opened(ends).outvars
    constants = dict(zip(opened(ends).constvars, getattr(ends, "consts", ()), strict=True))

    def part(*operands: Any) -> list[Any]:
        values = constants | dict(zip(inputs, operands, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in equations:
            with equation.ctx.manager:
                results = bind(equation.primitive, *map(read, equation.invars), **equation.params)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, outputs))

    return Executable(jax.jit(part).lower(*(abstract(v.aval) for v in inputs)), options)
