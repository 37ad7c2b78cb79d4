"""The regrets and the bend, from a payoff table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from snee_jax._pareto.regret import regret_and_bend


def table(q, seed):
    """Of ranges 1: each objective is 0 at its own minimiser, and 1 at its farthest corner."""
    rng = np.random.default_rng(seed)
    own, farthest = rng.uniform(0.1, 1, (2, q, q))
    np.fill_diagonal(own, 0)
    np.fill_diagonal(farthest, 1)
    return rng.uniform(0, 0.5, q), own, farthest


@pytest.mark.parametrize("q", [2, 3, 7])
def test_the_bend_is_the_distance_below_the_plane_of_the_minimisers(q):
    f, own, farthest = table(q, q)
    expected = 1 - np.linalg.solve(own, np.ones(q)) @ f
    units = np.geomspace(1e-3, 1e3, q) * (-1) ** np.arange(q)
    for call in (regret_and_bend, jax.jit(regret_and_bend)):
        regret, bend = call(*(5 + units * values for values in (f, own, farthest)))
        assert_allclose([*regret, bend], [*f, expected], rtol=1e-9)


def test_minimisers_that_coincide_give_way_to_the_farthest_corners():
    f, _, farthest = table(3, 0)
    own = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0.0]])
    normal = np.linalg.solve(farthest, np.ones(3))
    assert_allclose(regret_and_bend(f, own, farthest)[1], 1 - normal @ f)

    slopes = jax.jit(jax.grad(lambda *parts: regret_and_bend(*parts)[1], (0, 1)))(f, own, farthest)
    assert_allclose(slopes[0], -normal)
    assert jnp.isfinite(slopes[1]).all()

    assert np.isnan(regret_and_bend(f, own, 1 - own)[1])
