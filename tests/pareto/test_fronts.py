"""Fronts, sub-fronts and the ε-constraint form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import REFERENCE, convex, convex_data, points
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee

CENTRES = np.array([[0, 0, 0], [2, 0, 0], [0, 1, 1.0]])
A, B = np.array([0.6, 0.2, 0.2]), np.array([0.1, 0.3, 0.6])


@pytest.fixture(scope="module")
def problem():
    return points(CENTRES)


@pytest.fixture(scope="module")
def front(problem):
    return snee.pareto_front(problem)


def jacobian(weights):
    offsets = CENTRES - weights @ CENTRES
    return -2 * offsets @ offsets.T


def test_front_is_the_whole_lattice(front):
    assert len(np.unique(np.round(49 * front.weights), axis=0)) == 1275 and front.success.all()
    assert_allclose(front.x, front.weights @ CENTRES, atol=1e-12)
    assert "1275 points" in repr(front)


def test_front_with_progress_is_the_same(problem, front, capsys):
    assert_allclose(snee.pareto_front(problem, progress=True).f, front.f, atol=1e-12)
    assert "/1275" in capsys.readouterr().err


def test_front_is_differentiable():
    def total(centres):
        return snee.pareto_front(snee.Problem(lambda x: (x - centres) ** 2, 0.0), 4).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(np.array([0.0, 1])), [2.5, 2.5])


def test_adaptive_sizes(problem, front):
    offsets = np.asarray(front.weights) - A
    distances = np.linalg.norm(offsets, axis=1)
    expected = {
        "ball": 0.4 * distances.mean(),
        "ellipsoid": 0.4
        * np.linalg.norm(offsets @ np.linalg.pinv(jacobian(A), 1e-10), axis=1).mean(),
        "cassini": 1.5 * (np.linalg.norm(offsets @ jacobian(A), axis=1) / distances**2).mean(),
    }
    for shape, size in expected.items():
        assert_allclose(snee.subfront(problem, A, shape=shape, front=front).size, size)


def test_several_centres(problem, front):
    def inside(center, **options):
        return snee.subfront(
            problem, center, shape="cassini", size=20, front=front, **options
        ).inside

    assert_array_equal(inside([A, B]), inside((A + B) / 2))
    assert_array_equal(inside([A, B], combine="union"), inside(A) | inside(B))
    offsets = np.asarray(front.weights) - (A + B) / 2
    lengths = np.linalg.norm(offsets @ (jacobian(A) + jacobian(B)) / 2, axis=1)
    assert_array_equal(inside([A, B], combine="mean-jacobian"), lengths >= 20 * (offsets**2).sum(1))


def test_empty_and_degenerate_neighbourhoods_say_so(problem, front):
    with pytest.warns(snee.SneeWarning, match="empty"):
        part = snee.subfront(problem, A, size=1e-9, front=front)
    assert part.empty and part.fraction == 0 and "empty" in repr(part)
    with pytest.warns(snee.SneeWarning, match="degenerate"):
        assert snee.subfront(points(CENTRES * [1, 0, 0]), A).degenerate


def test_limits_are_in_the_users_units_and_imply_weights():
    def solve(limit):
        objectives = {"cost": lambda x: x**2, "gain": lambda x: -10 * (x - 1) ** 2}
        return snee.solve_epsilon(
            snee.Problem(objectives, 0.0, maximize=["gain"], scale=[1, 10]), limit
        )

    solution, change = jax.jit(lambda limit: jax.jvp(solve, (limit,), (1.0,)))(-0.9)
    assert_allclose([solution.x, change.x], [0.7, 1 / 6])
    assert_allclose(solution.weights, [0.3, 0.7])
    assert_allclose(change.weights, [-1 / 6, 1 / 6])
    assert solution.residual < 1e-12


def test_any_objective_can_be_the_one_minimised(problem):
    f = ((CENTRES - A @ CENTRES) ** 2).sum(1)
    assert_allclose(snee.solve_epsilon(problem, f[:2], objective="f3").weights, A, atol=1e-9)
    with pytest.warns(snee.SneeWarning, match="INFEASIBLE"):
        snee.solve_epsilon(problem, [0.1, 0.1], objective=2)


@pytest.mark.slow
def test_deb2dk_has_four_knees_and_none_in_its_hollows():
    problem = snee.problems.get("DEB2DK", n=5)
    knees = sorted(snee.find_knees(problem, scalarization="epsilon"), key=lambda knee: knee.x[0])
    assert_allclose([knee.x[0] for knee in knees], REFERENCE["DEB2DK"]["knees_x1"], atol=1e-5)
    assert_allclose([knee.f for knee in knees], REFERENCE["DEB2DK"]["knees_f"], atol=1e-4)

    front = snee.pareto_front(problem, scalarization="epsilon")
    f = np.asarray(front.f)
    assert front.success.all() and front.hollow.any() and len(f) > 90
    assert (np.diff(f[:, 0]) < 0).all() and (np.diff(f[:, 1]) > 0).all()
    for knee in knees:
        part = snee.subfront(problem, knee, shape="ball", size=0.3, front=front)
        assert len(part.f) > 2 and np.abs(part.x[:, 0] - knee.x[0]).max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 3])
def test_both_forms_agree_on_a_convex_front(q):
    problem = convex(convex_data(2, q, centres=2 * np.eye(q, 3)))
    weighted, limited = (
        snee.find_knee(problem, scalarization=form) for form in ("weighted", "epsilon")
    )
    assert not weighted.on_edge
    assert_allclose(limited.x, weighted.x, atol=1e-7)


def test_a_hollow_front_has_no_knee():
    problem = snee.Problem(lambda x: [jnp.sin(x), jnp.cos(x)], 0.7, bounds=(0, np.pi / 2))
    with pytest.warns(snee.SneeWarning, match="NO_KNEE"):
        assert snee.find_knees(problem, scalarization="epsilon") == []


@pytest.mark.slow
def test_disconnected_front_with_an_infinite_slope():
    def zdt3(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * jnp.pi * x[0])]

    front = snee.pareto_front(
        snee.Problem(zdt3, np.full(3, 0.5), bounds=(0, 1)), scalarization="epsilon"
    )
    scan = np.linspace(0, 1, 100_001)
    lowest = np.minimum.accumulate(1 - scan**0.5 - scan * np.sin(10 * np.pi * scan))
    assert len(front.f) == 101 and front.success.all()
    assert_allclose(front.f[:, 1], np.interp(front.f[:, 0], scan, lowest), atol=1e-3)
