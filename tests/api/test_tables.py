"""A table of scenarios in, and a table of knees out."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from families import distances
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._api.rows import read_rows

TABLE = pd.DataFrame(
    {"note": list("wxyz"), "aim": [2, 4, 6, 8], "cap": [9.0, 2, np.nan, -1]},
    pd.Index(["low", "capped", "no cap", "impossible"], name="case"),
)


def plant(**changes):
    """Normalised, and with a cap that is not in the way, its knee is aim / 2."""
    return snee.Problem(
        {"cost": lambda x, s: x**2, "miss": lambda x, s: s["price"] * (x - s["aim"]) ** 2},
        0.5,
        args=({"aim": 2.0, "price": 3.0, "cap": 9.0} | changes,),
        inequalities={"cap": lambda x, s: x - s["cap"]},
        bounds=(0, None),
    )


@pytest.fixture(scope="module")
def knees():
    with pytest.warns(snee.SneeWarning) as warnings:
        found = snee.find_knee_batch(plant(), TABLE, normalize=True)
    infeasible, blank = (str(warning.message) for warning in warnings)
    assert "1 of 4 rows: impossible. INFEASIBLE" in infeasible
    assert "1 of 4 rows: no cap (cap is blank). NOT_FINITE" in blank
    return pickle.loads(pickle.dumps(found))


def test_the_frame_keeps_the_index_and_says_how_each_row_ended(knees):
    frame = knees.to_frame()
    assert frame.index.identical(TABLE.index)
    assert list(frame)[4:] == [
        *("x", "success", "status", "mcf", "on_edge", "is_tied"),
        *("regret of cost", "regret of miss", "bend"),
    ]
    assert frame["status"].tolist() == ["SUCCESS", "SUCCESS", "NOT_FINITE", "INFEASIBLE"]
    assert_allclose(frame["x"], [1, 1, np.nan, np.nan])
    assert_allclose(frame["regret of miss"], [1 / 4, 5 / 12, np.nan, np.nan])


def test_a_batch_prints_a_summary(knees):
    lines = [" ".join(line.split()) for line in repr(knees).splitlines()]
    assert lines[:4] == [
        "Batch of knees: 2 of 4 rows succeeded",
        "objective least median most",
        "cost 1 1 1",
        "miss 3 15 27",
    ]
    assert lines[4::2] == ["INFEASIBLE: impossible.", "NOT_FINITE: no cap (cap is blank)."]
    many = repr(knees[np.arange(4).repeat(50)])
    assert many.count("\n") == 7 and "and 40 more" in many


def test_a_row_is_a_knee_that_is_judged_against_its_own_data(knees):
    problem = snee.normalize(plant(aim=4.0, cap=2.0))
    single = snee.find_knee(problem)
    assert repr(knees[1]) == repr(knees[-3]) == repr(single)
    assert_allclose(knees[1].coefficients, single.coefficients)
    assert_allclose(snee.assess(plant(), knees[1]).regret, snee.assess(problem, single).regret)
    assert snee.assess(plant(), knees).to_frame().shape == (8, 4)
    assert repr(knees[2]).startswith("No knee found: cap is blank")

    assert [bool(knee.success) for knee in knees] == [True, True, False, False]
    assert knees[knees.success].to_frame().index.tolist() == ["low", "capped"]
    assert len(knees[1:]) == 3 and single and knees[3] and knees[:0]
    for index, error in ((4, IndexError), ("low", TypeError)):
        with pytest.raises(error):
            knees[index]
    with pytest.raises(TypeError, match="single"):
        single[0]


@pytest.mark.slow
def test_max_regret_takes_each_rows_own_ranges():
    table = {"aim": [2, 8, 8], "price": [3, 0.1, 1], "cap": None}
    knees = snee.find_knee_batch(plant(), table, max_regret=0.36)
    assert_allclose(knees.x, [0.6 * 2, 0.4 * 8, 0.5 * 8])
    assert knees.binding.tolist() == [[True, False], [False, True], [False, False]]


def test_a_blank_cell_fails_even_if_the_functions_swallow_it():
    objectives = [lambda x, s: x**2, lambda x, s: (x - jnp.where(s["aim"] > 0, 2, 4)) ** 2]
    problem = snee.Problem(objectives, 0.0, args=({"aim": 1.0},))
    with pytest.warns(snee.SneeWarning, match=r"row 1 \(aim is blank\)"):
        knees = snee.find_knee_batch(problem, {"aim": [1, None]})
    assert knees.success.tolist() == [True, False]
    assert_allclose(knees.x, [1, np.nan])


def test_columns_are_matched_by_name_and_aligned_by_index():
    (data,), origin, _ = read_rows(plant(), {"cap": TABLE["cap"][::-1], "aim": TABLE["aim"]})
    assert data["price"] is None and origin.index.identical(TABLE.index)
    assert_allclose([data["aim"], data["cap"]], [TABLE["aim"], TABLE["cap"].fillna(9)])
    assert_allclose(read_rows(plant(), TABLE.set_index("aim")).args[0]["aim"], TABLE["aim"])

    assets = pd.DataFrame([[1.0, 2], [3, 4]], columns=["a", "b"])
    problem = snee.Problem(lambda x, mean: [x @ x, mean @ x], np.ones(2), args=(assets.iloc[0],))
    for rows in (assets[["b", "a"]], [assets.iloc[0][::-1], assets.iloc[1]]):
        assert_allclose(read_rows(problem, (rows,)).args[0], assets)


def test_nullable_columns_keep_integers_and_flags():
    table = pd.DataFrame({"site": [1, None], "on": [1, 0], "aim": [None, 0.5]}).convert_dtypes()
    (data,), origin, is_blank = read_rows(plant(site=0, on=True), table)
    assert [data[key].dtype.kind for key in table] == ["i", "b", "f"]
    assert is_blank.all() and origin.faults.tolist() == ["aim is blank", "site is blank"]
    assert read_rows(plant(unused=np.inf), {"unused": [np.inf, None]}).is_blank.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("table", "error", "words"),
    [
        (TABLE.rename(columns={"cap": "cup"}), ValueError, "'cup' matches no key.*'cap'"),
        ({"aim": [1], "prize": [2]}, ValueError, "'prize' matches no key.*'price'"),
        ({"aim": [1], "prize": ["2,5"]}, ValueError, "'prize' matches no key"),
        ({"aim": [1], "more": {"price": [2]}}, ValueError, "'more' matches no key"),
        (TABLE[["note"]], ValueError, "none of the columns"),
        (TABLE[["aim", "aim"]], ValueError, "more than one column 'aim'"),
        (TABLE.assign(aim=[1, "two", 3, 4]), TypeError, "aim has the text 'two' in row capped"),
        ({"aim": TABLE["aim"], "cap": TABLE["cap"].rename(str.upper)}, ValueError, "pandas index"),
        ({"aim": [1, 2], "cap": [1]}, ValueError, "one batch size"),
        ({"aim": 1.0}, ValueError, r"rows of shape \(\) for aim"),
        (TABLE[:0], ValueError, "at least 1"),
        (np.ones((2, 3)), TypeError, "DataFrame or a dict"),
    ],
)
def test_a_wrong_table_names_its_cause(table, error, words):
    with pytest.raises(error, match=words):
        snee.find_knee_batch(plant(), table)


def test_a_python_float_among_the_inputs_can_be_differentiated():
    def place(inputs):
        problem = snee.Problem(
            lambda x, s: distances(x, s["aim"] * np.eye(3)), np.zeros(3), args=inputs
        )
        return snee.solve(problem, [1, 1, 2]).x

    assert_allclose(jax.jacfwd(place)({"aim": 2.0})["aim"], [0.25, 0.25, 0.5])
