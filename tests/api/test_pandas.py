"""A pandas object is read by its index, or refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._api.arguments import read_levels, read_options

MEAN = pd.Series([1.0, 2, 3], ["a", "b", "c"])
COV = pd.DataFrame(np.arange(9.0).reshape(3, 3), MEAN.index, MEAN.index)
DAYS = pd.date_range("2024-01-30", periods=3)


def fit(*args, x0=(0.0, 0.0, 0.0), **options):
    objectives = {"miss": lambda x, a, *_: ((x - a) ** 2).sum(), "size": lambda x, *_: x @ x}
    x0 = np.array(x0) if isinstance(x0, tuple) else x0
    return snee.Problem(objectives, x0, args=args, **options)


@pytest.mark.parametrize("variables", [{"labels": MEAN.index}, {"x0": 0 * MEAN}])
def test_args_take_the_order_of_the_variables(variables):
    problem = fit(MEAN[::-1], COV.iloc[[1, 2, 0], ::-1], **variables)
    assert_allclose(problem.args[0], MEAN)
    assert_allclose(problem.args[1], COV)
    for other in (MEAN.rename({"a": "z"}), MEAN.rename(str.upper)):
        with pytest.raises(ValueError, match=r"`args` has a pandas index.*variables.*to_numpy"):
            fit(other, **variables)


def test_labels_may_rename_all_of_an_index_but_not_a_part():
    assert_allclose(fit(MEAN[::-1], x0=MEAN, labels=["x", "y", "z"]).args[0], MEAN)
    with pytest.raises(ValueError, match="`x0` has a pandas index"):
        fit(MEAN, x0=MEAN, labels=["c", "b", "z"])


def test_without_names_for_the_variables_the_first_index_decides():
    problem = fit(MEAN, COV.iloc[::-1], bounds=(None, MEAN[::-1]))
    assert_allclose(problem.args[1], COV)
    assert_allclose(problem.bounds[1], MEAN)
    assert_allclose(fit(MEAN).replace(args=(MEAN[::-1],)).args[0], MEAN)
    with pytest.raises(ValueError, match=r"another in `args`.*'a'"):
        fit(MEAN, MEAN.rename({"a": "z"}))

    numbered = MEAN.reset_index(drop=True)
    assert_allclose(fit(numbered[::-1], numbered).args, [MEAN, MEAN])
    portfolio = snee.problems.get("portfolio", mean=MEAN, cov=(COV @ COV.T).iloc[::-1, ::-1])
    assert_allclose(portfolio.args[1], COV @ COV.T)


def test_a_moving_window_is_new_data_of_the_same_structure():
    history = pd.DataFrame(np.eye(5, 3), pd.date_range("2024-01-01", periods=5), MEAN.index)
    first = fit(history[:4], labels=MEAN.index)
    second = first.replace(args=(history.iloc[1:, ::-1],))
    assert_allclose(second.args[0], history[1:])
    assert jax.tree.structure(second) == jax.tree.structure(first)


@pytest.mark.parametrize("labels", [DAYS, DAYS.to_numpy(), DAYS.date, DAYS.strftime("%Y-%m-%d")])
@pytest.mark.parametrize("index", [DAYS, DAYS.date])
def test_dates_match_however_they_are_spelt(labels, index):
    backwards = pd.Series([1.0, 2, 3], index)[::-1]
    problem = fit(backwards, x0=backwards, bounds=(None, backwards), labels=labels)
    assert_allclose([problem.args[0], problem.x0, problem.bounds[1]], [[1, 2, 3]] * 3)


def test_values_for_the_objectives_are_read_by_name():
    given = pd.Series({"size": 3.0, "miss": 1.0})
    problem = fit(MEAN, scale=given)
    assert_allclose(problem.scale, [1, 3])
    assert_allclose(snee.solve(problem, given).weights, [1, 3])
    assert read_levels(problem, given, "limits") == {0: 1, 1: 3}
    assert read_levels(problem, given[:1], "target") == {1: 3}
    for starts in ([given], given.to_frame().T):
        assert_allclose(read_options(problem, starts, 0, "weighted", None, None)[1], [[1, 3]])

    assert_allclose(fit(MEAN, scale=pd.Series([3, 1])).scale, [3, 1])
    with pytest.raises(ValueError, match=r"`weights` has a pandas index.*'mass'"):
        snee.solve(problem, given.rename({"size": "mass"}))
    with pytest.raises(ValueError, match=r"`limits` has a pandas index.*\['size'\]"):
        snee.solve_epsilon(problem, given[1:])


@pytest.mark.parametrize("dtype", ["Float64", "Int64"])
def test_nullable_dtypes(dtype):
    mean, cov = MEAN.astype(dtype), COV.astype(dtype)
    problem = fit(mean, cov, x0=mean, bounds=(None, mean), scale=pd.Series([1, 2], dtype=dtype))
    assert_allclose([problem.x0, problem.args[0], problem.bounds[1]], [MEAN] * 3)
    cov.iloc[0, 1] = pd.NA
    assert_allclose(fit(mean, cov).args[1][0], [0, np.nan, 2])
