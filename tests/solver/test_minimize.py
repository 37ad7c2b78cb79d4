"""Awkward single solves, each with its right answer or its right status."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import convex, convex_data, points
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import snee_jax as snee
from snee_jax import Status

HALF = 0.5**0.5
POSITIVE = (0, None)


def square(x):
    return (x**2).sum()


def minimise(f, x0, **options):
    return snee.solve(snee.Problem([f, square], x0, **options), [1, 0])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


SOLVABLE = {
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [0, 0], {}, [0, HALF]),
    "maximum on a bound": (lambda x: -square(x), [0], {"bounds": (0, 2)}, [2]),
    "flat maximum": (lambda x: -(x[0] ** 4), [0], {"bounds": (-1, 1)}, [1]),
    "inflection": (lambda x: x[0] ** 3, [0.5], {"bounds": (-1, 1)}, [1]),
    "minimum only on the cone": (
        lambda x: 4 * x.prod() + square(x),
        [1, 1],
        {"bounds": POSITIVE},
        [0, 0],
    ),
    "kink at the start": (
        lambda x: jnp.linalg.norm(x) + square(x - 0.5 - HALF / 2),
        [0, 0],
        {},
        [0.5, 0.5],
    ),
    "pinned": (lambda x: square(x - 1), [9, 9], {"bounds": ([0.3, -5], [0.3, 5])}, [0.3, 1]),
    "ignored variable": (lambda x: (x[0] - 1) ** 2, [0, 7], {}, [1, 7]),
    "undefined region": (lambda x: x[0] - jnp.log(x[0]), [30], {}, [1]),
    "large offset in f": (lambda x: 1e9 + rosenbrock(x), [-1.2, 1], {}, [1, 1]),
    "mixed units": (lambda x: rosenbrock(x * np.array([1e9, 1e-9])), [0, 0], {}, [1e-9, 1e9]),
    "repeated constraints": (
        lambda x: square(x - 1),
        [0, 0],
        {
            "inequalities": [lambda x: x.sum() - 1, lambda x: 2 * x.sum() - 2],
            "equalities": lambda x: [x[0] - x[1], x[1] - x[0]],
        },
        [0.5, 0.5],
    ),
    "degenerate vertex": (
        jnp.sum,
        [3, 1],
        {"inequalities": lambda x: [-x, -x.sum(), x[0] - 2 * x[1]], "bounds": POSITIVE},
        [0, 0],
    ),
    "linear in tiny units": (
        lambda x: -3 * x[0] - 5 * x[1],
        [0, 0],
        {
            "inequalities": lambda x: (
                np.array([[1, 0], [0, 2], [3, 2]]) @ x * 1e9 - np.array([4, 12, 18])
            ),
            "bounds": POSITIVE,
        },
        [2e-9, 6e-9],
    ),
    "Hock-Schittkowski 71": (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        {
            "inequalities": lambda x: 25 - x.prod(),
            "equalities": lambda x: square(x) - 40,
            "bounds": (1, 5),
        },
        [1, 4.7429996, 3.8211500, 1.3794083],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_minimum(name):
    f, x0, options, magnitudes = SOLVABLE[name]
    solution = minimise(f, x0, **options)
    assert solution.success
    assert_allclose(np.abs(solution.x), magnitudes, rtol=1e-7, atol=1e-12 * (0 in magnitudes))
    if name == "inflection":
        assert solution.x[0] == -1


def test_large_offset_in_x():
    solution = minimise(lambda x: square(x - 1e9 - 1) + square((x - 1e9 - 1) ** 2), [0, 0])
    assert_allclose(solution.x - 1e9, [1, 1], atol=1e-5)


def test_a_curve_of_minimisers():
    assert_allclose(minimise(lambda x: (x.prod() - 1) ** 2, [3, 2]).x.prod(), 1, atol=1e-9)


def test_never_evaluates_outside_the_bounds():
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(np.min(x)), x)
        return (x * jnp.log(x)).sum() + 10 * x[1] + 20 * x[2] + 0 * jnp.sqrt(x).sum()

    solution = minimise(entropy, [-1, 1, 0], bounds=POSITIVE, equalities=lambda x: x.sum() - 1)
    expected = np.exp([0, -10, -20])
    assert_allclose(solution.x, expected / expected.sum(), rtol=1e-7)
    assert len(seen) > 10 and min(seen) >= 0


def test_infinite_slope_at_the_solution():
    problem = snee.Problem(
        lambda x: jnp.sqrt(x[0]) + (x[1] - jnp.arange(2)) ** 2, [1, 0], bounds=POSITIVE
    )
    result = snee.sensitivity(problem, [0.5, 0.5])
    assert_allclose(result.solution.x, [0, 0.5])
    assert_allclose(result.jacobian, [[-0.5, 0.5], [0.5, -0.5]])


FAILING = {
    "disjoint balls": (
        square,
        {"inequalities": lambda x: [square(x - 3) - 1, square(x) - 1]},
        Status.INFEASIBLE,
    ),
    "equality beyond the bounds": (
        square,
        {"equalities": lambda x: x.sum() - 3, "bounds": (0, 1)},
        Status.INFEASIBLE,
    ),
    "falling valley": (lambda x: (x[0] - x[1]) ** 2 + x[0], {}, Status.UNBOUNDED),
    "falling ray": (lambda x: -x.sum(), {"inequalities": lambda x: x[0] - x[1]}, Status.UNBOUNDED),
    "log at its bound": (lambda x: jnp.log(x).sum(), {"bounds": POSITIVE}, Status.UNBOUNDED),
    "infimum not attained": (lambda x: (1 / x).sum(), {"bounds": POSITIVE}, Status.UNBOUNDED),
    "not smooth": (
        lambda x: jnp.diff(jnp.sort(jnp.append(x, 0.3))).sum(),
        {},
        Status.NOT_CONVERGED,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAILING)
def test_names_the_failure(name):
    f, options, status = FAILING[name]
    with pytest.warns(snee.SneeWarning, match=status.name):
        solution = minimise(f, [1, 1], **options)
    assert solution.status is status and not solution.success
    assert status.message in repr(solution)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[1, 1, -1], [50, -50, 0], [0.9, 0.9, 0.9]])
@pytest.mark.parametrize(
    "changes",
    [
        {"unit": [1e-9, 1, 1e9]},
        {"unit": [1e9] * 3, "strength": [1e-9, 1e9]},
        {"unit": [1e-9] * 3, "factor": [1e9] * 3},
        {"factor": [1e-9] * 3, "shift": [1e-3, 0, -1e-3]},
    ],
)
def test_units_and_starts_change_nothing(x0, changes):
    for seed in range(4):
        data, weights = convex_data(seed, **changes), [0.2, 0.3, 0.5]
        plain = snee.sensitivity(convex(convex_data(seed), True), weights)
        wild = snee.sensitivity(convex(data, True, x0 * data["unit"]), weights)
        assert_allclose(wild.solution.x / data["unit"], plain.solution.x, atol=1e-9)
        assert_allclose(wild.jacobian / data["factor"], plain.jacobian, atol=1e-8)


def test_an_active_constraint_with_a_zero_multiplier_counts_as_free():
    result = snee.sensitivity(points([[0], [1]], bounds=(None, 0.5)), [0.5, 0.5])
    assert_allclose(result.solution.x, [0.5])
    assert_allclose(result.jacobian, [[-0.5, 0.5], [0.5, -0.5]])


def test_a_failure_in_a_batch_leaves_the_others_alone():
    def solve(radius, weights, upper):
        problem = snee.Problem(
            lambda x: ((x - jnp.eye(2)) ** 2).sum(1),
            [0, 0],
            inequalities=lambda x: square(x) - radius,
            bounds=(-1, upper),
        )
        return snee.solve(problem, weights)

    good = np.full(6, 0.125), np.full((6, 2), 0.5), np.ones(6)
    radius, weights, upper = (part.copy() for part in good)
    radius[1], radius[2], weights[3, 0], upper[4] = -1, np.nan, -1, -2
    mixed, clean = jax.vmap(solve)(radius, weights, upper), jax.vmap(solve)(*good)
    bad = [Status.INFEASIBLE, Status.NOT_FINITE, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert list(mixed.status) == [Status.SUCCESS, *bad, Status.SUCCESS]
    assert_array_equal(mixed.x[::5], clean.x[::5])
    assert_allclose(clean.x[0], [0.25, 0.25])
    assert_allclose(clean.multipliers.inequalities[0], [1])


@pytest.mark.parametrize("status", [status for status in Status if status])
def test_every_status_says_what_to_do(status):
    assert any(verb in status.message for verb in ("Try", "Check", "Use"))


def test_an_infinite_slope_does_not_excuse_a_violated_constraint():
    solution = minimise(jnp.sum, [0], bounds=(0, 1), inequalities=lambda x: 0.5 - jnp.sqrt(x))
    assert_allclose(solution.x, [0.25])


def test_a_minimum_at_which_other_variables_stop_mattering():
    problem = snee.problems.get("DEB2DK", n=4)
    assert snee.solve(problem, [1, 0]).x[0] == 0
    assert_allclose(snee.normalize(problem).scale, [7.75, 7.75])


def test_degenerate_linear_programs_match_scipy():
    def objectives(x, costs, *_):
        return costs @ x

    def inequalities(x, _, rows, limits):
        return rows @ x - limits

    rng, outcomes = np.random.default_rng(0), set()
    for index in range(60):
        costs, rows = rng.integers(-3, 4, (2, 8)) * 1.0, rng.integers(-2, 4, (12, 8)) * 1.0
        limits = rng.integers(0, 6, 12) - 3.0 * (index % 5 == 0)
        upper = np.where(rng.random(8) < 0.5, np.inf, 3)
        problem = snee.Problem(
            objectives,
            np.zeros(8),
            args=(costs, rows, limits),
            inequalities=inequalities,
            bounds=(0, upper),
        )
        with warnings.catch_warnings(action="ignore"):
            ours = snee.solve(problem, [0.5, 0.5])
        theirs = linprog(costs.mean(0), rows, limits, bounds=[(0, most) for most in upper])
        assert ours.status is {0: Status.SUCCESS, 2: Status.INFEASIBLE}[theirs.status]
        if theirs.success:
            assert_allclose(ours.f.mean(), theirs.fun, atol=1e-9)
        outcomes.add(ours.status)
    assert len(outcomes) == 2


def test_a_plateau_where_the_gradient_underflows_is_no_minimum():
    def objectives(x):
        return [(x[0] - 1) ** 2 - 1e-4 * x[1] * jnp.exp(-8 * (x[1] - 1)), square(x)]

    problem = snee.Problem(
        objectives, [0, 2.5], bounds=(0, None), inequalities=lambda x: 0.1 - x[1]
    )
    assert_allclose(snee.solve(problem, [1, 0]).x, [1, 0.125])


def test_round_off_in_the_start_is_not_taken_for_a_unit():
    problem = points([[0, 1], [0, -1], [1, 0]]).replace(x0=np.float32([1e-24, 1e-8]))
    assert_allclose(snee.sensitivity(problem, [0.5, 0.5, 0]).mcf, 2**0.5, rtol=1e-4)


def test_a_feasible_start_is_never_infeasible():
    """The constraint jumps, so the solver stalls where it is violated."""
    problem = snee.Problem(
        [lambda x: ((x - 3) ** 2).sum(), lambda x: ((x - 4) ** 2).sum()],
        [0.2, 0.3],
        inequalities=lambda x: jnp.floor(x.sum()) - 0.5,
    )
    with pytest.warns(snee.SneeWarning, match="NOT_CONVERGED.*`floor`"):
        snee.solve(problem, [1, 1])
