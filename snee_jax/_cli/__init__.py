"""The `snee-jax` command."""

import contextlib
import functools
import gc
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from .. import problems
from .._api.arguments import read_levels, read_max_regret
from .._api.assess import assess
from .._api.enable_cache import enable_cache
from .._api.find_knee import find_knee, find_knees
from .._api.find_knee_batch import find_knee_batch
from .._api.normalize import normalize
from .._api.pareto_front import pareto_front
from .._api.solve_target import solve_target
from .._api.subfront import subfront
from .._explore import even_front, explore, require_plotly
from .._model.problem import Problem, traced
from .._results import Knee, SubFront
from .._results.files import check_writable, write_whole
from .._results.table import Column
from . import arguments, output
from .load import load, locate
from .scenarios import read_scenarios


def run_process() -> NoReturn:
    # Tracing makes many objects that stay alive. Searching them for garbage, also at exit, would
    # take a tenth of the run.
    gc.set_threshold(1_000_000)
    code = main()
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 after a numerical failure and 2 after a mistake."""
    options = arguments.parser().parse_args(argv)
    if options.command == "list":
        print("\n".join(problems.names()))
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        place = locate(error, options.problem)
        if place is None and not isinstance(error, ValueError | TypeError | OSError | ImportError):
            raise
        reason = (str(error).strip().splitlines() or [""])[0]
        _say(f"error: {place}: {type(error).__name__}: {reason}" if place else f"error: {reason}")
        return 2


def _say(message: str) -> None:
    print(f"snee-jax: {message}", file=sys.stderr)


def _run(options: Namespace) -> int:
    prints_csv = options.csv == Path("-")
    _check_outputs(options, prints_csv)
    _configure_jax(cache=not options.no_cache)
    # What the user's code prints must not end up in the JSON or the CSV.
    with contextlib.redirect_stdout(sys.stderr):
        problem = load(options.problem, options.option)
        for flag in ("limit", "target"):  # before the work, which may be long
            read_levels(problem, _levels(problem, getattr(options, flag, [])), f"--{flag}")
        read_max_regret(problem, getattr(options, "max_regret", None))
        if _is_small(problem, options):
            jax.config.update("jax_disable_most_optimizations", True)
        knee = None
        texts: list[Column] = []
        if options.command == "batch":
            scenarios, texts = read_scenarios(options.table, problem)
            with _announcing():
                search = _search_options(problem, options)
                result = find_knee_batch(problem, scenarios, normalize=options.normalize, **search)
        else:
            with _announcing():
                if options.normalize:
                    problem = normalize(problem, restarts=options.restarts)
                result, knee = _compute(problem, options)

        found = _has_found(result)
        files = {}
        if found and options.csv and not prints_csv:
            files[options.csv] = output.encode_csv(output.to_csv(result, texts))
        if found and options.plot:
            files[options.plot] = _picture(problem, result, knee, options)
        jax.effects_barrier()
    for path, content in files.items():
        write_whole(path, content)

    if options.json:
        output.print_text(output.to_json(problem, result, texts))
    elif not prints_csv:
        results = result if isinstance(result, list) else [result]
        output.print_text("\n\n".join(map(str, results)) + "\n")
    elif found or options.command == "batch":
        output.print_csv(output.to_csv(result, texts))
    return 0 if found else 1


def _has_found(result: Any) -> bool:
    """Whether any of its points is a success."""
    if isinstance(result, list):
        return bool(result)
    return not result.empty if isinstance(result, SubFront) else bool(np.any(result.success))


def _compute(problem: Problem, options: Namespace) -> tuple[Any, Knee | None]:
    """The result, and the knee behind it."""
    if options.command == "target":
        target = _levels(problem, options.target)
        return solve_target(problem, target, restarts=options.restarts), None
    form = {"scalarization": options.scalarization, "restarts": options.restarts}
    progress = None if sys.stderr.isatty() else False
    if options.command == "front":
        return pareto_front(problem, options.divisions, progress=progress, **form), None

    search = _search_options(problem, options) | {"method": options.method}
    best_knee = functools.partial(find_knee, problem, verbose=options.verbose, **search)
    if options.command == "knee":
        if options.all and options.verbose:
            raise ValueError("--verbose logs the search for one knee. Leave out --all.")
        knees = find_knees(problem, **search) if options.all else [best_knee()]
        for knee in knees if options.verdict else ():
            vars(knee)["_assessment"] = assess(problem, knee) if knee.success else None
        return knees if options.all else knees[0], knees[0] if knees else None

    best = None if getattr(options, "center", None) else best_knee()
    if best is not None and not best.success:
        return best, best
    if options.command == "explore":
        front = even_front(problem, options.divisions, progress=progress, restarts=options.restarts)
        explore(problem, options.output, knee=best, front=front)
        return best, best
    front = pareto_front(problem, options.divisions, progress=progress, **form)
    shape = {"shape": options.shape, "size": options.size, "combine": options.combine}
    return subfront(problem, options.center if best is None else best, front=front, **shape), best


def _search_options(problem: Problem, options: Namespace) -> dict[str, Any]:
    return {
        "starts": options.start,
        "min_weight": options.min_weight,
        "scalarization": options.scalarization,
        "restarts": options.restarts,
        "limits": _levels(problem, options.limit),
        "max_regret": options.max_regret,
    }


def _levels(problem: Problem, given: list[tuple[str, float]]) -> dict[Any, float]:
    """By name, or else by index."""
    levels = {
        int(name) if name.isdecimal() and name not in problem.names else name: value
        for name, value in given
    }
    if len(levels) < len(given):
        raise ValueError("An objective is given two values. Give it one.")
    return levels


def _check_outputs(options: Namespace, prints_csv: bool) -> None:
    """Before the work, which may be long."""
    if prints_csv and options.json:
        raise ValueError("--json and --csv would both be printed. Give --csv a file.")
    if options.csv and not prints_csv:
        check_writable(options.csv)
        if options.table and options.csv.resolve() == options.table.resolve():
            raise ValueError(f"--csv would overwrite the table {options.table}. Name another file.")
    if options.output:
        require_plotly()
        check_writable(options.output)
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        check_writable(options.plot)
        if options.plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"--plot needs a name such as FILE.png or FILE.pdf, not {options.plot}."
            )


def _picture(problem: Problem, result: Any, knee: Knee | None, options: Namespace) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    from .. import plot

    if options.command == "knee":
        figure = plot.overview(problem, knee)
    elif options.command == "target":
        figure = plot.objective_space(problem, result, front=even_front(problem))
    elif options.command == "front":
        figure = plot.objective_space(problem, front=result)
    elif knee is None:
        figure = plot.objective_space(problem, subfront=result)
    else:
        figure = plot.overview(problem, knee, subfront=result, size=options.size)
    content = io.BytesIO()
    figure.savefig(content, format=options.plot.suffix[1:].lower(), dpi=150)
    return content.getvalue()


def _configure_jax(cache: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    # JAX's own cache would still trace every program, and has no bound on its size.
    jax.config.update("jax_enable_compilation_cache", False)
    if cache:
        with contextlib.suppress(OSError, RuntimeError):  # without it the command is only slower
            folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
            enable_cache(folder if folder and "://" not in folder else None)


def _is_small(problem: Problem, options: Namespace) -> bool:
    """Whether optimising the machine code would take longer than running it."""
    model = traced(problem)
    numbers = model.n**2 + sum(leaf.size for leaf in jax.tree.leaves((model.constants, model.args)))
    one_search = options.command == "knee" and options.scalarization == "weighted"
    return one_search and len(model.names) <= 5 and numbers <= 2_000


@contextlib.contextmanager
def _announcing() -> Iterator[None]:
    """Speaks when JAX starts to compile, so that a mistake in the arguments is the only line."""
    announced = False

    def listen(event: str, *_: Any, **__: Any) -> None:
        nonlocal announced
        if event.endswith("backend_compile_duration") and not announced:
            announced = True
            _say("compiling, which takes a few seconds")

    jax.monitoring.register_scalar_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(listen)
