"""How time and memory grow. Each row of `growth` has a process of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from measure import alone, duration, memory_maps, resident_megabytes, row, table, timed
from random_search import random_problem

import snee_jax as snee
from snee_jax._model import paths
from snee_jax._runtime.compile import _program


def _chain(x, centres):
    """Smooth, convex, not quadratic, and coupled, at a cost proportional to n."""
    offsets = x - centres
    return (offsets**2 + jnp.logaddexp(offsets, -offsets)).mean(1) + (jnp.diff(x) ** 2).mean()


def _large(n, **options):
    centres = np.random.default_rng(0).normal(size=(3, n)) * [[1], [1.2], [1.5]]
    return snee.Problem(_chain, np.zeros(n), args=(centres,), **options)


def _search(kind, size):
    if kind == "objectives":
        problem = random_problem(np.random.default_rng(0), size, 10, False)
    else:
        options = {
            "dense": {"equalities": lambda x, _: x.sum()},
            "bounds": {"bounds": (-0.5, None)},
        }
        problem = _large(size, **options.get(kind, {}))
    ours = timed(lambda: snee.find_knee(problem), least=1)
    if not ours.result.success:
        raise SystemExit(f"{kind}, {size}: the search failed.")
    return duration(max(ours.first - ours.median, 0)), str(ours)


def growth(_):
    table("One search", "Compile", "Warm", "Peak memory")
    for label, kind, sizes in (
        ("{} objectives, 10 variables", "objectives", (3, 5, 10)),
        ("{:,} variables, one dense equality", "dense", (10, 100, 1_000)),
        ("{:,} variables, matrix-free", "free", (10_000, 100_000)),
        ("{:,} variables with bounds, matrix-free", "bounds", (10_000, 100_000)),
    ):
        for size in sizes:
            times, peak = alone(_search, kind, size)
            row(label.format(size), *times, peak)


def many_problems(_):
    """Each problem has a structure of its own, so each compiles."""
    table("Different problems solved", "Resident memory", "Memory maps")
    for count in range(1, 101):
        problem = snee.Problem(
            lambda x, k=count: [x[0] ** 2, (x[0] - 1) ** 2 + x[0] ** (2 * k)], [0.5]
        )
        if not snee.solve(problem, [0.5, 0.5]).success:
            raise SystemExit(f"Problem {count} failed.")
        if count in (1, 25, 50, 75, 100):
            row(count, f"{resident_megabytes():.0f} MB", memory_maps())


def crossover(_):
    """Where the matrix-free path overtakes the dense one, on cheap and on data-heavy objectives."""

    def losses(x, features, signs):
        margins = signs * (features @ x)
        return [*jax.nn.softplus(-margins).reshape(2, -1).mean(1), x @ x / 20]

    table("One solve with its J", "Dense", "Matrix-free")
    rng = np.random.default_rng(0)
    for n in (128, 256, 512):
        data = rng.normal(size=(1000, n)) * np.geomspace(1, 10, n), rng.choice([-1.0, 1], 1000)
        for label, problem in (
            ("chain", _large(n)),
            ("logistic", snee.Problem(losses, np.zeros(n), args=data)),
        ):
            times = []
            for paths.MATRIX_FREE_SIZE in (n, 0):
                _program.cache_clear()
                times.append(timed(lambda p=problem: snee.sensitivity(p, [0.3, 0.3, 0.4]), 0.3))
            row(f"{label}, n = {n}", *times)
