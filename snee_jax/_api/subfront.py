"""The most-changing part of the front around a point, and how much it changes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._model.hints import Vector, Vectors
from .._model.inputs import numeric
from .._model.problem import Problem, describe
from .._pareto.neighbourhood import Centre, jacobian_at, most_changing_metric, neighbourhood
from .._results import Front, Knee, SubFront, warn
from .._runtime.trees import is_traced, take
from .arguments import read_choice, read_weights
from .pareto_front import pareto_front

SHAPES = ("ellipsoid", "ball", "cassini")
COMBINATIONS = ("centroid", "mean-jacobian", "union")


def subfront(
    problem: Problem,
    center: Vectors | Knee | Sequence[Vector | Knee],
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

    Returns:
        A `SubFront`. It warns if that is empty or degenerate.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> knee = snee.find_knee(problem)
        >>> near = snee.subfront(problem, knee, shape="ball", size=0.4, divisions=4)
        >>> print(*(f"{x:.1f}" for x in sorted(near.x)))
        0.5 1.0 1.5
    """
    shape, size = _read_neighbourhood(shape, size)
    centres = _read_centres(problem, center)
    local = any(centre.on_bulge for centre in centres)
    combine = combine or ("union" if local else "centroid")
    combine = read_choice(combine, COMBINATIONS, "combine")
    if local and combine != "union" and len(centres) > 1:
        raise ValueError("`combine` must be 'union' for knees that may lie on different bulges.")
    front = _read_front(problem, front, divisions, local)
    if combine != "union" and len(centres) > 1:
        middle = Centre(np.mean([centre.weights for centre in centres], 0))
        if combine == "mean-jacobian":
            mean = np.mean([jacobian_at(problem, centre) for centre in centres], 0)
            middle = middle._replace(jacobian=mean)
        centres = [middle]

    parts = [neighbourhood(problem, front, centre, shape, size) for centre in centres]
    inside = np.any([part.inside for part in parts], 0)
    change = most_changing_metric(front, inside)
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
    path: Vectors | Knee,
    *,
    shape: str = "ellipsoid",
    size: float | None = None,
    divisions: int | None = None,
    front: Front | None = None,
) -> np.ndarray:
    """The most-changing metric of the sub-front around each of several centres.

    It is the product over objectives of (range on the sub-front) / (range on the whole front).

    Args:
        problem: the problem.
        path: rows of weights, or a `Knee` for the steps of its history.
        shape, size, divisions, front: as for `subfront`.

    Returns:
        A number for each centre. An empty neighbourhood has 0.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> snee.mcm(problem, [[0.5, 0.5]], shape="ball", size=0.4, divisions=4).round(2)
        array([0.25])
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
            inside = neighbourhood(problem, front, centre, shape, size).inside
            known[centre.weights.tobytes()] = most_changing_metric(front, inside)
    return np.array([known[centre.weights.tobytes()] for centre in centres])


def _read_neighbourhood(shape: Any, size: Any) -> tuple[str, float | None]:
    if size is not None:
        value = numeric(size, "size")
        if value.ndim or not 0 < float(value) < np.inf:
            raise ValueError(f"`size` must be one positive number, or None to adapt, not {size}.")
        size = float(value)
    return read_choice(shape, SHAPES, "shape"), size


def _read_centres(problem: Problem, center: Any) -> list[Centre]:
    describe(problem)
    if is_traced(problem, center):
        raise TypeError("A sub-front cannot be traced, as its size varies. Use `pareto_front`.")
    if isinstance(center, Knee):
        scale = 1 if problem.scale is None else np.asarray(problem.scale)
        if center.names != problem.names or not np.allclose(center.scale, scale, atol=0):
            raise ValueError("`center` is the knee of another problem, or of another `scale`.")
        if np.ndim(center.success) or not center.success:
            raise ValueError(f"`center` must be one successful knee. Its status is {center.status}")
        weights = np.asarray(center.weights, float)
        jacobian = np.asarray(center.jacobian, float)
        return [Centre(weights, jacobian, center)]
    if isinstance(center, list | tuple) and any(isinstance(item, Knee) for item in center):
        return [centre for item in center for centre in _read_centres(problem, item)]
    rows = read_weights(center, problem.names, float, "center", rows=True)
    return [Centre(row / row.sum()) for row in rows]


def _read_front(problem: Problem, front: Any, divisions: int | None, local: bool) -> Front:
    scalarization = "epsilon" if local else "weighted"
    if front is None:
        return pareto_front(problem, divisions, scalarization=scalarization)
    if divisions is not None:
        raise ValueError("Give `front` or `divisions`, not both.")
    if not isinstance(front, Front) or front.names != problem.names:
        raise ValueError("`front` must be what `pareto_front` returned for this problem.")
    if local and front.scalarization == "weighted":
        raise ValueError("`front` must have scalarization='epsilon', as the knee has, or 'target'.")
    return front
