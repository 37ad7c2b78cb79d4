"""The check notices a restatement that is wrong. `test_restatement.py` has those that are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import snee_jax as snee
from snee_jax._model.check import agrees
from snee_jax._model.problem import traced
from snee_jax._model.program import Keyed, flatten
from snee_jax._model.sparsity.colouring import colour
from snee_jax._model.sparsity.pattern import patterns
from snee_jax._pareto import smooth


@pytest.fixture(scope="module")
def spoilt():
    """Whether the check passes with a polynomial about x added to one of the rows."""
    objectives = [lambda x: 100 * (x @ x), lambda x: jnp.abs(x).sum()]
    model = traced(snee.Problem(objectives, np.ones(3), equalities=lambda x: x.prod() - 1))

    @jax.jit
    def check(x, row, errors):
        program = flatten(model).on(jnp.append(True, x == 0), jnp.sign(x))

        def function(data, point, piece):
            return (
                program.function(data, point, piece)
                .at[row]
                .add(jnp.polyval(errors, (point - x)[0]))
            )

        piece = program.replace(function=Keyed("spoilt", function))
        return agrees(piece, x)

    return check


@pytest.mark.parametrize("x", [[1.0, -2, 3], [1.0, 0, 3]])
def test_an_error_in_a_value_a_slope_or_a_curvature(spoilt, x):
    assert spoilt(np.array(x), 0, np.zeros(3))
    for row, size in enumerate([1e-1, 1e-4, 1e-4]):
        assert not any(spoilt(np.array(x), row, size * errors) for errors in np.eye(3))


def test_an_entry_that_a_pattern_lacks():
    model = traced(snee.Problem(lambda x: x[:2], np.ones(90), equalities=lambda x: x[1:] * x[:-1]))
    jacobian, hessian = patterns(model)

    def passes(jacobian, hessian):
        program = flatten(model.replace(sparsity=colour(jacobian, hessian)))
        return agrees(program, np.linspace(1, 2, 90))

    def without(pattern, *entries):
        dense = pattern.toarray()
        dense[tuple(np.transpose(entries))] = False
        return sparse.csr_array(dense)

    assert passes(jacobian, hessian)
    assert not passes(without(jacobian, (7, 8)), hessian)
    assert not passes(jacobian, without(hessian, (7, 8), (8, 7)))


def test_only_a_restated_problem_depends_on_the_check(monkeypatch):
    monkeypatch.setattr(smooth, "agrees", lambda *_: jnp.array(False))

    def status(size):
        problem = snee.Problem([lambda x: 7 * x @ x, lambda x: size(x - 1).sum() / 7], np.ones(2))
        return snee.solve(problem, [1, 1]).status

    assert status(jnp.square) == snee.Status.SUCCESS
    with pytest.warns(snee.SneeWarning):
        assert status(jnp.abs) == snee.Status.MISMATCH


def test_a_mismatch_is_no_success():
    """With its knots out of order, a table is not the sum of its segments."""

    def solve(knots):
        def objectives(x):
            return [jnp.interp(x, knots, np.array([3.0, 1, 0, 2])), (x - 1.4) ** 2]

        solution = snee.solve(snee.Problem(objectives, 0.0), [1, 1])
        assert_allclose(solution.f, objectives(solution.x))
        return solution

    assert_allclose(solve(np.arange(4.0)).x, 1.9)
    with pytest.warns(snee.SneeWarning, match="MISMATCH.*disagrees"):
        assert not solve(np.array([0.0, 2, 1, 3])).success
