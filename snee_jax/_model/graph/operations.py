"""What the library knows of each of JAX's primitives: one row for each.

Every analysis reads this table, as CVXPY reads an atom's sign, curvature and monotonicity from its
class. A primitive without a row is taken to be dense, possibly not smooth, and not convex.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np


class Form(enum.Enum):
    """Which entries of the operands an entry of the result depends on."""

    MOVE = "it is a copy of one entry"
    ENTRYWISE = "those in the same place"
    REDUCTION = "those along the `axes`"
    RUNNING = "those along the `axis`, up to its own place"
    OTHER = "any"


class Role(enum.Enum):
    """What kind of function it is. Each analysis has a rule for a role, not for a name."""

    SUM = "linear, and the coefficients of each operand have one sign"
    LINEAR = "linear in the operands that it `carries`, with coefficients of any sign"
    PRODUCT = "linear in each factor"
    POWER = "a power of its first operand"
    LOG = "a positive multiple of log(z − domain)"
    SMOOTH = "any other function that is smooth wherever it is defined"
    ABS = "the absolute value"
    EXTREMUM = "the largest or least of some entries"
    ORDERING = "a comparison of size"
    TEST = "another condition, which changes only at single points or with a comparison"
    STAIRCASE = "constant between its jumps"
    CALL = "whatever its bodies compute"
    ROUGH = "possibly not smooth"


@dataclasses.dataclass(frozen=True)
class Operation:
    """One row of the table.

    Attributes:
        params: the parameters that the rules have allowed for. Any other stops a proof.
        numpy: the same operation in NumPy, where it compiles nothing. It gives the values of data,
            and ranges: so between its `turns` and poles it must be monotone in each operand.
        turns: the arguments at which it changes direction, or at which its domain ends.
        carries: the operands whose entries reach the result. The others are indices or conditions.
        signs: of a sum's coefficients, for each operand. None are given if all are positive.
        sense: 1 for a maximum or "greater", and −1 for a minimum or "less".
        power: its exponent, if that is always the same.
        domain: below this it is NaN.
        least_at: it falls up to this argument and rises from there, so −∞ is for increasing.
        exponents: (r, s), such that it is r-convex and s-concave: see `convexity/facts.py`. Convex
            is r = 1, log-convex r = 0, concave s = 1 and log-concave s = 0.
        bend: for an S-shaped function, the sign of its second derivative to the right of 0. To the
            left it has the other sign.
        nonnegative: whether its result always is.
        reshapes: whether it keeps all entries in order, unless its parameters repeat or turn them.
        inverts: whether it has a pole of its own, as the inverse of a matrix has.
        one_way: whether JAX may be able to differentiate it only forwards, or only in reverse.
        overflows: whether it can overflow on integers.
        plain: whether it is algebra so plain that a custom derivative of it has nothing to add.
        lapack_rank: for a call of LAPACK, the axes of its first operand that are not a batch.
        word: what a user writes to get it, if not its name.
    """

    form: Form = Form.OTHER
    role: Role = Role.ROUGH
    params: str = ""
    numpy: Callable[..., Any] | None = None
    turns: tuple[float, ...] = ()
    carries: slice = dataclasses.field(default_factory=lambda: slice(None))
    signs: tuple[int, ...] = ()
    sense: int = 0
    power: float | None = None
    domain: float = -math.inf
    least_at: float | None = None
    exponents: tuple[float, float] = (math.inf, -math.inf)
    bend: int = 0
    nonnegative: bool = False
    reshapes: bool = False
    inverts: bool = False
    one_way: bool = False
    overflows: bool = False
    plain: bool = False
    lapack_rank: int = 0
    word: str = ""

    @property
    def is_increasing(self) -> bool:
        """In each of the operands that it carries."""
        by_role = self.role in (Role.SUM, Role.EXTREMUM) and not self.signs
        return by_role or self.least_at == -math.inf


def _broadcast(a: Any, shape: Any, broadcast_dimensions: Any) -> Any:
    """The `broadcast_dimensions` need not be in order."""
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    in_order = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(in_order, new_axes), shape)


def _slice(a: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: Any, new_sizes: Any, dimensions: Any) -> Any:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


MOVE, ENTRYWISE, REDUCTION, RUNNING, OTHER = Form
SUM, LINEAR, PRODUCT, POWER, LOG, SMOOTH, ABS, EXTREMUM, ORDERING, TEST, STAIRCASE, CALL, ROUGH = (
    Role
)
_RISES = -math.inf
_FALLS = math.inf
_CONVEX = (1, _RISES)
_LOG_CONVEX = (0, _RISES)
_LOG_AFFINE = (0, 0)
_CONCAVE = (_FALLS, 1)
_LOG_CONCAVE = (_FALLS, 0)
_INDEXING = "dimension_numbers indices_are_sorted mode unique_indices"
_SCATTER = f"{_INDEXING} update_consts"
_COMBINING = f"{_SCATTER} update_jaxpr"  # on a plain scatter, that may be any function
_WINDOW = "base_dilation padding window_dilation window_dimensions window_strides"
_CONVOLUTION = (
    "batch_group_count dimension_numbers feature_group_count lhs_dilation padding rhs_dilation "
    "window_strides"
)
_CUSTOM = "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"
_LAST = slice(-1, None)

# Parameters of any primitive that do not change what it computes, beyond round-off and the dtype.
NEUTRAL_PARAMS = "accuracy out_dtype out_sharding precision preferred_element_type sharding"

# A key names one primitive, or several with the same row.
# fmt: off
_ROWS = {
    # Moves
    "broadcast_in_dim": Operation(MOVE, SUM, "broadcast_dimensions shape", _broadcast,
                                  reshapes=True, plain=True),
    "concatenate": Operation(MOVE, SUM, "dimension",
                             lambda *parts, dimension: np.concatenate(parts, dimension),
                             plain=True),
    "copy": Operation(MOVE, SUM, "", np.asarray),
    "dynamic_slice": Operation(MOVE, SUM, "slice_sizes", carries=slice(1)),
    "dynamic_update_slice": Operation(MOVE, SUM, carries=slice(2)),
    "gather": Operation(MOVE, SUM, f"{_INDEXING} fill_value slice_sizes", carries=slice(1)),
    "pad": Operation(MOVE, SUM, "padding_config"),
    "reshape": Operation(MOVE, SUM, "dimensions new_sizes", _reshape, reshapes=True, plain=True),
    "rev": Operation(MOVE, SUM, "dimensions", lambda a, dimensions: np.flip(a, dimensions)),
    "scatter": Operation(MOVE, SUM, _SCATTER, carries=slice(0, 3, 2)),
    "slice": Operation(MOVE, SUM, "limit_indices start_indices strides", _slice, plain=True),
    "split unstack": Operation(MOVE, SUM, "axis sizes"),
    "squeeze": Operation(MOVE, SUM, "dimensions", lambda a, dimensions: a.squeeze(dimensions),
                         reshapes=True, plain=True),
    "stack": Operation(MOVE, SUM, "axis", lambda *parts, axis: np.stack(parts, axis)),
    "tile": Operation(MOVE, SUM, "reps", np.tile),
    "transpose": Operation(MOVE, SUM, "permutation",
                           lambda a, permutation: a.transpose(permutation), plain=True),

    # Other linear maps
    "add": Operation(ENTRYWISE, SUM, "", np.add, overflows=True, plain=True),
    "add_any": Operation(ENTRYWISE, SUM, "", np.add),
    "convert_element_type": Operation(ENTRYWISE, SUM, "new_dtype weak_type", np.asarray, (0,),
                                      reshapes=True, plain=True, word="astype"),
    "neg": Operation(ENTRYWISE, SUM, "", np.negative, signs=(-1,), plain=True),
    "select_n": Operation(ENTRYWISE, SUM, "",
                          lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
                          carries=slice(1, None), word="where"),
    "sub": Operation(ENTRYWISE, SUM, "", np.subtract, signs=(1, -1), overflows=True, plain=True),
    "complex conj imag real": Operation(ENTRYWISE, LINEAR, "input_dtype"),
    "cumsum": Operation(RUNNING, SUM, "axis reverse", overflows=True),
    "reduce_sum": Operation(REDUCTION, SUM, "axes", lambda a, axes: a.sum(axes),
                            overflows=True, plain=True),
    "reduce_window_sum": Operation(OTHER, SUM, _WINDOW),
    "scatter-add": Operation(OTHER, SUM, _COMBINING, carries=slice(0, 3, 2)),
    "scatter-sub": Operation(OTHER, SUM, _COMBINING, carries=slice(0, 3, 2), signs=(1, -1)),
    "fft": Operation(OTHER, LINEAR, "fft_lengths fft_type"),

    # Products
    "mul": Operation(ENTRYWISE, PRODUCT, "", np.multiply, (0,), overflows=True, plain=True,
                     word="*"),
    "div": Operation(ENTRYWISE, PRODUCT, "", np.divide, plain=True, word="/"),
    "dot_general": Operation(OTHER, PRODUCT, "dimension_numbers", overflows=True, plain=True,
                             word="@"),
    "conv_general_dilated": Operation(OTHER, PRODUCT, _CONVOLUTION, word="convolve"),
    "bcoo_dot_general": Operation(OTHER, PRODUCT, "dimension_numbers lhs_spinfo",
                                  carries=slice(0, 3, 2), word="@"),
    "reduce_prod": Operation(REDUCTION, SMOOTH, "axes", overflows=True, word="prod"),
    "cumprod": Operation(RUNNING, SMOOTH, overflows=True),

    # Powers
    "cbrt": Operation(ENTRYWISE, POWER, "", np.cbrt, power=1 / 3, least_at=_RISES),
    "integer_pow": Operation(ENTRYWISE, POWER, "y", np.power, (0,), overflows=True, plain=True,
                             word="**"),
    "pow": Operation(ENTRYWISE, POWER, "", np.power, (0,), domain=0, plain=True, word="**"),
    "rsqrt": Operation(ENTRYWISE, POWER, "", lambda z: z**-0.5, (0,), power=-0.5, domain=0),
    "sqrt": Operation(ENTRYWISE, POWER, "", np.sqrt, (0,), power=0.5, domain=0, least_at=_RISES,
                      nonnegative=True, plain=True),
    "square": Operation(ENTRYWISE, POWER, "", np.square, (0,), power=2, overflows=True,
                        plain=True),

    # Other smooth functions of each entry
    "log": Operation(ENTRYWISE, LOG, "", np.log, (0,), domain=0, least_at=_RISES),
    "log2": Operation(ENTRYWISE, LOG, "", np.log2, (0,), domain=0, least_at=_RISES),
    "log1p": Operation(ENTRYWISE, LOG, "", np.log1p, (-1,), domain=-1, least_at=_RISES),
    "log2p1": Operation(ENTRYWISE, LOG, domain=-1, least_at=_RISES),
    "exp": Operation(ENTRYWISE, SMOOTH, "", np.exp, least_at=_RISES, exponents=_LOG_AFFINE,
                     nonnegative=True),
    "exp2": Operation(ENTRYWISE, SMOOTH, "", np.exp2, least_at=_RISES, exponents=_LOG_AFFINE,
                      nonnegative=True),
    "expm1": Operation(ENTRYWISE, SMOOTH, "", np.expm1, least_at=_RISES, exponents=_CONVEX),
    "exp2m1": Operation(ENTRYWISE, SMOOTH, least_at=_RISES, exponents=_CONVEX),
    "cosh": Operation(ENTRYWISE, SMOOTH, "", np.cosh, (0,), least_at=0, exponents=_LOG_CONVEX,
                      nonnegative=True),
    "logistic": Operation(ENTRYWISE, SMOOTH, least_at=_RISES, exponents=_LOG_CONCAVE, bend=-1,
                          nonnegative=True, word="sigmoid"),
    "erfc": Operation(ENTRYWISE, SMOOTH, least_at=_FALLS, exponents=_LOG_CONCAVE, bend=1,
                      nonnegative=True),
    "sinh": Operation(ENTRYWISE, SMOOTH, "", np.sinh, least_at=_RISES, bend=1),
    "tanh": Operation(ENTRYWISE, SMOOTH, "", np.tanh, least_at=_RISES, bend=-1),
    "asinh atan atanpi erf": Operation(ENTRYWISE, SMOOTH, least_at=_RISES, bend=-1),
    "one_minus_square": Operation(ENTRYWISE, SMOOTH, exponents=_CONCAVE),
    "tan tanpi": Operation(ENTRYWISE, SMOOTH, inverts=True),
    "acos acosh acospi asin asinpi atan2 atan2pi atanh bessel_i0e bessel_i1e cos cospi digamma "
    "erf_inv fma fmuladd igamma igammac lgamma polygamma regularized_incomplete_beta sin sinpi "
    "zeta": Operation(ENTRYWISE, SMOOTH),

    # JAX's own functions with a custom derivative, by their names in Python
    "logaddexp logaddexp2": Operation(ENTRYWISE, SMOOTH, _CUSTOM, least_at=_RISES,
                                      exponents=_CONVEX),
    "_log_ndtr log_ndtr": Operation(ENTRYWISE, SMOOTH, _CUSTOM, least_at=_RISES,
                                    exponents=_CONCAVE),
    "_xlogx": Operation(ENTRYWISE, SMOOTH, _CUSTOM, domain=0, least_at=1 / math.e,
                        exponents=_CONVEX, word="entr"),
    "_rel_entr": Operation(ENTRYWISE, SMOOTH, _CUSTOM, exponents=_CONVEX, word="rel_entr"),
    "xlogy": Operation(ENTRYWISE, SMOOTH, _CUSTOM, domain=0),

    # Kinks
    "abs": Operation(ENTRYWISE, ABS, "", np.abs, (0,), nonnegative=True, plain=True),
    "clamp": Operation(ENTRYWISE, EXTREMUM, plain=True, word="clip"),
    "max": Operation(ENTRYWISE, EXTREMUM, "", np.maximum, sense=1, plain=True, word="maximum"),
    "min": Operation(ENTRYWISE, EXTREMUM, "", np.minimum, sense=-1, plain=True, word="minimum"),
    "reduce_max": Operation(REDUCTION, EXTREMUM, "axes", sense=1, plain=True, word="max"),
    "reduce_min": Operation(REDUCTION, EXTREMUM, "axes", sense=-1, plain=True, word="min"),
    "cummax": Operation(RUNNING, EXTREMUM, "axis reverse", sense=1),
    "cummin": Operation(RUNNING, EXTREMUM, "axis reverse", sense=-1),

    # Idioms, which are several steps: see `Graph.meaning`
    "hypot": Operation(ENTRYWISE, POWER, power=0.5, domain=0, nonnegative=True),
    "interp": Operation(OTHER, ROUGH, "ends mapped"),
    "tail_sum": Operation(OTHER, ROUGH, "axes axis end k sign", word="sort"),

    # Conditions and jumps
    "ge": Operation(ENTRYWISE, ORDERING, "", np.greater_equal, sense=1, word=">="),
    "gt": Operation(ENTRYWISE, ORDERING, "", np.greater, sense=1, word=">"),
    "le": Operation(ENTRYWISE, ORDERING, "", np.less_equal, sense=-1, word="<="),
    "lt": Operation(ENTRYWISE, ORDERING, "", np.less, sense=-1, word="<"),
    "and": Operation(ENTRYWISE, TEST, "", np.logical_and),
    "or": Operation(ENTRYWISE, TEST, "", np.logical_or),
    "not": Operation(ENTRYWISE, TEST, "", np.logical_not),
    "eq is_finite ne xor": Operation(ENTRYWISE, TEST),
    "ceil floor round sign": Operation(ENTRYWISE, STAIRCASE),
    "rem": Operation(ENTRYWISE, ROUGH),

    # Linear algebra
    "custom_linear_solve": Operation(OTHER, LINEAR, "const_lengths jaxprs", carries=_LAST,
                                     inverts=True, word="solve"),
    "triangular_solve": Operation(OTHER, LINEAR,
                                  "conjugate_a left_side lower transpose_a unit_diagonal",
                                  carries=_LAST, inverts=True, lapack_rank=2),
    "tridiagonal_solve": Operation(OTHER, LINEAR, carries=_LAST, inverts=True, lapack_rank=1),
    "lu": Operation(OTHER, SMOOTH, inverts=True, lapack_rank=2),
    "cholesky householder_product ormqr qr": Operation(OTHER, SMOOTH, lapack_rank=2),
    "eig eigh geqp3 geqrf hessenberg schur svd tridiagonal": Operation(lapack_rank=2),

    # Calls, loops and branches
    "checkpoint closed_call eval_jaxpr jit remat2": Operation(
        OTHER, CALL, "call_jaxpr differentiated jaxpr policy prevent_cse"),
    "custom_jvp_call": Operation(OTHER, CALL, _CUSTOM, word="custom_jvp"),
    "custom_vjp_call": Operation(OTHER, CALL, one_way=True, word="custom_vjp"),
    "scan": Operation(OTHER, CALL, "ft_in ft_out jaxpr length num_carry num_consts reverse unroll"),
    "cond": Operation(OTHER, CALL),
    "while": Operation(OTHER, CALL, one_way=True),
    "ffi_call io_callback pure_callback": Operation(one_way=True),

    # Of these, all that is known is whether they are smooth
    "cumlogsumexp": Operation(RUNNING, SMOOTH),
    "bcoo_todense bcsr_dot_general device_put name optimization_barrier polynomial scatter-mul "
    "sharding_constraint stop_gradient": Operation(OTHER, SMOOTH),
    "argmax argmin bitcast_convert_type call_hi_primitive empty iota le_to lt_to "
    "lu_pivots_to_permutation nextafter platform_index reduce_and reduce_or reduce_window_max "
    "reduce_window_min scatter-max scatter-min shift_left shift_right_arithmetic "
    "shift_right_logical sort top_k": Operation(),
}
# fmt: on

OPERATIONS = {name: row for names, row in _ROWS.items() for name in names.split()}
_UNKNOWN = Operation()


def operation(name: str) -> Operation:
    """The row of the primitive with this name."""
    return OPERATIONS.get(name, _UNKNOWN)
