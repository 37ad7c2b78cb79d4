"""Under `vmap`, only the rows that need some work wait for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from snee_jax._runtime.control import anywhere
from snee_jax._runtime.queue import queued

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="only one CPU has a queue"
)


def added(shared, row, needed):
    return queued(jnp.add, (shared, row), needed, -row, size=4)


def test_a_batch_is_cut_into_even_blocks():
    def is_beside_zero(row):
        return queued(lambda row: anywhere(row == 0), (row,), np.True_, np.False_, size=4)

    assert_array_equal(jax.vmap(is_beside_zero)(np.arange(6)), [1, 1, 1, 0, 0, 0])


@pytest.mark.parametrize(("count", "blocks"), [(0, 0), (1, 1), (4, 1), (5, 2), (19, 5)])
def test_scattered_rows_take_as_few_blocks_as_hold_them(count, blocks):
    rows = np.arange(1, 20)
    needed = np.random.default_rng(count).permutation(rows) <= count
    results = jax.jit(jax.vmap(added, (None, 0, 0)))(100, rows, needed)

    is_computed = results == rows + 100
    assert is_computed[needed].all()
    assert is_computed.sum() == min(4 * blocks, rows.size)
    assert_array_equal(results[~is_computed], -rows[~is_computed])


@pytest.mark.parametrize("shape", [(3, 9), (9, 3), (9, 9), (2, 0)])
def test_each_batch_of_a_batch_has_a_queue_of_its_own(shape):
    rng = np.random.default_rng(0)
    rows = rng.integers(1, 50, shape)
    needed = rng.random(shape) < np.linspace(0, 1, len(rows))[:, None]
    shared = 100 * np.arange(1, len(rows) + 1)
    results = jax.vmap(jax.vmap(added, (None, 0, 0)))(shared, rows, needed)
    assert_array_equal(results[needed], (shared[:, None] + rows)[needed])
