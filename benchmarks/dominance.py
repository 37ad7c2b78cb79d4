"""Counts the normalised knees and weighted fronts that a known front or a dense grid beats.

    python benchmarks/dominance.py [NAME ...]

A point beats an answer if it dominates it, or has a lower sum at the answer's own weights. Each
standard problem runs from the middle of its box and from four random starts.
"""

import collections
import functools
import sys

import jax
import nonconvex
import numpy as np
from measure import row, table, with_warnings

import snee_jax as snee

TOLERANCE = 1e-4  # of the objectives' ranges
GRID = 300_000
STARTS = 4
NAMED = """fonseca poloni viennet binh_korn srinivas tanaka constr osyczka crash rocket two_bar
welded_beam"""


def grid(problem, free=None, rest=0.0):
    """The objectives on the feasible part of a grid, over the first `free` variables."""
    lower, upper = np.asarray(problem.bounds)
    free = free or len(lower)
    axes = np.linspace(lower[:free], upper[:free], int(GRID ** (1 / free))).T
    x = np.stack(np.meshgrid(*axes), -1).reshape(-1, free)
    x = np.pad(x, ((0, 0), (0, len(lower) - free)), constant_values=rest)

    def evaluate(function):
        def flat(x):
            values = function(x, *problem.args)
            values = list(values.values()) if isinstance(values, dict) else values
            return jax.numpy.hstack(values)

        return np.asarray(jax.jit(jax.vmap(flat))(x))

    f = evaluate(problem.objectives)
    return f[(evaluate(problem.inequalities) <= 0).all(1)] if problem.inequalities else f


def is_beaten(result, scale, reference):
    f, weights = np.atleast_2d(result.f / scale), np.atleast_2d(result.weights)
    solved, reference = np.atleast_1d(result.success), np.asarray(reference / scale).T.copy()
    for own, at in zip(f[solved], weights[solved], strict=True):
        lead = own[:, None] - reference
        if ((at @ lead > TOLERANCE) | (lead >= 0).all(0) & (lead > TOLERANCE).any(0)).any():
            return True
    return False


def standard(build, *place):
    """For each start, a function that gives the problem and the points that may beat it."""
    problem, rng = functools.cache(build), np.random.default_rng(0)
    reference = functools.cache(lambda: grid(problem(), *place))
    yield lambda: (problem(), reference())
    for _ in range(STARTS):
        x0 = rng.uniform(*problem().bounds)
        yield lambda x0=x0: (problem().replace(x0=x0), reference())


def quadratics(q, n):
    def build(seed):
        problem = nonconvex.indefinite(seed, q, n)
        return problem, grid(problem)

    return (functools.partial(build, seed) for seed in range(50))


def families():
    partial = functools.partial
    for k in (1, 2, 3, 4, 6):
        yield f"zdt{k}", standard(partial(nonconvex.zdt, k), 1)
    for k in range(1, 8):
        yield f"dtlz{k}", standard(partial(nonconvex.dtlz, k), 2, 0.5 * (k < 6))
    yield "convex_dtlz2", standard(nonconvex.convex_dtlz2, 2, 0.5)
    yield "deb3dk", standard(nonconvex.deb3dk, 2)
    for name in NAMED.split():
        yield name, standard(getattr(nonconvex, name))
    for name in ("four_bar", "disc_brake"):
        yield name, standard(partial(snee.problems.get, name))
    for q, n in ((2, 3), (2, 6), (3, 4)):
        yield f"indefinite_{q}_{n}", quadratics(q, n)


def outcome(build):
    problem, reference = build()
    try:
        problem, said = with_warnings(snee.normalize, problem)
    except ValueError:
        return {"faults": {"refused": 1}}
    faults, results = collections.Counter({"ranges warned": bool(said)}), []
    for call in (snee.find_knee, functools.partial(snee.pareto_front, divisions=8)):
        result, said = with_warnings(call, problem)
        beaten = is_beaten(result, problem.scale, reference)
        faults["failed"] += not np.all(result.success)
        faults["warned"] += bool(said)
        faults["of starts"] += "Starts in x" in said
        faults["beaten"] += beaten
        faults["beaten, silent"] += beaten and not said
        results.append(result)
    knee = results[0]
    answer = [*problem.scale.tolist(), *knee.f.tolist()]
    return {"faults": faults, "least": float(knee.mcf), "answer": answer}


def cases():
    for name, builders in families():
        for number, build in enumerate(builders):
            yield name, number, functools.partial(outcome, build)


def main():
    jax.config.update("jax_enable_x64", True)
    columns = ("problems", "refused", "ranges warned", "failed", "warned", "of starts")
    columns += ("beaten", "beaten, silent")
    table("A knee and a front of each", *columns)
    total = collections.Counter()
    for name, builders in families():
        if name in sys.argv[1:] or not sys.argv[1:]:
            counts = collections.Counter()
            for build in builders:
                counts.update(outcome(build)["faults"], problems=1)
            row(name, *(int(counts[column]) for column in columns))
            total += counts
    row("All", *(total[column] for column in columns))
    return int(total["beaten, silent"] > 0)


if __name__ == "__main__":
    sys.exit(main())
