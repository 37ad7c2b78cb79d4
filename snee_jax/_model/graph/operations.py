"""What is known of JAX's operations. Any other is taken for dense, and possibly not smooth."""

# fmt: off
# These only move entries. For each: the operands whose entries it moves, or None for all.
MOVES: dict[str, list[int] | None] = dict.fromkeys([
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
]) | {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}

# Entry by entry:
LINEAR = {"add", "add_any", "complex", "conj", "convert_element_type", "imag", "neg", "real", "sub"}
CURVED = {
    "acos", "acosh", "acospi", "asin", "asinh", "asinpi", "atan", "atan2", "atanh", "atanpi",
    "bessel_i0e", "bessel_i1e", "cbrt", "cos", "cosh", "cospi", "digamma", "div", "erf", "erf_inv",
    "erfc", "exp", "exp2", "exp2m1", "expm1", "fma", "fmuladd", "igamma", "igammac", "integer_pow",
    "lgamma", "log", "log1p", "log2", "log2p1", "logistic", "mul", "one_minus_square", "polygamma",
    "pow", "regularized_incomplete_beta", "rsqrt", "sin", "sinh", "sinpi", "sqrt", "square", "tan",
    "tanh", "tanpi", "zeta",
}

# Wherever they are defined.
SMOOTH = {*MOVES, *LINEAR, *CURVED} | {
    "bcoo_dot_general", "bcoo_todense", "bcsr_dot_general", "cholesky", "conv_general_dilated",
    "cumlogsumexp", "cumprod", "cumsum", "device_put", "dot_general", "fft", "householder_product",
    "lu", "name", "optimization_barrier", "polynomial", "qr", "reduce_prod", "reduce_sum",
    "reduce_window_sum", "scatter-add", "scatter-mul", "scatter-sub", "sharding_constraint",
    "stop_gradient", "triangular_solve", "tridiagonal_solve",
}
# fmt: on
