"""The paper's two searches: SciPy's Nelder–Mead and DIRECT, with each trial projected."""

from collections.abc import Callable

import numpy as np

from .._simplex import project


def run(
    method: str, mcf: Callable[[np.ndarray], float], floor: float, starts: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The best weights after each iteration, and whether the search converged."""
    from scipy import optimize

    best_value, best = np.inf, project(starts[0], floor)
    path = [best] if method == "nelder-mead" else []

    def objective(trial: np.ndarray) -> float:
        nonlocal best_value, best
        weights = project(trial, floor)
        value = mcf(weights)
        if value < best_value:
            best_value, best = value, weights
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
