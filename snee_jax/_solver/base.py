"""jaxopt, imported quietly, and the loop that our solvers share."""

import warnings
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.vectors import largest
from .._runtime.control import loop
from .._runtime.log import log_iteration

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["IterativeSolver", "OptStep", "Solver", "jaxopt", "log_step"]


class Solver(IterativeSolver):
    """A jaxopt solver that iterates while `state.running`."""

    jit = False  # the caller compiles
    program: Program
    labels: ClassVar[tuple[str, str]]  # see `log_step`

    def run(self, params: Any, *args: Any, needed: Array) -> OptStep:
        """Unlike jaxopt's own `run`, this traces `update` once, and can skip every iteration."""

        def iterate(old: OptStep) -> OptStep:
            new = self.update(*old, *args)
            if self.program.log:
                shown = old.state.running
                log_step(self.program, self.labels, shown, new.state.iter_num, *self.logged(*new))
            return new

        state = self.init_state(params, *args)
        first = OptStep(params, state._replace(running=needed))
        return loop(lambda step: step.state.running, iterate, first, needed)

    def logged(self, params: Any, state: Any) -> tuple[Array, Array]:
        """x, and the number for the log's last column."""
        raise NotImplementedError


def log_step(
    program: Program, labels: tuple[str, str], shown: Array, number: Array, x: Array, last: Array
) -> None:
    """A line of the log. `labels` are the method's title and the heading of the `last` column."""
    title, heading = labels
    count = len(program.log)
    rows = program(x)
    c = rows[program.q :]
    violation = largest(program.is_given * jnp.where(program.is_equality, c, c.clip(min=0)))
    values = jnp.append(rows[:count] * program.units[:count], jnp.stack([violation, last]))
    log_iteration(title, (*program.log, "violation", heading), shown, number, values)
