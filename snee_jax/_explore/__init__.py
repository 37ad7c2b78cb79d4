"""A page on which a reader without Python explores the front."""

import html
import importlib.util
import json
import os
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._api.assess import assess
from .._api.extremes import extremes
from .._api.find_knee import find_knee
from .._api.pareto_front import pareto_front
from .._model import paths
from .._model.problem import Problem, describe, labelled, traced, variable_names
from .._pareto.neighbourhood import Centre, neighbourhood
from .._results import Front, Knee, Status, design, trades
from .._results.files import as_text, check_writable, write_whole
from .._runtime.trees import is_traced

_MOST_NUMBERS = 1_000_000  # past this, a page holds only the variables that vary most
_FEWEST_VARIABLES = 20


class Page(str):
    """HTML, which a notebook shows in a frame."""

    def __repr__(self) -> str:
        return f"<HTML page of {len(self) / 1e6:.1f} MB>"

    def _repr_html_(self) -> str:
        return (
            f'<iframe srcdoc="{html.escape(self)}" sandbox="allow-scripts allow-downloads" '
            'title="The front and its knee" style="width:100%;height:900px;border:0"></iframe>'
        )


def explore(
    problem: Problem,
    path: str | os.PathLike[str] | None = None,
    *,
    knee: Knee | None = None,
    front: Front | None = None,
) -> Page:
    """One HTML page that works offline: the knee, its verdict, and the alternatives to it.

    Args:
        problem: the problem. The objectives' units decide the knee: see `normalize`.
        path: where to write the page.
        knee: to open on, in place of that of `find_knee(problem)`.
        front: to show, in place of that of `pareto_front(problem, scalarization="target")`.

    Returns:
        The page as a string, which a notebook shows inline.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> page = snee.explore(problem)  # or `snee.explore(problem, "page.html")`
        >>> "A pronounced knee" in page
        True
    """
    require_plotly()
    describe(problem)
    if is_traced(problem, knee, front):
        raise TypeError("`explore` cannot be traced.")
    for argument, value, kind in (("knee", knee, Knee), ("front", front, Front)):
        if value is not None and not (isinstance(value, kind) and value.names == problem.names):
            raise ValueError(f"`{argument}` must be a `{kind.__name__}` of this problem.")
    if path is not None:
        check_writable(Path(path))

    knee = find_knee(problem) if knee is None else knee
    if np.ndim(knee.success) or not knee.success:
        raise ValueError(f"`explore` needs one knee that is a success, not {knee.status}")
    page = _render(_content(problem, knee, even_front(problem) if front is None else front))
    if path is not None:
        write_whole(Path(path), page.encode())
    return page


def require_plotly() -> None:
    if importlib.util.find_spec("plotly") is None:
        raise ImportError(
            "`explore` needs Plotly: `pip install plotly`, or the extra `snee-jax[explore]`."
        )


def even_front(problem: Problem, divisions: int | None = None, **options: Any) -> Front:
    """Targets need each objective's optimum, and would make a large problem dense."""
    model = traced(problem)
    large = not model.m and model.n > paths.MATRIX_FREE_SIZE
    form = "weighted" if large or extremes(problem).status != Status.SUCCESS else "target"
    return pareto_front(problem, divisions, scalarization=form, **options)


def _content(problem: Problem, knee: Knee, front: Front) -> dict[str, Any]:
    """Row 0 is the knee."""
    assessment = assess(problem, knee)
    knee, front = jax.device_get((knee, front))
    jacobian = np.asarray(knee.jacobian, float)
    solved = front.success
    shape = "ball" if knee.at_corner or not np.isfinite(jacobian).all() else "ellipsoid"
    centre = Centre(np.asarray(knee.weights, float), jacobian, knee)
    near = neighbourhood(problem, front, centre, shape, None).inside & ~front.hollow & ~knee.at_end

    def rows(one: Any, many: Any) -> np.ndarray:
        return np.vstack([np.ravel(one), many.reshape(len(solved), np.size(one))[solved]])

    x = np.hstack(jax.tree.leaves(jax.tree.map(rows, knee.x, front.x)))
    count = max(_MOST_NUMBERS // len(x), _FEWEST_VARIABLES)
    kept = np.sort(np.lexsort((-np.abs(x[0]), -np.ptp(x, axis=0)))[:count])
    variables = variable_names(problem, kept)
    f = rows(knee.f, front.f)
    verdict = assessment.verdict.replace("`solve_target` gives", "“Most balanced” finds")
    if knee._unconfirmed:
        verdict += " It is the best that was found, and a better may exist."
    return {
        "names": problem.names,
        "maximize": [name in problem.maximize for name in problem.names],
        "f": f.tolist(),
        "near": [False, *near[solved].tolist()],
        "variables": variables,
        "omitted": x.shape[1] - len(kept),
        "x": x[:, kept].tolist(),
        "headings": list(map(as_text, [*problem.names, *variables])),
        "verdict": verdict,
        "notes": trades.steps(assessment),
        "holds": design.holds(labelled(problem, knee)),
    }


def _render(content: dict[str, Any]) -> Page:
    from plotly.offline import get_plotlyjs

    def read(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    scripts = (
        f'<script type="application/json" id="data">{data}</script>\n'
        f"<script>{get_plotlyjs()}</script>\n<script>{read('page.js')}</script>"
    )
    skeleton = read("page.html").replace("/* style */", read("page.css"))
    return Page(skeleton.replace("<!-- scripts -->", scripts))
