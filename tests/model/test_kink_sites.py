"""What is taken for a kink. Nothing here compiles a solver."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import config
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten

DATA = np.array([0.5, -1.0, 2.0, 0.0])


@jax.custom_jvp
def safe_norm(x):
    return jnp.sqrt(x @ x)


safe_norm.defjvps(lambda dx, norm, x: x @ dx / jnp.maximum(norm, 1e-30))


straight_through = jax.custom_jvp(jnp.floor)
straight_through.defjvps(lambda dx, *_: dx)

UNKNOWN = Primitive("unknown")
UNKNOWN.def_abstract_eval(lambda x: x)
mlir.register_lowering(UNKNOWN, mlir.lower_fun(jnp.abs, multiple_results=False))


def model(function):
    return traced(snee.Problem([lambda x: function(x).sum(), lambda x: x @ x], np.arange(1.0, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "kinks", "max_terms"),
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
        (lambda x: jnp.hypot(x, DATA), 8, 0),
        (lambda x: jnp.hypot(0, x), 8, 0),
        (lambda x: ((DATA + 0.9) * x**2).sum() ** 0.5, 4, 0),
        (lambda x: jnp.abs(jnp.fft.rfft(x)), 6, 0),
        (lambda x: jnp.interp(x, np.arange(-1.0, 3), DATA), 16, 0),
        (lambda x: jnp.interp(x, np.arange(-1.0, 3), DATA, "extrapolate", 1.0), 12, 0),
        (lambda x: jax.vmap(jnp.interp, (0, None, 0))(x, np.arange(4.0), np.eye(4)), 16, 0),
        (lambda x: 2 * jnp.where(x > 0, DATA, 3) * x, 4, 0),
        (lambda x: jnp.where(x[1] + x[0] > 0, 2, 0.5) * (x[1] + x[0]), 1, 0),
        (lambda x: jnp.abs(x) * jnp.abs(x[::-1]) + jnp.abs(x), 8, 0),
        (lambda x: jnp.abs(x - 0.5 * DATA) + jnp.sin(jnp.abs(x - 0.5 * DATA)), 4, 0),
        (lambda x: jnp.abs(x - 0.5) + jnp.abs(x - 0.25), 8, 0),
        (lambda x: (0.3 - (x < 0)) @ x, 4, 0),
        (lambda x: jax.lax.scan(lambda s, v: (jnp.abs(s + v), s), 0.0, x)[0], 4, 0),
        (lambda x: jax.lax.map(lambda v: (v * DATA).max(), x), 0, 16),
        (jnp.maximum.accumulate, 0, 8),
        (lambda x: jnp.linalg.norm(x, 3), 4, 0),
        (lambda x: jnp.sqrt(jnp.sqrt(np.arange(4.0) @ x**4)), 4, 0),
    ],
)
def test_the_lifted_function_is_the_users(function, kinks, max_terms):
    program = flatten(model(function))
    assert (program.kinks.size, program.max_terms.size) == (kinks, max_terms)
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
        lambda x: jnp.hypot(x, 1e-3),
        lambda x: jnp.hypot(x, DATA) ** 2,
        jnp.log2,
        lambda x: jnp.abs(jnp.fft.fft(x)) ** 2,
        lambda x: jnp.linalg.solve(jnp.diag(x), DATA),
        lambda x: jnp.interp(DATA, np.arange(4.0), x),
        lambda x: jax.lax.scan(lambda s, d: (s * jnp.abs(d), s), x, DATA)[0],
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
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)), "`eigh`"),
        (lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc"), "`svd`"),
        (straight_through, "`floor` inside `custom_jvp`"),
        (UNKNOWN.bind, "`unknown`"),
        (lambda x: jax.lax.map(jnp.floor, x), "`floor` inside `scan`"),
        (lambda x: jax.lax.cond(True, jnp.abs, jnp.sin, x), "`abs` inside `cond`"),
    ],
)
def test_what_is_not_followed_is_named(function, name):
    assert model(function).rough == (name,)


def test_kinks_are_found_under_jaxs_newer_transformations():
    with contextlib.ExitStack() as stack:
        for name in {"custom_jvp3", "custom_vjp3", "remat3"} & set(vars(config)):
            stack.enter_context(getattr(config, name)(True))
        found = model(lambda x: jax.nn.relu(x) + jax.checkpoint(jnp.abs)(x))
    assert (found.layout.kinks.size, found.rough) == (8, ())


@pytest.mark.parametrize(
    ("loss", "is_network"),
    [
        (lambda d, x: d @ d, False),
        (lambda d, x: d @ (2 * d + x[0]), False),
        (lambda d, x: (d.reshape(-1, 4).T @ d.reshape(-1, 4)).sum(), False),
        (lambda d, x: (d.reshape(-1, 4) @ x).sum(), True),
    ],
)
def test_a_relu_network_multiplies_its_kinks_by_weights(loss, is_network):
    rows = np.random.default_rng(0).normal(size=(1_000, 4))
    found = model(lambda x: loss(jnp.minimum(rows @ x - 1, 0), x))
    assert flatten(found).has_relu == is_network


def test_a_squared_complex_number_is_curved_at_zero():
    program = flatten(model(lambda x: jnp.abs(x[:2] + 1j * x[2:]) ** 2))
    assert_allclose(jax.jit(jax.hessian(lambda x: program(x)[0]))(np.zeros(4)), 2 * np.eye(4))
