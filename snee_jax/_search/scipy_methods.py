"""The paper's two searches: SciPy's Nelder–Mead and DIRECT, with each trial projected."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._model.traced import Traced
from .._numerics.simplex import project
from .._pareto.ranges import observed_ranges
from .._results import History, Knee, Status
from .._runtime.arrays import YES
from .._runtime.log import log_iteration
from .._runtime.trees import is_traced, stack, take
from .knee import knee_at_weights
from .options import Options


def knee_by_scipy(
    problem: Traced, method: str, given: Any, floor: Any, options: Options
) -> tuple[Knee, Any]:
    q = len(problem.names)
    dtype = floor.dtype

    def at(weights: np.ndarray) -> Knee:
        return knee_at_weights(problem, weights.astype(dtype), options.external)

    centre = np.full(q, 1 / q)
    fallback = at(centre)
    if is_traced(fallback, given, floor):
        raise TypeError(f"method={method!r} runs in SciPy and cannot be traced. Use 'multistart'.")
    if given is None:
        spread = np.random.default_rng(0).dirichlet(np.ones(q), (options.width or 1) - 1)
        given = np.vstack([centre, spread])
    starts = given.astype(float) / given.sum(1, keepdims=True)
    search = functools.partial(_run, method, lambda w: float(at(w).mcf), float(floor))
    path, converged = search(starts)
    if np.isfinite(fallback.mcf) and not np.isfinite(at(path[-1]).mcf):
        path, converged = search(centre[None])  # the starts lay where the MCF is infinite

    for number, weights in enumerate(path if options.verbose else (), 1):
        headings = (*(f"weight {i}" for i in range(q)), "MCF")
        log_iteration(
            f"SciPy's {method}", headings, YES, number, np.append(weights, at(weights).mcf)
        )

    seen = stack(list(map(at, [*np.eye(q), *path])))
    history = History(*(part[q:, 0] for part in seen._history))
    knee = take(seen, -1) if np.isfinite(seen.mcf[-1]) else fallback
    knee = dataclasses.replace(knee, _history=history, _iterations=np.asarray(len(path)))
    if not converged and knee.success:
        knee = dataclasses.replace(knee, success=np.False_, _code=np.int32(Status.SEARCH_LIMIT))
    return jax.device_put(knee), observed_ranges(seen.f, seen.success)


def _run(
    method: str, mcf: Callable[[np.ndarray], float], floor: float, starts: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The best weights after each iteration, and whether the search converged."""
    from scipy import optimize

    best_value = np.inf
    best = project(starts[0], floor)
    path = [best] if method == "nelder-mead" else []

    def objective(trial: np.ndarray) -> float:
        nonlocal best_value, best
        weights = project(trial, floor)
        value = mcf(weights)
        if value < best_value:
            best_value = value
            best = weights
        # Both methods do arithmetic on values, which infinity would spoil.
        return value if value < 1e30 else 1e30

    def record(_: np.ndarray) -> None:
        path.append(best)

    converged = True
    if method == "direct":
        # DIRECT has no test of convergence: using up its budget is how it ends.
        optimize.direct(objective, [(0, 1)] * starts.shape[1], callback=record)
    else:
        for start in starts:
            before = best_value
            result = optimize.minimize(objective, start, method="Nelder-Mead", callback=record)
            converged = bool(result.success) if best_value < before else converged
    return np.array([*path, best]), converged
