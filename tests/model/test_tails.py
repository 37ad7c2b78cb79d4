"""Which sums of sorted entries are followed. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._model.traced import Kind

X = np.array([0.3, -0.7, 1.9, 0.2, -1.1, 0.8])


def model(function, **options):
    return traced(snee.Problem([function, lambda x, *_: x @ x], X, **options))


def worst(x):
    return jnp.sort(x)[-2:].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        worst,
        lambda x: -jnp.sort(x)[:2].sum(),
        lambda x: jnp.sort(x)[::-1][:2].sum(),
        lambda x: jnp.sort(x, descending=True)[:4].sum(),
        lambda x: (-jnp.sort(-x))[:2].sum(),
        lambda x: lax.top_k(x, 2)[0].sum(),
        lambda x: lax.top_k(-x, 2)[0].mean(),
        lambda x: -jnp.partition(x, 2)[:3].sum(),
        lambda x: jnp.partition(x, 3)[4:].sum(),
        lambda x: x[jnp.argsort(x)[-2:]].sum(),
        lambda x: x[jnp.argsort(x, descending=True)[:2]].sum(),
        lambda x: x[lax.top_k(x, 2)[1]].sum(),
        lambda x: jnp.sort(x.reshape(3, 2), 0)[1:].sum(),
        lambda x: np.array([1.0, 2]) @ jax.vmap(worst)(x.reshape(2, 3)),
        lambda x: jnp.sort(x)[-1],
    ],
)
def test_a_spelling_becomes_a_quadratic_program(function):
    found = model(function)
    assert (found.m, found.rough, found.kind) == (6, (), Kind.QUADRATIC)
    program = flatten(found)

    def restated(x):
        return program(program.with_thresholds(jnp.pad(x, (0, program.n - 6))))[0]

    both = jax.jit(lambda x: [jax.value_and_grad(f)(x) for f in (restated, function)])
    assert_allclose(*map(np.hstack, both(X)), atol=1e-14)


@pytest.mark.parametrize(
    ("options", "followed"),
    [
        ({"function": lambda x: -worst(x)}, False),
        ({"function": worst, "maximize": 0}, False),
        ({"function": lambda x: -worst(x), "maximize": 0}, True),
        ({"function": lambda x: worst(x) ** 2}, False),
        ({"function": lambda x: jnp.sort(x)[1:3].sum()}, False),
        ({"function": lambda x, a: a * worst(x), "args": (2.0,)}, True),
        ({"function": lambda x, a: a * worst(x), "args": (-2.0,)}, False),
        ({"function": jnp.sum, "inequalities": lambda x: worst(x) - 1}, True),
        ({"function": jnp.sum, "inequalities": lambda x: 1 - worst(x)}, False),
        ({"function": jnp.sum, "equalities": worst}, False),
    ],
)
def test_only_a_sum_that_is_wanted_small_gets_a_threshold(options, followed):
    found = model(**options)
    assert (found.n, found.rough) == ((7, ()) if followed else (6, ("`sort`",)))
