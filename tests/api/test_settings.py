"""The calls work under JAX's own settings."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee

CENTRES = np.array([[0, 0], [2, 0], [1, 3**0.5]])


@contextlib.contextmanager
def strictest():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.debug_nans(),
        jax.debug_infs(),
    ):
        yield


def triangle(centres):
    return snee.Problem(
        lambda x, centres: ((x[None] - centres) ** 2).sum(1),
        jnp.zeros(2),
        args=(centres,),
        inequalities=lambda x, _: x[0] - 9,
        bounds=(-9, 9),
    )


@pytest.mark.slow
def test_eager_calls_under_the_strictest_settings():
    with strictest():
        problem = snee.normalize(triangle(CENTRES))
        knee = snee.find_knee(problem)
        assert "interior" in repr(knee) and knee.exchange_rates.shape == (3, 3)
        assert snee.subfront(problem, knee, divisions=20).mcm > 0
        assert snee.assess(problem, knee).feasible and knee.coefficients.shape == (3,)
    assert_allclose(knee.x, CENTRES.mean(0), atol=1e-8)


def test_kinks_leak_no_tracer():
    with jax.checking_leaks():
        problem = snee.Problem(lambda x: jnp.array([(x[0] - 2) ** 2, abs(x[0])]), [1.0])
        assert_allclose(snee.solve(problem, [0.1, 0.9]).x, 0, atol=1e-12)


@pytest.mark.slow
def test_a_gradient_under_the_strictest_settings():
    def loss(centres):
        problem = triangle(centres)
        knee = snee.find_knee(problem, starts=[1, 1, 1])
        return knee.x[0] + 0 * (knee.exchange_rates[0, 1] + snee.assess(problem, knee).bend)

    with strictest():
        gradient = jax.grad(loss)(jnp.asarray(CENTRES))
    assert_allclose(gradient.sum(0), [1, 0], atol=1e-7)  # the knee moves with the triangle


def noisy(x, key):
    return (x[0] - jax.random.normal(key, (2,))) ** 2


def test_progress_and_batches_keep_the_callers_settings():
    keys = jax.random.split(jax.random.key(0), 5)
    problem = snee.Problem(noisy, [0], args=(keys[0],))
    with jax.threefry_partitionable(False):
        expected = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
        plain, shown = (snee.pareto_front(problem, progress=flag).x for flag in (False, None))
        knees = snee.find_knee_batch(problem, (keys,), chunk_size=1)
    assert_allclose(np.sort(plain[::100, 0]), np.sort(expected[0]))
    assert_allclose(shown, plain, atol=1e-12)
    assert_allclose(knees.x[:, 0], expected.mean(1))
