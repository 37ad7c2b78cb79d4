"""The paper's recipe: SciPy's solvers, with every derivative written out."""

from typing import NamedTuple

import numpy as np
from scipy import optimize


class Quadratic:
    """fₖ = ½ xᵀHₖx + aₖ·x + cₖ, inside some balls."""

    bounds, equalities = None, 0

    def __init__(self, hessians, slopes, constants, balls=()):
        self.hessians, self.slopes = np.array(hessians, float), np.array(slopes, float)
        self.constants = np.array(constants, float)
        self.q, n = self.slopes.shape
        self.x0, self.inequalities = np.zeros(n), len(balls)
        self.middles = np.array([middle for middle, _ in balls], float).reshape(-1, n)
        self.squares = np.array([square for _, square in balls])

    @classmethod
    def around(cls, centres, offsets=0, balls=()):
        q, n = np.shape(centres)
        constants = np.square(centres).sum(1) + offsets
        return cls([2 * np.eye(n)] * q, -2 * np.array(centres), constants, balls)

    def f(self, x):
        return (self.hessians @ x / 2 + self.slopes) @ x + self.constants

    def gradients(self, x):
        return self.hessians @ x + self.slopes

    def c(self, x):
        return ((x - self.middles) ** 2).sum(1) - self.squares

    def normals(self, x):
        return 2 * (x - self.middles)

    def hessian(self, x, weights, y):
        return np.tensordot(weights, self.hessians, 1) + 2 * y.sum() * np.eye(x.size)


class Das1:
    """The equalities come first, as in SLSQP's multipliers."""

    q, x0, bounds, equalities, inequalities = 2, np.zeros(5), None, 2, 1
    rows = np.array([[1, 2, -1, -0.5, 1], [4, -2, 0.8, 0.6, 0]])
    slope, across = np.array([3, 2, -1 / 3, 0, 0]), np.array([0, 0, 0, 1, -1])

    def f(self, x):
        return np.array([x @ x, self.slope @ x + 0.01 * (x[3] - x[4]) ** 3])

    def gradients(self, x):
        return np.array([2 * x, self.slope + 0.03 * (x[3] - x[4]) ** 2 * self.across])

    def c(self, x):
        first, second = self.rows @ x
        return np.array([first - 2, second + x[4] ** 2 / 2, x @ x - 10])

    def normals(self, x):
        normals = np.vstack([self.rows, 2 * x])
        normals[1, 4] = x[4]
        return normals

    def hessian(self, x, weights, y):
        hessian = weights[1] * 0.06 * (x[3] - x[4]) * np.outer(self.across, self.across)
        return hessian + np.diag(2 * (weights[0] + y[2]) + np.eye(5)[4] * y[1])


class Do2dk:
    """f = s(x₂…xₙ) · u(x₁) · v(x₁), with s linear."""

    q, x0, equalities, inequalities = 2, 0.4 * np.eye(30)[0], 0, 0
    bounds = optimize.Bounds(np.zeros(30), np.ones(30))

    def _factors(self, x):
        """s, and u·v with its first two derivatives."""
        t, turn, angle = x[0] - 0.5, 2 * np.pi * x[0], np.pi * x[0] / 2
        u = 5 + 10 * t**2 + 2**0.5 * np.cos(turn)
        du, ddu = 20 * t - 8**0.5 * np.pi * np.sin(turn), 20 - 32**0.5 * np.pi**2 * np.cos(turn)
        wave = np.array([np.sin(angle), np.cos(angle)])
        v, dv, ddv = 1 - wave, np.pi / 2 * wave[::-1] * [-1, 1], np.pi**2 / 4 * wave
        return 1 + 9 * x[1:].mean(), u * v, du * v + u * dv, ddu * v + 2 * du * dv + u * ddv

    def f(self, x):
        s, value, *_ = self._factors(x)
        return s * value

    def gradients(self, x):
        s, value, slope, _ = self._factors(x)
        gradients = np.repeat(9 / 29 * value[:, None], 30, 1)
        gradients[:, 0] = s * slope
        return gradients

    def normals(self, x):
        return np.zeros((0, 30))

    def hessian(self, x, weights, y):
        s, _, slope, bend = self._factors(x)
        hessian = np.zeros((30, 30))
        hessian[0] = hessian[:, 0] = 9 / 29 * weights @ slope
        hessian[0, 0] = s * weights @ bend
        return hessian


def _vfm1(*radius_squared):
    balls = [ball for square in radius_squared for ball in (([0, 0], square), ([1, 0], 1))]
    return Quadratic.around([[0, 1], [0, -1], [1, 0]], np.arange(3), balls)


MODELS = {
    "ZLT1": Quadratic.around(np.eye(3)),
    "GRV1": Quadratic(
        [
            [[50.82, -0.23], [-0.23, 10.57]],
            [[38.25, 12.19], [12.19, 6.53]],
            [[45.1, -9.55], [-9.55, 9.91]],
        ],
        [[-1.87, -4.75], [3.66, 2.99], [-0.78, 0.78]],
        np.zeros(3),
    ),
    "VFM1": _vfm1(),
    "ZLT1q": Quadratic.around(np.eye(5)),
    "VFM1constr": _vfm1(0.8),
    "DAS1": Das1(),
    "DO2DK": Do2dk(),
}


class Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # the multipliers


def solve(model, weights, start=None):
    """BFGS without constraints, and SLSQP with them."""
    start = model.x0 if start is None else start
    functions = {
        "fun": lambda x: weights @ model.f(x),
        "jac": lambda x: weights @ model.gradients(x),
    }
    split = model.equalities
    parts = [("eq", slice(split))] * bool(split) + [("ineq", slice(split, None))] * bool(
        model.inequalities
    )
    if not parts and model.bounds is None:
        return Point(optimize.minimize(x0=start, method="BFGS", **functions).x, np.zeros(0))
    constraints = [
        {
            "type": kind,
            "fun": lambda x, r=rows: -model.c(x)[r],
            "jac": lambda x, r=rows: -model.normals(x)[r],
        }
        for kind, rows in parts
    ]
    result = optimize.minimize(
        x0=start,
        method="SLSQP",
        bounds=model.bounds,
        constraints=constraints,
        tol=1e-10,
        **functions,
    )
    return Point(result.x, result.multipliers)


def jacobian(model, weights, point):
    x, y = point
    free = np.ones(x.size, bool)
    if model.bounds is not None:
        free = (x > model.bounds.lb + 1e-9) & (x < model.bounds.ub - 1e-9)
    gradients, hessian = model.gradients(x)[:, free], model.hessian(x, weights, y)[free][:, free]
    active = (np.arange(y.size) < model.equalities) | (y > 1e-7)
    if active.any():
        normals = model.normals(x)[active][:, free]
        hessian = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
        gradients = np.pad(gradients, ((0, 0), (0, len(normals))))
    return -gradients @ np.linalg.solve(hessian, gradients.T)


def search(jacobian_at, q, start=None):
    """The least MCF that DIRECT finds, or Nelder–Mead from `start`."""

    def mcf(trial):
        ordered = np.sort(trial)[::-1]
        weights = np.maximum(trial - ((ordered.cumsum() - 1) / np.arange(1, q + 1)).max(), 0)
        norms = np.linalg.norm(jacobian_at(weights), axis=0)
        return norms.max() / norms.min() if norms.min() > 1e-9 else 1e9

    if start is None:
        return optimize.direct(mcf, [(0, 1)] * q).fun
    return optimize.minimize(mcf, start, method="Nelder-Mead").fun
