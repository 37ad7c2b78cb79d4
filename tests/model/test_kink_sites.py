"""What is taken for a kink. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten

DATA = np.array([0.5, -1.0, 2.0, 0.0])


@jax.custom_jvp
def safe_norm(x):
    return jnp.sqrt(x @ x)


safe_norm.defjvps(lambda dx, norm, x: x @ dx / jnp.maximum(norm, 1e-30))


def model(function):
    return traced(snee.Problem([lambda x: function(x).sum(), lambda x: x @ x], np.arange(1.0, 5)))


@pytest.mark.parametrize(
    ("function", "kinks", "peaks"),
    [
        (jax.jit(jax.vmap(jnp.abs)), 4, 0),
        (jax.nn.relu, 4, 0),
        (jax.nn.leaky_relu, 4, 0),
        (jax.checkpoint(jax.nn.relu6), 8, 0),
        (lambda x: jnp.clip(x, -np.inf, DATA), 8, 0),
        (lambda x: jax.lax.clamp(-1.0, x, DATA + 1), 8, 0),
        (lambda x: jnp.where(x < DATA, 3 * (DATA - x), (x - DATA) / 2), 4, 0),
        (lambda x: jnp.where(x > 0, x + 1, 0), 4, 0),
        (lambda x: x.reshape(2, 2).min(0), 2, 0),
        (lambda x: x.max(where=DATA > 0, initial=-np.inf), 1, 4),
        (lambda x: jnp.abs(x - DATA).max(), 0, 8),
        (lambda x: jnp.linalg.norm(x, np.inf), 0, 8),
        (lambda x: (size := jnp.abs(x)).max() + size, 4, 4),
        (lambda x: jax.lax.cummin(x, reverse=True), 0, 8),
        (jnp.linalg.norm, 4, 0),
        (safe_norm, 4, 0),
        (jnp.std, 4, 0),
        (lambda x: jnp.hypot(x[0], x[1:]), 6, 0),
        (lambda x: ((DATA + 0.9) * x**2).sum() ** 0.5, 4, 0),
        (lambda x: jnp.abs(jnp.fft.rfft(x)), 6, 0),
    ],
)
def test_the_lifted_function_is_the_users(function, kinks, peaks):
    program = flatten(model(function))
    assert (program.kinks.size, program.peaks.size) == (kinks, peaks)
    x = np.array([0.3, -0.7, 1.9, 0.2])
    ours = jax.jit(jax.value_and_grad(lambda x: program(jnp.pad(x, (0, program.n - 4)))[0]))(x)
    theirs = jax.jit(jax.value_and_grad(lambda x: function(x).sum()))(x)
    assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * jnp.maximum(DATA, 0),
        lambda x: jnp.abs(x) ** 2,
        lambda x: jnp.linalg.norm(x) ** 2,
        lambda x: jnp.sqrt(x**2 + 1e-6),
        jax.nn.softplus,
        jax.nn.logsumexp,
        jax.nn.log_softmax,
        jax.nn.softmax,
    ],
)
def test_smooth_functions_cost_nothing(function):
    assert (model(function).m, model(function).rough) == (0, ())


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jnp.sort, "`sort`"),
        (lambda x: x - jnp.floor(x), "`floor`"),
        (
            lambda x: jax.lax.scan(lambda s, v: (jnp.abs(s + v), s), 0.0, x)[0],
            "`abs` inside `scan`",
        ),
    ],
)
def test_what_is_not_followed_is_named(function, name):
    assert model(function).rough == (name,)
