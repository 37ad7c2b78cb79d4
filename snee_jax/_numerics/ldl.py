"""Sparse symmetric indefinite solves with their inertia, in float64 on the host.

QDLDL is tried first. It does not pivot, which makes it several times faster, so it gets a slightly
regularised matrix, and iterative refinement shows whether that was good enough. If not, FERAL's
pivoted factorisation takes over. The last few patterns and their factors are remembered, but no
result depends on that.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._runtime.host import on_host
from .._runtime.threads import Worker

_REGULARIZATION = 1e-10
_REFINEMENTS = 8
_CONTRACTION = 0.2  # a refinement that leaves more of the residual has stalled
_ROUNDOFF = 16 * np.finfo(float).eps
_PATTERNS = 4  # remembered
# Past this mean column length in L, a multifrontal method's dense blocks are the faster.
_SUPERNODAL_FILL = 40
_CLEARLY_LESS = 0.75  # fill

_idle: list["_Pattern"] = []  # those that no thread is using, the latest first
_lock = threading.Lock()
# FERAL's objects must live and die in one thread, and XLA calls from any.
_pivoting_thread = Worker()
_pivoting = threading.local()


class Symmetric(NamedTuple):
    """Entries below the diagonal are ignored, and `diagonal` adds to those on it."""

    rows: Any
    columns: Any
    entries: Any
    diagonal: Any


def solve(
    matrix: Symmetric, positive: int, rhs: Array, tolerance: float, strict: bool = False
) -> tuple[Array, Array]:
    """The solution for each column, and whether exactly `positive` eigenvalues are above zero.

    Those belong to the first rows. The solution is NaN if the count is wrong. With `strict`, only
    the pivoted factorisation may say so.
    """

    def run(*arrays: np.ndarray) -> tuple[np.ndarray, bool]:
        *parts, columns = arrays
        with _factor(Symmetric(*parts), positive) as factor, np.errstate(all="ignore"):
            return factor.solve(columns, tolerance, strict) if factor else (columns * np.nan, False)

    types = [jax.ShapeDtypeStruct(rhs.T.shape, rhs.dtype), jax.ShapeDtypeStruct((), bool)]
    solution, ok = on_host(run, types, *matrix, rhs.T)
    return solution.T, ok


def solve_quasidefinite(matrix: Symmetric, positive: int, rhs: Array, tolerance: float) -> Array:
    """For one vector, and a matrix that needs neither pivoting nor a count (Vanderbei 1995)."""

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        *parts, vector = arrays
        with _factor(Symmetric(*parts), positive) as factor, np.errstate(all="ignore"):
            return [factor.solve_quasidefinite(vector, tolerance) if factor else vector * np.nan]

    return on_host(run, [jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)], *matrix, rhs)[0]


@contextlib.contextmanager
def _factor(matrix: Symmetric, positive: int) -> Iterator["_Factor | None"]:
    with _lock:
        index = next((i for i, known in enumerate(_idle) if known.fits(matrix, positive)), None)
        pattern = _Pattern(matrix, positive) if index is None else _idle.pop(index)
    values = np.concatenate([matrix.entries, matrix.diagonal], dtype=float)
    if pattern.last is None or not np.array_equal(values, pattern.last.values):
        pattern.last = _Factor(pattern, values) if np.isfinite(values).all() else None
    yield pattern.last
    with _lock:
        _idle[:] = [pattern, *_idle[: _PATTERNS - 1]]


class _Unpivoted:
    """QDLDL on an upper triangle, with the unknowns in their order or, for a `step` of −1, in
    reverse."""

    def __init__(self, upper: Any, step: int) -> None:
        import qdldl

        numbered = upper.copy()
        numbered.data = np.arange(upper.nnz)
        self.step = step
        self.matrix = numbered if step > 0 else numbered[::-1, ::-1].T.tocsc()
        self.sources = self.matrix.data
        self.matrix.data = upper.data[self.sources]
        self.solver = qdldl.Solver(self.matrix, upper=True)
        self.fill = self.solver.factors()[0].nnz

    def factorize(self, entries: np.ndarray) -> None:
        self.matrix.data = entries[self.sources]
        self.solver.update(self.matrix, upper=True)

    def pivots(self) -> np.ndarray:
        """This copies the factor, which takes as long as computing it."""
        return self.solver.factors()[1]

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.solver.solve(np.ascontiguousarray(rhs[:: self.step]))[:: self.step]


class _Pattern:
    """The upper triangle's layout, and the solvers, which have analysed it."""

    def __init__(self, matrix: Symmetric, positive: int) -> None:
        from scipy import sparse

        self.rows = matrix.rows.copy()
        self.columns = matrix.columns.copy()
        self.positive = positive
        size = len(matrix.diagonal)
        index = np.arange(len(matrix.diagonal))
        rows = np.r_[self.rows, index]
        columns = np.r_[self.columns, index]
        kept = np.flatnonzero(rows <= columns)
        keys, places = np.unique(columns[kept] * size + rows[kept], return_inverse=True)
        self.gather = sparse.csr_array((np.ones(len(kept)), (places, kept)), (len(keys), len(rows)))
        self.upper = sparse.csc_matrix(
            (np.zeros(len(keys)), np.divmod(keys, size)[::-1]), (size, size)
        )
        self.lower = self.upper.T  # shares the entries
        self.diagonal = self.upper.indptr[1:] - 1
        self.signs = np.where(index < positive, 1.0, -1.0)
        self.upper.data[self.diagonal] = self.signs
        # Minimum degree breaks its ties by position, and one end can fill twice as much.
        given, reverse = (_Unpivoted(self.upper, step) for step in (1, -1))
        self.unpivoted = reverse if reverse.fill < _CLEARLY_LESS * given.fill else given
        self.is_light = self.unpivoted.fill < _SUPERNODAL_FILL * size
        self.last: _Factor | None = None

    def fits(self, matrix: Symmetric, positive: int) -> bool:
        same = (positive, len(matrix.diagonal)) == (self.positive, len(self.signs))
        return (
            same
            and np.array_equal(matrix.rows, self.rows)
            and np.array_equal(matrix.columns, self.columns)
        )


class _Factor:
    """Valid until the pattern's next one."""

    def __init__(self, pattern: _Pattern, values: np.ndarray) -> None:
        self.pattern = pattern
        self.values = values
        entries = pattern.upper.data
        entries[:] = pattern.gather @ values
        self.diagonal = entries[pattern.diagonal]
        self.scale = np.abs(self.diagonal).clip(min=1) ** -0.5

    @functools.cached_property
    def unpivoted(self) -> _Unpivoted:
        pattern = self.pattern
        entries = self.pattern.upper.data
        entries[pattern.diagonal] += _REGULARIZATION * pattern.signs
        pattern.unpivoted.factorize(entries)
        entries[pattern.diagonal] = self.diagonal
        return pattern.unpivoted

    @functools.cached_property
    def passes_unpivoted(self) -> bool:
        pivots = self.unpivoted.pivots()
        return bool(pivots.all() and (pivots > 0).sum() == self.pattern.positive)

    def solve_quasidefinite(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        if self.pattern.is_light:
            x, converged = self._refine(self.unpivoted, rhs, tolerance)
            if converged:
                return x
        return _pivoting_thread(lambda: self._solve_pivoted(rhs[None], tolerance, False))[0][0]

    def solve(self, columns: np.ndarray, tolerance: float, strict: bool) -> tuple[np.ndarray, bool]:
        pattern = self.pattern
        if pattern.is_light and self.passes_unpivoted:
            results = [self._refine(pattern.unpivoted, column, tolerance) for column in columns]
            if all(converged for _, converged in results):
                return np.reshape([x for x, _ in results], columns.shape), True
        elif pattern.is_light and not strict:
            return columns * np.nan, False
        counts = strict or not pattern.is_light
        return _pivoting_thread(lambda: self._solve_pivoted(columns, tolerance, counts))

    @np.errstate(all="ignore")
    def _solve_pivoted(
        self, columns: np.ndarray, tolerance: float, counts: bool
    ) -> tuple[np.ndarray, bool]:
        import feral

        size = len(self.scale)
        positive = self.pattern.positive
        own = _pivoting
        if not hasattr(own, "solver"):
            own.solver = feral.Solver(parallel=False, scaling="infnorm")
            own.factor = None
        if own.factor is not self:
            lower = self.pattern.lower.tocsc()
            matrix = feral.CscMatrix(
                size, lower.indptr.astype(int), lower.indices.astype(int), lower.data
            )
            own.factor = self
            try:
                own.status, own.inertia = own.solver.factor(matrix)
            except feral.FactorError:  # as when it runs out of room for delayed pivots
                own.status = None
        wrong = own.status != feral.FactorStatus.SUCCESS or (
            counts and own.inertia.n_neg > size - positive
        )
        if wrong:
            return columns * np.nan, False
        results = [self._refine(own.solver, column, tolerance)[0] for column in columns]
        return np.reshape(results, columns.shape), True

    def _refine(self, solver: Any, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        x = np.zeros(len(rhs))
        residual = rhs.astype(float)
        error = np.abs(self.scale * residual).max()
        goal = tolerance * error
        noise = 0.0
        for count in range(_REFINEMENTS):
            if not error > goal + noise:
                break
            x = x + solver.solve(residual)
            residual = rhs - (self.pattern.upper @ x + self.pattern.lower @ x - self.diagonal * x)
            error, last = np.abs(self.scale * residual).max(), error
            noise = _ROUNDOFF * np.abs(x / self.scale).max()
            if count and error > _CONTRACTION * last:
                break
        return x if np.isfinite(error) else x * np.nan, error <= goal + noise
