"""A corner that no row of a batch changes is solved once, and only where that is right."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._pareto.common import is_common
from snee_jax._runtime.batches import of_first_row, only_first_row


def portfolio(forecast, spread, budget=1.0, floor=0.0):
    """An asset with a spread of zero has no risk."""
    return snee.Problem(
        [lambda w, m: ((spread * w) ** 2).sum(), lambda w, m: m @ w],
        np.full(3, 1 / 3),
        args=(forecast,),
        equalities=lambda w, m: w.sum() - budget,
        bounds=(floor, None),
        maximize=1,
    )


@pytest.mark.parametrize(
    ("mapped", "expected"),
    [(0, [True, False]), (1, [False, True]), (2, [False, False]), (3, [False, False])],
    ids=["forecast", "spread", "budget", "bound"],
)
def test_an_objective_is_common_unless_the_batch_changes_it_or_the_feasible_set(mapped, expected):
    data = [np.arange(3.0), np.ones(3), 1.0, 0.0]

    def flags(value):
        problem = portfolio(*data[:mapped], value, *data[mapped + 1 :])
        return is_common(flatten(traced(problem)))

    assert_array_equal(jax.jit(jax.vmap(flags))(np.array([data[mapped]] * 2)), [expected] * 2)
    assert not jax.jit(flags)(data[mapped]).any()


@pytest.mark.parametrize("shape", [(3,), (2, 3), (0,)])
def test_the_first_row_is_that_of_all_the_batches_together(shape):
    def seen(value):
        return only_first_row(value > 0), of_first_row(value)

    for _ in shape:
        seen = jax.vmap(seen)
    values = 1 + np.arange(np.prod(shape)).reshape(shape)
    is_first, first = seen(values)
    assert_array_equal(is_first, values == 1)
    assert_array_equal(first, np.ones(shape))


@jax.jit
def ranges(forecasts, spread):
    return jax.vmap(lambda forecast: snee.normalize(portfolio(forecast, spread)).scale)(forecasts)


FORECASTS = np.array([[1.0, 2, 4], [3, 1, 2], [1, 5, 2]])


def test_each_row_values_the_common_corner_by_its_own_forecast():
    spread = np.array([1.0, 2, 3])
    safest = spread**-2 / (spread**-2).sum()
    risks = spread[FORECASTS.argmax(1)] ** 2 - ((spread * safest) ** 2).sum()
    expected = np.column_stack([risks, FORECASTS.max(1) - FORECASTS @ safest])
    assert_allclose(ranges(FORECASTS, spread), expected, rtol=1e-10)

    for spoilt in (0, 1):
        is_spoilt = np.arange(3)[:, None] == spoilt
        found = ranges(np.where(is_spoilt, np.nan, FORECASTS), spread)
        assert_allclose(found, np.where(is_spoilt, np.nan, expected), rtol=1e-10)


def test_each_row_breaks_the_common_corners_tie_although_the_first_cannot_see_it():
    forecasts = np.array([[1.0, 1, 4], [3, 1, 4], [1, 2, 4]])
    found = ranges(forecasts, np.array([0.0, 0, 1]))
    assert_allclose(found, [[1, 3], [1, 1], [1, 2]], rtol=1e-6)
