"""The most-changing part of the front around a point, and how much it changes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from . import _inputs
from ._arrays import is_traced, precision, take
from ._front import pareto_front
from ._problem import Problem, describe, with_leaves
from ._results import Front, Knee, SubFront
from ._sensitivity import sensitivity
from ._status import warn

SHAPES = ("ellipsoid", "ball", "cassini")
COMBINATIONS = ("centroid", "mean-jacobian", "union")


def subfront(
    problem: Problem,
    center: Any,
    *,
    shape: str = "ellipsoid",
    size: float | None = None,
    divisions: int | None = None,
    combine: str | None = None,
    front: Front | None = None,
) -> SubFront:
    """The points of the front whose weights λ lie in a neighbourhood of the centre λc.

    With d = λ − λc and J taken at λc, the shapes are

        ellipsoid   ‖J⁺ d‖ <= size
        ball        ‖d‖ <= size
        cassini     ‖J d‖ >= size · ‖d‖²

    The number of points depends on the data, so this call cannot be traced.

    Args:
        problem: the problem.
        center: weights, a `Knee`, or a list of either. Around a knee of the ε-constraint form
            the points come from that form's front, and from the knee's own bulge.
        shape: "ellipsoid", "ball" or "cassini".
        size: by default 0.4 times the mean over the front of the left-hand side above; for
            "cassini", 1.5 times the mean of ‖J d‖ / ‖d‖².
        divisions: as for `pareto_front`.
        combine: for several centres: "centroid" (the default), "mean-jacobian" (the centroid
            with the mean of their Jacobians) or "union" (the default in the ε-constraint form).
        front: a front of this problem that is already computed.
    """
    shape, size = _read_neighbourhood(shape, size)
    centres = _read_centres(problem, center)
    local = any(centre.on_bulge for centre in centres)
    combine = combine or ("union" if local else "centroid")
    combine = _inputs.read_choice(combine, COMBINATIONS, "combine")
    if local and combine != "union" and len(centres) > 1:
        raise ValueError("`combine` must be 'union' for knees that may lie on different bulges.")
    front = _read_front(problem, front, divisions, local)
    if combine != "union" and len(centres) > 1:
        middle = _Centre(np.mean([centre.weights for centre in centres], 0))
        if combine == "mean-jacobian":
            mean = np.mean([_jacobian(problem, centre) for centre in centres], 0)
            middle = middle._replace(jacobian=mean)
        centres = [middle]

    parts = [_neighbourhood(problem, front, centre, shape, size) for centre in centres]
    inside = np.any([part.inside for part in parts], 0)
    change = _change(front, inside)
    degenerate = any(part.degenerate for part in parts)
    if not inside.any():
        warn("The neighbourhood is empty: it holds no point. Change `size`, or raise `divisions`.")
    elif degenerate:
        warn(
            "The neighbourhood is degenerate: J loses rank at its centre, as at a corner of the "
            "front. Try shape='ball', or another centre."
        )
    elif change == 0:
        warn(
            "The neighbourhood is degenerate: some objective does not change on it. "
            "Change `size`, or raise `divisions`."
        )
    single = len(parts) == 1
    weights, x, f = jax.device_put(take(jax.device_get((front.weights, front.x, front.f)), inside))
    return SubFront(
        weights=weights,
        x=x,
        f=f,
        mcm=change,
        fraction=float(inside.sum() / max(np.asarray(front.success).sum(), 1)),
        size=parts[0].size if single or size else np.array([part.size for part in parts]),
        center=centres[0].weights if single else np.array([centre.weights for centre in centres]),
        inside=inside,
        front=front,
        degenerate=bool(inside.any() and (degenerate or change == 0)),
        shape=shape,
    )


def mcm(
    problem: Problem,
    path: Any,
    *,
    shape: str = "ellipsoid",
    size: float | None = None,
    divisions: int | None = None,
    front: Front | None = None,
) -> np.ndarray:
    """The MCM of the sub-front around each row of `path`, or each step of a `Knee`'s history.

    The other arguments are those of `subfront`. An empty neighbourhood has an MCM of 0.
    """
    shape, size = _read_neighbourhood(shape, size)
    local = isinstance(path, Knee) and path.scalarization == "epsilon"
    centres = _read_centres(problem, path)
    if isinstance(path, Knee):
        steps = np.asarray(path.history.weights, float)
        centres = [centres[0]._replace(weights=row, jacobian=None) for row in steps]
    front = _read_front(problem, front, divisions, local)
    known: dict[bytes, float] = {}
    for centre in centres:
        if centre.weights.tobytes() not in known:
            inside = _neighbourhood(problem, front, centre, shape, size).inside
            known[centre.weights.tobytes()] = _change(front, inside)
    return np.array([known[centre.weights.tobytes()] for centre in centres])


class _Centre(NamedTuple):
    weights: np.ndarray
    jacobian: np.ndarray | None = None
    knee: Knee | None = None

    @property
    def on_bulge(self) -> bool:
        return self.knee is not None and self.knee.scalarization == "epsilon"


class _Neighbourhood(NamedTuple):
    inside: np.ndarray
    size: float
    degenerate: bool


def _read_neighbourhood(shape: Any, size: Any) -> tuple[str, float | None]:
    if size is not None:
        value = _inputs.numeric(size, "size")
        if value.ndim or not 0 < float(value) < np.inf:
            raise ValueError(f"`size` must be one positive number, or None to adapt, not {size}.")
        size = float(value)
    return _inputs.read_choice(shape, SHAPES, "shape"), size


def _read_centres(problem: Problem, center: Any) -> list[_Centre]:
    q, _ = describe(problem)
    if is_traced(problem, center):
        raise TypeError("A sub-front cannot be traced, as its size varies. Use `pareto_front`.")
    if isinstance(center, Knee):
        scale = 1 if problem.scale is None else np.asarray(problem.scale)
        if center.names != problem.names or not np.allclose(center.scale, scale, atol=0):
            raise ValueError("`center` is the knee of another problem, or of another `scale`.")
        if np.ndim(center.success) or not center.success:
            raise ValueError(f"`center` must be one successful knee. Its status is {center.status}")
        weights, jacobian = np.asarray(center.weights, float), np.asarray(center.jacobian, float)
        return [_Centre(weights, jacobian, center)]
    if isinstance(center, list | tuple) and any(isinstance(item, Knee) for item in center):
        return [centre for item in center for centre in _read_centres(problem, item)]
    rows = _inputs.read_weights(center, q, float, "center", rows=True)
    return [_Centre(row / row.sum()) for row in rows]


def _read_front(problem: Problem, front: Any, divisions: int | None, local: bool) -> Front:
    scalarization = "epsilon" if local else "weighted"
    if front is None:
        return pareto_front(problem, divisions, scalarization=scalarization)
    if divisions is not None:
        raise ValueError("Give `front` or `divisions`, not both.")
    if not isinstance(front, Front) or front.names != problem.names:
        raise ValueError("`front` must be what `pareto_front` returned for this problem.")
    if local and front.scalarization != scalarization:
        raise ValueError("`front` must have scalarization='epsilon', as the knee has.")
    return front


def _jacobian(problem: Problem, centre: _Centre) -> np.ndarray:
    if centre.jacobian is not None:
        return centre.jacobian
    start = problem if centre.knee is None else with_leaves(problem, x0=centre.knee.x)
    return np.asarray(sensitivity(start, centre.weights).jacobian, float)


def _neighbourhood(
    problem: Problem, front: Front, centre: _Centre, shape: str, size: float | None
) -> _Neighbourhood:
    solved, tolerance = np.asarray(front.success), precision(front.f.dtype)
    offsets = np.asarray(front.weights, float) - centre.weights
    distances = np.linalg.norm(offsets, axis=1)
    apart, degenerate = distances > tolerance.roundoff, False
    if shape == "ball":
        measures = distances
    else:
        jacobian = _jacobian(problem, centre)
        if not np.isfinite(jacobian).all():
            return _Neighbourhood(np.zeros_like(solved), size or np.nan, True)
        spans = _spans(front, solved) / (1 if problem.scale is None else np.asarray(problem.scale))
        inverse, degenerate = _pseudo_inverse(jacobian, centre.weights, spans, tolerance.flat)
        measures = np.linalg.norm(offsets @ (inverse if shape == "ellipsoid" else jacobian), axis=1)

    if shape == "cassini":
        ratios = measures / np.where(apart, distances, 1) ** 2
        size = size or 1.5 * _mean(ratios[solved & apart])
        inside = ~apart | (ratios >= size * (1 - tolerance.roundoff))
    else:
        size = size or 0.4 * _mean(measures[solved])
        inside = measures <= size * (1 + tolerance.roundoff)
    inside &= solved
    if centre.on_bulge:
        inside = _on_same_bulge(problem, front, centre.knee, inside)
    return _Neighbourhood(inside, size, degenerate)


def _pseudo_inverse(
    jacobian: np.ndarray, weights: np.ndarray, spans: np.ndarray, cutoff: float
) -> tuple[np.ndarray, bool]:
    """J⁺ without the null direction λ, which round-off would hide, and whether J has others."""
    basis = np.linalg.svd(weights[None])[2][1:]
    values, vectors = np.linalg.eigh(basis @ (jacobian + jacobian.T) / 2 @ basis.T)
    kept = np.abs(values) > cutoff * max(np.abs(values).max(), spans.min())
    axes = basis.T @ vectors[:, kept]
    return axes / values[kept] @ axes.T, not kept.all()


def _on_same_bulge(problem: Problem, front: Front, knee: Any, inside: np.ndarray) -> np.ndarray:
    """Other bulges have the same weights, so keep the points with a convex front up to the knee."""
    signs = np.where(np.isin(problem.names, problem.maximize), -1, 1)
    offsets = (np.asarray(front.f, float) - np.asarray(knee.f)) * signs / np.asarray(knee.scale)
    slack = precision(front.f.dtype).tight * np.abs(offsets[np.asarray(front.success)]).max()
    # On one convex piece, each of two points lies above the other's tangent plane.
    convex = offsets @ np.asarray(knee.weights) >= -slack
    convex &= (offsets * np.asarray(front.weights)).sum(1) <= slack
    breaks = offsets[np.asarray(front.success) & (~convex | np.asarray(front.hollow))]
    kept = inside.copy()
    for row in np.flatnonzero(inside):
        kept[row] = not ((breaks * (breaks - offsets[row])).sum(1) <= 0).any()
    return kept


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _spans(front: Front, rows: np.ndarray) -> np.ndarray:
    f = np.asarray(front.f, float)[rows]
    if not len(f):
        return np.zeros(f.shape[1])
    spans = np.ptp(f, axis=0)
    return np.where(spans > precision(front.f.dtype).roundoff * np.abs(f).max(0), spans, 0)


def _change(front: Front, inside: np.ndarray) -> float:
    """The MCM. An objective that is constant on the whole front has no say in it."""
    whole = _spans(front, np.asarray(front.success))
    shares = _spans(front, inside)[whole > 0] / whole[whole > 0]
    return float(shares.prod()) if shares.size else 0.0
