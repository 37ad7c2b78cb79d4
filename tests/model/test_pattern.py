"""The pattern holds every entry of the true derivatives, and few others."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expressions import bisected
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._solver import linearize

N = 144
RNG = np.random.default_rng(0)
TAILS, HEADS = RNG.integers(0, N, (2, N))
BAND = np.eye(N) + np.eye(N, k=3)
SPARSE_BAND = BCOO.fromdense(BAND)


def shooting(x):
    def advance(state, control):
        return jax.lax.scan(lambda s, _: (s + control * jnp.sin(s), None), state, length=3)[0]

    state, control = x.reshape(2, -1)
    return jax.vmap(advance)(state[:-1], control[:-1]) - state[1:]


CONSTRAINTS = {
    "slices": lambda x: x[2:] * x[:-2] / (2 + x[1:-1] ** 2),
    "grid": lambda x: jnp.exp(jnp.roll(x.reshape(12, 12), 1, 0) + x.reshape(12, 12).T),
    "flows": lambda x: jnp.zeros(N).at[TAILS].add(x * x[HEADS]).at[::2].set(0.0),
    "band": lambda x: jnp.sin(BAND @ x) + (2 * jnp.eye(N)) @ x,
    "bcoo": lambda x: SPARSE_BAND @ x**2,
    "table": lambda x: x[jnp.asarray(TAILS + 0.0).astype(int)] ** 2,
    "stencil": lambda x: jnp.convolve(x, jnp.array([1.0, -2, 1]), "valid") ** 3,
    "budget and shared": lambda x: [x.sum(), x[0] * x[1:], (x**2).sum()],
    "transport": lambda x: [x.reshape(12, 12).sum(0), x.reshape(12, 12).sum(1)],
    "blocks": lambda x: jnp.einsum("bij,bjk->bik", *x.reshape(2, 18, 2, 2)).cumsum(1).prod(2),
    "choices": lambda x: jnp.where(x > 0, jax.nn.softplus(x[::-1]), x**2),
    "shooting": shooting,
    "bisection": lambda x: x - bisected(x[::-1]),
    "complex": lambda x: jax.lax.map(lambda z: jnp.abs(z) + jnp.sign(z).real, x + 1j * x[::-1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_sparse_derivatives_are_the_dense_ones(name):
    problem = snee.Problem(
        lambda x: [x @ x, jnp.cos(x).sum()], np.ones(N), equalities=CONSTRAINTS[name]
    )
    program = flatten(traced(problem))
    assert program.sparsity is not None and sum(program.sparsity.counts) < 30

    def matrices(program, x, y):
        model = linearize(program, jnp.ones(2), x, y)
        return [jax.vmap(part.times)(jnp.eye(N)) for part in (model.jacobian, model.hessian)]

    both = jax.jit(
        lambda *point: [matrices(p, *point) for p in (program, program.replace(sparsity=None))]
    )
    for sparse, dense in zip(*both(RNG.normal(size=N), RNG.normal(size=program.m)), strict=True):
        assert_allclose(sparse, dense, atol=1e-12)


@pytest.mark.parametrize("name", ["flows", "bcoo"])
def test_float32_has_the_same_pattern(name):
    def columns(dtype):
        start, constraints = np.ones(N, dtype), CONSTRAINTS[name]
        if name == "bcoo":
            constraints = BCOO.fromdense(BAND.astype(dtype)).__matmul__
        return traced(snee.Problem(lambda x: x[:2], start, equalities=constraints)).sparsity.columns

    expected = columns("float64")
    with jax.enable_x64(False):
        assert_array_equal(columns("float32"), expected)


def test_new_indices_give_a_new_pattern():
    def columns(problem):
        return traced(problem).sparsity.columns

    problem = snee.Problem(
        lambda x, _: x[:2], np.ones(N), args=(TAILS,), equalities=lambda x, index: x[index]
    )
    assert (columns(problem) == TAILS).all()
    assert (columns(problem.replace(args=(HEADS,))) == HEADS).all()
    assert (columns(jax.tree.map(lambda leaf: leaf[::-1], problem)) == TAILS[::-1]).all()
    assert jax.jit(lambda problem: traced(problem).sparsity is None)(problem)


def test_a_dense_problem_is_refused_at_once():
    with pytest.raises(ValueError, match=r"limit is 5000 variables.*not sparse: `sub`"):
        snee.Problem(lambda x: x[:2], np.ones(200_000), equalities=lambda x: x - x.mean())


def test_without_the_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)

    def build(n):
        return snee.Problem(lambda x: x[:2], np.ones(n), equalities=lambda x: x[3:] ** 5)

    assert traced(build(300)).sparsity is None
    with pytest.raises(ValueError, match=r"pip install.*\[sparse\]"):
        build(6_000)
