"""Tries to break the prover: no chord may lie below a random function that it proved convex.

`SNEE_CHORDS=8000 pytest tests/model/test_chords.py` runs a hundred times as many. The functions are
traced with JAX and evaluated with NumPy, which is an independent judge and compiles nothing.
"""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
import scipy.special

import snee_jax as snee
from snee_jax._model.convexity.kind import kind_of, proves_convex
from snee_jax._model.kinks.ranks import tail_sums
from snee_jax._model.problem import traced
from snee_jax._model.tails import with_sums

CASES = int(os.environ.get("SNEE_CHORDS", 80))
BATCH = 80
N, CHORDS = 3, 300
KNOTS = np.array([-1.0, 0, 0.5, 2])
ELEMENTARY = ["abs", "cbrt", "cosh", "exp", "expm1", "log", "log1p", "log2", "negative", "sinh"]
ELEMENTARY += ["sqrt", "square", "tanh"]
ARITHMETIC = [*["add", "multiply"] * 2, "subtract", "divide", "maximum", "minimum", "logaddexp"]


def numpy_scan(step, carry, rows):
    outputs = []
    for row in np.moveaxis(rows, -1, 0):
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(np.broadcast_arrays(*outputs), -1)


def numpy_fill(z, value):
    return np.concatenate([z[..., 1:], np.full_like(z[..., :1], value)], -1)


JAX = SimpleNamespace(
    **vars(jnp),
    special=jax.scipy.special,
    scan=jax.lax.scan,
    fill=lambda z, value: z.at[np.arange(1, N + 1)].get(mode="fill", fill_value=value),
    lse=lambda z: jax.nn.logsumexp(z, -1, keepdims=True),
    log_softmax=jax.nn.log_softmax,
    softmax=jax.nn.softmax,
)
NUMPY = SimpleNamespace(
    **vars(np),
    special=scipy.special,
    scan=numpy_scan,
    fill=numpy_fill,
    lse=lambda z: scipy.special.logsumexp(z, -1, keepdims=True),
    log_softmax=lambda z: scipy.special.log_softmax(z, -1),
    softmax=lambda z: scipy.special.softmax(z, -1),
)


def spread(values):
    return values[..., None] * np.ones(N)


def huber(m, z, d):
    size = abs(d.c)
    return m.where(abs(z) < size, z**2 / 2, size * (abs(z) - size / 2) + d.rare)


def costs(m, z, d):
    def advance(carry, u):
        state, cost = carry
        return (d.c * state + u, d.e * cost + state**2), cost

    return m.scan(advance, (0 * z[..., 0] + d.e, 0 * z[..., 0]), z)[1]


def shifted(m, z, d):
    shift = z.max(-1, keepdims=True)
    back = shift * np.ones(N) if not d.rare else z[..., ::-1]
    return back + m.log((d.v * m.exp(z - shift)).sum(-1, keepdims=True))


# Each takes NumPy or JAX, one or two arrays with a last axis of N, and random data.
UNARY = [
    *(lambda m, z, d, name=name: getattr(m, name)(z) for name in ELEMENTARY),
    *(
        lambda m, z, d, name=name: getattr(m.special, name)(z)
        for name in ["entr", "erf", "erfc", "expit", "log_ndtr"]
    ),
    *[lambda m, z, d: d.v * z + d.c] * 3,
    *[lambda m, z, d: d.c * z + d.e] * 3,
    *[lambda m, z, d: z**d.p] * 3,
    lambda m, z, d: z**d.k,
    lambda m, z, d: z ** (d.p * abs(d.v)),
    lambda m, z, d: (abs(d.v) + 0.3) ** z,
    lambda m, z, d: d.v / z,
    lambda m, z, d: 1 - z,
    lambda m, z, d: 1 - m.special.expit(z),
    lambda m, z, d: z @ d.matrix,
    lambda m, z, d: z[..., ::-1],
    lambda m, z, d: z[..., np.array([2, 0, 0])],
    lambda m, z, d: m.fill(z, d.c),
    lambda m, z, d: m.cumsum(z, -1),
    lambda m, z, d: m.where(d.v > 0, z, d.c),
    lambda m, z, d: spread(z.sum(-1)),
    lambda m, z, d: spread(z.prod(-1)) ** d.p,
    lambda m, z, d: spread(z.max(-1)),
    lambda m, z, d: spread(z.min(-1)),
    lambda m, z, d: spread(m.sort(z)[..., 1:].sum(-1)),
    lambda m, z, d: spread(m.sort(z)[..., :2].sum(-1)),
    lambda m, z, d: spread((z**d.p).sum(-1)) ** (1 / d.p),
    lambda m, z, d: m.sqrt(spread((z @ d.gram * z).sum(-1) + d.e * z[..., 0] + d.c)),
    lambda m, z, d: m.lse(z) * np.ones(N),
    lambda m, z, d: m.log_softmax(z),
    lambda m, z, d: m.softmax(z),
    lambda m, z, d: d.v * m.maximum(z, 0) + d.e * m.minimum(z, d.c),
    lambda m, z, d: m.maximum(z, d.v),
    lambda m, z, d: m.clip(z, d.c, d.c + 2),
    lambda m, z, d: m.hypot(z, d.v),
    lambda m, z, d: m.interp(z, KNOTS, d.table),
    lambda m, z, d: m.where(z > d.c, d.v * (z - d.c), d.e * (z - d.c) + d.rare),
    lambda m, z, d: m.where(z >= d.c, d.e, d.v) * z,
    lambda m, z, d: m.where(z > 0, z + d.c, 0),
    lambda m, z, d: m.where((z > 0) & (z < 1), z**2, d.e * abs(z)),
    lambda m, z, d: d.c * m.maximum(z, 0) + d.e * m.maximum(d.rare - z, 0),
    lambda m, z, d: (d.c * z + d.e) * m.log(z + d.v),
    lambda m, z, d: (z + d.c) * (d.e * z + d.v) ** d.p,
    lambda m, z, d: (z + d.c) * m.exp(d.e * z),
    lambda m, z, d: z / (d.c + d.e * z),
    lambda m, z, d: z * (z - d.c) * (z - d.e),
    lambda m, z, d: m.special.xlogy(d.v, z),
    lambda m, z, d: m.special.rel_entr(z, abs(d.v) + 0.5),
    lambda m, z, d: m.scan(lambda s, u: (m.maximum(d.c * s + u, 0),) * 2, 0 * z[..., 0], z)[1],
    huber,
    costs,
    shifted,
]
BINARY = [
    *(lambda m, a, b, d, name=name: getattr(m, name)(a, b) for name in ARITHMETIC),
    lambda m, a, b, d: a**d.p * b**d.q,
    lambda m, a, b, d: m.where(a > d.c, a, b),
    lambda m, a, b, d: m.where(d.v > 0, a, b),
]


def draw_data(rng):
    def numbers(*shape):
        """Often round, so that they meet bounds and kinks, and often of one sign."""
        values = rng.choice([0.0, 0.5, 1, 1, 2, 3, rng.uniform(0, 3)], shape)
        return values * rng.choice([1, -1], shape, p=[[1, 0], [0.5, 0.5]][rng.integers(2)])

    matrix = numbers(N, N)
    slopes = np.sort(numbers(3)) if rng.random() < 0.7 else numbers(3)
    c, e = numbers(2).tolist()
    p, q = rng.choice([-2, -1, -0.5, 0.25, 1 / 3, 0.5, 0.75, 1, 1.5, 2, 3, 4], 2).tolist()
    return SimpleNamespace(
        c=c,
        e=e,
        p=p,
        q=q,
        k=int(rng.choice([-3, -2, -1, 0, 2, 3, 4])),
        v=numbers(N),
        rare=float(rng.choice([0, 0, 0, 0.01, -0.01])),
        matrix=matrix,
        gram=matrix @ matrix.T - rng.choice([0, 0, 0.01]) * np.eye(N),
        table=np.r_[0, np.cumsum(slopes * np.diff(KNOTS))],
    )


def draw_expression(rng, depth):
    """A function of NumPy or JAX, and x."""
    if not depth:
        return (lambda m, x: x) if rng.random() < 0.7 else (lambda m, x: x[..., ::-1])
    data = draw_data(rng)
    inner = draw_expression(rng, depth - 1)
    if rng.random() < 0.75:
        unary = UNARY[rng.integers(len(UNARY))]
        return lambda m, x: unary(m, inner(m, x), data)
    binary = BINARY[rng.integers(len(BINARY))]
    other = draw_expression(rng, rng.integers(depth))
    return lambda m, x: binary(m, inner(m, x), other(m, x), data)


def draw_bounds(rng):
    if rng.random() < 0.15:
        return None, None
    size = N if rng.random() < 0.3 else 1
    lower = rng.choice([-np.inf, -2, -1, 0, 0, 0.1, 0.5, 1], size) * np.ones(N)
    return lower, np.maximum(lower, -2) + rng.choice([0.5, 1, 2, 4, np.inf], size)


def draw_chords(rng, lower, upper):
    """Both ends of each, long and short. Some are on a bound, or on a round number."""
    low = -6 if lower is None else np.maximum(lower, -6)
    high = 6 if upper is None else np.minimum(upper, 6)
    ends = rng.uniform(low, high, (2, CHORDS, N))
    ends = np.where(rng.random(ends.shape) < 0.3, np.round(2 * ends) / 2, ends).clip(low, high)
    return ends[0], ends[0] + rng.choice([1, 1, 0.1, 0.01], (CHORDS, 1)) * (ends[1] - ends[0])


def lies_below_chords(function, a, b):
    """Between two points at which it is finite, it must be finite too."""
    with np.errstate(all="ignore"):
        left, middle, right = function(a), function((a + b) / 2), function(b)
        error = 1e-7 * (1 + abs(left) + abs(right))
        is_moderate = error < 1e-1  # beyond that, round-off and overflow take over
        return (middle <= (left + right) / 2 + error)[is_moderate].all()


def examine(seed):
    """How many of f and −f were proved convex."""
    rng = np.random.default_rng(seed)
    expression = draw_expression(rng, rng.choice([1, 2, 2, 3, 3, 4]))
    weights = rng.choice([0.0, 1, 1, 2], N)
    bounds = draw_bounds(rng)
    a, b = draw_chords(rng, *bounds)
    objectives = [lambda x: expression(JAX, x) @ weights, lambda x: x[0]]
    model = traced(snee.Problem(objectives, a[0], bounds=bounds, convex=False))
    # Every sorted sum is read as one, whether or not the problem wants it small.
    graphs = (with_sums(graph, 1, tuple(tail_sums(graph, 1))) for graph in model.graphs)
    model = model.replace(graphs=tuple(graphs))
    count = 0
    for sense in (1, -1):
        model = model.replace(maximize=(0,) * (sense < 0))
        proved = kind_of(model, None).is_convex
        if seed % 40 == 20:  # the proof inside a program, where all data is traced
            proved |= bool(jax.jit(lambda model: proves_convex(model))(model))
        if proved:
            count += 1
            assert lies_below_chords(lambda x, s=sense: s * expression(NUMPY, x) @ weights, a, b), (
                seed
            )
    return count


@pytest.mark.parametrize("first", range(0, CASES, BATCH))
def test_no_chord_lies_below_what_is_proved_convex(first, monkeypatch):
    monkeypatch.setattr("snee_jax._model.problem.check_start", lambda _: None)  # which compiles
    assert sum(map(examine, range(first, first + BATCH))) > BATCH / 4


def test_the_chords_find_a_slight_fault():
    a, b = draw_chords(np.random.default_rng(0), np.zeros(N), np.ones(N))
    assert lies_below_chords(lambda x: abs(x - 0.3).sum(-1), a, b)
    assert not lies_below_chords(lambda x: (abs(x - 0.3) - 1e-3 * x**2).sum(-1), a, b)
    assert not lies_below_chords(lambda x: np.where(x > 0, x + 0.01, 0).sum(-1), a, b)
