"""Finds the problem that the command line names."""

import ast
import codecs
import linecache
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from .. import problems
from .._model.problem import Problem


def load(spec: str, options: list[str]) -> Problem:
    """A built-in problem's name, or `file.py[:name]`."""
    path, name = _split(spec)
    if path is None:
        return problems.get(spec, **dict(map(_option, options)))
    if options:
        raise ValueError("--option is for built-in problems, not for a file.")
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")

    sys.path.insert(0, str(path.resolve().parent))
    defined = _run_file(path)
    found = {key: value for key, value in defined.items() if isinstance(value, Problem)}
    if name is None:
        if "problem" in found or len(found) == 1:
            return found.get("problem", next(iter(found.values())))
        if not found:
            raise ValueError(f"{path} defines no `Problem` at its top level.")
        raise ValueError(f"{path} defines {', '.join(found)}. Choose one, as {path}:NAME.")
    if name not in defined:
        raise ValueError(f"{path} defines no {name!r}. Its problems: {', '.join(found) or 'none'}.")
    problem = defined[name]() if callable(defined[name]) else defined[name]
    if not isinstance(problem, Problem):
        raise TypeError(f"{spec} is a {type(problem).__name__}, not a `Problem`.")
    return problem


def _run_file(path: Path) -> dict[str, Any]:
    """Python itself cannot read UTF-16, which PowerShell and Notepad may write."""
    source: Any = path.read_bytes()
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        source = source.decode("utf-16")
        linecache.cache[str(path)] = (len(source), None, source.splitlines(True), str(path))
    elif b"\0" in source:
        raise ValueError(f"{path} is not text in UTF-8. Save it in that encoding.")
    module = types.ModuleType("snee_problem")
    sys.modules[module.__name__] = module
    module.__file__ = str(path)
    exec(compile(source, str(path), "exec"), vars(module))
    return vars(module)


def locate(error: BaseException, spec: str) -> str | None:
    """The innermost line of the user's file behind this error, if there is one."""
    path, _ = _split(spec)
    if path is None:
        return None
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}, `{(error.text or '').strip()}`"
    deeper = error.__cause__ and locate(error.__cause__, spec)
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
    ]
    return deeper or (f"{path}, line {frames[-1].lineno}, `{frames[-1].line}`" if frames else None)


def _split(spec: str) -> tuple[Path | None, str | None]:
    head, _, name = spec.rpartition(":")
    if head.lower().endswith(".py"):
        return Path(head), name or None
    return (Path(spec) if spec.lower().endswith(".py") or "/" in spec else None), None


def _option(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    try:
        return key, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        raise ValueError(f"--option needs NAME=NUMBER, such as n=10, not {text!r}.") from None
