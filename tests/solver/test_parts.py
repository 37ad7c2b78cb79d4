"""The solver's parts, each alone: the KKT solvers, the line search and the working set."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._numerics.matrices import Dense, Sparse
from snee_jax._solver import Point, cold_start, factorize_kkt, linearize, make_box
from snee_jax._solver.barrier_step import line_search, newton_direction
from snee_jax._solver.interior import InteriorPoint
from snee_jax._solver.kkt import barrier_solver, dense, matrix_free, sparse
from snee_jax._solver.kkt.system import System
from snee_jax._solver.newton import ActiveSetNewton
from snee_jax._solver.newton_step import newton_step
from snee_jax._solver.working_set import take_step

N, M = 5, 3
REGULARIZATION = np.full(N, 1e-12)


def as_sparse(matrix):
    rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
    return Sparse(matrix.ravel(), jnp.asarray(rows), jnp.asarray(columns), matrix.shape)


BACKENDS = {"dense": (dense, Dense), "sparse": (sparse, as_sparse)}


@functools.partial(jax.jit, static_argnums=0)
def solve_kkt(name, hessian, jacobian, active, r, c):
    backend, matrix = BACKENDS[name]
    point = Point(jnp.zeros(N), jnp.ones(M), active, jnp.zeros(N, jnp.int8))
    rows = matrix(jacobian * active[:, None])
    system = System(jnp.asarray(REGULARIZATION), rows, point, jnp.ones(M), False)
    return backend.factorize_kkt(matrix(hessian), system).solve(r, c * active[:, None], 1e-12)


def random_system(seed):
    """With two right-hand sides, and constraint rows of norm 1, as the backends expect."""
    rng = np.random.default_rng(seed)
    root, jacobian = rng.normal(size=(N, N)), rng.normal(size=(M, N))
    jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True)
    return root @ root.T / N + np.eye(N), jacobian, rng.normal(size=(N, 2)), rng.normal(size=(M, 2))


@pytest.mark.parametrize("name", BACKENDS)
def test_the_kkt_equations_of_the_active_rows_are_solved(name):
    for seed in range(8):
        hessian, jacobian, r, c = random_system(seed)
        active = np.array([seed & 1, seed & 2, seed & 4], bool)
        response = solve_kkt(name, hessian, jacobian, active, r, c)
        assert response.ok and not response.flat.any()
        assert_allclose(hessian @ response.dx + jacobian.T @ response.dy, -r, atol=1e-9)
        assert_allclose((jacobian @ response.dx + c)[active], 0, atol=1e-9)
        assert_allclose(response.dy[~active], 0, atol=1e-12)


@pytest.mark.parametrize("name", BACKENDS)
def test_a_repeated_row_changes_no_step(name):
    hessian, jacobian, r, c = random_system(0)
    jacobian[2], c[2] = jacobian[0], c[0]
    twice = solve_kkt(name, hessian, jacobian, np.ones(M, bool), r, c)
    once = solve_kkt(name, hessian, jacobian, np.arange(M) < 2, r, c)
    assert twice.ok
    assert_allclose(twice.dx, once.dx, atol=1e-8)


@pytest.mark.parametrize("name", BACKENDS)
def test_curvature_counts_only_along_the_constraints(name):
    def response(curvature, is_held):
        hessian, active = np.diag([curvature, 1.0, 1, 1, 1]), np.array([is_held, False, False])
        return solve_kkt(name, hessian, np.eye(M, N), active, np.eye(N, 2), np.zeros((M, 2)))

    assert response(-1, True).ok and not response(-1, False).ok
    assert_array_equal(response(0, False).flat, [True, False])
    assert not response(0, True).flat.any()


def test_conjugate_gradients_agree_with_a_direct_solve_and_see_negative_curvature():
    @jax.jit
    def solve(hessian, r):
        products = matrix_free.Products(lambda v: hessian @ v, jnp.asarray(REGULARIZATION), None)
        return products.solve(r, jnp.zeros((0, 2)), 1e-12)

    hessian, _, r, _ = random_system(0)
    assert solve(hessian, r).ok and not solve(np.diag([-1.0, 1, 1, 1, 1]), r).ok
    assert_allclose(solve(hessian, r).dx, -np.linalg.solve(hessian, r), atol=1e-9)


@pytest.mark.parametrize("name", BACKENDS)
def test_the_barrier_system_is_shifted_only_if_it_is_indefinite(name):
    matrix, (hessian, jacobian, r, c) = BACKENDS[name][1], random_system(1)

    @jax.jit
    def solve(hessian):
        parts = (matrix(hessian), jnp.ones(N), matrix(jnp.asarray(jacobian)), jnp.full(M, 2.0))
        solver, shift = barrier_solver(*parts, jnp.zeros(()))
        return *solver(jnp.asarray(r[:, 0]), jnp.asarray(c[:, 0])), shift

    dx, y, shift = solve(hessian)
    assert shift < 1e-10
    assert_allclose((hessian + np.eye(N)) @ dx + jacobian.T @ y, -r[:, 0], atol=1e-6)
    assert_allclose(y, 2 * (jacobian @ dx + c[:, 0]), atol=1e-6)
    dx, _, shift = solve(-9 * hessian)
    assert shift > 0.1 and dx @ (r[:, 0] + 2 * jacobian.T @ c[:, 0]) < 0  # it still descends


@jax.jit
def searched(problem, stretch):
    """The line search along the first Newton direction, made `stretch` times as long."""
    program, weights = flatten(problem), jnp.array([1.0, 0])
    box, barrier = make_box(program), jnp.asarray(1e-6)
    point, solver = cold_start(program, box), InteriorPoint(program, box, barrier, barrier)
    model = linearize(program, weights, point.x, point.y)
    state = solver.begin(point, solver.init_state(point, weights), model)
    newton = newton_direction(solver.problem, point.x, state, model, weights)
    direction = newton._replace(
        x=stretch * newton.x, gaps=stretch * newton.gaps, slope=abs(stretch) * newton.slope
    )
    step, x, _ = line_search(solver.problem, point.x, state, model, weights, direction, 0.0)
    return step, x[0]


def bowl(lower):
    return traced(snee.Problem(lambda x: [(x - 1) ** 2, x], 3.0, bounds=(lower, 9)))


def test_the_line_search_takes_a_good_step_whole_and_halves_one_that_overshoots():
    assert_allclose(searched(bowl(-99), 1.0), [1, 1], atol=1e-4)
    assert_allclose(searched(bowl(-99), 3.0), [0.5, 0], atol=1e-4)


def test_the_line_search_stays_inside_the_bounds_and_refuses_an_ascent():
    step, x = searched(bowl(2), 1.0)
    assert step < 1 and 2 < x < 2.01
    assert_array_equal(searched(bowl(-99), -1.0), [0, 3])


@jax.jit
def moved(problem, is_active, side, ratio_test):
    """The working set after one Newton step from x0, with its one inequality and these bounds."""
    program, weights = flatten(problem), jnp.array([1.0, 0])
    box = make_box(program)
    point = cold_start(program, box)._replace(active=is_active[None], side=side.astype(jnp.int8))
    solver = ActiveSetNewton(program, box)
    here, shift = solver.evaluate(point, solver.init_state(point, weights), weights)
    kkt = factorize_kkt(here.model, here.scaling, here.point, shift)
    step, _ = newton_step(program, box, here, kkt.solve)
    return take_step(program, box, here, weights, step, False, ratio_test)


def projection(aim, x0):
    """Onto the triangle x >= 0, x₀ + x₁ <= 2."""
    return traced(
        snee.Problem(
            lambda x, aim: [((x - aim) ** 2).sum(), x[0]],
            np.array(x0, float),
            args=(np.array(aim, float),),
            inequalities=lambda x, _: x.sum() - 2,
            bounds=(0, None),
        )
    )


@pytest.mark.parametrize(
    ("aim", "x0", "before", "after", "x"),
    [
        ([1, 0.5], [0.2, 0.2], (False, [0, 0]), (False, [0, 0]), [1, 0.5]),  # nothing in the way
        ([3, 3], [0.2, 0.2], (False, [0, 0]), (True, [0, 0]), [3, 3]),  # a violated row enters
        ([3, 3], [1.5, 0.5], (True, [0, 0]), (True, [0, 0]), [1, 1]),  # a pressed row stays
        ([0.5, 0.5], [1, 1], (True, [0, 0]), (False, [0, 0]), [1, 1]),  # a pulling row leaves
        ([-1, 1], [0.2, 0.2], (False, [0, 0]), (False, [-1, 0]), [0, 1]),  # a crossed bound enters
        ([-1, 1], [0, 0.2], (False, [-1, 0]), (False, [-1, 0]), [0, 1]),  # a pressed bound stays
        ([0.5, 1], [0, 0.2], (False, [-1, 0]), (False, [0, 0]), [0, 1]),  # a pulling bound leaves
    ],
)
def test_the_working_set_follows_violations_and_multipliers(aim, x0, before, after, x):
    result = moved(projection(aim, x0), *map(np.asarray, before), False)
    assert (result.point.active[0], result.point.side.tolist()) == after
    assert result.is_settled == (before == after)
    assert_allclose(result.point.x, x, atol=1e-9)


def test_the_ratio_test_stops_at_the_first_constraint():
    result = moved(projection([3, 3], [0.2, 0.2]), np.asarray(False), np.zeros(2, int), True)
    assert result.point.active[0]
    assert_allclose(result.point.x, [1, 1], atol=1e-8)


def test_j_is_that_of_the_new_weights_when_only_the_multipliers_move():
    """On the unit circle x = w / ‖w‖, so J = −(I − x xᵀ) / ‖w‖."""
    disc = snee.Problem(lambda x: -x, np.array([0.6, 0.8]), inequalities=lambda x: x @ x - 1)

    @jax.jit
    def from_other_weights(problem, weights):
        program = flatten(problem)
        box = make_box(program)
        start = cold_start(program, box)._replace(active=jnp.array([True]), y=jnp.array([0.5]))
        return ActiveSetNewton(program, box).run(start, weights, needed=jnp.array(True)).state

    state = from_other_weights(traced(disc), np.array([1.2, 1.6]))
    assert state.converged
    assert_allclose(state.tangent.f, -(np.eye(2) - np.outer([0.6, 0.8], [0.6, 0.8])) / 2)
