"""abs, max and norms, against closed forms and against SciPy on the epigraph form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import snee_jax as snee

TARGET = np.array([3.0, -0.4, 0.1, -2.0])


def lasso(target):
    """The minimiser is the target, shrunk by λ₂ / 2λ₁."""
    objectives = [lambda x: ((x - target) ** 2).sum(), lambda x: jnp.abs(x).sum()]
    return snee.Problem(objectives, jnp.zeros_like(target))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-5)])
def test_soft_thresholding_has_exact_zeros_and_its_jacobian(dtype, tolerance):
    result = snee.sensitivity(lasso(TARGET.astype(dtype)), [0.5, 0.5])
    assert_allclose(result.solution.x, [2.5, 0, 0, -1.5], rtol=tolerance)
    assert_allclose(result.solution.f, [0.67, 4], rtol=tolerance)
    assert_allclose(result.jacobian, [[-2, 2], [2, -2]], rtol=10 * tolerance)
    assert result.solution.multipliers.inequalities.shape == (0,)
    assert result.solution.residual < 10 * tolerance


@pytest.mark.slow
def test_the_normalised_knee_and_its_derivative():
    def knee(target):
        return snee.find_knee(snee.normalize(lasso(target))).x

    def closed_form(target):
        shrink = target @ target / np.abs(target).sum() / 2
        return np.sign(target) * (np.abs(target) - shrink).clip(min=0)

    derivative, x = jax.jit(jax.jacrev(lambda target: (knee(target),) * 2, has_aux=True))(TARGET)
    assert_allclose(x, closed_form(TARGET), rtol=1e-10)
    assert_allclose(derivative, central_difference(closed_form, TARGET), atol=1e-8)


def test_fronts_follow_the_path():
    for form in ("weighted", "epsilon"):
        front = snee.pareto_front(lasso(TARGET), 8, scalarization=form)
        shrink = np.abs(front.x - TARGET).max(1, keepdims=True)
        assert front.success.all() and len(front.f) == 9
        assert_allclose(front.x, np.sign(TARGET) * (np.abs(TARGET) - shrink).clip(min=0), atol=1e-9)


def test_a_group_is_zero_or_shrunk():
    target = np.array([[3.0, 4.0], [0.3, -0.2]])
    problem = snee.Problem(
        [lambda x: ((x - target) ** 2).sum(), lambda x: jnp.linalg.norm(x, axis=1).sum()],
        0 * target,
    )
    result = snee.sensitivity(problem, [0.5, 0.5])
    assert_allclose(result.solution.x, [[2.7, 3.6], [0, 0]], rtol=1e-12)
    assert_allclose(result.jacobian, [[-1, 1], [1, -1]], rtol=1e-9)
    assert_array_equal(snee.sensitivity(problem, [0.05, 0.95]).solution.x, 0)


def piecewise(x, data):
    residual = data["rows"] @ x - data["offsets"]
    first = data["curvature"] * ((x - data["centre"]) ** 2).sum() + jax.nn.relu(residual[:4]).sum()
    return [first, jnp.abs(residual[4:8]).max() + jnp.maximum(x[0], x[1]) + jnp.abs(x).sum()]


def by_epigraph(data, weights):
    """Its variables are x, the hinges, the max term, the larger of two, and |x|."""
    rows, offsets, eye = data["rows"], data["offsets"], np.eye(14)
    x, (hinges, top, pair, sizes) = eye[:4], np.split(eye[4:], [4, 5, 6])
    rows = rows @ x
    below = [
        (rows[:4] - hinges, offsets[:4]),
        (-hinges, np.zeros(4)),
        (rows[4:8] - top, offsets[4:8]),
        (-rows[4:8] - top, -offsets[4:8]),
        (x[:2] - pair, np.zeros(2)),
        (np.vstack([x - sizes, -x - sizes]), np.zeros(8)),
        (sizes.sum(0, keepdims=True), [data["budget"]]),
    ]
    matrix, limits = map(np.concatenate, zip(*below, strict=True))
    prices = np.repeat([0, *weights], [4, 4, 6])
    bend = weights[0] * data["curvature"]
    return optimize.minimize(
        lambda v: (
            prices @ v + bend * ((v[:4] - data["centre"]) ** 2).sum(),
            prices + 2 * bend * (v[:4] - data["centre"]) @ x,
        ),
        np.zeros(14),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 2)] * 4 + [(None, None)] * 10,
        constraints=optimize.LinearConstraint(matrix, ub=limits),
        options={"ftol": 1e-13, "maxiter": 500},
    ).fun


@pytest.mark.slow
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 1.0]), st.booleans(), st.floats(0.02, 0.98))
def test_random_piecewise_quadratics_match_their_epigraph_form(seed, curvature, ties, weight):
    rng = np.random.default_rng(seed)
    data = {"rows": rng.normal(size=(8, 4)), "offsets": rng.normal(size=8)}
    data |= {"centre": 2 * rng.normal(size=4), "budget": rng.uniform(1, 3), "curvature": curvature}
    data = jax.tree.map(np.round, data) if ties else data
    problem = snee.Problem(
        piecewise,
        np.zeros(4),
        args=(data,),
        inequalities=lambda x, data: jnp.linalg.norm(x, 1) - data["budget"],
        bounds=(-1, 2),
    )
    weights = np.array([weight, 1 - weight])
    solution = snee.solve(problem, weights)
    assert solution.multipliers.inequalities.shape == (1,)
    assert np.abs(solution.x).sum() <= data["budget"] + 1e-9
    assert_allclose(solution.f, piecewise(solution.x, data), atol=1e-13)
    assert_allclose(solution.f @ weights, by_epigraph(data, weights), atol=1e-7)


@pytest.mark.slow
def test_a_search_over_risk_return_and_turnover():
    rng, held = np.random.default_rng(0), np.full(5, 0.2)
    roots, mean = rng.normal(size=(5, 8)), rng.uniform(size=5)

    def problem(mean):
        return snee.Problem(
            lambda w: [((w @ roots) ** 2).sum(), -mean @ w, jnp.abs(w - held).sum()],
            held,
            equalities=lambda w: w.sum() - 1,
            bounds=(0, 1),
            scale=[8, 0.5, 1.6],
        )

    knee = snee.find_knee(problem(mean))
    lattice = rng.dirichlet(np.ones(3), 3000)
    values = jax.jit(lambda: jax.lax.map(lambda w: snee.mcf(problem(mean), w), lattice))()
    assert not np.isnan(values).any() and knee.mcf <= values.min() * (1 + 1e-6)


def concave(x, slopes):
    kinks = [jnp.abs(x[0]), jnp.linalg.norm(x[1:3]), x[3:6].max(), jax.nn.relu(x[6]) ** 2]
    return [x @ x + x[6] ** 4, jnp.stack([*kinks, jnp.abs(x[0])]) @ slopes]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slopes", "least"),
    [
        ([-1, 0, 0, 0, 0], -0.25),
        ([0, -1, 0, 0, 0], -0.25),
        ([0, 0, -1, 0, 0], -0.25),
        ([0, 0, 0, -2, 0], -0.25),
        ([-2, 1, 0, 0, 1], -0.25),
        ([-1, 1, 0, 1, 2], 0),
    ],
)
def test_a_concave_kink_is_no_minimum(slopes, least):
    problem = snee.Problem(concave, np.zeros(7), args=(np.array(slopes, float),))
    assert_allclose(snee.solve(problem, [1, 1]).f.sum(), least, atol=1e-12)


def test_a_concave_max_term_is_left_along_a_constraint():
    problem = snee.Problem(
        lambda x: [x @ x + x[0], -x.max()], np.array([1, 1, 0.0]), equalities=lambda x: x.sum() - 2
    )
    # With x[0] as the max term the least is at a tie of all three.
    assert_allclose(np.sort(snee.solve(problem, [1, 1]).x), [1 / 6, 2 / 3, 7 / 6])


def test_a_running_max_term():
    """The least drawdown of a path that should fall by 3."""
    problem = snee.Problem(
        lambda x: [((x - np.array([0, 2, 1, -1, 4])) ** 2).sum(), (jax.lax.cummax(x) - x).max()],
        np.zeros(5),
    )
    assert_allclose(snee.solve(problem, [1, 1]).x, [0, 1.5, 1, -0.5, 4], atol=1e-12)


def test_a_sort_is_solved_or_named():
    def objectives(x, sign):
        return [((x - np.array([0.1, 0]) * (sign > 0)) ** 2).sum(), sign * jnp.diff(jnp.sort(x))[0]]

    spread = snee.Problem(objectives, np.zeros(2), args=(-1.0,))
    assert_allclose(np.sort(snee.solve(spread, [1, 1]).x), [-0.5, 0.5])
    with pytest.warns(snee.SneeWarning, match="NOT_CONVERGED.*`sort`"):
        assert not snee.solve(spread.replace(args=(1.0,)), [1, 1]).success


@pytest.mark.filterwarnings("ignore:.*NOT_CONVERGED.*comparison")
def test_a_jump_at_the_start_is_no_minimum():
    problem = snee.Problem(lambda x: [(x**2 - 1 * (x > 0)), (x - 1) ** 2], 0.0)
    assert_allclose(snee.solve(problem, [1, 0]).f[0], -1)  # which x approaches from above


def test_total_variation_on_the_sparse_path():
    """Each level of a step moves towards the other by ½ over its length."""
    signal = np.repeat([0.0, 1.0], 200)
    problem = snee.Problem(
        lambda x: [((x - signal) ** 2).sum(), jnp.abs(jnp.diff(x)).sum()], np.zeros(400)
    )
    assert_allclose(snee.solve(problem, [1, 1]).x, np.repeat([0.0025, 0.9975], 200), rtol=1e-9)


def test_missing_data_is_masked_as_usual():
    values = np.array([1.0, np.nan, 2.0, 7.0])
    problem = snee.Problem(lambda x: [jnp.nansum(jnp.abs(x - values)), x**2], 0.0)
    assert_allclose(snee.solve(problem, [1, 0.1]).x, 2)


def awkward(x, data):
    """Five problems side by side, each with an infinity, a mask or a zero in a kink."""
    mask, opened, some = np.array([True, True, False]), x["open"], np.array([[True], [False]])
    pairs = [
        (1 / jnp.where(opened > 0, opened, np.inf), (opened - 1) ** 2),
        (
            jnp.min(x["min"] + np.arange(6.0).reshape(2, 3), 1, where=some, initial=10.0).sum(),
            x["min"] ** 2,
        ),
        (
            jnp.sqrt((data["w"] * (x["weighted"] - np.array([0, 1, 5])) ** 2).sum()),
            x["weighted"] ** 2,
        ),
        (
            jnp.sqrt(jnp.where(mask, x["masked"] ** 2, 0).sum()),
            ((x["masked"] - data["a"]) ** 2).sum(),
        ),
        (jnp.where(x["jump"] > 0, x["jump"] + data["b"], 0), (x["jump"] - 3) ** 2),
    ]
    return jnp.array(pairs).sum(0)


@pytest.mark.slow
def test_infinities_masks_and_zeros_in_the_data():
    start = {"open": 1.0, "min": 1.0, "weighted": 0.3, "masked": np.ones(3), "jump": 1.0}
    data = {"w": np.array([1.0, 1, 0]), "a": np.array([1.0, 1, 0]), "b": 0.0}

    def solve(data):
        solution = snee.solve(snee.Problem(awkward, start, args=(data,)), [1, 1])
        return (solution.x, solution.f), solution

    (dx, df), solution = jax.jit(jax.jacfwd(solve, has_aux=True))(data)
    assert solution.success
    assert_allclose([solution.x["open"], solution.x["min"]], [1.2972, -0.5], rtol=1e-4)
    assert_allclose(solution.f, awkward(solution.x, data), rtol=1e-14)
    assert_allclose(dx["weighted"]["w"][2], -1.0636, rtol=1e-4)
    assert_allclose([dx["masked"]["a"][2, 2], df["b"][0]], 1, rtol=1e-10)
