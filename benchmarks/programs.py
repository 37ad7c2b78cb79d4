"""Random linear and quadratic programs, beside HiGHS and Clarabel.

    python benchmarks/programs.py [--problems 4000] [--float32]

Each has bounds, inequalities, an equality, kinks and a max term. Half have whole numbers, and so
are often degenerate. The Hessians are mostly singular. The command fails on any wrong answer.
"""

import argparse
import itertools
import sys

import jax
import numpy as np
from measure import row, table
from scipy import optimize, sparse

import snee_jax as snee
from snee_jax import Status

ROWS, KINKS, TERMS = 8, 4, 3


def draw(seed, n):
    """Often degenerate, sometimes infeasible or unbounded, and every third in wild units."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if seed % 2 else rng.normal(size=shape)

    x, normals = numbers(n), numbers(ROWS, n) * (rng.random((ROWS, n)) < 0.6)
    room = normals @ x + abs(numbers(ROWS)) * (rng.random(ROWS) < 0.6)
    if seed % 11 == 0:
        normals[1], room[1] = -normals[0], -room[0] - 1
    lower, upper = (
        np.where(rng.random(n) < 1 - 2.4 / n, x + side * abs(numbers(n)), side * np.inf)
        for side in (-1, 1)
    )
    return {
        "slope": numbers(n),
        "normals": normals,
        "room": room,
        "sum": x.sum(),
        "kinks": numbers(KINKS, n),
        "weights": abs(numbers(KINKS)) * (seed % 4 > 1),
        "max_terms": numbers(TERMS, n) * (seed % 5 > 2),
        "lower": lower,
        "upper": upper,
        "units": 10 ** rng.uniform(-2, 2, n) if seed % 3 == 0 else np.ones(n),
        "factors": numbers(n, n) * (np.arange(n) <= rng.integers(n))[:, None],
    }


def problem(data, is_linear):
    def objectives(x):
        x = x / data["units"]
        smooth = data["slope"] @ x + (0 if is_linear else ((data["factors"] @ x) ** 2).sum() / 2)
        kinked = abs(data["weights"]) @ abs(data["kinks"] @ x - 1) + (data["max_terms"] @ x).max()
        return [smooth, kinked]

    return snee.Problem(
        objectives,
        np.zeros(data["slope"].size),
        inequalities=lambda x: data["normals"] @ (x / data["units"]) - data["room"],
        equalities=lambda x: (x / data["units"]).sum() - data["sum"],
        bounds=(data["lower"] * data["units"], data["upper"] * data["units"]),
    )


def _lifted(data):
    """The slope, rows, room and equality, with a variable for each kink and for the max term."""
    kinks, extra = data["kinks"], -np.eye(KINKS + 1)
    rows = [
        (data["normals"], np.zeros((ROWS, KINKS + 1))),
        (kinks, extra[:KINKS]),
        (-kinks, extra[:KINKS]),
        (data["max_terms"], extra[[KINKS] * TERMS]),
    ]
    return (
        np.r_[data["slope"], data["weights"], 1],
        np.vstack([np.hstack(each) for each in rows]),
        np.r_[data["room"], np.ones(KINKS), -np.ones(KINKS), np.zeros(TERMS)],
        np.r_[np.ones(kinks.shape[1]), np.zeros(KINKS + 1)],
    )


def by_highs(data):
    """The status and the least value of the linear program."""
    slope, rows, room, equality = _lifted(data)
    bounds = [*zip(data["lower"], data["upper"], strict=True), *[(None, None)] * (KINKS + 1)]
    result = optimize.linprog(
        slope, rows, room, [equality], [data["sum"]], bounds, options={"presolve": False}
    )
    statuses = {0: Status.SUCCESS, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}
    return statuses.get(result.status, Status.NOT_CONVERGED), result.fun


def by_clarabel(data):
    """Those of the quadratic program. HiGHS decides whether it is feasible."""
    import clarabel

    if by_highs(data | {"slope": 0 * data["slope"], "max_terms": 0 * data["max_terms"]})[0]:
        return Status.INFEASIBLE, None
    slope, rows, room, equality = _lifted(data)
    identity = np.eye(data["slope"].size, slope.size)
    rows = np.vstack([equality, rows, -identity, identity])
    room = np.r_[data["sum"], room, -data["lower"], data["upper"]]
    rows, room = rows[room < np.inf], room[room < np.inf]
    factors = data["factors"] @ identity
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(rows) - 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    hessian = sparse.triu(factors.T @ factors, format="csc")
    result = clarabel.DefaultSolver(
        hessian, slope, sparse.csc_matrix(rows), room, cones, settings
    ).solve()
    statuses = {"Solved": Status.SUCCESS, "DualInfeasible": Status.UNBOUNDED}
    return statuses.get(str(result.status), Status.NOT_CONVERGED), result.obj_val


def solve_all(rows, is_linear):
    """Under `vmap`, where no general method can rescue a solve."""
    solve = jax.jit(jax.vmap(lambda data: snee.solve(problem(data, is_linear), [1, 1])))
    return solve(jax.tree.map(lambda *parts: np.stack(parts), *rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=4000)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    tolerance = 1e-2 if options.float32 else 1e-6

    table("Programs", "Solved", "Infeasible", "Unbounded", "We give up", "The peer does", "Wrong")
    wrong = 0
    for n, is_linear in itertools.product((6, 20), (True, False)):
        rows = [draw(seed, n) for seed in range(options.problems // 4)]
        found = solve_all(rows, is_linear)
        statuses, values = zip(*map(by_highs if is_linear else by_clarabel, rows), strict=True)
        ours, theirs = np.asarray(found.status), np.array(statuses)
        gives_up = [each == Status.NOT_CONVERGED for each in (ours, theirs)]
        is_near = np.isclose(np.sum(found.f, 1), np.array(values, float), tolerance, tolerance)
        agrees = (ours == theirs) & (is_near | (ours != Status.SUCCESS))
        seeds = np.flatnonzero(~(agrees | gives_up[0] | gives_up[1]))
        endings = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
        row(
            f"{'Linear' if is_linear else 'Quadratic'}, {n} variables",
            *(np.sum(agrees & (ours == ending)) for ending in endings),
            *map(np.sum, gives_up),
            f"seeds {seeds}" if seeds.size else 0,
        )
        wrong += seeds.size
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
