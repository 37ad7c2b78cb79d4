"""The linear algebra and control flow that the solver runs under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from snee_jax._numerics.linalg import diagonal_of, dot, factorize, is_definite, solve_factored
from snee_jax._numerics.vectors import first_largest
from snee_jax._runtime.control import first_case, updated_if


@pytest.mark.parametrize("n", [3, 12, 60], ids=["inverted", "eliminated", "lapack"])
def test_a_batch_of_matrices_is_factorised_and_only_the_indefinite_one_fails(n):
    rng = np.random.default_rng(n)
    root = rng.normal(size=(n, n))
    full = root @ root.T + np.eye(n)
    is_coupled = np.arange(n) % 3 > 0
    partly_diagonal = np.where(np.outer(is_coupled, is_coupled) | np.eye(n, dtype=bool), full, 0)
    negative_alone = partly_diagonal - 2 * full[0, 0] * np.diag(np.arange(n) == 0)
    indefinite = full - (np.linalg.eigvalsh(full)[0] + 1e-6) * np.eye(n)
    matrices = np.stack([full, partly_diagonal, negative_alone, indefinite])
    rows = rng.normal(size=(4, n))

    def solve(matrix):
        factor = factorize(matrix)
        return is_definite(factor), solve_factored(factor, rows), solve_factored(factor, rows[0])

    definite, many, one = jax.jit(jax.vmap(solve))(matrices)
    assert_array_equal(definite, [True, True, False, False])
    assert_allclose(many[:2] @ matrices[:2], [rows, rows], atol=1e-10)
    assert_allclose(one[:2], many[:2, 0], atol=1e-12)


@pytest.mark.parametrize("inner", [0, 1, 2, 5, 30])
def test_every_form_of_a_product_is_the_product(inner):
    rng = np.random.default_rng(inner)
    a, b = rng.normal(size=(20, inner)), rng.normal(size=(inner, 3))
    pairs = [(a, b), (a[0], b), (a, b[:, 0]), (a[0], b[:, 0])]
    products = jax.jit(lambda pairs: [dot(*pair) for pair in pairs])(pairs)
    for product, (left, right) in zip(products, pairs, strict=True):
        assert_allclose(product, left @ right, atol=1e-13, strict=True)


def test_the_forms_that_compile_faster_are_numpys():
    matrices = np.random.default_rng(0).integers(-1, 2, size=(30, 4, 4)).astype(float)

    def ours(matrix):
        cases = list(zip(matrix[0] > 0, matrix[1], strict=True))
        return diagonal_of(matrix), first_largest(matrix[0]), first_case(cases, 7)

    diagonals, places, chosen = jax.jit(jax.vmap(ours))(matrices)
    assert_array_equal(diagonals, matrices.diagonal(axis1=1, axis2=2))
    assert_array_equal(places, matrices[:, 0].argmax(1))
    assert_array_equal(chosen, np.select(list(matrices[:, 0].T > 0), list(matrices[:, 1].T), 7))


def test_only_the_rows_that_ask_for_it_are_updated_and_only_once():
    def doubled(flag):
        return updated_if(flag, lambda value: 2 * value, jnp.float32(3))

    assert_array_equal(jax.jit(jax.vmap(doubled))(np.array([True, False])), [6, 3])
