"""Models with kinks, each as its users write it for us and for CVXPY."""

import by_hand
import jax.numpy as jnp
import numpy as np
import portfolio
from measure import agree, duration, once, row, table, timed, versus

import snee_jax as snee

STEP = 1e-3  # With three objectives CVXPY runs under DIRECT, with J by differences.


def regression(cp, features, target, groups=None):
    b, n = cp.Variable(features.shape[1]), features.shape[1]

    def size(b):
        return jnp.linalg.norm(b.reshape(groups, -1), axis=1).sum() if groups else abs(b).sum()

    ours = snee.Problem([lambda b: ((features @ b - target) ** 2).mean(), size], np.zeros(n))
    norms = cp.norm(cp.reshape(b, (groups, -1), order="C"), axis=1) if groups else cp.abs(b)
    return ours, [cp.sum_squares(features @ b - target) / len(target), cp.sum(norms)], []


def rebalancing(cp, mean, cov):
    w, held = cp.Variable(mean.size, nonneg=True), np.full(mean.size, 1 / mean.size)
    ours = snee.Problem(
        lambda w: [w @ cov @ w, -mean @ w, abs(w - held).sum()],
        held,
        equalities=lambda w: w.sum() - 1,
        bounds=(0, 1),
    )
    return ours, [cp.quad_form(w, cov), -mean @ w, cp.norm1(w - held)], [cp.sum(w) == 1]


def tail_risk(cp, returns):
    (count, n), gains = returns.shape, returns.mean(0)
    w, level = cp.Variable(n, nonneg=True), cp.Variable()
    ours = snee.Problem(
        lambda x: [x[1] + 20 * jnp.maximum(-returns @ x[0] - x[1], 0).mean(), -gains @ x[0]],
        (np.full(n, 1 / n), 0.0),
        equalities=lambda x: x[0].sum() - 1,
        bounds=((0, None), None),
    )
    risk = level + 20 * cp.sum(cp.pos(-returns @ w - level)) / count
    return ours, [risk, -gains @ w], [cp.sum(w) == 1]


def low_pass(cp):
    passing, stopping = (
        np.cos(np.pi * np.linspace(*band, 60)[:, None] * np.arange(16))
        for band in ((0, 0.3), (0.4, 1))
    )
    taps = cp.Variable(16)
    ours = snee.Problem(
        lambda h: [abs(passing @ h - 1).max(), abs(stopping @ h).max()],
        np.zeros(16),
        scale=[1, 0.1],
    )
    return ours, [cp.norm_inf(passing @ taps - 1), cp.norm_inf(stopping @ taps)], []


def _models(cp, path):
    from sklearn.datasets import load_diabetes

    features, target = load_diabetes(return_X_y=True)
    data = features / features.std(0), (target - target.mean()) / target.std()
    yield "Lasso, 10 coefficients", regression(cp, *data)
    yield "Group lasso, 5 pairs", regression(cp, *data, 5)
    yield "Low-pass filter, 16 taps, scaled by hand", low_pass(cp)
    if path is not None:
        mean, cov = portfolio.read(path)
        for count in (500, 5_000):
            yield f"CVaR, {count:,} scenarios", tail_risk(cp, portfolio.scenarios(mean, cov, count))
        yield "Risk, return and turnover", rebalancing(cp, mean, cov)


def _compare(cp, label, problem, objectives, constraints, least=3):
    q = len(objectives)
    prices = cp.Parameter(q, nonneg=True)
    program = cp.Problem(
        cp.Minimize(sum(p * f for p, f in zip(prices, objectives, strict=True))), constraints
    )

    def solve(weights):
        prices.value = weights
        program.solve(solver=cp.CLARABEL)
        return np.array([f.value for f in objectives])

    def our_knee():
        return snee.find_knee(snee.normalize(problem) if problem.scale is None else problem)

    def their_knee():
        scale = problem.scale
        if scale is None:
            # CVaR's level is arbitrary unless CVaR has a trace of weight.
            alone = np.eye(q) + 1e-3 * label.startswith("CVaR") * np.tri(q, k=-1)
            scale = np.ptp([solve(row) for row in alone], axis=0)
        if q == 2:
            return solve(0.5 / np.asarray(scale))

        def jacobian(weights):
            f = np.array([solve(row / scale) for row in weights + STEP * np.eye(q + 1, q)])
            return (f[:q] - f[q]) / scale / STEP

        return by_hand.search(jacobian, q)

    ours = timed(our_knee, least=least)
    peer, knee = (timed if q == 2 and least > 1 else once)(their_knee), ours.result
    if q == 2:
        agree(knee.f, peer.result, 1e-3, label)
    else:
        agree(knee.f, solve(np.asarray(knee.weights / knee.scale)), 1e-3, label)
        label += f" (MCF {knee.mcf:.4f} against {peer.result:.4f})"
    row(label, duration(ours.first - ours.median), ours, versus(peer, ours))


def kinks(options):
    import cvxpy as cp

    table("Normalised knee", "Compile", "Ours", "CVXPY with Clarabel")
    for label, model in _models(cp, options.scenarios):
        _compare(cp, label, *model)


def large_lasso(_):
    import cvxpy as cp

    rng = np.random.default_rng(0)
    features = rng.normal(size=(2_500, 2_000))
    target = features[:, :50] @ rng.normal(size=50) + rng.normal(size=2_500)
    table("Normalised knee", "Compile", "Ours", "CVXPY with Clarabel")
    _compare(cp, "Lasso, 2,000 coefficients", *regression(cp, features, target), least=1)
