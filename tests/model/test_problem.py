import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from families import points
from numpy.testing import assert_allclose

import snee_jax as snee

FRAME = pd.DataFrame(np.eye(3))


def near(x):
    return (x**2).sum()


def far(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    ("objectives", "names"),
    [
        ([near, far], ("f1", "f2")),
        ({"z": near, "a": far}, ("z", "a")),
        (lambda x: {"z": near(x), "a": far(x)}, ("z", "a")),
        (lambda x: (near(x), far(x)), ("f1", "f2")),
    ],
)
def test_every_form_of_objectives_keeps_its_order(objectives, names):
    problem = snee.Problem(objectives, [3, 4])
    assert problem.names == names
    assert_allclose(snee.solve(problem, [3, 1]).f, [2 / 16, 18 / 16])


def test_pytree_start_with_partial_bounds():
    problem = snee.Problem(
        [lambda p: near(p["w"]) + p["b"] ** 2, lambda p: far(p["w"]) + (p["b"] - 1) ** 2],
        {"w": [[0, 0]], "b": 0},
        bounds=(None, {"w": [[0.2, np.inf]], "b": None}),
    )
    result = snee.sensitivity(problem, [0.5, 0.5])
    assert_allclose(result.solution.x["w"], [[0.2, 0.5]])
    assert_allclose(result.solution.multipliers.upper["w"], [[0.6, 0]])
    assert_allclose(result.dx["w"], [[[0, 0], [-0.5, 0.5]]])
    assert result.dx["b"].shape == (2,)


def test_is_an_immutable_pytree():
    problem = points(np.eye(2), bounds=(0, None), scale=[1, 2])
    assert [leaf.shape for leaf in jax.tree.leaves(problem)] == [(2,), (2, 2), (2,), (2,)]
    with pytest.raises(AttributeError, match="replace"):
        problem.x0 = 1
    changed = problem.replace(x0=[5, 6])
    assert_allclose(changed.x0, [5, 6])
    assert jax.tree.structure(changed) == jax.tree.structure(problem)


def test_maximize_and_scale_leave_f_in_the_users_terms():
    problem = snee.Problem(
        {"a": near, "b": lambda x: -10 * far(x)}, [0], maximize="b", scale=[1, 10]
    )
    result = snee.sensitivity(problem, [0.5, 0.5])
    assert_allclose(result.solution.f, [0.25, -2.5])
    assert_allclose(result.jacobian, [[-0.5, 0.5], [0.5, -0.5]])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"objectives": near}, ValueError, "at least two"),
        ({"objectives": [near, lambda x: x]}, ValueError, "objective 1 has shape"),
        ({"objectives": lambda x: jnp.outer(x, x)}, ValueError, "one scalar per objective"),
        ({"objectives": [near, 3]}, TypeError, "`objectives` must be a function"),
        ({"objectives": [near, lambda x: np.sin(x).sum()]}, TypeError, "jax.numpy"),
        ({"objectives": [near, lambda x: x[0] if x[0] > 0 else 0]}, TypeError, "jnp.where"),
        ({"objectives": [near, lambda x: None]}, TypeError, "must return numbers"),
        ({"objectives": {"a": near, "b": lambda x: jnp.log(x[0] - 1)}}, ValueError, "NaN.*'b'"),
        ({"args": (1.0,)}, TypeError, r"f\(x, \*args\)"),
        ({"args": ("text",)}, TypeError, "`args`"),
        ({"inequalities": lambda x: x[0] <= 1}, TypeError, "a - b"),
        ({"inequalities": lambda x: jnp.array([x[0] - 1, x[1] <= 2])}, TypeError, "a - b"),
        ({"equalities": lambda x: jnp.append(x[0] == 1, x[1:])}, TypeError, "a - b"),
        ({"objectives": [near, lambda x: x[x > 0].sum()]}, TypeError, r"where\(mask, x, 0\)"),
        ({"objectives": [near, lambda x: (FRAME @ x).sum()]}, TypeError, "to_numpy"),
        ({"objectives": [near, lambda x: x @ FRAME @ x]}, TypeError, "to_numpy"),
        ({"objectives": [near, lambda x: jnp.dot(FRAME, x).sum()]}, TypeError, "to_numpy"),
        ({"objectives": [near, lambda x: (FRAME[0] * x).sum()]}, TypeError, "to_numpy"),
        ({"objectives": [near, lambda x: (x * FRAME[0]).sum()]}, TypeError, "to_numpy"),
        ({"inequalities": lambda x: FRAME[0] - x[0]}, TypeError, "to_numpy"),
        ({"equalities": {"type": "eq", "fun": near}}, TypeError, "`equalities`"),
        ({"x0": [0, np.nan, 0]}, ValueError, "`x0`"),
        ({"x0": []}, ValueError, "`x0` is empty"),
        ({"x0": "abc"}, TypeError, "`x0`"),
        ({"bounds": (1, 0)}, ValueError, "lower 1 and upper 0"),
        ({"bounds": (np.nan, 0)}, ValueError, "lower <= upper"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "SciPy"),
        ({"bounds": [(0, None)] * 2, "x0": [0, 0]}, ValueError, "SciPy"),
        ({"bounds": ([0, 0], None)}, ValueError, "shaped like `x0`"),
        ({"bounds": 3}, TypeError, "pair"),
        ({"maximize": ["profit"]}, ValueError, "'profit'.*'f1', 'f2'"),
        ({"maximize": [2]}, ValueError, "`maximize`"),
        ({"names": ["a", "a"]}, ValueError, "different names"),
        ({"scale": [1, 0]}, ValueError, "positive"),
        ({"scale": [1, 2, 3]}, ValueError, "2 numbers"),
        ({"x0": np.zeros(5001), "equalities": jnp.cumsum}, ValueError, "limit is 5000"),
    ],
)
def test_a_wrong_definition_names_its_cause(changes, error, words):
    with pytest.raises(error, match=words):
        snee.Problem(**({"objectives": [near, far], "x0": np.zeros(3)} | changes))


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (0, 1)], ((0, 5), (1, 6)), [[0, 5], [1, 6]], np.array([[0, 5], [1, 6]])]
)
def test_two_pairs_that_may_be_scipys_warn(bounds):
    with pytest.warns(snee.SneeWarning, match="SciPy.*a tuple of two arrays"):
        snee.Problem([near, far], [0, 0], bounds=bounds)


@pytest.mark.parametrize(
    "bounds", [tuple(np.array([[0, 5], [1, 6]])), ((3, 0), (5, 6)), ((0, 1), (1, 6))]
)
def test_bounds_with_one_reading_are_silent(bounds):
    assert_allclose(snee.Problem([near, far], [0, 0], bounds=bounds).bounds, bounds)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: snee.solve(p, [1, -1, 1]), "non-negative"),
        (lambda p: snee.solve(p, [1, np.nan, 1]), "finite"),
        (lambda p: snee.mcf(p, [0, 0, 0]), "all zero"),
        (lambda p: snee.sensitivity(p, [1, 1]), "3 weights"),
        (lambda p: snee.solve(p, np.eye(3)), "vmap"),
        (lambda p: snee.solve_epsilon(p, [1]), "2 values"),
        (lambda p: snee.solve_epsilon(p, [1, 1], objective="cost"), "`objective`"),
        (lambda p: snee.find_knee(p, method="newton"), "`method`"),
        (lambda p: snee.find_knee(p, starts=0), "`starts`"),
        (lambda p: snee.find_knee(p, starts=10**9), "`starts` must be at most"),
        (lambda p: snee.find_knee(p, restarts=10**9), "`restarts` must be at most"),
        (lambda p: snee.solve_epsilon(p, [1, 1], starts=10**9), "`starts` must be at most"),
        (lambda p: snee.problems.get("ZLT1q", q=10**9), "`q` must be at most"),
        (lambda p: snee.problems.get("GRV2", n=10**10), "`n` must be at most"),
        (lambda p: snee.find_knee(p, max_regret=np.nan), "`max_regret`"),
        (lambda p: snee.find_knee(p, max_regret=[0.5, 0.5, 0.5]), "`max_regret`"),
        (lambda p: snee.find_knee(p, max_regret=0.5, method="direct"), "multistart"),
        (lambda p: snee.find_knee(p, min_weight=0.5), "`min_weight`"),
        (lambda p: snee.find_knee(p, method="direct", scalarization="epsilon"), "multistart"),
        (lambda p: snee.pareto_front(p, 10_000), "50,015,001 points.*divisions=3160"),
        (lambda p: snee.subfront(p, [1, 1, 1], shape="box"), "`shape`"),
        (lambda p: snee.subfront(p, [1, 1, 1], size=-1), "`size`"),
        (lambda p: snee.problems.get("nope"), "GRV1"),
    ],
)
def test_a_wrong_argument_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call(points(np.eye(3)))


def test_built_in_problems_take_any_case_and_options():
    assert snee.problems.get("zlt1Q", n=7, q=4).args[0].shape == (4, 7)
    with pytest.raises(TypeError, match="'n', 'r'"):
        snee.problems.get("do2dk", k=2)
