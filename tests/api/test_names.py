"""Results in the user's own names."""

import csv
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._cli import output
from snee_jax._model.problem import labelled

LABELS = ["R&D", "=1+1", "two\nlines", *"defghijkl"]
AIM = np.array([0.9, 0.6, 0.3, 0.1, *[-1] * 8])


def allocation(**changes):
    """At equal weights x is AIM / 2, but for the constraints."""
    arguments = {
        "objectives": {"miss": lambda x, aim: ((x - aim) ** 2).sum(), "size": lambda x, _: x @ x},
        "x0": np.zeros(12),
        "args": (AIM,),
        "inequalities": {"cap": lambda x, _: x[1:3] - 0.2, "budget": lambda x, _: x.sum() - 9},
        "bounds": (0, 0.4),
        "scale": [1, 1],
        "labels": pd.Index(LABELS),
    }
    return snee.Problem(**arguments | changes)


@pytest.mark.parametrize("call", [snee.find_knee, lambda problem: snee.solve(problem, [1, 1])])
def test_a_long_x_prints_by_name_with_what_holds_it(call):
    result = pickle.loads(pickle.dumps(call(allocation())))
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert lines[4:12] == [
        "x has 12 variables, of which 8 are zero and 9 are on a bound. Those that are not zero:",
        "R&D 0.4",
        "=1+1 0.2",
        "'two\\nlines' 0.15",
        "d 0.05",
        "At the lower bound: e, f, g, h, i, j and 2 more.",
        "At the upper bound: R&D.",
        "Active inequalities: cap[0].",
    ]


def test_constraints_without_names_print_plainly():
    equalities = [lambda x, _: x[4] - x[5], lambda x, _: x[6] - x[7]]
    problem = allocation(inequalities=lambda x, _: x[1] - 0.2, equalities=equalities)
    text = repr(snee.solve(problem, [1, 1]))
    assert "The inequality is active." in text and "qualities" not in text


def test_new_labels_compile_nothing(compilations):
    snee.find_knee(allocation())
    compilations.clear()
    assert "x[1] " in repr(snee.find_knee(allocation(labels=None)))
    assert not compilations


def test_frames_have_the_columns_of_the_csv():
    problem = snee.normalize(allocation())
    knee, front = snee.find_knee(problem), snee.pareto_front(problem, 8)
    near = snee.subfront(problem, knee, shape="ball", size=0.4, front=front)
    for result in (knee, snee.solve(problem, [1, 3]), front, near):
        frame, (headings, *rows) = result.to_frame(), csv.reader(io.StringIO(output.to_csv(result)))
        assert list(frame) == [heading.removeprefix("'") for heading in headings]
        assert headings[5] == "'=1+1"
        assert_allclose(frame.to_numpy(float), np.array(rows, float))
        assert_allclose(frame[LABELS], np.atleast_2d(result.x))
    assert list(knee.to_frame())[-4:] == ["success", "regret of miss", "regret of size", "bend"]


def test_a_batch_has_a_row_each_and_blanks_for_a_failure():
    problem = allocation()
    with pytest.warns(snee.SneeWarning, match="1 of 2"):
        frame = snee.find_knee_batch(problem, (np.stack([AIM, AIM * np.nan]),)).to_frame()
    assert frame["success"].tolist() == [True, False]
    assert_allclose(frame["R&D"], [0.4, np.nan])
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(snee.Knee.to_frame)(snee.find_knee(problem))


def test_a_series_in_another_order_is_aligned():
    values = pd.Series(np.arange(12.0), LABELS)
    for changes in ({"x0": values, "labels": None}, {"x0": values[::-1]}):
        problem = allocation(bounds=(None, values[::-1]), **changes)
        assert_allclose([problem.x0, problem.bounds[1]], [values, values])
        assert_allclose(problem.replace(bounds=(values[::-1], None)).bounds[0], values)
        assert_allclose(problem.replace(x0=values[::-1]).x0, values)
    with pytest.raises(ValueError, match=r"`bounds` has a pandas index.*'R&D'"):
        allocation(x0=values, bounds=(None, values.rename({"R&D": "other"})))


@pytest.mark.parametrize(
    ("labels", "error", "words"),
    [
        ("abc", TypeError, "list"),
        (["a"], ValueError, "12 strings"),
        (["a"] * 12, ValueError, "'a' is repeated"),
    ],
)
def test_wrong_labels(labels, error, words):
    with pytest.raises(error, match=words):
        allocation(labels=labels)


def test_under_jit_a_result_has_the_names_of_its_own_constraints():
    def capped(name):
        return snee.Problem(lambda x: [x**2, x], 1.0, inequalities={name: lambda x: 1 - x})

    solution = snee.solve(capped("floor"), [1, 1])
    relabel = jax.jit(lambda problem: labelled(problem, solution))
    for name in ("floor", "least"):
        assert f"Active inequalities: {name}." in repr(relabel(capped(name)))
