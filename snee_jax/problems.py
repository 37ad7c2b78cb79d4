"""Built-in test problems.

The first ten are those of Giovannelli, Raimundo and Vicente (arXiv:2501.16993). DEB2DK is from
Branke et al. (2004), and the truss and the brake are from Tanabe and Ishibuchi (2020).
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._api.arguments import read_count
from ._model.alignment import is_pandas
from ._model.hints import Vectors
from ._model.inputs import numeric
from ._model.problem import Problem

__all__ = ["get", "names", "start_weights"]

_ROOT2 = math.sqrt(2)
# Past these, building the problem would already fill the memory.
_MOST_OBJECTIVES = 1_000
_MOST_NUMBERS = 100_000_000


def get(name: str, **options: Vectors) -> Problem:
    """A built-in problem by name, in any letter case. `names()` lists them.

    Args:
        name: the problem's name.
        **options: `n` and `q` (ZLT1q); `n` (GRV2); `n` and `r` (DO2DK); `radius_squared`
            (VFM1constr); `n` and `k` (DEB2DK); `mean` and `cov` (portfolio, which needs both).

    Returns:
        The `Problem`.

    Examples:
        >>> import snee_jax as snee
        >>> snee.problems.get("grv2", n=2).x0.shape
        (2,)
    """
    name = _canonical(name)
    build = _BUILDERS[name]
    try:
        inspect.signature(build).bind(**options)
    except TypeError as error:
        accepted = list(inspect.signature(build).parameters)
        raise TypeError(f"{name} takes the options {accepted}: {error}.") from None
    return build(**options)


def names() -> list[str]:
    """The built-in problems.

    Returns:
        The names that `get` knows.

    Examples:
        >>> import snee_jax as snee
        >>> snee.problems.names()[:3]
        ['ZLT1', 'ZLT1q', 'GRV1']
    """
    return list(_BUILDERS)


def start_weights(name: str) -> tuple[float, ...]:
    """The weights at which the paper starts its searches and centres its sub-fronts.

    Args:
        name: one of the paper's problems, in any letter case.

    Returns:
        A weight for each objective.

    Examples:
        >>> import snee_jax as snee
        >>> snee.problems.start_weights("GRV2")
        (0.9, 0.1)
    """
    name = _canonical(name)
    if name not in _START_WEIGHTS:
        raise ValueError(f"`name` must be one of the paper's problems: {list(_START_WEIGHTS)}.")
    return _START_WEIGHTS[name]


def _canonical(name: str) -> str:
    for known in _BUILDERS:
        if known.lower() == str(name).lower():
            return known
    raise ValueError(f"No built-in problem is called {name!r}. Choose from {', '.join(_BUILDERS)}.")


def _distances(x: Array, centres: Array) -> Array:
    return ((x - centres) ** 2).sum(1)


def _zlt1q(n: int | None = None, q: int = 5) -> Problem:
    q = read_count(q, "q", most=_MOST_OBJECTIVES)
    n = max(q, 5) if n is None else read_count(n, "n", most=_MOST_NUMBERS // q)
    if n < q:
        raise ValueError(f"ZLT1q needs `n` >= `q`, not n={n} and q={q}.")
    return Problem(_distances, np.zeros(n), args=(np.eye(q, n),))


def _grv1(x: Array) -> Array:
    hessians = jnp.array(
        [
            [[50.82, -0.23], [-0.23, 10.57]],
            [[38.25, 12.19], [12.19, 6.53]],
            [[45.10, -9.55], [-9.55, 9.91]],
        ]
    )
    slopes = jnp.array([[-1.87, -4.75], [3.66, 2.99], [-0.78, 0.78]])
    return (((hessians * x).sum(2) / 2 + slopes) * x).sum(1)


def _vfm1(x: Array) -> Array:
    return _distances(x, jnp.array([[0, 1], [0, -1], [1, 0]])) + jnp.arange(3)


def _vfm1constr(radius_squared: float = 0.8) -> Problem:
    return Problem(
        _vfm1_with_radius, np.zeros(2), args=(float(radius_squared),), inequalities=_lens
    )


def _vfm1_with_radius(x: Array, _: Array) -> Array:
    return _vfm1(x)


def _lens(x: Array, radius_squared: Array) -> Array:
    return _distances(x, jnp.array([[0, 0], [1, 0]])) - jnp.stack([radius_squared, 1])


def _grv2(x: Array) -> list[Array]:
    return [(u**2).mean() + (u**4).sum() / 2 for u in (x, x - 2)]


def _das1(x: Array) -> list[Array]:
    return [(x**2).sum(), 3 * x[0] + 2 * x[1] - x[2] / 3 + 0.01 * (x[3] - x[4]) ** 3]


def _das1_inequality(x: Array) -> Array:
    return (x**2).sum() - 10


def _das1_equalities(x: Array) -> list[Array]:
    return [
        x[0] + 2 * x[1] - x[2] - x[3] / 2 + x[4] - 2,
        4 * x[0] - 2 * x[1] + 0.8 * x[2] + 0.6 * x[3] + x[4] ** 2 / 2,
    ]


def _radius(x: Array, ripple: Array) -> Array:
    return (1 + 9 * x[1:].sum() / max(x.size - 1, 1)) * (5 + 10 * (x[0] - 0.5) ** 2 + ripple)


def _do2dk_objectives(x: Array) -> list[Array]:
    u = _radius(x, _ROOT2 * jnp.cos(2 * jnp.pi * x[0]))
    angle = jnp.pi * x[0] / 2
    return [u * (1 - jnp.sin(angle)), u * (1 - jnp.cos(angle))]


def _do2dk(n: int = 30, r: float = 1.0) -> Problem:
    return Problem(_do2dk_objectives, _first_only(n, 0.4 * r), bounds=(0, r))


def _deb2dk_objectives(x: Array, k: Array) -> list[Array]:
    u = _radius(x, jnp.cos(2 * k * jnp.pi * x[0]) / k)
    angle = jnp.pi * x[0] / 2
    return [u * jnp.sin(angle), u * jnp.cos(angle)]


def _deb2dk(n: int = 30, k: int = 4) -> Problem:
    ripples = float(read_count(k, "k"))
    return Problem(_deb2dk_objectives, _first_only(n, 0.4), args=(ripples,), bounds=(0, 1))


def _first_only(n: int, value: float) -> np.ndarray:
    return np.eye(1, read_count(n, "n", most=_MOST_NUMBERS))[0] * value


def _four_bar(x: Array) -> dict[str, Array]:
    return {
        "volume": 200 * (2 * x[0] + _ROOT2 * x[1] + jnp.sqrt(x[2]) + x[3]),
        "displacement": 0.01 * (2 / x[0] + 2 * _ROOT2 / x[1] - 2 * _ROOT2 / x[2] + 2 / x[3]),
    }


def _disc_brake(x: Array) -> dict[str, Array]:
    a = x[1] ** 2 - x[0] ** 2
    b = x[1] ** 3 - x[0] ** 3
    return {"mass": 4.9e-5 * a * (x[3] - 1), "stopping time": 9.82e6 * a / (x[2] * x[3] * b)}


def _disc_brake_limits(x: Array) -> list[Array]:
    a = x[1] ** 2 - x[0] ** 2
    b = x[1] ** 3 - x[0] ** 3
    return [
        20 - (x[1] - x[0]),
        x[2] / (3.14 * a) - 0.4,
        0.00222 * x[2] * b / a**2 - 1,
        900 - 0.0266 * x[2] * x[3] * b / a,
    ]


def _risk_and_return(x: Array, mean: Array, cov: Array) -> dict[str, Array]:
    return {"risk": x @ cov @ x, "return": mean @ x}


def _budget(x: Array, *_: Array) -> Array:
    return x.sum() - 1


def _portfolio(mean: Any, cov: Any) -> Problem:
    # `Problem` aligns pandas objects, so only other forms are converted here.
    mean = mean if is_pandas(mean) else numeric(mean, "mean")
    cov = cov if is_pandas(cov) else numeric(cov, "cov")
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise ValueError(
            f"`mean` and `cov` need shapes (n,) and (n, n), not {mean.shape} and {cov.shape}."
        )
    return Problem(
        _risk_and_return,
        np.full(mean.size, 1 / mean.size),
        args=(mean, cov),
        equalities=_budget,
        bounds=(0, None),
        maximize=["return"],
    )


_BUILDERS: dict[str, Callable[..., Problem]] = {
    "ZLT1": lambda: _zlt1q(3, 3),
    "ZLT1q": _zlt1q,
    "GRV1": lambda: Problem(_grv1, np.zeros(2)),
    "VFM1": lambda: Problem(_vfm1, np.zeros(2)),
    "GRV2": lambda n=2: Problem(_grv2, np.zeros(read_count(n, "n", most=_MOST_NUMBERS))),
    "DAS1": lambda: Problem(
        _das1, np.zeros(5), inequalities=_das1_inequality, equalities=_das1_equalities
    ),
    "DO2DK": _do2dk,
    "DO2DK_tight": lambda n=30: _do2dk(n, 0.5),
    "VFM1constr": _vfm1constr,
    "VFM1constr_0.4": lambda: _vfm1constr(0.4),
    "DEB2DK": _deb2dk,
    "four_bar": lambda: Problem(_four_bar, np.full(4, 2.0), bounds=([1, _ROOT2, _ROOT2, 1], 3)),
    "disc_brake": lambda: Problem(
        _disc_brake,
        [65.0, 95.0, 2000.0, 15.0],
        inequalities=_disc_brake_limits,
        bounds=([55, 75, 1000, 11], [80, 110, 3000, 20]),
    ),
    "portfolio": _portfolio,
}

_START_WEIGHTS: dict[str, tuple[float, ...]] = {
    "ZLT1": (0.8, 0.1, 0.1),
    "ZLT1q": (0.6, 0.1, 0.1, 0.1, 0.1),
    "GRV1": (0.8, 0.1, 0.1),
    "VFM1": (0.4, 0.2, 0.4),
    "GRV2": (0.9, 0.1),
    "DAS1": (0.4, 0.6),
    "DO2DK": (0.2, 0.8),
    "DO2DK_tight": (0.2, 0.8),
    "VFM1constr": (0.4, 0.2, 0.4),
    "VFM1constr_0.4": (0.4, 0.2, 0.4),
}
