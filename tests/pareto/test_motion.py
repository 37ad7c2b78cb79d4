"""The derivative of a corner is skipped only where the corner provably stands still."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._pareto.motion import _may_move
from snee_jax._runtime.derivatives import is_differentiated
from snee_jax._solver import Point

DATA = {
    "forecast": np.array([1.0, 2, 4]),
    "spread": np.array([1.0, 2, 3]),
    "budget": 1.0,
    "floor": 0.05,
}


def portfolio(forecast, spread, budget, floor):
    """Its one equality is given twice, so a count of the constraints would not tell a vertex."""
    return snee.Problem(
        [lambda w, m: ((spread * w) ** 2).sum(), lambda w, m: m @ w],
        np.full(3, 1 / 3),
        args=(forecast,),
        equalities=lambda w, m: jnp.array([1, 2]) * (w.sum() - budget),
        bounds=(floor, None),
        maximize=1,
    )


def ranges(**data):
    return snee.normalize(portfolio(**data)).scale


def exact_ranges(forecast, spread, budget, floor):
    safest = budget * spread**-2 / (spread**-2).sum()
    boldest = jnp.array([floor, floor, budget - 2 * floor])
    return jnp.array([spread**2 @ (boldest**2 - safest**2), forecast @ (boldest - safest)])


def derivative(function, name, mode=jax.jacrev):
    return lambda **data: mode(lambda value: function(**data | {name: value}))(data[name])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("forecast", [[False, False], [True, False]]),
        ("spread", [[True, False], [False, False]]),
        ("budget", [[True, True], [True, True]]),
        ("floor", [[True, True], [True, True]]),
    ],
)
def test_a_minimiser_may_move_with_the_feasible_set_or_off_a_vertex_with_its_own_objective(
    name, expected
):
    def holding(side):
        return Point(jnp.full(3, 1 / 3), jnp.zeros(2), jnp.ones(2, bool), np.int8(side), None)

    @jax.jit
    def flags(value):
        program = flatten(traced(portfolio(**DATA | {name: value})))
        edge_and_vertex = [holding([-1, 0, 0]), holding([-1, -1, 0])]
        return jnp.array([[_may_move(program, w, p) for p in edge_and_vertex] for w in np.eye(2)])

    assert_array_equal(jax.jvp(flags, (DATA[name],), (DATA[name],))[0], expected)
    assert not flags(DATA[name]).any()


def test_an_outer_derivative_is_seen_through_an_inner_one_and_a_compiled_program():
    @jax.jit
    def inner(a, b):
        return jax.grad(lambda a: a * jnp.where(is_differentiated(b), b, -b))(a)

    assert inner(1.0, 2.0) == -2
    assert jax.grad(inner, 1)(1.0, 2.0) == 1
    assert jax.jacfwd(inner, 1)(1.0, 2.0) == 1


@pytest.mark.parametrize("name", list(DATA))
def test_the_ranges_have_their_derivative_whichever_data_move(name):
    assert_allclose(derivative(ranges, name)(**DATA), derivative(exact_ranges, name)(**DATA), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("outer", ["spread", "budget"])
def test_a_corner_that_stands_still_in_one_derivative_moves_in_the_next(outer):
    def mixed(function):
        return derivative(derivative(function, "forecast"), outer, jax.jacfwd)(**DATA)

    assert_allclose(mixed(ranges), mixed(exact_ranges), rtol=1e-8, atol=1e-12)
