"""Runs an algorithm in stages, which share one copy of the solver.

Each place that calls the solver would put another copy of it in a compiled program. So a stage only
asks for a solve, and is told the result. In an eager call Python takes the turns, and a stage whose
turn never comes is never traced.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .compile import ahead_of_need, compiled, is_eager, is_new
from .control import anywhere, loop, select, varies_like, when

Shared = TypeVar("Shared")
State = TypeVar("State")


class Stage(abc.ABC, Generic[Shared, State]):
    def __init__(self, shared: Shared) -> None:
        self.shared = shared  # what stays the same throughout

    def begin(self) -> State:
        """The state at the start, for the stage that comes first."""
        raise NotImplementedError

    @abc.abstractmethod
    def is_pending(self, state: State) -> Array:
        """Whether it has work to do."""

    @abc.abstractmethod
    def ask(self, state: State) -> Any:
        """Its next solve. All the stages of an algorithm give arrays of the same types."""

    @abc.abstractmethod
    def tell(self, state: State, answer: Any) -> State:
        """The state after that solve."""


Stages = Sequence[Callable[[Shared], Stage[Shared, State]]]  # their classes


def in_stages(
    stages: Stages[Shared, State], shared: Shared, solve: Callable[[Any], Any], likely: int = 1
) -> State:
    """Begins with the first stage, and gives each later turn to the first that is pending.

    The first few are `likely` to get a turn, so an eager call compiles them beside the solver.
    """
    if not is_eager():
        return _in_one_loop([stage(shared) for stage in stages], solve, varies_like(shared))
    stages, turn, is_first = tuple(stages), 0, is_new(_begin, stages[0], shared)
    state, question = _begin(stages[0], shared)

    def rehearse() -> None:
        answer = solve(question)
        for turn in range(likely):
            _tell(stages, turn, shared, state, answer)
            if turn:
                _ask(stages[turn], shared, state)

    with ahead_of_need(rehearse) if is_first else contextlib.nullcontext():
        while True:
            state, question, following = _tell(stages, turn, shared, state, solve(question))
            if (following := int(np.asarray(following))) == len(stages):
                return state
            if following != turn:
                turn, question = following, _ask(stages[following], shared, state)


@compiled("stage", light=True)
def _begin(stage: Callable[[Shared], Stage[Shared, State]], shared: Shared) -> tuple[State, Any]:
    return (state := stage(shared).begin()), stage(shared).ask(state)


@compiled("stage", light=True)
def _ask(stage: Callable[[Shared], Stage[Shared, State]], shared: Shared, state: State) -> Any:
    return stage(shared).ask(state)


@compiled("stages", "turn", light=True)
def _tell(
    stages: Stages[Shared, State], turn: int, shared: Shared, state: State, answer: Any
) -> tuple[State, Any, Any]:
    """Also the stage's next question, and whose turn it is."""
    built = [stage(shared) for stage in stages]
    state = built[turn].tell(state, answer)
    return state, built[turn].ask(state), _next_turn(built, state)


def _in_one_loop(
    stages: Sequence[Stage[Any, State]], solve: Callable[[Any], Any], varies: Array
) -> State:
    def take_turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        turn, state = carry
        question = stages[0].ask(state)
        for index, stage in enumerate(stages[1:], 1):
            question = select(turn == index, stage.ask(state), question)
        answer = solve(question)
        for index, stage in enumerate(stages):
            state = when(turn == index, functools.partial(stage.tell, state, answer), state)
        return _next_turn(stages, state), state

    # Under `vmap`, an element that has ended is told nothing, and so needs no other protection.
    first = (jnp.int32(0), stages[0].begin())
    return loop(lambda carry: anywhere(carry[0] < len(stages)), take_turn, first, varies)[1]


def _next_turn(stages: Sequence[Stage[Any, State]], state: State) -> Array:
    turn = jnp.int32(len(stages))
    for index, stage in reversed(list(enumerate(stages))):
        turn = jnp.where(stage.is_pending(state), index, turn)
    return turn
