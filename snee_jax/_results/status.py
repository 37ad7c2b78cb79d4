"""How a computation ended, and how an eager call tells the user."""

import enum
import os
import sys
import warnings


class SneeWarning(UserWarning):
    """A numerical failure, or a result that needs care, in an eager call.

    Examples:
        >>> import warnings
        >>> import snee_jax as snee
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", snee.SneeWarning)  # a failure now raises
        ...     knee = snee.find_knee(snee.problems.get("GRV2"))
    """


class Status(enum.IntEnum):
    """The outcome of a solve or a search. `message` names the cause and what to try.

    A batch, or a result under `jit`, has an array of these integer codes.

    Examples:
        >>> import snee_jax as snee
        >>> snee.Status(1).name
        'INFEASIBLE'
    """

    SUCCESS = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NOT_CONVERGED = 3
    NOT_FINITE = 4
    INVALID_INPUT = 5
    INVALID_SCALE = 6
    SINGULAR = 7
    SEARCH_LIMIT = 8
    NO_KNEE = 9
    DOMINATED = 10
    MISMATCH = 11

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


class Doubt(enum.IntEnum):
    """Why a successful result may not be the least minimum. Stored results hold these codes."""

    NONE = 0
    THIN = 1  # too few starts have found the least of several local minima
    UNDERCUT = 2  # a start has stalled on a jump, at a feasible point that is lower


_MESSAGES = {
    Status.SUCCESS: "The optimality conditions hold, to second order. The result is ready to use.",
    Status.INFEASIBLE: (
        "The problem looks infeasible: no point near the start meets all the constraints. Check "
        "their signs (inequalities are <= 0) and the bounds, or try an x0 that is feasible."
    ),
    Status.UNBOUNDED: (
        "The weighted sum is unbounded, or approaches its least value only as x runs away. Check "
        "`maximize`, add bounds, or try weights that keep every objective in play."
    ),
    Status.NOT_CONVERGED: (
        "The solver did not converge to a minimum. Check that the functions have a minimum, "
        "and no jump or sort at it, or try a closer x0 or float64."
    ),
    Status.NOT_FINITE: (
        "A function or one of its derivatives is NaN or infinite. Check the data in `args`, add "
        "bounds that keep x where the functions are defined, or try another x0. In float32 a "
        "high power or its derivatives can overflow: try float64."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid. Check that weights are finite, non-negative and not all zero, "
        "that limits are finite, that 0 <= min_weight <= 1/q, that lower <= upper, and that a "
        "result to assess is of this problem's data."
    ),
    Status.INVALID_SCALE: (
        "`scale` is not positive and finite, as when `normalize` meets an objective without a "
        "minimum or a range. Try `normalize` outside jit for the objective's name, or set `scale=`."
    ),
    Status.SINGULAR: (
        "The minimiser jumps at these weights, as on a straight piece of the front, so the "
        "Jacobian does not exist. Try other weights, or add a small quadratic term."
    ),
    Status.SEARCH_LIMIT: (
        "The search over weights was still improving at its iteration limit. Try again with "
        "`starts=knee.weights`, with `normalize`, or with a `min_weight` above zero."
    ),
    Status.NO_KNEE: (
        "The front is hollow wherever it was sampled, so it has no knee. Try `solve_target` for "
        "a balanced point, or choose one from `pareto_front(problem, scalarization='target')`."
    ),
    Status.DOMINATED: (
        "Another point is at least as good in every objective. Use the rows where `success` holds."
    ),
    Status.MISMATCH: (
        "The solver restated the functions to follow their kinks or sparsity, and at its result "
        "the restatement disagrees with them. Check any custom rule, and that the knots of a "
        "table are sorted, or spell the kinks with `abs`, `maximum` and `max`."
    ),
}


def warn(message: str) -> None:
    """Gives a `SneeWarning` that points at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SneeWarning, stacklevel=level)
