"""Which problems are proved convex, and that no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten

A = np.random.default_rng(0).normal(size=(5, 3))
SADDLE = np.diag([1.0, 1, -1e-3])


def kind(objective, **options):
    return traced(snee.Problem([objective, lambda x, *_: x[0]], np.ones(3), **options)).kind.name


def states(x):
    return jax.lax.scan(lambda state, u: (0.9 * state + u, state), 1.0, x)[1]


KINDS = {
    "QUADRATIC": [
        lambda x: x @ (A.T @ A) @ x,
        lambda x: x @ (A[:1].T @ A[:1]) @ x,
        lambda x: x[0] ** 2 + x[1] ** 2 - x[0] * x[1] + abs(x).sum(),
        lambda x: jnp.var(A @ x),
        lambda x: abs(A @ x - 1).max() - jnp.minimum(x, 2).sum(),
        lambda x: (jax.lax.cummax(A @ x) - A @ x).max(),
        lambda x: jax.nn.relu(1 - A @ x).mean() / 0.05,
        lambda x: (states(x) ** 2).sum(),
    ],
    "CONVEX": [
        lambda x: jnp.linalg.norm(A @ x) + jnp.std(x),
        lambda x: jax.nn.softplus(A @ x).sum() - jax.nn.log_sigmoid(x).sum(),
        lambda x: jnp.log(jnp.exp(A @ x).sum()) - jnp.log(x).sum(),
        lambda x: (jnp.maximum(A @ x, 0) ** 2).sum() + (x**4).sum(),
        lambda x: jnp.maximum(abs(x) - 1, 0).sum(),
        lambda x: jnp.mean((A @ x) ** 8) ** (1 / 8) + jnp.linalg.norm(x, 1.5),
    ],
    "UNKNOWN": [
        lambda x: x @ SADDLE @ x,
        lambda x: x[0] * x[1] + 1e-9 * x[1] ** 2,
        lambda x: x @ x - 3 * abs(x).sum(),
        lambda x: jnp.sqrt(abs(x)).sum(),
        lambda x: ((x**2 - 1) ** 2).sum(),
        lambda x: (x**3).sum(),
        lambda x: (x**8 + x**2).sum() ** (1 / 8),
        lambda x: (1 / x).sum(),
        lambda x: jnp.clip(x, 0, 2).sum(),
        lambda x: (x * jax.lax.stop_gradient(-x)).sum(),
        lambda x: (states(x**2 - 1) ** 2).sum(),
        lambda x: x @ x - 9 * jnp.exp(-1e4 * ((x - 0.3) ** 2).sum()),  # a well that samples miss
    ],
}


@pytest.mark.parametrize("expected", KINDS)
def test_kinds_of_objectives(expected):
    assert [kind(objective) for objective in KINDS[expected]] == [expected] * len(KINDS[expected])


def test_senses_bounds_and_constraints_count():
    assert kind(lambda x: x @ x, maximize=0) == "UNKNOWN"
    assert kind(lambda x: x.sum() - x @ (A.T @ A) @ x, maximize=0) == "QUADRATIC"
    assert kind(lambda x: (x**3 + 1 / x).sum(), bounds=(0.1, None)) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: x @ x - 4) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: abs(x).sum() - 4) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: 1 - x @ x) == "UNKNOWN"
    assert kind(jnp.sum, equalities=lambda x: x @ x - 3) == "UNKNOWN"
    assert kind(jnp.sum, equalities=lambda x: abs(x).sum() - 3) == "UNKNOWN"


def risk(matrix, **options):
    objectives = [lambda x, m: x @ m @ x, lambda x, _: x[0]]
    return snee.Problem(objectives, np.zeros(3), args=(matrix,), bounds=(-1, 2), **options)


def test_the_kind_follows_new_data():
    problem = risk(np.eye(3))
    assert traced(problem).kind.name == "QUADRATIC"
    assert traced(problem.replace(args=(SADDLE,))).kind.name == "UNKNOWN"
    assert traced(jax.tree.map(jnp.negative, problem)).kind.name == "UNKNOWN"
    assert traced(problem.replace(convex=False)).kind.name == "UNKNOWN"


def test_traced_data_is_promised_or_judged_as_the_program_runs():
    kinds = []

    @jax.jit
    def proved(matrix):
        kinds.extend(traced(risk(matrix, convex=flag)).kind.name for flag in (None, True))
        return flatten(traced(risk(matrix))).proved

    assert proved(np.eye(3)) and not proved(SADDLE)
    assert kinds == ["UNDECIDED", "QUADRATIC"]


def test_a_batch_is_not_judged_by_its_first_row():
    knees = snee.find_knee_batch(risk(np.eye(3)), (np.stack([np.eye(3), SADDLE]),))
    assert knees.starts_disagree.tolist() == [False, True]
    assert_allclose(knees.x, [[-0.5, 0, 0], [-0.5, 0, 2]], atol=1e-9)


def test_a_false_promise_does_not_make_a_saddle_a_success():
    problem = risk(SADDLE, convex=True)
    assert problem.convex and problem.replace(scale=[1, 2]).convex
    solution = jax.jit(snee.solve)(problem, np.ones(2))
    assert not solution.success or abs(solution.x[2]) >= 1
    with pytest.raises(TypeError, match="`convex` must be True, False or None"):
        risk(SADDLE, convex="yes")


UNARY = [
    *(jnp.abs, jnp.square, jnp.negative, jnp.exp, jnp.sqrt, jnp.log, jnp.cosh, jnp.cumsum),
    *(jax.nn.softplus, jax.nn.relu, jax.lax.cummax, jnp.reciprocal, jnp.log1p),
    *(lambda z, p=p: z**p for p in (3, 4, 1.5, 0.7, -0.5, -2)),
    *(lambda z, c=c: c * z - 1 for c in (2.0, -0.5, np.array([1.0, -1, 2]))),
    lambda z: A[:3] @ z,
    lambda z: z.min() + np.zeros(3),
    lambda z: jnp.linalg.norm(z) + np.zeros(3),
]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum]
EXPRESSIONS = st.recursive(
    st.sampled_from([lambda x: x, lambda x: x[::-1] - 1]),
    lambda inner: (
        st.builds(lambda f, g: lambda x: f(g(x)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, g, h: lambda x: f(g(x), h(x)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=3,
)


@settings(max_examples=60)
@given(EXPRESSIONS, st.sampled_from([-2.0, 0.0]))
def test_what_is_proved_convex_lies_below_its_chords(expression, lower):
    def objective(x):
        return expression(x).sum()

    try:
        proved = kind(objective, bounds=(lower, 2)) != "UNKNOWN"
    except ValueError:  # it is not finite at the start
        return
    if proved:
        a, b = np.random.default_rng(0).uniform(lower, 2, (2, 400, 3))
        ends, middle = np.split(jax.jit(jax.vmap(objective))(np.vstack([a, b, (a + b) / 2])), [800])
        chord = ends.reshape(2, -1).mean(0)
        assert not (middle > chord + 1e-9 * (1 + abs(chord))).any()
