"""The table of operations is complete for what people write, and its rows are true."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax
from lapack import largest_ranks
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.graph.operations import OPERATIONS, Form, Role
from snee_jax._model.graph.tracing import lift
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._runtime.jaxprs import readable_jaxprs

VECTOR = np.array([0.3, 0.5, 0.6, 0.9])
MATRIX = np.eye(4) + np.outer(VECTOR, VECTOR)
INDEX = np.array([2, 0, 1, 1])

# Each module's functions, by the arguments that they take.
CALLS = [
    (
        jnp,
        (VECTOR,),
        """abs angle arccos arccosh arcsin arcsinh arctan arctanh argmax argmin argsort average cbrt
        ceil conj copy cos cosh cumprod cumsum deg2rad diag diff exp exp2 expm1 flip floor gradient
        i0 imag isfinite isinf isnan log log10 log1p log2 max mean median min nan_to_num nanmax
        nanmean nanstd nansum negative prod ptp real reciprocal round sign signbit sin sinc sinh
        sort sqrt square std sum tan tanh trapezoid trunc unstack unwrap vander var all any""",
    ),
    (
        jnp,
        (VECTOR, VECTOR),
        """add append arctan2 convolve copysign corrcoef correlate cov divide dot equal floor_divide
        fmax fmod greater greater_equal heaviside hypot inner isclose kron less less_equal logaddexp
        logaddexp2 logical_and logical_or logical_xor maximum minimum mod multiply not_equal outer
        percentile polyval power quantile searchsorted subtract vdot""",
    ),
    (jnp, (VECTOR, VECTOR, VECTOR), "clip interp where"),
    (jnp, (VECTOR, INDEX), "take take_along_axis"),
    (jnp, (MATRIX,), "concatenate diagonal hstack ravel stack trace transpose tril vstack"),
    (jnp.fft, (VECTOR,), "fft fftshift ifft irfft rfft"),
    (
        jnp.linalg,
        (MATRIX,),
        "cholesky cond det eig eigh eigvalsh inv matrix_rank norm pinv qr slogdet svd svdvals",
    ),
    (jnp.linalg, (MATRIX, VECTOR), "lstsq solve"),
    (
        jax.nn,
        (VECTOR,),
        """celu elu gelu glu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid log_softmax
        logsumexp mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus
        squareplus standardize""",
    ),
    (
        jsp.special,
        (VECTOR,),
        "digamma entr erf erfc erfinv expit gamma gammaln i0e i1 log_ndtr logit ndtr ndtri",
    ),
    (
        jsp.special,
        (VECTOR, VECTOR),
        "betaln gammainc gammaincc kl_div rel_entr xlog1py xlogy zeta",
    ),
    (jsp.special, (VECTOR, VECTOR, VECTOR), "betainc"),
    (jsp.linalg, (MATRIX,), "block_diag expm hessenberg lu schur toeplitz"),
    (jsp.linalg, (MATRIX, MATRIX), "qr_multiply solve solve_triangular"),
    (jsp.signal, (MATRIX, MATRIX), "convolve2d fftconvolve"),
    (jsp.stats.norm, (VECTOR,), "cdf logcdf logpdf pdf ppf"),
    (jsp.stats.multivariate_normal, (VECTOR, VECTOR, MATRIX), "logpdf"),
    (lax, (VECTOR,), "cumlogsumexp cummax cummin rsqrt stop_gradient"),
]


def indexing(x):
    at = x.at[INDEX]
    updates = [at.set(x), at.add(x), at.subtract(x), at.multiply(x), at.max(x), at.min(x)]
    moves = [jnp.pad(x, 1), jnp.roll(x, 1), jnp.tile(x, 2), jnp.repeat(x, 2), jnp.split(x, 2)]
    return updates, moves, lax.dynamic_update_slice(x, lax.dynamic_slice(x, (1,), (2,)), (0,))


def control(x):
    return [
        lax.fori_loop(0, 3, lambda i, s: s + x[i], 0.0),
        lax.while_loop(lambda s: s < 9, lambda s: s + x[0], 0.0),
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        jax.checkpoint(jnp.sin)(x),
        lax.top_k(x, 2),
        jnp.einsum("i,ij,j", x, MATRIX, x),
    ]


def steps_of(function, *arguments):
    def inside(graph):
        for step in graph.steps:
            yield graph, step
            for body in step.bodies:
                yield from inside(body)

    with readable_jaxprs():
        return list(inside(lift(jax.make_jaxpr(function)(*arguments), 0)[0]))


@pytest.fixture(scope="module")
def steps():
    """Each with its graph, and the name of the function that it came from."""
    calls = [(indexing, (VECTOR,)), (control, (VECTOR,))]
    calls += [(getattr(module, n), args) for module, args, names in CALLS for n in names.split()]
    return [(f.__name__, *found) for f, args in calls for found in steps_of(f, *args)]


def test_common_functions_trace_to_primitives_that_have_a_row(steps):
    assert len({step.name for *_, step in steps}) > 100
    assert {step.name: source for source, _, step in steps if step.name not in OPERATIONS} == {}


def test_the_rules_of_convexity_know_every_parameter(steps):
    ruled = (Role.SUM, Role.LINEAR, Role.PRODUCT, Role.POWER, Role.LOG, Role.ABS, Role.EXTREMUM)
    used = [step for *_, step in steps if step.row.role in ruled or step.name == "scan"]
    assert {step.name: list(step.params) for step in used if not step.has_known_params} == {}


def test_numpy_computes_what_jax_does(steps):
    rng, seen = np.random.default_rng(0), set()
    for _, graph, step in steps:
        types = [graph.types[slot] for slot in step.operands]
        if step.row.numpy and step.name not in seen and {t.dtype.kind for t in types} <= {*"fb"}:
            seen.add(step.name)
            operands = [np.asarray(rng.uniform(0.1, 2, t.shape), t.dtype) for t in types]
            assert_allclose(step.in_numpy(*operands), step.apply(*operands, **step.params)[0])
    assert len(seen) > 30


def function_of(name):
    special = {"log_ndtr": jsp.special.log_ndtr, "_xlogx": lambda z: -jsp.special.entr(z)}
    if name.startswith("logaddexp"):
        return lambda z: getattr(jnp, name)(z, 0.3)
    return special.get(name, getattr(lax, name, None))


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, row in OPERATIONS.items()
        if row.form is Form.ENTRYWISE and row.role in (Role.SMOOTH, Role.LOG) and function_of(name)
        if row.least_at is not None or row.exponents != (np.inf, -np.inf)
    ],
)
def test_a_function_has_the_shape_that_its_row_states(name):
    row, z = OPERATIONS[name], np.linspace(-3, 3, 600)
    values = np.asarray(jax.jit(function_of(name))(z))
    assert np.isfinite(values).tolist() == (z > row.domain).tolist()
    z, values = z[z > row.domain], values[z > row.domain]
    if row.least_at is not None:
        assert (np.diff(values)[z[:-1] >= row.least_at] > 0).all()
        assert (np.diff(values)[z[1:] <= row.least_at] < 0).all()
    assert (values >= 0).all() or not row.nonnegative
    assert (row.bend * z[1:-1] * np.diff(values, 2) >= 0).all()
    for exponent, sign in zip(row.exponents, (1, -1), strict=True):
        if np.isfinite(exponent):
            powers = values**exponent / exponent if exponent else np.log(values)
            assert (sign * np.diff(powers, 2) > -1e-12).all()


def turned(values):
    """The transpose, by a broadcast whose axes are out of order."""
    return lax.broadcast_in_dim(values, values.shape[::-1], (1, 0))


def test_a_broadcast_that_turns_its_axes_is_no_reshape():
    def norms(x):
        return jnp.sqrt(turned(x.reshape(2, 3) ** 2).sum(1)).sum()

    x = np.array([0.3, -0.7, 1.9, 0.2, -1.1, 0.8])
    assert traced(snee.Problem([norms, jnp.sum], x)).m == 0  # no norm of the wrong entries

    def objectives(x):
        worst = jnp.sort(x)[-2:].sum()
        return turned(jnp.stack([x[0], worst, *x[2:]]).reshape(2, 3)).ravel()

    # The sorted sum is the third objective, which is maximised.
    assert traced(snee.Problem(objectives, x, maximize=2)).rough == ("`sort`",)


def test_a_product_with_q_gets_one_matrix_at_a_time():
    def objectives(x):
        return jsp.linalg.qr_multiply(MATRIX + jnp.diag(x), MATRIX)[0][0, :2]

    program = flatten(traced(snee.Problem(objectives, VECTOR)))
    lowered = jax.jit(jax.vmap(lambda x: program(x))).lower(MATRIX)
    assert any("ormqr" in name for name in largest_ranks(lowered))
    assert max(largest_ranks(lowered).values()) == 2
    assert_allclose(lowered.compile()(MATRIX), jax.vmap(objectives)(MATRIX))


def test_a_custom_root_is_structure_and_data_like_any_function():
    def objectives(x, matrix):
        def solve(residual, root):
            def newton(_, root):
                return root - jnp.linalg.solve(jax.jacfwd(residual)(root), residual(root))

            return lax.fori_loop(0, 12, newton, root)

        def tangent_solve(linear, change):
            return jnp.linalg.solve(jax.jacfwd(linear)(change), change)

        return lax.custom_root(lambda r: matrix @ r + r**3 - x, 0 * x, solve, tangent_solve)

    matrices = (MATRIX[:2, :2], MATRIX[2:, 2:])
    first, second = (traced(snee.Problem(objectives, [1, 2], args=(m,))) for m in matrices)
    assert first.graphs[0] is second.graphs[0]
    program, points = flatten(second), np.array([[1.0, 2], [0.5, -1]])
    lowered = jax.jit(jax.vmap(jax.hessian(lambda x: program(x)))).lower(points)
    assert max(largest_ranks(lowered).values()) == 2
    expected = jax.jit(jax.vmap(jax.hessian(lambda x: objectives(x, matrices[1]))))(points)
    assert_allclose(lowered.compile()(points), expected, rtol=1e-9)
