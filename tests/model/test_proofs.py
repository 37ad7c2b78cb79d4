"""Convex functions as people spell them, and near misses that are not convex."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, nn
from jax.scipy import special, stats

import snee_jax as snee

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(6, 3)), RNG.normal(size=6)
C, R, Y = A.T @ A, 1 + 0.1 * A, 1.0 * (B > 0)
P, LABELS, KNOTS = np.array([0.2, 0.3, 0.5]), np.array([0, 1, 2, 0, 1, 2]), np.array([0.0, 1, 5])
FREE, BOX, NONNEGATIVE, POSITIVE = None, (-8, 8), (0, None), (0.01, 5)


def huber(r, jump=0.0):
    return jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5 + jump)


def cross_entropy(z):
    return -Y * jnp.log(nn.sigmoid(z)) - (1 - Y) * jnp.log(1 - nn.sigmoid(z))


def summed_cost(x, cost, growth=1.0):
    def advance(carry, u):
        state, total = carry
        return (0.9 * state + u * P, growth * total + cost(state, u)), None

    return lax.scan(advance, (np.ones(3), 0.0), x)[0][1]


def filled(x, value):
    return x.at[np.array([1, 2, 3])].get(mode="fill", fill_value=value)


# The bounds, and functions whose sum is convex within them.
CONVEX = {
    "log-sum-exp": (
        FREE,
        lambda x: nn.logsumexp(A @ x),
        lambda x: nn.logsumexp(A * x, axis=1, keepdims=True),
        lambda x: -jnp.log(nn.softmax(A * x)[np.arange(6), LABELS]),
        lambda x: 0.1 * special.logsumexp(A @ x / 0.1),
        lambda x: jnp.logaddexp.reduce(abs(A @ x)),
        lambda x: (z := A @ x).max() + jnp.log(jnp.exp(z - z.max()).mean()),
        lambda x: -nn.log_softmax(A * x)[np.arange(6), LABELS],
        lambda x: optax.softmax_cross_entropy_with_integer_labels(A * x, LABELS),
        lambda x: optax.softmax_cross_entropy(A * x, np.eye(3)[LABELS]),
    ),
    "likelihoods": (
        FREE,
        lambda x: jnp.log1p(jnp.exp(-B * (A @ x))),
        lambda x: cross_entropy(A @ x),
        lambda x: -jnp.log(1 / (1 + jnp.exp(-A @ x))),
        lambda x: optax.sigmoid_binary_cross_entropy(A @ x, Y),
        lambda x: -special.log_ndtr(A @ x),
        lambda x: -stats.norm.logpdf(B, A @ x, 2.0),
        lambda x: -special.xlogy(Y, R @ x),
        lambda x: 10 ** (x / 10) + P**x,
    ),
    "robust losses": (
        FREE,
        lambda x: huber(A @ x - B),
        lambda x: optax.huber_loss(A @ x, B, delta=0.3),
        lambda x: jnp.sqrt(1 + (A @ x - B) ** 2),
        lambda x: jnp.log(jnp.cosh(A @ x - B)),
        lambda x: jnp.where(A @ x > 0, A @ x, 0),
        lambda x: jnp.where(x > 0, x**2, 0),
        lambda x: (0.9 - (x < 0)) * x,
        lambda x: jnp.minimum(A @ x, 0) ** 2,
    ),
    "tariffs": (
        FREE,
        lambda x: jnp.where(x > 0, 2 * x, x),
        lambda x: jnp.where(x + P > 0, 1 + P, 0.05) @ (x + P),
        lambda x: jnp.where(x > 0, 2, 1) * x,
        lambda x: 2 * nn.relu(x) - nn.relu(-x),
        lambda x: P * jnp.maximum(x, 0) + 0.05 * jnp.minimum(x, 0),
        lambda x: jnp.where(x < 1, x, jnp.where(x < 2, 2 * x - 1, 4 * x - 5)),
        lambda x: jnp.interp(x, KNOTS, KNOTS**2, right="extrapolate"),
    ),
    "quadratics": (
        FREE,
        lambda x: jnp.sqrt(x @ C @ x),
        lambda x: (252 * (x - P) @ C @ (x - P) + 1e-9) ** 0.5,
        lambda x: -jnp.log(9 - x @ C @ x),
        lambda x: x @ jnp.linalg.solve(C, x),
        lambda x: abs(jnp.fft.rfft(x)) ** 2,
    ),
    "loops": (
        FREE,
        lambda x: summed_cost(x, lambda state, u: state @ state + abs(u)),
        lambda x: summed_cost(x, lambda state, u: state @ C @ state + u**2),
        lambda x: lax.map(lambda a: (a @ x) ** 2, A),
        lambda x: lax.scan(lambda queue, u: (nn.relu(queue + u),) * 2, 0.0, x)[1],
        lambda x: lax.fori_loop(0, 3, lambda i, total: total + jnp.asarray(P)[i] * x[i] ** 2, 0.0),
        jax.checkpoint(jnp.square),
    ),
    "entropy": (
        NONNEGATIVE,
        lambda x: x * jnp.log(x),
        lambda x: x @ jnp.log2(x + 1e-12),
        lambda x: x * (jnp.log(x) - np.log(P)),
        lambda x: x * jnp.log(x / P),
        lambda x: P * jnp.log(P / x),
        lambda x: special.xlogy(x, x),
        lambda x: -special.entr(x),
    ),
    "powers": (
        NONNEGATIVE,
        lambda x: P / x**3 + 1 / jnp.sqrt(x),
        lambda x: x ** np.array([2, 3, 1.5]),
        lambda x: x * jnp.sqrt(x),
        lambda x: x * abs(x) + x * x * x,
        lambda x: x * (1 + 0.15 * (x / 2) ** 4),
        lambda x: x[0] ** 2 / x[1] + 1 / (x[0] * x[1]),
        lambda x: -(x[0] ** 0.3) * x[1] ** 0.7 - x.prod() ** (1 / 3),
        lambda x: -(jnp.sqrt(x).sum() ** 2) - 1 / (1 / x).sum(),
        lambda x: -x / (1 + x) - jnp.cbrt(x) - jnp.tanh(x),
        lambda x: (R[:3] @ x) ** -2.0 - jnp.log2(1 + P * x),
        lambda x: (filled(x, 3.0) + x) ** 3,
    ),
    "within bounds": (
        POSITIVE,
        lambda x: x / (6 - x),
        lambda x: 1 / (16 - x.sum()),
        lambda x: special.kl_div(x, P),
        lambda x: jnp.interp(x, KNOTS, KNOTS**2),
        lambda x: (5 - x) * jnp.log(5 - x),
    ),
    "some bounds": ((np.array([0.1, -1, -1]), None), lambda x: 1 / x[0] + x[1] ** 2),
}

NOT_CONVEX = {
    "domains": (
        BOX,
        lambda x: -jnp.cbrt(x),
        lambda x: -jnp.cbrt(1 - x @ x),
        lambda x: 1 / x**2,
        lambda x: x**3.0,
        lambda x: (x**2 - 0.01) ** 1.5,
        lambda x: x * abs(x),
        lambda x: x[0] ** 2 / x[1],
        lambda x: -jnp.sqrt(x[0] * x[1]),
        lambda x: -jnp.sort(jnp.sqrt(x))[:2].sum(),
        lambda x: -jnp.sort(special.xlogy(P, x))[:2].sum(),
        lambda x: jnp.where(jnp.sqrt(x) ** 2 >= 0, x, -5),
    ),
    "sorts": (
        BOX,
        lambda x: jnp.sort(A @ x)[2:4],
        lambda x: jnp.sort(A @ x)[:2].sum(),
        lambda x: (A @ x)[jnp.argsort(R @ x)[-2:]],
        lambda x: lax.top_k(A @ x, 3)[0][1:],
        lambda x: jnp.minimum.accumulate(A @ x),
    ),
    "pieces": (
        BOX,
        lambda x: huber(x, 1e-6),
        lambda x: jnp.where(x > 0, x, 1.001 * x),
        lambda x: jnp.where(x > 0, x, jnp.where(x < 0, -x, 1)),
        lambda x: jnp.interp(x, KNOTS, KNOTS**2),
        lambda x: x.astype(jnp.float16).astype(x.dtype) ** 2,
    ),
    "shifts": (
        BOX,
        lambda x: jnp.log(jnp.exp(x - x.max()).sum()),
        lambda x: x.min() + jnp.log(jnp.exp(x - x.max()).sum()),
        lambda x: (m := (A * x).max(0)) + jnp.log(jnp.exp((A * x)[:3] - m).sum(1)),
        lambda x: nn.logsumexp(x, b=np.array([1, 1, -0.1])),
        lambda x: -nn.log_softmax(x**2)[0],
        lambda x: -nn.softmax(x)[0],
        lambda x: -jnp.log(2 - nn.sigmoid(x)),
    ),
    "quadratics": (
        BOX,
        lambda x: jnp.sqrt(x @ C @ x - 0.01),
        lambda x: jnp.sqrt(x @ C @ x + x[0]),
        lambda x: jnp.log(x @ C @ x),
        lambda x: jnp.linalg.solve(m := np.eye(3) + jnp.outer(x, P), m @ m.T),
    ),
    "loops": (
        BOX,
        lambda x: summed_cost(x, lambda state, u: u**2, growth=-1.0),
        lambda x: summed_cost(x, lambda state, u: state[0] * u),
        lambda x: lax.scan(lambda s, u: (s**2 - 1 + u, None), 0.0, x)[0],
        lambda x: lax.scan(lambda n, u: (n + (u > 0), n * u), 0, x)[1],
    ),
    "positive": (
        NONNEGATIVE,
        lambda x: jnp.where(x > 0, 1 + x, 0),  # a fixed charge
        lambda x: (filled(x, -3.0) + x) ** 3,
        lambda x: x[0] / x[1],
        lambda x: -(x[0] ** 0.5) * x[1] ** 0.51,
        lambda x: x[0] ** 1.9 / x[1],
        lambda x: x / (6 - x),
        lambda x: x * jnp.exp(-x),
        lambda x: 1 / (x**2).sum(),
        lambda x: (x[:, None] * x) ** 2,
    ),
}


def are_proved(bounds, *functions):
    def is_proved(function):
        objectives = [lambda x: function(x).sum(), lambda x: x[0]]
        return snee.Problem(objectives, np.array([0.3, 0.4, 0.5]), bounds=bounds).is_convex

    return list(map(is_proved, functions))


@pytest.fixture(autouse=True)
def skip_the_start(monkeypatch):
    """Evaluating each function at its start would take most of the time."""
    monkeypatch.setattr("snee_jax._model.problem.check_start", lambda _: None)


@pytest.mark.parametrize("family", CONVEX)
def test_convex_functions_are_proved(family):
    proved = are_proved(*CONVEX[family])
    assert proved == [True] * len(proved)


def test_a_jump_far_from_the_origin_is_no_round_off_in_float32():
    def far(jump):
        return lambda x: jnp.where(abs(x - 1e3) < 1, (x - 1e3) ** 2, 2 * abs(x - 1e3) - 1 + jump)

    with jax.enable_x64(False):
        assert are_proved(
            FREE, far(0.0), far(0.1), lambda x: optax.huber_loss(x, P, delta=0.3)
        ) == [True, False, True]


@pytest.mark.parametrize("family", NOT_CONVEX)
def test_near_misses_are_not(family):
    proved = are_proved(*NOT_CONVEX[family])
    assert proved == [False] * len(proved)
