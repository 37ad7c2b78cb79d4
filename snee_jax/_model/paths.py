"""The sizes at which the solver changes its linear algebra. docs/performance.md measures them."""

# Past this many variables a problem without constraints forms no n × n matrix.
MATRIX_FREE_SIZE = 256
# From this many variables and constraints together, a pattern is worth looking for,
SPARSE_SIZE = 150
# and it is used if it fills no more than this share of the KKT matrix.
SPARSE_SHARE = 0.1
DENSE_SHARE = 0.25  # past this, it is no help even where the dense path cannot go
# The dense factorisation's time grows with the cube of this.
MAX_DENSE_SIZE = 5_000
MAX_ENTRIES = MAX_DENSE_SIZE**2
# Up to this many numbers in the derivatives, a solve takes about a millisecond.
CHEAP_WORK = 400_000


class TooLarge(ValueError):
    """For the dense path, and not sparse."""


def fits_dense(n: int, m: int) -> bool:
    return not m or (n <= MAX_DENSE_SIZE and n * m <= MAX_ENTRIES)


def require_dense_fit(n: int, m: int, reason: str = "") -> None:
    if not fits_dense(n, m):
        raise TooLarge(
            f"{n:,} variables with {m:,} constraints is too large for the dense solver, whose "
            f"limit is {MAX_DENSE_SIZE} variables and {MAX_ENTRIES:,} variables × constraints. "
            f"{reason}`bounds` have no limit: replace `inequalities` and `equalities` by bounds, a "
            "reparametrisation or a penalty."
        )
