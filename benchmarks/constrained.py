"""Large constrained problems, beside IPOPT through CasADi and Clarabel through CVXPY."""

import time

import jax.numpy as jnp
import numpy as np
import portfolio
from applications import oscillator, tail_risk
from measure import agree, alone, duration, row, table, timed, versus

import snee_jax as snee
from snee_jax._model import paths


def _ipopt(steps):
    import casadi

    speed, position, u = (casadi.SX.sym(name, steps + 1) for name in "vpu")
    state, step = casadi.horzcat(speed, position), 10 / steps
    slopes = casadi.horzcat((1 - position**2) * speed - position + u, speed)
    defects = state[1:, :] - state[:-1, :] - step / 2 * (slopes[1:, :] + slopes[:-1, :])
    program = {
        "x": casadi.vertcat(speed, position, u),
        "f": step / 2 * (casadi.sumsqr(state) + casadi.sumsqr(u)),
        "g": casadi.vertcat(speed[0], position[0] - 1, casadi.vec(defects)),
    }
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("solver", "ipopt", program, quiet)
    lower, upper = (
        casadi.DM(np.repeat([s * np.inf, s * np.inf, b], steps + 1))
        for s, b in ((-1, -0.75), (1, 1))
    )
    return lambda: float(solver(lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])


def _ours(steps):
    start = time.perf_counter()
    problem = oscillator(steps)
    built = time.perf_counter() - start
    knee = timed(lambda: snee.find_knee(problem), least=2)
    if not knee.result.success:
        raise SystemExit(f"{steps} steps: no success.")
    compiling = duration(built + knee.first - knee.median)
    return knee._replace(result=float(knee.result.f.mean())), compiling


def control(_):
    table("Oscillator's knee", "Pattern and compile", "Ours", "Peak memory", "IPOPT")
    for steps in (200, 2_000, 20_000, 200_000):
        (knee, compiling), peak = alone(_ours, steps)
        compared = "not run"
        if steps <= 20_000:
            peer = timed(_ipopt(steps), least=1)
            agree(knee.result, peer.result, 1e-4, f"{steps} steps")
            compared = versus(peer, knee)
        row(f"{3 * steps + 3:,} variables", compiling, knee, peak, compared)


def scenarios(options):
    import cvxpy as cp

    if options.scenarios is None:
        print("\nNo --scenarios file, so no comparison with CVXPY.")
        return
    mean, cov = portfolio.read(options.scenarios)
    table("CVaR as a linear program, normalised knee", "Compile", "Ours", "CVXPY with Clarabel")
    for count in (500, 5_000):
        returns = portfolio.scenarios(mean, cov, count)
        x, threshold, prices = (
            cp.Variable(mean.size, nonneg=True),
            cp.Variable(),
            cp.Parameter(2, nonneg=True),
        )
        risk = threshold + cp.sum(cp.pos(-returns @ x - threshold)) / (0.05 * count)
        gain = returns.mean(0) @ x
        program = cp.Problem(cp.Minimize(prices[0] * risk - prices[1] * gain), [cp.sum(x) == 1])

        def solve(weights, program=program, prices=prices, f=(risk, gain)):
            prices.value = np.array(weights)
            program.solve(solver=cp.CLARABEL)
            return np.array([part.value for part in f])

        problem = tail_risk(returns)
        ours = timed(lambda p=problem: snee.find_knee(snee.normalize(p)), least=1)
        peer = timed(lambda s=solve: s(0.5 / np.ptp([s([1, 0]), s([1e-3, 1])], axis=0)))
        agree(ours.result.f, peer.result, 1e-3, f"{count} scenarios")
        row(f"{count:,} scenarios", duration(ours.first - ours.median), ours, versus(peer, ours))


def sparse_crossover(_):
    table("One solve with its J", "Variables and constraints", "Dense", "Sparse")
    for steps in (10, 20, 40):
        times = []
        for paths.SPARSE_SIZE, paths.SPARSE_SHARE in ((np.inf, 0), (0, 1)):
            problem = oscillator(steps, start=0.3)
            times.append(timed(lambda p=problem: snee.sensitivity(p, jnp.ones(2)), 0.3))
        agree(times[0].result.jacobian, np.asarray(times[1].result.jacobian), 1e-8, "J")
        row(f"Oscillator, {steps} steps", 5 * steps + 5, *times)
