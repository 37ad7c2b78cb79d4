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

__all__ = ["IterativeSolver", "OptStep", "Solver", "jaxopt"]


class Solver(IterativeSolver):
    """A jaxopt solver that iterates while `state.running`."""

    jit = False  # the caller compiles
    program: Program
    title: ClassVar[str]  # for the log
    progress: ClassVar[str]  # what its last column shows

    def run(self, params: Any, *args: Any, needed: Array) -> OptStep:
        """Unlike jaxopt's own `run`, this traces `update` once, and can skip every iteration."""

        def iterate(old: OptStep) -> OptStep:
            new = self.update(*old, *args)
            if self.program.log:
                self._log(new, shown=old.state.running)
            return new

        state = self.init_state(params, *args)
        first = OptStep(params, state._replace(running=needed))
        return loop(lambda step: step.state.running, iterate, first, needed)

    def logged(self, params: Any, state: Any) -> tuple[Array, Array]:
        """x, and the number for the log's last column."""
        raise NotImplementedError

    def _log(self, step: OptStep, shown: Array) -> None:
        program = self.program
        count = len(program.log)
        x, progress = self.logged(*step)
        rows = program(x)
        c = rows[program.q :]
        violation = largest(program.is_given * jnp.where(program.is_equality, c, c.clip(min=0)))
        values = jnp.append(rows[:count] * program.units[:count], jnp.stack([violation, progress]))
        headings = (*program.log, "violation", self.progress)
        log_iteration(self.title, headings, shown, step.state.iter_num, values)
