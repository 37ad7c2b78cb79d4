"""The same problems in CasADi: its Newton or SQP solver, and J from its symbolic derivatives."""

import casadi as ca
import numpy as np
from by_hand import Das1, Do2dk

QUIET = {
    "print_header": False,
    "print_iteration": False,
    "print_status": False,
    "print_time": False,
}
QUIET_QP = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}


def _expressions(model, x):
    if isinstance(model, Das1):
        f = [ca.sumsqr(x), ca.dot(model.slope, x) + 0.01 * (x[3] - x[4]) ** 3]
        return f, [model.rows @ x + ca.vertcat(-2, x[4] ** 2 / 2), ca.sumsqr(x) - 10]
    if isinstance(model, Do2dk):
        u = 5 + 10 * (x[0] - 0.5) ** 2 + 2**0.5 * ca.cos(2 * np.pi * x[0])
        u *= 1 + 9 / 29 * ca.sum1(x[1:])
        return [u * (1 - wave(np.pi * x[0] / 2)) for wave in (ca.sin, ca.cos)], []
    terms = zip(model.hessians, model.slopes, model.constants, strict=True)
    balls = zip(model.middles, model.squares, strict=True)
    f = [
        ca.bilin(hessian, x, x) / 2 + ca.dot(slope, x) + constant
        for hessian, slope, constant in terms
    ]
    return f, [ca.sumsqr(x - middle) - square for middle, square in balls]


def jacobian_function(model):
    """weights ↦ J, as one CasADi function from the solve to the result."""
    n, m = model.x0.size, model.equalities + model.inequalities
    x, weights, y, z = (ca.SX.sym(*pair) for pair in (("x", n), ("w", model.q), ("y", m), ("z", n)))
    f, c = (ca.vertcat(ca.SX(0, 1), *part) for part in _expressions(model, x))
    hessian, gradient = ca.hessian(ca.dot(weights, f) + ca.dot(y, c), x)

    free = ca.diag(ca.fabs(z) < 1e-9) if model.bounds is not None else ca.SX.eye(n)
    active = ca.diag(ca.vertcat(ca.SX.ones(model.equalities), y[model.equalities :, 0] > 1e-9))
    normals, gradients = active @ ca.jacobian(c, x) @ free, ca.jacobian(f, x) @ free
    matrix = ca.blockcat(
        [[free @ hessian @ free + ca.SX.eye(n) - free, normals.T], [normals, ca.SX.eye(m) - active]]
    )
    system = ca.Function(
        "kkt", [x, weights, y, z], [matrix, ca.horzcat(gradients, ca.SX(model.q, m))]
    )

    given = ca.MX.sym("w", model.q)
    if m or model.bounds is not None:
        options = QUIET | {
            "qpsol": "qrqp",
            "qpsol_options": QUIET_QP,
            "calc_lam_p": False,
            "convexify_strategy": "regularize",
        }
        solver = ca.nlpsol(
            "solve", "sqpmethod", {"x": x, "p": weights, "f": ca.dot(weights, f), "g": c}, options
        )
        box = {} if model.bounds is None else {"lbx": model.bounds.lb, "ubx": model.bounds.ub}
        lower = [0] * model.equalities + [-np.inf] * model.inequalities
        found = solver(x0=model.x0, p=given, lbg=lower, ubg=0, **box)
        matrix, gradients = system(found["x"], given, found["lam_g"], found["lam_x"])
    else:
        newton = ca.rootfinder("solve", "newton", ca.Function("root", [x, weights], [gradient]))
        matrix, gradients = system(newton(model.x0, given), given, ca.MX(0, 1), ca.MX(n, 1))
    whole = ca.Function("jacobian", [given], [-gradients @ ca.solve(matrix, gradients.T, "qr")])
    return lambda weights: whole(weights).full()
