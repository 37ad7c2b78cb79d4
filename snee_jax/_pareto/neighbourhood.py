"""The weights near a centre, and how much the front changes over them."""

from typing import Any, NamedTuple

import numpy as np

from .._model.problem import Problem, describe, traced, with_leaves
from .._numerics.precision import precision
from .._results import Front, Knee
from .jacobian import sensitivity_at


class Centre(NamedTuple):
    weights: np.ndarray
    jacobian: np.ndarray | None = None
    knee: Knee | None = None

    @property
    def on_bulge(self) -> bool:
        return self.knee is not None and self.knee.scalarization == "epsilon"


class Neighbourhood(NamedTuple):
    inside: np.ndarray
    size: float
    degenerate: bool


def neighbourhood(
    problem: Problem, front: Front, centre: Centre, shape: str, size: float | None
) -> Neighbourhood:
    solved = np.asarray(front.success)
    tolerance = precision(front.f.dtype)
    offsets = np.asarray(front.weights, float) - centre.weights
    distances = np.linalg.norm(offsets, axis=1)
    apart = distances > tolerance.roundoff
    degenerate = False
    if shape == "ball":
        measures = distances
    else:
        jacobian = jacobian_at(problem, centre)
        if not np.isfinite(jacobian).all():
            return Neighbourhood(np.zeros_like(solved), size or np.nan, True)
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
    return Neighbourhood(inside, size, degenerate)


def jacobian_at(problem: Problem, centre: Centre) -> np.ndarray:
    if centre.jacobian is not None:
        return centre.jacobian
    start = problem if centre.knee is None else with_leaves(problem, x0=centre.knee.x)
    weights = centre.weights.astype(describe(problem)[1])
    return np.asarray(sensitivity_at(traced(start), weights, None).jacobian, float)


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
    units = traced(problem).signs * np.asarray(knee.scale)
    offsets = (np.asarray(front.f, float) - np.asarray(knee.f)) / units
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


def most_changing_metric(front: Front, inside: np.ndarray) -> float:
    """The MCM. An objective that is constant on the whole front has no say in it."""
    whole = _spans(front, np.asarray(front.success))
    shares = _spans(front, inside)[whole > 0] / whole[whole > 0]
    return float(shares.prod()) if shares.size else 0.0
