"""Counts the ranges from `normalize` that differ from those of an independent solver.

    python benchmarks/ranges.py [--seeds 6] [FAMILY ...]

CVXPY follows every order of priority, holding each objective at its least while it minimises the
next. Ranges are right if all are within 0.2%.
"""

import argparse
import collections
import functools
import itertools
import sys
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from measure import row, table, with_warnings

import snee_jax as snee

TOLERANCE = 2e-3


def geometric(rng, q):
    """Posynomials in units from 1e-3 to 1e6. Each objective has a slack variable of its own, which
    is free at the others' minima. CVXPY works on the logarithms."""
    n, terms = 4, 3
    powers, levels = rng.uniform(-1.5, 1.5, (q + 1, terms, n)), rng.normal(size=(q + 1, terms)) / 2
    levels[q] -= np.logaddexp.reduce(levels[q]) + 0.5
    units, sizes = 10.0 ** rng.integers(-3, 7, n + q), 10.0 ** rng.integers(-3, 7, q)

    def inequalities(x):
        design, slack = jnp.split(x / units, [n])
        sums = (np.exp(levels) * jnp.prod(design**powers, 2)).sum(1)
        return jnp.append(sizes * (sums[:q] - slack), sums[q] - 1)

    ours = snee.Problem(
        lambda x: sizes * x[n:] / units[n:],
        units * rng.uniform(0.5, 2, n + q),
        inequalities=inequalities,
        bounds=(units * np.r_[[0.3] * n, [1e-6] * q], units * np.r_[[3] * n, [np.inf] * q]),
    )
    y = cp.Variable(n)
    *logs, last = (cp.log_sum_exp(a @ y + b) for a, b in zip(powers, levels, strict=True))
    least = corners(logs, [last <= 0, y >= np.log(0.3), y <= np.log(3)])
    return ours, sizes * np.exp(least)


def in_polytope(rng, n, objectives):
    """`objectives` takes the module to compute with."""
    normals, x = rng.integers(-2, 3, (4, n)).astype(float), cp.Variable(n)
    limits, units = normals.sum(1) / 2 + rng.integers(1, 3, 4), 10.0 ** rng.integers(-3, 4, 6)
    ours = snee.Problem(
        lambda x: [unit * f for unit, f in zip(units, objectives(jnp, x), strict=False)],
        rng.uniform(0, 1, n),
        inequalities=lambda x: normals @ x - limits,
        bounds=(0, 1),
    )
    found = corners(objectives(cp, x), [normals @ x <= limits, x >= 0, x <= 1])
    return ours, units[: found.shape[1]] * found


def linear(rng, q):
    """Whole numbers, and half of them zero."""
    prices = rng.choice([-3.0, -2, -1, 1, 2, 3], (q, 8)) * (rng.random((q, 8)) < 0.5)
    return in_polytope(rng, 8, lambda _, x: [price @ x for price in prices])


def quadratic(rng, q):
    """Least squares with fewer equations than unknowns, and one linear objective."""
    rows, aims = rng.normal(size=(q - 1, 3, 6)), rng.uniform(0, 1, (q - 1, 6))
    prices = rng.choice([-2.0, -1, 1, 2], 6) * (np.arange(6) < 4)

    def objectives(xp, x):
        return [prices @ x, *(xp.sum((a @ (x - b)) ** 2) for a, b in zip(rows, aims, strict=True))]

    return in_polytope(rng, 6, objectives)


def violations(rng, q):
    """Half of the objectives are sums of violations, each zero on a whole region."""
    rows, inside = rng.normal(size=(q // 2, 3, 4)), rng.uniform(0.3, 0.7, (q // 2, 4))
    aims = rng.uniform(-1, 2, (q - q // 2, 4))

    def objectives(xp, x):
        pairs = zip(rows, inside, strict=True)
        sums = [xp.sum(xp.maximum(a @ (x - b) - 0.1, 0)) for a, b in pairs]
        return [*sums, *(xp.sum((x - aim) ** 2) for aim in aims)]

    return in_polytope(rng, 4, objectives)


def corners(objectives, constraints):
    """A row for each order of priority, but for those that share a beginning with one point."""
    (x,) = cp.Problem(cp.Minimize(sum(objectives)), constraints).variables()

    def follow(left, held):
        found = []
        for first in left:
            cp.Problem(cp.Minimize(objectives[first]), held).solve(cp.CLARABEL, **_PRECISE)
            f, face = [f.value.item() for f in objectives], held + _face(objectives[first])
            rest = [other for other in left if other != first]
            found += [f] if not rest or _is_point(x, face) else follow(rest, face)
        return found

    return np.array(follow(range(len(objectives)), constraints))


_PRECISE = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def _face(objective):
    """Linear constraints that hold it at its present, least value."""
    if objective.is_pwl():
        return [objective <= objective.value + 1e-8]
    # The others are strictly convex in what they are applied to, or in its differences.
    inner = objective
    while not inner.is_affine():
        inner = inner.args[0]
    return [cp.abs(inner - inner.value) <= 1e-8]


def _is_point(x, constraints):
    direction, ends = np.random.default_rng(0).normal(size=x.size), []
    for sign in (1, -1):
        ends.append(cp.Problem(cp.Minimize(sign * direction @ x), constraints).solve(cp.CLARABEL))
    return -sum(ends) < 1e-5


FAMILIES = {family.__name__: family for family in (geometric, linear, quadratic, violations)}


def outcome(family, q, seed):
    """None if CVXPY fails, or if the objectives do not all conflict."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY's, at tolerances that it cannot always reach
        try:
            problem, true = family(np.random.default_rng([q, seed]), q)
        except cp.SolverError:
            return None
    ranges = np.ptp(true, axis=0)
    if (ranges <= 1e-5 * np.abs(true).max(0)).any():
        return None
    try:
        problem, said = with_warnings(snee.normalize, problem)
    except ValueError:
        return {"faults": {"refused": 1}}
    wrong = not np.allclose(problem.scale, ranges, rtol=TOLERANCE, atol=0)
    faults = {"wrong": wrong, "wrong, silent": wrong and not said, "warned": bool(said)}
    return {"faults": faults, "answer": problem.scale.tolist()}


def cases(names=FAMILIES, seeds=6):
    for name, q, seed in itertools.product(names, range(2, 7), range(seeds)):
        yield f"{name}_{q}", seed, functools.partial(outcome, FAMILIES[name], q, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--seeds", type=int, default=6, help="for each number of objectives")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    columns = ("problems", "refused", "warned", "wrong", "wrong, silent")
    table("2 to 6 objectives", *columns)
    total = collections.Counter()
    for name in options.families or FAMILIES:
        counts = collections.Counter()
        for *_, run in cases([name], options.seeds):
            if result := run():
                counts.update(result["faults"], problems=1)
        row(name, *(int(counts[column]) for column in columns))
        total += counts
    row("All", *(total[column] for column in columns))
    return int(total["wrong, silent"] > 0)


if __name__ == "__main__":
    sys.exit(main())
