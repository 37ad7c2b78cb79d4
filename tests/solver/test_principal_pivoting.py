"""Principal pivoting on its own, and what happens when it gives up."""

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._solver import linearize, make_box
from snee_jax._solver.complementarity import Complementarity
from snee_jax._solver.principal_pivoting import find_active_set


def pivoted(problem, weights):
    program = jax.tree.map(jnp.asarray, flatten(traced(problem)))
    box = make_box(program)
    origin = box.clip(program.x0)
    flat = program.relaxed().holding(held=jnp.ones(program.kinks.size, bool))
    model = linearize(flat, jnp.asarray(weights), origin, jnp.zeros(program.m))
    conditions = Complementarity.of(program, box, origin, model, origin)
    return find_active_set(conditions, jnp.isfinite(model.f).all())


def on_a_triangle(curvature, slope, room):
    return snee.Problem(
        [lambda x: (abs(curvature) * x**2).sum() / 2, lambda x: slope @ x],
        np.full(2, 0.25),
        inequalities=lambda x: x.sum() - room,
        bounds=(0, None),
    )


@jax.jit
def pivoted_on_a_triangle(*data):
    return pivoted(on_a_triangle(*data), [1.0, 1.0])[:2]


@pytest.mark.parametrize(
    ("curvature", "slope", "x", "y"),
    [
        (1, [-0.2, -0.3], [0.2, 0.3], 0),
        (1, [-1, -1.5], [0.25, 0.75], 0.75),
        (1, [1, -0.5], [0, 0.5], 0),
        (0, [-1, -2], [0, 1], 2),
    ],
)
def test_it_finds_the_active_set_and_the_multiplier(curvature, slope, x, y):
    point, is_found = pivoted_on_a_triangle(1.0 * curvature, np.array(slope, float), 1.0)
    assert is_found
    assert_allclose([*point.x, *point.y], [*x, y], atol=1e-12)
    assert_array_equal([*point.fixed, *point.active], [*np.equal(x, 0), y > 0])


@pytest.mark.parametrize(
    ("slope", "room"),
    [([-1, -1], 1), ([-1, -2], -1), ([-1, -2], np.inf)],
    ids=["tied", "infeasible", "unbounded"],
)
def test_it_gives_up_without_a_sole_minimiser(slope, room):
    assert not pivoted_on_a_triangle(0.0, np.array(slope, float), 1.0 * room)[1]


def in_a_valley(gap, lift):
    """The least curvature is `gap`. With a lift, the last variable rests on its bound."""
    hessian = 50 * (1 - gap) * np.outer([1, -1, 0], [1, -1, 0]) + 100 * gap * jnp.eye(3)
    return hessian, snee.Problem(
        [lambda x: x @ hessian @ x / 2, lambda x: lift * x[2]],
        np.array([0.5, 0.1, 0.4]),
        equalities=lambda x: 3 * x.sum() - 3,
        bounds=(0, None),
        convex=True,
    )


@jax.jit
def by_the_inverse(gap, lift, r, c):
    """Whether it serves its own working set and another, and its solution."""
    point, is_found, _, inverse = pivoted(in_a_valley(gap, lift)[1], [1.0, 1.0])
    other = point._replace(side=point.side.at[0].set(-1))
    return is_found, inverse.serves(point), inverse.serves(other), *inverse.solve(r, c)[:2]


@pytest.mark.parametrize(("lift", "free"), [(1.0, 3), (100.0, 2)])
def test_the_last_tableau_solves_the_kkt_equations_of_its_working_set_alone(lift, free):
    rhs = np.random.default_rng(0).normal(size=(4, 2))
    is_found, serves, serves_other, dx, dy = by_the_inverse(0.5, lift, rhs[:3], rhs[3:])
    assert is_found and serves and not serves_other

    row = np.full((1, 3), 3.0)
    matrix = np.block([[np.array(in_a_valley(0.5, lift)[0]), row.T], [row, 0]])
    kept = [*range(free), 3]
    expected = np.zeros_like(rhs)
    expected[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], -rhs[kept])
    assert_allclose(np.vstack([dx, dy]), expected, atol=1e-13)


def test_an_inverse_that_has_lost_digits_does_not_serve():
    is_found, serves, *_ = by_the_inverse(2e-8, 0.0, np.ones((3, 2)), np.ones((1, 2)))
    assert is_found and not serves


@pytest.mark.parametrize("gaps", [[0.5, 1e-2], [0.5, 2e-8]], ids=["inverse", "factors"])
def test_a_batch_has_the_exact_sensitivity_whether_or_not_the_inverse_serves(gaps):
    gaps = np.array(gaps)
    found = sensitivities_in_valleys(gaps)
    assert found.success.all()
    # x₀ = x₁, so x₂ = 1/3 − (2/3) λ₁ lift / (100 λ₀ gap), and the lift is 10 gap.
    assert_allclose(found.solution.x[:, 2], 1 / 3 - 1 / 15, rtol=1e-6)
    assert_allclose(found.dx[:, 2], [[2 / 15, -2 / 15]] * 2, rtol=1e-6)


@jax.jit
@jax.vmap
def sensitivities_in_valleys(gap):
    return snee.sensitivity(in_a_valley(gap, 10 * gap)[1], [0.5, 0.5])


def test_tied_rows_of_a_batch_get_the_centres_of_their_faces_and_leave_the_others_alone():
    def solve(slope, room):
        return snee.solve(on_a_triangle(0.0, slope, room), [1, 1])

    # More rows are tied or infeasible than one block of the predictor–corrector method holds.
    rng = np.random.default_rng(0)
    kinds, rooms = rng.integers(3, size=70), rng.uniform(-0.5, 2, 70)
    slopes = np.array([[-1.0, -2], [-1, -1], [-3, -2]])[kinds]
    expected = np.array([[0, 1], [0.5, 0.5], [1, 0]])[kinds] * rooms[:, None]
    found = jax.jit(jax.vmap(solve))(slopes, rooms)
    assert_array_equal(
        found.status, np.where(rooms > 0, snee.Status.SUCCESS, snee.Status.INFEASIBLE)
    )
    assert_allclose(found.x[rooms > 0], expected[rooms > 0], atol=1e-6)


def test_what_it_finds_on_random_linear_programs_is_what_highs_does():
    def values(data):
        problem = programs.problem(data, is_linear=True)
        point, is_found, *_ = pivoted(problem, [1.0, 1.0])
        return flatten(traced(problem)).untouched(point.x)[:2].sum(), is_found

    rows = [programs.draw(seed, 6) for seed in range(60)]
    ours, is_found = jax.jit(jax.vmap(values))(jax.tree.map(lambda *parts: np.stack(parts), *rows))
    statuses, theirs = np.array(list(map(programs.by_highs, rows)), float).T
    assert is_found.sum() > 0.7 * (statuses == 0).sum() and not statuses[is_found].any()
    assert_allclose(ours[is_found], theirs[is_found], atol=1e-8)
