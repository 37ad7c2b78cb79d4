"""Chooses the dense or the sparse path for a problem with constraints or kinks.

The pattern may rest on the data: on its integers, which may be indices, and on where its floats
are zero. So it is kept under a digest of just those facts. A traced array has none to offer.
"""

import hashlib
import importlib.util
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime.compile import own_promotion
from ..._runtime.jaxprs import readable_jaxprs
from ..._runtime.trees import is_key, is_traced
from .. import paths
from ..graph.graph import Graph, per_graph
from ..kinks.pieces import Piece, in_order
from ..kinks.roughness import has_kinks_after_layer, has_relu_layer
from ..traced import Traced
from .colouring import Sparsity, colour

_PACKAGES = ("feral", "qdldl")
_REMEMBERED = 4  # patterns for each graph
_DIGESTS: dict[tuple[int, bool], bytes] = {}


def with_pattern(problem: Traced) -> Traced:
    """Raises if the problem is too large for the dense path, and not sparse."""
    smooth = problem.replace(follows_kinks=False, sparsity=None)
    variables = problem.variables
    if problem.m == smooth.m:
        return _with_sparsity(problem)
    large = not smooth.m and problem.n > paths.MATRIX_FREE_SIZE
    if has_relu_layer(problem.graphs[0], variables) or (
        large and has_kinks_after_layer(problem.graphs[0], variables)
    ):
        return _with_sparsity(smooth)
    try:
        return _with_sparsity(problem)
    except paths.TooLarge:  # its minimum may still miss the kinks, or they may be rounded
        return _with_sparsity(smooth)


def _with_sparsity(problem: Traced) -> Traced:
    if not paths.may_be_sparse(problem.n, problem.m):
        return problem
    known = problem.graphs[0].analyses.setdefault(with_pattern, {})
    exact = _needs_values(problem)
    data = jax.tree.leaves((problem.constants, problem.args))
    key = (problem.m, *problem.graphs[1:], *(_digest(leaf, exact) for leaf in data))
    if key not in known:
        with jax.core.eval_context():
            try:
                known[key] = _detect(problem)
            except paths.TooLarge as error:
                known[key] = error.args
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
    if isinstance(known[key], tuple):
        raise paths.TooLarge(*known[key])
    return problem.replace(sparsity=known[key])


def _detect(problem: Traced) -> Sparsity | None:
    n = problem.n
    m = problem.m
    if not all(map(importlib.util.find_spec, _PACKAGES)):
        reason = (
            "For a sparse problem, `pip install feral-solver qdldl`, or in a clone "
            '`pip install ".[sparse]"`. '
        )
        paths.require_dense_fit(n, m, reason)
        return None
    from .dependence import TooDense  # which imports SciPy

    try:
        jacobian, hessian = patterns(problem)
    except TooDense as error:
        reason = f"It is not sparse: `{error}` ties too many variables together. "
        if is_traced(problem.constants, problem.args):
            reason += "A traced index array or matrix counts as dense, so close over its values. "
        paths.require_dense_fit(n, m, reason)
        return None
    filled = (jacobian.nnz + hessian.nnz) / (n * (n + m))
    if filled > (paths.SPARSE_SHARE if paths.fits_dense(n, m) else paths.DENSE_SHARE):
        paths.require_dense_fit(n, m, f"It is not sparse: {filled:.0%} of its entries are filled. ")
        return None
    return colour(jacobian, hessian)


@readable_jaxprs()
def patterns(problem: Traced) -> tuple[Any, Any]:
    """Of the constraints' Jacobian and the Lagrangian's Hessian, as SciPy's boolean matrices."""
    from scipy import sparse

    from .dependence import Dependence, Value, exactly

    def describe(leaf: Any) -> Value:
        facts = _facts(leaf, _needs_values(problem))
        if facts is None or facts.dtype != leaf.dtype:
            return Value(leaf.shape, mask=facts)
        return exactly(facts)

    dependence = Dependence(problem.n)
    n = problem.n
    x = jax.tree.leaves(problem.x0)
    identity = sparse.eye_array(n, dtype=bool, format="csr")
    ends = np.cumsum([leaf.size for leaf in x])
    variables = [
        Value(leaf.shape, identity[end - leaf.size : end])
        for leaf, end in zip(x, ends, strict=True)
    ]
    args = list(map(describe, jax.tree.leaves(problem.args)))
    parts = []
    threshold = ends[-1]
    epigraph = ends[-1] + problem.layout.threshold_count
    for (graph, own), constants in zip(problem.lifted(), problem.constants, strict=True):
        types = [graph.types[slot] for slot in graph.arguments]
        jaxpr = own_promotion(jax.make_jaxpr(graph))(graph.constant_types, *types)
        inputs = [*map(describe, constants), *variables, *args]
        if own.rows:
            hidden = np.r_[
                threshold : (threshold := threshold + own.threshold_count),
                epigraph : (epigraph := epigraph + own.max_terms.count),
            ]
            inputs += [
                Value(hidden.shape, identity[hidden]),
                *(Value(kind.shape) for kind in types[-len(Piece._fields) :]),
            ]
        (result,) = dependence.run(jaxpr, inputs)
        cuts = np.cumsum([0, result.size - own.rows, own.max_terms.size, own.kinks.size])
        parts.append(list(map(result.part, cuts[:-1], cuts[1:])))
    jacobian = dependence.stack(in_order(parts)[1:])
    if jacobian is None:
        jacobian = sparse.csr_array((problem.m, n), dtype=bool)
    return jacobian, dependence.hessian.tocsr()


def _needs_values(problem: Traced) -> bool:
    return any(map(_rounds_floats, problem.graphs))


@per_graph
def _rounds_floats(graph: Graph) -> bool:
    """Then floats may be indices too, as those of a table read from a file are."""
    casts = (step for step in graph.steps if step.name == "convert_element_type")
    pairs = ((graph.types[step.operands[0]], graph.types[step.results[0]]) for step in casts)
    return any(_is_float(old) and jnp.issubdtype(new.dtype, jnp.integer) for old, new in pairs)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _facts(leaf: Any, exact: bool) -> np.ndarray | None:
    if is_traced(leaf) or is_key(leaf) or isinstance(leaf, jax.ShapeDtypeStruct):
        return None
    return np.asarray(leaf) != 0 if _is_float(leaf) and not exact else np.asarray(leaf)


def _digest(leaf: Any, exact: bool) -> Hashable:
    if (key := (id(leaf), exact)) in _DIGESTS:
        return _DIGESTS[key]
    if (facts := _facts(leaf, exact)) is None:
        return None
    digest = hashlib.sha256(facts.tobytes()).digest()
    if isinstance(leaf, jax.Array):  # which cannot change
        _DIGESTS[key] = digest
        weakref.finalize(leaf, _DIGESTS.pop, key, None)
    return digest
