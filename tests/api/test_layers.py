"""The knee in a training loop."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import layers
import numpy as np
import pytest
from lapack import largest_ranks
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten


@pytest.mark.slow
def test_independent_batches_do_not_deadlock():
    command = [sys.executable, layers.__file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout == "5\n", done.stderr


@pytest.mark.slow
def test_every_call_of_lapack_in_a_training_step_takes_one_matrix():
    step = jax.grad(lambda batch: jax.vmap(layers.ridge)(batch).sum())
    assert max(largest_ranks(jax.jit(step).lower(np.ones((3, 60, 50)))).values()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_training_steps_gradient_agrees_with_differences(x64):
    def step(forecasts):
        values, pull = jax.vjp(layers.losses, forecasts)
        return values, pull(0 * values + 1)[0]

    # Each row's loss, a step to either side of it, and a row that fails.
    forecasts, length = layers.forecasts(6), 1e-6 if x64 else 2e-3
    direction = np.random.default_rng(1).normal(size=(6, 31))
    rows = [forecasts + sign * length * direction for sign in (0, 1, -1)]
    with jax.enable_x64(x64):
        values, gradient = map(np.asarray, jax.jit(step)(np.vstack([*rows, np.full(31, np.nan)])))
    differences = (values[6:12] - values[12:18]) / (2 * length)
    error = 1e-6 if x64 else 3e-2
    assert_allclose((gradient[:6] * direction).sum(1), differences, atol=error * max(differences))


@pytest.mark.slow
def test_a_batch_of_quadratic_programs_agrees_with_single_calls():
    forecasts = layers.forecasts(5)
    knees = snee.find_knee_batch(layers.portfolio(), (forecasts,), normalize=True)
    single = snee.find_knee(snee.normalize(layers.portfolio(forecasts[3])))
    assert_allclose(knees.x[3], single.x, atol=1e-10)
    assert ((knees.x[3] == 0) == (single.x == 0)).all() and (single.x == 0).any()

    again = snee.find_knee_batch(layers.portfolio(), (forecasts,), normalize=True, starts=knees)
    assert_allclose(again.x, knees.x, atol=1e-10)
    with pytest.raises(ValueError, match="`starts` has 5 knees, and `args` 2 rows"):
        snee.find_knee_batch(layers.portfolio(), (forecasts[:2],), starts=knees)
    with pytest.raises(ValueError, match="`starts` is a batch"):
        snee.find_knee(layers.portfolio(), starts=knees)


def test_a_users_own_factorisations_get_one_matrix_at_a_time_and_keep_their_derivatives():
    def objectives(x):
        matrix = jnp.exp(-x[0] * np.subtract.outer(*[np.arange(4.0)] * 2) ** 2) + x[1] * np.eye(4)
        fit = jnp.linalg.solve(matrix, np.ones(4)).sum() + jnp.linalg.det(matrix)
        fit += jnp.linalg.qr(matrix)[1][1, 1] ** 2 + jnp.linalg.svdvals(matrix)[0]
        return jnp.stack([fit, jnp.linalg.cholesky(matrix).sum() + jnp.linalg.eigvalsh(matrix)[0]])

    points, program = (
        np.array([[1.0, 2], [0.5, 1]]),
        flatten(traced(snee.Problem(objectives, [1, 1]))),
    )
    lowered = jax.jit(jax.vmap(jax.hessian(lambda x: program(x)))).lower(points)
    assert max(largest_ranks(lowered).values()) == 2
    expected = jax.jit(jax.vmap(jax.hessian(objectives)))(points)
    assert_allclose(lowered.compile()(points), expected, rtol=1e-9)
