"""Local minima, tied minimisers and the ends of hollow fronts."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference, convex, convex_data
from numpy.testing import assert_allclose

import snee_jax as snee
from benchmarks import nonconvex

disagreeing = pytest.mark.filterwarnings("ignore:.*Starts in x disagree")


def on_grid(problem, divisions):
    axes = np.linspace(*problem.bounds, divisions).T
    x = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    return np.asarray(jax.jit(jax.vmap(lambda x: problem.objectives(x, *problem.args)))(x))


def lead(result, f, scale):
    """How far the best of `f` lies below each answer, at that answer's weights."""
    prices = np.asarray(result.weights / scale)
    return (prices * result.f).sum(-1) - (f @ prices.T).min(0)


@pytest.fixture(scope="module")
def crash():
    return snee.normalize(nonconvex.crash())


@pytest.mark.slow
def test_the_knee_of_crash_is_the_least_sum_from_any_start(crash):
    f = on_grid(crash, 13)
    for x0 in [crash.x0, *np.random.default_rng(0).uniform(1, 3, (20, 5))]:
        knee = snee.find_knee(snee.normalize(crash.replace(x0=x0)))
        assert knee.success and knee.starts_disagree and "best found" in repr(knee)
        assert lead(knee, f, crash.scale) < 1e-9


def test_no_row_of_a_front_is_beaten(crash):
    with pytest.warns(snee.SneeWarning, match="jump over its hollows"):
        front = snee.pareto_front(crash, 20)
    assert front.success.all()
    assert lead(front, on_grid(crash, 9), crash.scale).max() < 1e-9
    gaps = (front.f[:, None] - front.f) / crash.scale
    assert not ((gaps >= -1e-12).all(2) & (gaps > 1e-6).any(2)).any()


@pytest.mark.slow
def test_limits_are_met_or_found_infeasible_from_any_start(crash):
    def solve(x0, limits):
        return snee.solve_epsilon(crash.replace(x0=x0), limits, starts=1)

    from_each = jax.jit(jax.vmap(solve, (0, None)))
    starts = np.random.default_rng(0).uniform(1, 3, (200, 5))

    impossible = np.array([6.5, 0.03])
    assert (on_grid(crash, 9)[:, 1:] > 1.1 * impossible).any(1).all()
    assert (from_each(starts, impossible).status == snee.Status.INFEASIBLE).all()

    # One start is local, so it may also end at a least violation.
    found = from_each(starts, tight := np.array([6.5, 0.15]))
    assert (found.success | (found.status == snee.Status.INFEASIBLE)).all()
    assert (found.f[found.success, 1:] <= tight + 1e-8).all()


@disagreeing
@pytest.mark.filterwarnings("ignore:This is an end")
@pytest.mark.slow
def test_random_indefinite_quadratics():
    for seed in range(25):
        problem = nonconvex.indefinite(seed, 2, 3).replace(scale=[1, 1])
        assert lead(snee.find_knee(problem), on_grid(problem, 21), 1) < 1e-9


@disagreeing
@pytest.mark.slow
def test_a_tie_that_leads_to_a_singular_hessian_is_still_a_knee():
    knee = snee.find_knee(snee.normalize(nonconvex.indefinite(21, 3, 4)))
    assert knee.success
    assert_allclose(knee.mcf, 1.0801673, 1e-6)


def two_wells(depth):
    """Around the knee of three bowls at x[2] = 0, a minimum at x[2] = 1 is lower. It has no MCF."""

    def objectives(x):
        bowls = ((x[:2] - np.array([[0, 0], [2, 0], [1, 3**0.5]])) ** 2).sum(1)
        other = jnp.stack([0.8 + 0.2 * x[0] ** 2, 1, -depth - bowls[2]])
        return bowls + 9 * x[2] * (1 - x[2]) + x[2] * other

    return snee.Problem(objectives, [1, 1, 0], bounds=([-3, -3, 0], [3, 3, 1]), scale=[1, 1, 1])


@pytest.mark.slow
def test_a_knee_that_leans_on_a_jump_and_its_derivative():
    def weights(depth):
        knee = snee.find_knee(two_wells(depth))
        return knee.weights, knee

    run = jax.jit(lambda depth: jax.jvp(weights, (depth,), (1.0,), has_aux=True))
    _, slope, knee = run(np.float64(0.5))
    other = snee.solve(two_wells(0.5).replace(x0=knee.x.at[2].set(1 - knee.x[2])), knee.weights)
    assert knee.success and abs(other.x[2] - knee.x[2]) == 1
    assert_allclose(other.f @ knee.weights, knee.f @ knee.weights, atol=1e-6)
    assert_allclose(slope, central_difference(lambda depth: run(depth)[0], 0.5, 1e-2), atol=1e-3)


@disagreeing
def test_the_best_bulge_of_zdt3():
    assert_allclose(snee.find_knee(snee.normalize(nonconvex.zdt(3, 5))).f, [0.25, 0.251], atol=1e-2)


def test_many_local_minima_are_told_and_more_starts_help():
    problem = nonconvex.zdt(4)
    with pytest.warns(snee.SneeWarning, match="ranges from `normalize` may be wrong"):
        assert_allclose(snee.normalize(problem).scale, [1, 1], atol=1e-6)
    problem = problem.replace(x0=np.random.default_rng(0).uniform(*problem.bounds), scale=[1, 1])
    with pytest.warns(snee.SneeWarning, match="only the best found"):
        few, many = (snee.find_knee(problem, restarts=count) for count in (None, 500))
    assert many.f.sum() < few.f.sum()


def test_without_restarts_the_search_stays_with_x0():
    problem = snee.Problem(
        lambda x: [(x**2 - 1) ** 2 + x / 4, x**2 / 9], 1.0, bounds=(-9, 9), scale=[1, 1]
    )
    assert snee.find_knee(problem, restarts=0).x > 0
    assert snee.find_knee(problem).x < 0
    with pytest.warns(snee.SneeWarning, match=r"only the best found.*`restarts`"):
        assert snee.find_knee(problem, restarts=8).starts_disagree  # two minima need 17 starts
    assert snee.find_knee(problem, restarts=16).starts_disagree
    with pytest.raises(ValueError, match="`restarts` must be at least 0"):
        snee.find_knee(problem, restarts=-1)
    with pytest.raises(ValueError, match="`restarts` must be at most 1,000,000"):
        snee.find_knee(problem, restarts=10**9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "ranges"),
    [
        (lambda: nonconvex.dtlz(2), [1, 1, 1]),
        (nonconvex.convex_dtlz2, [1, 1, 1]),
        (nonconvex.deb3dk, [9.5, 9.5, 6.25]),
    ],
)
def test_ranges_are_those_of_the_corners_in_any_order_and_units(build, ranges):
    plain, units = build(), np.array([1e-4, 1, 1e5])
    for order in map(list, itertools.permutations(range(3))):
        mixed = plain.replace(
            objectives=lambda x, mix: mix @ jnp.asarray(plain.objectives(x)),
            args=(np.diag(units)[order],),
        )
        assert_allclose(snee.normalize(mixed).scale, (units * ranges)[order], rtol=1e-5)


@pytest.mark.slow
def test_a_dominated_corner_is_not_taken_for_agreement():
    problem, rng = nonconvex.dtlz(1), np.random.default_rng(0)
    for _ in range(4):
        with pytest.warns(snee.SneeWarning, match="ranges"):
            scale = snee.normalize(problem.replace(x0=rng.uniform(*problem.bounds))).scale
        assert scale.min() > 0.49  # the true front spans 0.5, and each local one more


def test_ranges_reach_the_ends_of_a_convex_tie():
    def ranges(a):
        def objectives(x):
            return [x[0] ** 2, (x[0] - 1) ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + (x[1] - a) ** 2]

        return snee.normalize(snee.Problem(objectives, [0.3, 0.3])).scale

    scale, slope = jax.jit(lambda a: jax.jvp(ranges, (a,), (1.0,)))(2.0)
    assert_allclose([scale, slope], [[1, 5, 5], [0, 4, 4]], rtol=1e-5, atol=1e-4)


@disagreeing
@pytest.mark.parametrize(
    "build", [nonconvex.fonseca, lambda: nonconvex.zdt(2, 5), lambda: nonconvex.zdt(2, 70)]
)
def test_an_end_is_no_compromise(build):
    with pytest.warns(snee.SneeWarning, match=r"end of the front.*epsilon"):
        knee = snee.find_knee(build().replace(scale=[1, 1]))
    assert knee.at_end and "not a compromise" in repr(knee) and "interior" not in repr(knee)


def test_a_hollow_front_says_that_it_has_two_points():
    with pytest.warns(snee.SneeWarning, match="101 rows hold 2 distinct points"):
        snee.pareto_front(nonconvex.zdt(2, 5))


@pytest.mark.slow
@disagreeing
def test_round_off_is_no_mcf():
    with pytest.warns(snee.SneeWarning, match="corner|end of the front"):
        knee = snee.find_knee(nonconvex.dtlz(2, 3).replace(scale=[1, 1, 1]))
    assert knee.at_end and knee.at_corner and np.isnan(knee.mcf)


@disagreeing
def test_a_weight_of_zero_breaks_its_tie():
    front = snee.pareto_front(nonconvex.osyczka(), 4)
    assert_allclose(front.f[front.weights[:, 0] == 1], [[-274, 76]], atol=1e-7)


def test_a_convex_tie_is_broken_with_its_derivative():
    def last_row(a):
        problem = snee.Problem(lambda x: [x[0] ** 2, (x[0] - 1) ** 2 + (x[1] - a) ** 2], [3, 3])
        return snee.pareto_front(problem, 2).x[-1]

    assert_allclose(
        jax.jit(lambda a: jax.jvp(last_row, (a,), (1.0,)))(7.0), [[0, 7], [0, 1]], atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_starts_agree_on_convex_problems(dtype):
    for seed in range(20):
        with jax.enable_x64(dtype == "float64"):
            knee = snee.find_knee(convex(convex_data(seed, 2), True).replace(scale=[1, 1]))
        assert knee.success and not knee.starts_disagree and not knee.at_end


def test_a_pickle_without_the_flags_opens():
    front = snee.Front(
        *np.zeros((3, 4, 2)), np.zeros(4, bool), np.ones(4, bool), np.zeros(4, int), ("a", "b")
    )
    del vars(front)["starts_disagree"]
    assert pickle.loads(pickle.dumps(front)).starts_disagree.tolist() == [False] * 4


def test_a_missing_range_among_many_minima_asks_for_more_starts():
    def rippled(x):
        return (x**2 - 10 * jnp.cos(2 * np.pi * x)).sum() * np.array([1, 2])

    problem = snee.Problem(rippled, np.full(3, 2.9), bounds=(-5, 5))
    with pytest.raises(ValueError, match=r"no range.*many others.*raise `restarts`"):
        snee.normalize(problem, restarts=6)
