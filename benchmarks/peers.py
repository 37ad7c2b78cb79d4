"""Our public calls beside other tools. Each ratio is the peer's median time over ours."""

import functools

import by_hand
import jax
import nonconvex
import numpy as np
import portfolio
from measure import agree, duration, in_turns, row, table, timed, versus
from random_search import random_problem

import snee_jax as snee


def searches(_):
    from with_casadi import jacobian_function

    table(
        "Global knee", "Compile", "Ours", "SciPy, DIRECT", "CasADi, DIRECT", "CasADi, Nelder–Mead"
    )
    ratios = []
    for name in ("ZLT1", "GRV1", "VFM1", "ZLT1q", "VFM1constr"):
        problem, model = snee.problems.get(name), by_hand.MODELS[name]

        def scipy(weights, model=model):
            return by_hand.jacobian(model, weights, by_hand.solve(model, weights))

        casadi, start = jacobian_function(model), snee.problems.start_weights(name)
        recipes = (scipy, model.q), (casadi, model.q), (casadi, model.q, start)
        ours, *peers = in_turns(
            functools.partial(snee.find_knee, problem),
            *(functools.partial(by_hand.search, *recipe) for recipe in recipes),
        )
        for peer in peers:
            agree(ours.result.mcf, peer.result, 1e-3, name)
        row(name, duration(ours.first), ours, *(versus(peer, ours) for peer in peers))
        ratios.append([peer.median / ours.median for peer in peers])
    row("Geometric mean", "", "", *(f"{ratio:,.1f}×" for ratio in np.exp(np.log(ratios).mean(0))))


def solves(_):
    from with_casadi import jacobian_function

    table("One solve with its J", "Compile", "Ours", "SLSQP", "CasADi")
    for name in ("DAS1", "DO2DK"):
        problem, model = snee.problems.get(name), by_hand.MODELS[name]
        weights, casadi = np.array(snee.problems.start_weights(name)), jacobian_function(model)
        ours = timed(lambda p=problem, w=weights: snee.sensitivity(p, w).jacobian)
        peers = [
            timed(lambda m=model, w=weights: by_hand.jacobian(m, w, by_hand.solve(m, w))),
            timed(lambda f=casadi, w=weights: f(w)),
        ]
        for peer in peers:
            agree(ours.result, peer.result, 1e-4, name)
        row(name, duration(ours.first), ours, *(versus(peer, ours) for peer in peers))


def fronts(_):
    table("Front of 1,275 weights", "Compile", "Ours", "SciPy loop, warm-started")
    for name in ("GRV1", "VFM1constr"):
        problem, model = snee.problems.get(name), by_hand.MODELS[name]
        ours = timed(lambda problem=problem: snee.pareto_front(problem, 49))

        def loop(model=model, lattice=ours.result.weights):
            x = None
            return [model.f(x := by_hand.solve(model, w, x).x) for w in np.asarray(lattice)]

        peer = timed(loop)
        agree(ours.result.f, peer.result, 1e-4, name)
        row(name, duration(ours.first), ours, versus(peer, ours))


def nikkei(options):
    import cvxpy as cp

    if options.portfolio is None:
        print("\nNo --portfolio file, so no comparison with CVXPY.")
        return
    mean, cov = portfolio.read(options.portfolio)
    problem = snee.problems.get("portfolio", mean=mean, cov=cov)
    x, prices = cp.Variable(mean.size, nonneg=True), cp.Parameter(2, nonneg=True)
    cost = prices[0] * cp.quad_form(x, cp.psd_wrap(cov)) - prices[1] * (mean @ x)
    program = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])

    def solve(weights):
        prices.value = weights
        program.solve(solver=cp.CLARABEL)
        return np.array([x.value @ cov @ x.value, mean @ x.value])

    def knee():
        return solve(
            0.5 / np.ptp([solve(np.array(alone)) for alone in ([1e3, 0], [0, 1e3])], axis=0)
        )

    table(f"Portfolio of {mean.size} assets", "Compile", "Ours", "CVXPY with Clarabel")
    ours, peer = timed(lambda: snee.find_knee(snee.normalize(problem))), timed(knee)
    agree(ours.result.f, peer.result, 1e-4, "The portfolio's knee")
    row("Normalised knee", duration(ours.first), ours, versus(peer, ours))

    scaled = snee.normalize(problem)
    ours = timed(lambda: snee.pareto_front(scaled, 99))
    lattice = np.asarray(ours.result.weights / scaled.scale)
    peer = timed(lambda: [solve(weights) for weights in lattice])
    agree(ours.result.f, peer.result, 1e-3, "The portfolio's front")
    row("100 frontier points", duration(ours.first), ours, versus(peer, ours))


def batch(_):
    problems = [random_problem(np.random.default_rng(seed), 3, 3, False) for seed in range(1000)]
    args = jax.tree.map(lambda *rows: np.stack(rows), *(problem.args for problem in problems))
    ours = timed(lambda: snee.find_knee_batch(problems[0], args, progress=False))
    loop = timed(lambda: [snee.find_knee(problem) for problem in problems])
    agree(ours.result.mcf, np.array([knee.mcf for knee in loop.result]), 1e-6, "The batch")
    table("Batch", "Compile", "`find_knee_batch`", "A loop over `find_knee`")
    row("1,000 problems, q = n = 3", duration(ours.first), ours, versus(loop, ours))


def evolution(_):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.mcdm.high_tradeoff import HighTradeoffPoints
    from pymoo.optimize import minimize

    model, problem = by_hand.MODELS["GRV1"], snee.problems.get("GRV1")

    class Grv1(Problem):
        def _evaluate(self, x, out, **_):
            out["F"] = np.einsum("pi,kij,pj->pk", x, model.hessians, x) / 2 + x @ model.slopes.T

    ours = timed(lambda: snee.find_knee(problem))
    answers = []

    def evolve():
        search = Grv1(n_var=2, n_obj=3, xl=-2, xu=2), NSGA2(pop_size=100), ("n_gen", 100)
        f = minimize(*search, seed=len(answers)).F
        picks = f[HighTradeoffPoints()(f)]
        answers.append(picks[np.linalg.norm(picks - ours.result.f, axis=1).argmin()])

    peer = timed(evolve, least=9)
    spread = np.ptp(answers, axis=0) / np.ptp(snee.pareto_front(problem).f, axis=0)
    table("GRV1", "Time", "Movement over 10 seeds, as a share of each objective's range")
    row("Ours", ours, "none: it is deterministic")
    row(
        "pymoo NSGA-II, `HighTradeoffPoints`",
        versus(peer, ours),
        ", ".join(f"{s:.0%}" for s in spread),
    )


def even_fronts(options):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from scipy.spatial import KDTree

    sphere = np.abs(np.random.default_rng(0).normal(size=(5_000, 3)))
    cases = {"DTLZ2": (nonconvex.dtlz(2, 12), sphere / np.linalg.norm(sphere, axis=1)[:, None])}
    if options.crash is not None:
        cases["Crashworthiness"] = nonconvex.crash(), np.loadtxt(options.crash)
    table("Even front", "Compile", "Ours", "Points", "Distance", "NSGA-II, 100 × 200", "Distance")
    for name, (problem, true) in cases.items():
        evaluate, (lower, upper) = jax.jit(jax.vmap(problem.objectives)), np.array(problem.bounds)

        class Peer(Problem):
            def _evaluate(self, x, out, evaluate=evaluate, **_):
                out["F"] = np.asarray(evaluate(x))

        def distance(f, true=true):
            ranges = np.ptp(true, axis=0)
            return f"{KDTree(f / ranges).query(true / ranges)[0].mean():.3f}"

        search = Peer(lower.size, 3, xl=lower, xu=upper), NSGA2(pop_size=100), ("n_gen", 200)
        ours = timed(lambda p=problem: snee.pareto_front(p, scalarization="target").f)
        peer = timed(lambda search=search: minimize(*search, seed=0).F)
        cells = (len(ours.result), distance(ours.result), versus(peer, ours), distance(peer.result))
        row(name, duration(ours.first - ours.median), ours, *cells)
