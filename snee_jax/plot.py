"""Pictures of a front and its knee. Each function returns the matplotlib figure.

All take the problem, and optionally a knee and a sub-front or front to draw. The front is computed
if it is not given. Names are shown literally, and the colours are Okabe and Ito's.
"""

from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ._api.find_knee import find_knee
from ._api.pareto_front import pareto_front
from ._api.subfront import mcm
from ._api.subfront import subfront as find_subfront
from ._model.problem import Problem, describe, traced, variable_names, with_leaves
from ._numerics import simplex
from ._pareto.jacobian import mcf_along, sensitivity_at
from ._results import Front, Knee, Solution, SubFront
from ._runtime.trees import stack

__all__ = ["convergence", "decision_space", "objective_space", "overview", "weight_space"]

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_BLUE = "#0072B2"
_VERMILION = "#D55E00"
_GREEN = "#009E73"
_ORANGE = "#E69F00"
_STYLES: dict[str, dict[str, Any]] = {
    "front": {"color": "#B0B0B0", "marker": "o", "markersize": 2.5},
    "sub-front": {"color": _BLUE, "marker": "o", "markersize": 3},
    "iterates": {"color": _ORANGE, "marker": "D", "markersize": 4.5, "markeredgecolor": "black"},
    "start": {"color": _GREEN, "marker": "s", "markersize": 8, "markeredgecolor": "black"},
    "knee": {"color": _VERMILION, "marker": "*", "markersize": 17, "markeredgecolor": "black"},
    "solution": {"color": _VERMILION, "marker": "P", "markersize": 11, "markeredgecolor": "black"},
}
_SHADES = LinearSegmentedColormap.from_list("shades", ["#6A6A6A", "white"])
_MOST_POINTS = 20_000
_MOST_LINES = 400
_MOST_AXES = 40
_TITLE_WIDTH = 52  # characters


class _Layer(NamedTuple):
    weights: np.ndarray
    f: np.ndarray
    x: np.ndarray


_Scene = dict[str, _Layer]


def weight_space(
    problem: Problem,
    knee: Knee | None = None,
    *,
    subfront: SubFront | None = None,
    front: Front | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The MCF over the weights.

    It is a curve for two objectives and a ternary map for three. Beyond that, the weights
    themselves are shown in parallel coordinates.

    Args:
        problem, knee, subfront, front, ax: as for `objective_space`.

    Returns:
        The figure.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> figure = snee.plot.weight_space(problem, snee.find_knee(problem))
        >>> figure.axes[0].get_title()
        'Weights'
    """
    scene = _scene(problem, knee, subfront, front) | _path(problem, knee)
    ax = _axes(ax)
    _draw_weights(ax, problem, scene)
    return _finish(ax)


def objective_space(
    problem: Problem,
    knee: Knee | Solution | None = None,
    *,
    subfront: SubFront | None = None,
    front: Front | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The front in the user's units, and the knee with its values.

    It is drawn in 2-D, in 3-D, or else in parallel coordinates.

    Args:
        problem: the problem.
        knee: a point to mark.
        subfront: points to highlight. Its front is then the one that is drawn.
        front: a front that is already computed.
        ax: the axes to draw on, in place of a new figure.

    Returns:
        The figure.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> figure = snee.plot.objective_space(problem, snee.find_knee(problem))
        >>> figure.axes[0].get_title()
        'Knee: cost = 1, wait = 1'
    """
    scene = _scene(problem, knee, subfront, front)
    ax = _axes(ax, len(problem.names))
    _draw_space(ax, scene, "f", list(problem.names), _title_with_values(problem, scene))
    return _finish(ax)


def decision_space(
    problem: Problem,
    knee: Knee | None = None,
    *,
    subfront: SubFront | None = None,
    front: Front | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The variables: 2-D, 3-D, or parallel coordinates of the (at most 40) that vary most.

    Args:
        problem, knee, subfront, front, ax: as for `objective_space`.

    Returns:
        The figure.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> figure = snee.plot.decision_space(problem, snee.find_knee(problem))
        >>> figure.axes[0].get_title()
        'Variables'
    """
    scene = _scene(problem, knee, subfront, front) | _path(problem, knee)
    ax = _axes(ax, scene["front"].x.shape[1])
    _draw_variables(ax, problem, scene)
    return _finish(ax)


def convergence(
    problem: Problem,
    knee: Knee,
    *,
    subfront: SubFront | None = None,
    front: Front | None = None,
    size: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The MCF and the MCM over the search's iterations.

    Args:
        problem, knee, subfront, front, ax: as for `objective_space`.
        size: of the neighbourhoods behind the MCM, as for `snee.subfront`.

    Returns:
        The figure.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> figure = snee.plot.convergence(problem, snee.find_knee(problem))
        >>> figure.axes[0].get_title()
        'Search'
    """
    ax = _axes(ax)
    steps = np.arange(len(knee.history.mcf))
    shape = "ellipsoid" if subfront is None else subfront.shape
    front = front if subfront is None else subfront.front
    change = mcm(problem, knee, shape=shape, size=size, front=front)
    twin = ax.twinx()
    for axes, values, label, style in (
        (ax, knee.history.mcf, "MCF", {"color": _VERMILION, "marker": "o", "markersize": 5}),
        (twin, change, "MCM", {"color": _BLUE, "marker": "x", "markersize": 5, "linestyle": "--"}),
    ):
        axes.plot(steps, values, label=label, markevery=max(len(steps) // 25, 1), **style)
        axes.set_ylabel(label, color=style["color"])
        axes.ticklabel_format(axis="y", useOffset=False)
    twin.set_ylim(0, 1.25 * change.max() or 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", title="Search")
    twin.legend(handles=[*ax.lines[-1:], *twin.lines], loc="upper right", ncols=2, fontsize="small")
    return ax.figure


def overview(
    problem: Problem,
    knee: Knee | None = None,
    *,
    subfront: SubFront | None = None,
    front: Front | None = None,
    size: float | None = None,
) -> Figure:
    """The three spaces, and the search if it took steps. It finds what it is not given.

    Args:
        problem, knee, subfront, front: as for `objective_space`.
        size: of the sub-front, as for `snee.subfront`.

    Returns:
        The figure.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> figure = snee.plot.overview(problem)
        >>> len(figure.axes)
        3
    """
    if knee is None:
        form = front.scalarization if front is not None else "weighted"
        knee = find_knee(problem, scalarization="epsilon" if form == "epsilon" else "weighted")
    if subfront is None and knee.success:
        shape = "ball" if knee.at_corner or not np.isfinite(knee.jacobian).all() else "ellipsoid"
        subfront = find_subfront(problem, knee, shape=shape, size=size, front=front)
    scene = _scene(problem, knee, subfront, front) | _path(problem, knee)
    searched = bool(knee.success) and len(knee.history.mcf) > 1
    grid = (2, 2) if searched else (1, 3)
    figure = plt.figure(figsize=(11, 9) if searched else (14, 4.6), layout="constrained")

    def panel(position: int, dimensions: int = 2) -> Any:
        return figure.add_subplot(*grid, position, projection="3d" if dimensions == 3 else None)

    objectives = panel(1, len(problem.names))
    _draw_space(objectives, scene, "f", list(problem.names), "Objectives")
    _draw_weights(panel(2), problem, scene)
    _draw_variables(panel(3, scene["front"].x.shape[1]), problem, scene)
    if searched:
        convergence(problem, knee, subfront=subfront, size=size, ax=panel(4))
    handles, labels = objectives.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def _scene(problem: Problem, knee: Any, subfront: SubFront | None, front: Front | None) -> _Scene:
    describe(problem)
    if not (knee is None or isinstance(knee, Knee | Solution)):
        raise TypeError(f"`knee` must be one `Knee` or `Solution`, not {type(knee).__name__}.")
    if front is None:
        scalarization = "weighted" if knee is None else getattr(knee, "scalarization", "target")
        front = subfront.front if subfront else pareto_front(problem, scalarization=scalarization)
    scene = {"front": _layer(front, np.asarray(front.success))}
    if subfront is not None and not subfront.empty:
        scene["sub-front"] = _layer(subfront, slice(None))
    if knee is not None and knee.success:
        row = jax.tree.map(lambda leaf: np.asarray(leaf)[None], knee)
        scene["knee" if isinstance(knee, Knee) else "solution"] = _layer(row, slice(None))
    return scene


def _path(problem: Problem, knee: Any) -> _Scene:
    """The start and the iterates of the search, if it took steps."""
    if not (isinstance(knee, Knee) and knee.success):
        return {}
    path = np.asarray(knee.history.weights)
    path = path[np.append(True, np.abs(np.diff(path, axis=0)).max(1) > 1e-3)]
    if len(path) == 1:
        return {}
    near = traced(with_leaves(problem, x0=knee.x))
    iterates = stack([sensitivity_at(near, weights, None).solution for weights in path])
    return {"iterates": _layer(iterates, slice(1, None)), "start": _layer(iterates, slice(1))}


def _layer(rows: Any, which: Any) -> _Layer:
    count = len(rows.f)
    x = np.hstack(
        [np.reshape(leaf, (count, -1)) for leaf in jax.device_get(jax.tree.leaves(rows.x))]
    )
    parts = (np.asarray(part)[which] for part in (rows.weights, rows.f, x))
    return _Layer(*(_thinned(part, _MOST_POINTS) for part in parts))


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return (
        rows if len(rows) <= most else rows[np.random.default_rng(0).permutation(len(rows))[:most]]
    )


def _axes(ax: Any, dimensions: int = 2) -> Any:
    if ax is not None:
        return ax
    figure = plt.figure(figsize=(6.4, 5.2), layout="constrained")
    return figure.add_subplot(projection="3d" if dimensions == 3 else None)


def _finish(ax: Any) -> Figure:
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(fontsize="small")
    return ax.figure


def _mark(ax: Any, name: str, *coordinates: Any, **changes: Any) -> None:
    edge = 0.6 if "markeredgecolor" in _STYLES[name] else 0
    style = {
        "linestyle": "none",
        "markeredgewidth": edge,
        "label": name,
        "clip_on": False,
        "in_layout": False,
    }
    ax.plot(*coordinates, **(style | _STYLES[name] | changes), zorder=3 + list(_STYLES).index(name))


def _title_with_values(problem: Problem, scene: _Scene) -> str:
    """Those of the marked point. In the title they can hide nothing."""
    marked = next((name for name in ("knee", "solution") if name in scene), None)
    if marked is None:
        return "Objectives"
    lines = [f"{marked.capitalize()}:"]
    for name, value in zip(problem.names, scene[marked].f[0], strict=True):
        digits = 6 if abs(value) >= 1e4 else 4  # so that 12345 needs no exponent
        item = f"{name} = {value + 0:.{digits}g},"
        if len(lines[-1]) + len(item) < _TITLE_WIDTH:
            lines[-1] += f" {item}"
        else:
            lines.append(item)
    return "\n".join(lines).removesuffix(",")


def _draw_space(ax: Any, scene: _Scene, part: str, labels: list[str], title: str) -> None:
    rows = {name: getattr(layer, part) for name, layer in scene.items()}
    ax.set_title(title, **_LITERAL)
    if len(labels) != (3 if ax.name == "3d" else 2):
        _draw_parallel(ax, rows, labels, rescale=part == "f" or len(labels) <= 8)
        return
    for name, values in rows.items():
        _mark(ax, name, *values.T)
    for axis, label in zip("xyz", labels, strict=False):
        getattr(ax, f"set_{axis}label")(label, **_LITERAL)
    ax.locator_params(nbins=5)
    if ax.name == "3d":
        ax.view_init(elev=22, azim=35)
        ax.set_box_aspect(None, zoom=0.8)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            _make_room(axis)


def _make_room(axis: Any) -> None:
    """Along a slanted axis, long tick labels would run into each other and into its title."""
    axis.set_major_locator(MaxNLocator(3, min_n_ticks=3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}".replace("-", "−")))
    longest = max(map(len, axis.get_major_formatter().format_ticks(axis.get_majorticklocs())))
    axis.set_tick_params(labelsize="small", pad=longest - 3 * (axis.axis_name != "z"))
    axis.labelpad = 2.5 * longest - 3


def _draw_parallel(ax: Any, rows: dict[str, np.ndarray], labels: list[str], rescale: bool) -> None:
    """With `rescale`, each axis runs from its own least value to its most, written at its ends."""
    everything = np.concatenate(list(rows.values()))
    columns = np.arange(len(labels))
    least, most = (everything.min(0), everything.max(0)) if len(everything) else (0 * columns,) * 2
    for name, values in rows.items():
        values = _thinned(values, _MOST_LINES)
        if rescale:
            varies = most - least > 1e-9 * np.abs(most)
            values = np.where(varies, (values - least) / np.where(varies, most - least, 1), 0.5)
        # One line with gaps draws much faster than a line for each row.
        heights = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        style: dict[str, Any] = {"linestyle": "-", "linewidth": 2.2 if name == "knee" else 0.8}
        if name in ("front", "sub-front") and len(labels) > 1:
            style |= {"marker": "", "linewidth": 0.5, "alpha": 0.6}
        else:
            style["markersize"] = _STYLES[name]["markersize"] * (0.7 if len(labels) <= 8 else 0.45)
        _mark(ax, name, np.tile(np.append(columns, np.nan), len(values)), heights, **style)
    crowded = sum(map(len, labels)) + 2 * len(labels) > 50
    ax.set_xticks(columns, labels, rotation=90 if crowded else 0, fontsize="small", **_LITERAL)
    ax.set_xlim(-0.4, len(labels) - 0.6)
    ax.grid(axis="x", color="#DDDDDD")
    if rescale:
        ax.set(yticks=[], ylim=(-0.1, 1.1))
        for column in columns:
            for height, value in ((-0.06, least[column]), (1.05, most[column])):
                value *= abs(value) > 1e-12 * (most - least)[column]  # or it is round-off
                ax.text(
                    column, height, f"{value + 0:.4g}", ha="center", va="center", fontsize="small"
                )


def _draw_variables(ax: Any, problem: Problem, scene: _Scene) -> None:
    x = np.concatenate([layer.x for layer in scene.values()])
    spans = np.ptp(x, axis=0) if len(x) else np.zeros(x.shape[1])
    varying = np.clip((spans > 1e-9 * spans.max()).sum(), 4, _MOST_AXES)
    shown = np.sort(np.argsort(-spans, kind="stable")[:varying])
    scene = {name: layer._replace(x=layer.x[:, shown]) for name, layer in scene.items()}
    title = (
        "Variables" if len(shown) == x.shape[1] else f"The {len(shown)} variables that vary most"
    )
    _draw_space(ax, scene, "x", variable_names(problem, shown), title)


def _draw_weights(ax: Any, problem: Problem, scene: _Scene) -> None:
    names = problem.names
    ax.set_title("Weights")
    if len(names) == 2:
        for name, layer in scene.items():
            weights = layer.weights[layer.weights.min(1) > 1e-3]
            _mark(ax, name, weights[:, 0], weights.max(1) / weights.min(1))
        ax.set_xlabel(f"weight on {names[0]}", **_LITERAL)
        ax.set(ylabel="MCF", yscale="log", xlim=(0, 1))
    elif len(names) == 3:
        _draw_ternary(ax, problem, scene)
    else:
        _draw_parallel(
            ax, {name: layer.weights for name, layer in scene.items()}, list(names), False
        )
        ax.set_ylabel("weight")


def _draw_ternary(ax: Any, problem: Problem, scene: _Scene) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    n = scene["front"].x.shape[1]
    weights = simplex.lattice(3, 60 if n <= 32 else 30 if n <= 256 else 10)
    values = np.asarray(mcf_along(traced(problem), weights.astype(describe(problem)[1])))
    finite = values[np.isfinite(values)]
    if finite.size:
        least = finite.min()
        most = max(np.percentile(finite, 90), 1.1 * least)
        shades = ax.tripcolor(
            *(weights @ corners).T,
            np.where(np.isfinite(values), values, most).clip(max=most),
            shading="gouraud",
            cmap=_SHADES,
            norm=LogNorm(least, most),
            rasterized=True,
        )
        bar = ax.figure.colorbar(shades, ax=ax, label="MCF", shrink=0.7, extend="max")
        ticks = np.geomspace(least, most, 5)
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
        bar.minorticks_off()
    ax.fill(*corners.T, fill=False, linewidth=0.8)
    for name, layer in scene.items():
        if name != "front":
            _mark(ax, name, *(layer.weights @ corners).T)
    places = zip(problem.names, corners, ("left", "right", "center"), (-16, -16, 12), strict=True)
    for name, corner, side, lift in places:
        ax.annotate(
            name, corner, (0, lift), textcoords="offset points", ha=side, va="center", **_LITERAL
        )
    ax.set(aspect="equal", xlim=(-0.03, 1.03), ylim=(-0.1, 0.97))
    ax.set_axis_off()
