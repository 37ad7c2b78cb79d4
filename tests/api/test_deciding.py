"""`assess`, `limits=`, `solve_target` and even fronts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference, convex, convex_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import snee_jax as snee
from benchmarks import nonconvex
from snee_jax._numerics.simplex import lattice


def pair(gain=1.0):
    """x² against (x − 2)², the second as a gain to maximise."""
    objectives = {"cost": lambda x, _: x**2, "gain": lambda x, gain: -gain * (x - 2) ** 2}
    return snee.Problem(objectives, 0.0, args=(gain,), maximize="gain")


def arc(bulge):
    """A front from (0, 1) to (1, 0), whose bend is at most a quarter of `bulge`."""
    return snee.Problem(
        lambda x, bulge: [x, (1 - x) * (1 - bulge * x)], 0.3, args=(bulge,), bounds=(0, 1)
    )


def power_mix():
    table = np.array([[30, 55, 45, 70, 90], [950, 400, 12, 40, 15], [1, 0.3, 70, 20, 0.5]])
    capacity = np.array([60, 60, 35, 30, 25.0])
    return snee.Problem(
        lambda x: table @ x,
        capacity / 2,
        equalities=lambda x: x.sum() - 100,
        bounds=(0, capacity),
        names=["cost", "co2", "land"],
    )


def test_an_assessment_in_the_users_units(compilations):
    problem = snee.normalize(pair(10.0))
    knee = snee.find_knee(problem)
    compilations.clear()
    assessment = snee.assess(problem, knee)
    assert not compilations
    assert_allclose([assessment.best, assessment.worst], [[0, 0], [4, -40]], atol=1e-12)
    assert_allclose([*assessment.regret, assessment.bend], [0.25, 0.25, 0.5])
    for shown in (assessment, knee, pickle.loads(pickle.dumps(knee))):
        assert "pronounced" in repr(shown)
        assert "Improving cost by 0.04 worsens gain by about 0.4." in repr(shown)


def test_new_data_does_not_keep_an_old_table():
    problem = snee.normalize(pair(10.0)).replace(args=(20.0,))
    knee = snee.find_knee(problem)
    assert "regret" not in repr(knee)
    assert_allclose(snee.assess(problem, knee).worst, [4, -80])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bulge", "word"), [(0.9, "pronounced"), (0.3, "weak"), (0.0, "straight"), (-0.8, "hollow")]
)
@pytest.mark.filterwarnings("ignore:Starts in x")
def test_verdicts(bulge, word):
    solution = snee.solve_target(arc(bulge))
    assessment, x = snee.assess(arc(bulge), solution), solution.x
    assert_allclose(solution.f[0], solution.f[1])
    assert_allclose(assessment.bend, bulge * x * (1 - x), atol=1e-12)
    assert word in assessment.verdict


@pytest.mark.slow
def test_the_target_and_its_assessment_have_derivatives():
    def bend(bulge):
        return snee.assess(arc(bulge), snee.solve_target(arc(bulge))).bend

    assert_allclose(jax.grad(bend)(-0.8), central_difference(bend, -0.8), rtol=1e-6)


@pytest.mark.slow
def test_a_target_balances_a_linear_problem():
    problem = snee.normalize(power_mix())
    solution = snee.solve_target(problem)
    assert_allclose(solution.f, [5160.19760894019, 34555.10876376091, 1659.9413376987907])
    assert solution.residual < 1e-10 and np.isclose(solution.weights.sum(), 1)
    with pytest.warns(snee.SneeWarning, match="solve_target"):
        snee.find_knee(problem)


def test_a_target_is_not_weakly_dominated():
    """Only the last objective decides, and leaves x[1] free."""
    problem = snee.Problem(lambda x: [x[0], 1 - x[0] + x[1], x[2]], np.full(3, 0.5), bounds=(0, 1))
    solution = snee.solve_target(problem, [5, 5, -1])
    assert_allclose(solution.x[1:], 0, atol=1e-9)
    assert_allclose(solution.weights, [0, 0, 1], atol=1e-9)


@pytest.mark.slow
def test_limits_on_two_objectives():
    problem = snee.normalize(pair())
    knee = snee.find_knee(problem, limits={"gain": -0.25})
    assert_allclose([knee.x, knee.mcf, *knee.weights, *knee.prices], [1.5, 3, 0.25, 0.75, 0, 8])
    assert_allclose(knee.jacobian, snee.sensitivity(problem, knee.weights).jacobian)
    assert knee.binding.tolist() == [False, True] and "limit on gain binds" in repr(knee)

    loose, free = snee.find_knee(problem, limits={1: -3}), snee.find_knee(problem)
    assert_array_equal(loose.f, free.f)
    assert not loose.binding.any()
    for options in ({"limits": {1: 0.1}}, {"limits": {1: -0.25}, "min_weight": 0.3}):
        with pytest.warns(snee.SneeWarning, match="limits"):
            assert snee.find_knee(problem, **options).status == snee.Status.INFEASIBLE

    def place(limit):
        return snee.find_knee(problem, limits={"gain": limit}).x

    assert_allclose(jax.vmap(jax.grad(place))(jnp.array([-0.25, -3, 0.1])), [1, 0, 0])


@pytest.mark.slow
def test_limits_on_three_objectives_match_a_lattice():
    @jax.jit
    def survey(problem):
        found = jax.lax.map(lambda w: snee.sensitivity(problem, w), lattice(3, 150))
        return found.solution.f, found.mcf

    @jax.jit
    def search(problem, limits):
        def mcf(limits):
            knee = snee.find_knee(problem, limits={0: limits[0], 2: limits[1]})
            return knee.mcf, knee

        return jax.jacfwd(mcf, has_aux=True)(limits)

    for seed in range(12):
        problem = convex(convex_data(seed))
        f, mcf = map(np.asarray, survey(problem))
        inside = f[np.random.default_rng(seed).integers(len(f)), ::2]
        limits = (
            inside + np.ptp(f[:, ::2], axis=0) * [[0.001, 0.5], [0.002, 0.002], [0.2, 0]][seed % 3]
        )
        meets, (slopes, knee) = (f[:, ::2] <= limits).all(1), search(problem, limits)
        assert meets.any() and knee.success and (knee.f[::2] <= limits + 1e-9).all()
        assert knee.mcf <= mcf[meets].min() * (1 + 1e-6)
        differences = central_difference(lambda v, p=problem: search(p, v)[1].mcf, limits, 1e-5)
        assert_allclose(slopes, differences, rtol=2e-3, atol=2e-3)
        assert_allclose(knee.prices[::2], -slopes, rtol=1e-3, atol=1e-5)
    assert search(problem, f[:, ::2].min(0) + 1e-6)[1].status == snee.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"mass": 1}, "no objective"),
        ({"cost": np.nan}, "finite"),
        ({"cost": [1, 2]}, "one finite"),
        ({"cost": 1, 0: 2}, "twice"),
        ([1, 2, 3], "needs 2 values"),
        (1.0, "needs 2 values"),
    ],
)
def test_bad_limits_and_targets(levels, message):
    with pytest.raises(ValueError, match=f"`limits`.*{message}"):
        snee.find_knee(pair(), limits=levels)
    with pytest.raises(ValueError, match=f"`target`.*{message}"):
        snee.solve_target(pair(), levels)


@pytest.mark.slow
def test_an_even_front_of_two_objectives():
    front = snee.pareto_front(arc(-0.8), 20, scalarization="target")
    assert_allclose(np.abs(np.diff(front.f[:, 0] - front.f[:, 1])), np.full(20, 0.1), atol=1e-8)
    assert front.hollow[1:-1].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Starts in x")
def test_an_even_front_covers_the_octant():
    problem = nonconvex.dtlz(2)
    front = snee.pareto_front(problem, scalarization="target")
    sphere = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    assert_allclose(np.linalg.norm(front.f, axis=1), 1)
    assert KDTree(front.f).query(sphere)[0].mean() < 0.03
    assert_allclose(snee.assess(problem, snee.solve_target(problem)).bend, 1 - 3**0.5)
