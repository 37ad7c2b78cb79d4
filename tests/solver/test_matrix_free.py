"""Large models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee


def wide(params, centres, stiffness):
    x = jnp.concatenate([params["a"], params["b"].ravel()])
    return (stiffness * (x - centres) ** 2).sum(1)


def large_problem(centres, n=20_000, **options):
    x0 = {"a": np.zeros(n // 2), "b": np.zeros((n // 20, 10))}
    return snee.Problem(wide, x0, args=(centres, np.geomspace(1, 100, n)), **options)


def test_large_model_forms_no_matrix_and_has_the_right_jacobian():
    centres, weights = np.random.default_rng(0).normal(size=(3, 20_000)), np.array([0.2, 0.3, 0.5])
    problem = large_problem(centres, bounds=(-1, None))
    program = jax.jit(snee.sensitivity).lower(problem, weights).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6
    result, x = program(problem, weights), np.maximum(weights @ centres, -1)
    offsets = (x - centres) * (x > -1)
    assert result.success
    assert_allclose(result.solution.x["a"], x[:10_000], atol=1e-9)
    assert_allclose(result.jacobian, -2 * (offsets * problem.args[1]) @ offsets.T, rtol=1e-8)


@pytest.mark.slow
def test_large_knee_and_its_derivative():
    centres = np.random.default_rng(0).normal(size=(3, 400))

    def knee(stretch):
        found = snee.find_knee(large_problem(centres * jnp.array([[stretch], [1], [1]]), 400))
        return found.weights, found.mcf

    run = jax.jit(lambda stretch: jax.jvp(knee, (stretch,), (1.0,)))
    (_, mcf), (slope, _) = run(1.0)
    assert_allclose(mcf, 1, atol=1e-8)
    assert_allclose(slope, (run(1.0001)[0][0] - run(0.9999)[0][0]) / 2e-4, rtol=1e-4)


def test_large_saddle_is_not_a_success():
    def objectives(x):
        return [(x[1:] ** 2).sum() - x[0] ** 2 + x[0] ** 4 / 2, ((x[1:] - 1) ** 2).sum()]

    solution = snee.solve(snee.Problem(objectives, np.zeros(500)), [0.5, 0.5])
    assert_allclose(np.abs(solution.x[:2]), [1, 0.5])
