"""The linear complementarity problem behind each step of the search."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from snee_jax._search.pivoting import complementary

solve = jax.jit(complementary)


@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_the_solution_is_complementary_at_any_rank(seed, rank, has_repeated_row):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, rank)) * 10.0 ** rng.integers(-3, 4, (8, 1))
    # The constraints rows @ d + offset >= 0 hold at some d, so their multipliers exist.
    offset = rng.uniform(0, 1, 8) * np.linalg.norm(rows, axis=1) - rows @ rng.normal(size=rank)
    if has_repeated_row:
        rows[1], offset[1] = rows[0], offset[0]
    z = np.asarray(solve(rows @ rows.T, offset))
    slack = (rows @ rows.T @ z + offset) / np.linalg.norm(rows, axis=1)
    assert z.min() >= 0 and slack.min() > -1e-8
    assert_allclose(slack[z > 0], 0, atol=1e-8)


def test_a_diagonal_problem_has_its_closed_form():
    offset = np.array([-4.0, 3, 0, -1, 2, -2, 5, -8])
    assert_allclose(solve(2 * np.eye(8), offset), np.maximum(-offset, 0) / 2)


def test_constraints_that_contradict_each_other_give_finite_multipliers():
    rows = np.pad([[1.0], [-1]], ((0, 6), (0, 0)))
    z = np.asarray(solve(rows @ rows.T, np.array([-1.0, -1, 0, 0, 0, 0, 0, 0])))
    assert np.isfinite(z).all() and z.min() >= 0
    assert_allclose(abs(z[0] - z[1]), 1)  # one of the two holds
