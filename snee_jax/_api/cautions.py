"""What an eager call warns of."""

from typing import Any

import jax
import numpy as np

from .._diagnosis import diagnose
from .._model.networks import is_free_network
from .._model.problem import Problem, traced
from .._results import Doubt, Front, Knee, Status, warn
from .._results.origin import failed_rows
from .._results.words import AT_END, DOUBTS, NO_FINITE_MCF
from .._runtime.trees import PyTree, frozen, is_traced, take
from .arguments import read_levels

_RANGE_RATIO = 100
_FEW_DISTINCT = 0.25  # of a front's rows
_RESTATE = (
    "Restate that with `abs`, `maximum` or `max` outside any `cond` or `while`, or smooth it."
)
_MENDS = {
    "`eigh`": (
        "An eigenvalue has no derivative where it is repeated. Bound the least by a variable t, "
        "with M - t I = L @ L.T among the `equalities`, as docs/problems.md shows."
    ),
    "`svd`": (
        "A singular value has no derivative where it is zero or repeated. For the nuclear norm "
        "of U @ V, minimise half the sum of squares of U and V, as docs/problems.md shows."
    ),
    "`sort`": (
        "Of a sort, only the sum or mean of the k largest or least entries is followed, where the "
        "problem wants the largest small or the least large."
    ),
}


def found_cause(problem: Problem, code: int, x: PyTree | None) -> str | None:
    """The status and its cause, if that can be found. `x` is where the solve has ended."""
    cause = diagnose(problem, code, x)
    return cause and f"{Status(code).name}: {cause}"


def general_advice(problem: Problem, code: int) -> str:
    """A status in words, with any operation of the problem's that may be to blame."""
    has_stalled = code in (Status.NOT_CONVERGED, Status.NOT_FINITE)
    return _with_cause(problem, str(Status(code))) if has_stalled else str(Status(code))


def explain_doubt(problem: Problem, code: int) -> str:
    """The same for a `Doubt`."""
    message = DOUBTS[int(code)]
    return _with_cause(problem, message) if code == Doubt.UNDERCUT else message


def warn_of_doubt(problem: Problem, code: Any) -> None:
    if not is_traced(code) and code:
        warn(explain_doubt(problem, code))


def _with_cause(problem: Problem, message: str) -> str:
    if not (model := traced(problem)).rough:
        return message
    message += f" The likely cause is that the problem uses {' and '.join(model.rough)}"
    if not model.follows_kinks:
        return f"{message}, and is too large for the solver to follow its kinks."
    mends = [mend for name, mend in _MENDS.items() if any(name in used for used in model.rough)]
    return " ".join([f"{message}.", *(mends or [_RESTATE])])


def _distinct(codes: Any) -> list[int]:
    """Of a `Status` or a `Doubt`, without the zero that means that all is well."""
    return sorted(set(np.asarray(codes).ravel().tolist()) - {0})


def warn_of_failures(problem: Problem, result: Any, what: str) -> None:
    """In an eager call, says which statuses other than success a result holds."""
    if is_traced(result._code):
        return
    codes = np.asarray(result._code)
    for code in _distinct(codes):
        share = f"{(codes == code).sum():,} of {codes.size:,}"
        x = getattr(getattr(result, "solution", result), "x", None)
        if not codes.ndim:
            where = ""
            cause = found_cause(problem, code, x)
        elif isinstance(result, Knee):
            where = f" for {share} rows: {failed_rows(result, Status(code))}"
            cause = None  # each row has data of its own
        else:
            where = f" at {share} points"
            cause = found_cause(problem, code, take(jax.device_get(x), (codes == code).argmax()))
        warn(f"{what} failed{where}. {cause or general_advice(problem, code)}")


def warn_of_network(problem: Problem) -> None:
    """Before the payoff table is solved for, since the wait is the trouble."""
    if is_free_network(traced(problem)):
        warn(
            "This looks like a network, and `normalize` may never end on one: it minimises each "
            "objective alone, and a loss without a penalty seldom has a minimum. Set `scale=` "
            "instead, as docs/models.md shows."
        )


def warn_of_units(problem: Problem, ranges: Any) -> None:
    """In an eager call on an unscaled problem, warns if the objectives' ranges are far apart."""
    if problem.scale is not None or is_traced(ranges):
        return
    known = [item for item in zip(np.asarray(ranges), problem.names, strict=True) if item[0] > 0]
    if known and max(known)[0] > _RANGE_RATIO * min(known)[0]:
        least, narrow = min(known)
        most, wide = max(known)
        warn(
            f"Objective {wide!r} ranges over {most:.3g} and {narrow!r} over {least:.3g}, so their "
            "units decide the result. Use `normalize(problem)`, or set `scale=` if you mean it."
        )


def warn_about_knee(problem: Problem, knee: Knee, limits: Any, max_regret: Any) -> None:
    """For one knee or a batch, which was asked for with these arguments."""
    what = "The search for a knee"
    if max_regret is not None:
        what += " within the limits of `max_regret`, which may be too tight,"
    elif read_levels(problem, limits, "limits"):
        what += " within the limits, which may be too tight,"
    warn_of_failures(problem, knee, what)
    if is_traced(knee):
        _warn_of_derivative(knee)
        return
    solved = np.asarray(knee.success)
    if not solved.ndim and solved and np.isnan(np.asarray(knee.mcf)):
        warn(f"The knee is at a corner. {NO_FINITE_MCF}")
    doubts = np.asarray(knee._unconfirmed)
    cautions = [(doubts == code, explain_doubt(problem, code)) for code in _distinct(doubts)]
    for flags, message in [(knee.at_end, AT_END), *cautions]:
        if (flags := np.asarray(flags) & solved).any():
            warn(f"For {flags.sum()} of {flags.size} knees: {message}" if flags.ndim else message)


def _warn_of_derivative(knee: Knee) -> None:
    """Under differentiation without `jit`, warns if J shows that there is none to trust."""
    success, jacobian = frozen((knee.success, knee.jacobian))
    if not is_traced(success, jacobian) and success and np.isnan(np.asarray(jacobian)).any():
        warn(
            "The knee's derivative cannot be trusted: its x is not unique, or is too "
            "ill-conditioned for this precision. Try float64. If an inequality is a squared "
            "residual, state it in `equalities` instead."
        )


def warn_about_front(problem: Problem, front: Front) -> None:
    warn_of_failures(problem, front, "The solve")
    if is_traced(front):
        return
    messages = [explain_doubt(problem, code) for code in _distinct(front._unconfirmed)]
    if front.scalarization == "weighted" and np.any(front.starts_disagree):
        f = np.asarray(front.f)[np.asarray(front.success)]
        distinct = len(np.unique(np.round(f / np.where(np.ptp(f, 0), np.ptp(f, 0), 1), 4), axis=0))
        if distinct <= _FEW_DISTINCT * len(f):
            hollow = (
                f"The front is not convex, and weighted sums jump over its hollows: {len(f)} rows "
                f"hold {distinct} distinct points. Use scalarization='epsilon' or 'target' for "
                "the rest, and `solve_target` for a balanced point."
            )
            messages.insert(0, hollow)
    if messages:
        warn(" ".join(messages))
