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
    """The point, and whether it is the only minimiser."""
    program = jax.tree.map(jnp.asarray, flatten(traced(problem)))
    box = make_box(program)
    origin = box.clip(program.x0)
    flat = program.relaxed().holding(held=jnp.ones(program.kinks.size, bool))
    model = linearize(flat, jnp.asarray(weights), origin, jnp.zeros(program.m))
    conditions = Complementarity.of(program, box, origin, model, origin)
    return find_active_set(conditions, jnp.isfinite(model.f).all())[:2]


def on_a_triangle(curvature, slope, room):
    return snee.Problem(
        [lambda x: (abs(curvature) * x**2).sum() / 2, lambda x: slope @ x],
        np.full(2, 0.25),
        inequalities=lambda x: x.sum() - room,
        bounds=(0, None),
    )


@jax.jit
def pivoted_on_a_triangle(*data):
    return pivoted(on_a_triangle(*data), [1.0, 1.0])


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


def test_a_tied_row_of_a_batch_gets_the_centre_of_its_face_and_leaves_the_others_alone():
    def solve(slope):
        return snee.solve(on_a_triangle(0.0, slope, 1.0), [1, 1])

    found = jax.jit(jax.vmap(solve))(np.array([[-1.0, -2], [-1, -1], [-3, -2]]))
    assert found.success.all()
    assert_allclose(found.x, [[0, 1], [0.5, 0.5], [1, 0]], atol=1e-6)


def test_what_it_finds_on_random_linear_programs_is_what_highs_does():
    def values(data):
        problem = programs.problem(data, is_linear=True)
        point, is_found = pivoted(problem, [1.0, 1.0])
        return flatten(traced(problem)).untouched(point.x)[:2].sum(), is_found

    rows = [programs.draw(seed, 6) for seed in range(60)]
    ours, is_found = jax.jit(jax.vmap(values))(jax.tree.map(lambda *parts: np.stack(parts), *rows))
    statuses, theirs = np.array(list(map(programs.by_highs, rows)), float).T
    assert is_found.sum() > 0.7 * (statuses == 0).sum() and not statuses[is_found].any()
    assert_allclose(ours[is_found], theirs[is_found], atol=1e-8)
