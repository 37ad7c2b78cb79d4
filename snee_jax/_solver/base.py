"""jaxopt, imported quietly, and the loop that our solvers share."""

import warnings
from typing import Any

from jax import Array

from .._runtime.control import loop

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["IterativeSolver", "OptStep", "Solver", "jaxopt"]


class Solver(IterativeSolver):
    """A jaxopt solver that iterates while `state.running`."""

    jit = False  # the caller compiles

    def run(self, params: Any, *args: Any, needed: Array) -> OptStep:
        """Unlike jaxopt's own `run`, this traces `update` once, and can skip every iteration."""
        state = self.init_state(params, *args)
        return loop(
            lambda step: step.state.running,
            lambda step: self.update(*step, *args),
            OptStep(params, state._replace(running=needed)),
            needed,
        )
