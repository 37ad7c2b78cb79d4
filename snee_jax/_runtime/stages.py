"""Runs an algorithm in stages, which share one copy of the solver.

Each place that calls the solver would put another copy of it in a compiled program. So a stage only
asks for solves, and is told their results. In an eager call Python takes the turns. Under a
transformation they become one loop, whose body holds the solver once.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import is_eager
from .control import anywhere, first_case, loop, select, updated_if, varies_like, when
from .trees import take

State = TypeVar("State")

# A question of up to this many numbers is computed in every turn: a branch takes longer to compile.
_SHORT = 500


class Stage(abc.ABC, Generic[State]):
    @abc.abstractmethod
    def is_pending(self, state: State) -> Array:
        """Whether it has work to do."""

    def ask(self, state: State) -> Any:
        """Its next solves, or None if it needs none.

        All the stages of an algorithm give arrays of the same types, but for the number of rows.
        A row of zeros must ask for nothing.
        """
        return None

    @abc.abstractmethod
    def tell(self, state: State, answer: Any) -> State:
        """The state after those solves."""


class OnField(Stage[Any]):
    """A stage of a smaller algorithm, whose state is one field of this one's."""

    def __init__(self, field: str, stage: Stage[Any]) -> None:
        self.field = field
        self.stage = stage

    def is_pending(self, state: Any) -> Array:
        return self.stage.is_pending(getattr(state, self.field))

    def ask(self, state: Any) -> Any:
        return self.stage.ask(getattr(state, self.field))

    def tell(self, state: Any, answer: Any) -> Any:
        return state._replace(**{self.field: self.stage.tell(getattr(state, self.field), answer)})


def in_stages(
    stages: Sequence[Stage[State]], state: State, solve: Callable[[Any], Any], data: Any
) -> State:
    """Gives each turn to the first stage that is pending, until none is.

    `data` holds what `solve` closes over, so that `vmap` knows whether the state is batched.
    """
    if not is_eager():
        return _in_one_loop(stages, state, solve, varies_like((data, state)))
    while stage := next((stage for stage in stages if stage.is_pending(state)), None):
        question = stage.ask(state)
        state = stage.tell(state, None if question is None else solve(question))
    return state


def _in_one_loop(
    stages: Sequence[Stage[State]], first: State, solve: Callable[[Any], Any], varies: Array
) -> State:
    asks = [jax.jit(stage.ask) for stage in stages]  # so that each is traced only once
    shapes = [jax.eval_shape(ask, first) for ask in asks]
    longest = max((shape for shape in shapes if shape is not None), key=_rows)
    nothing = jax.tree.map(jnp.zeros_like, longest)
    is_short = sum(leaf.size for leaf in jax.tree.leaves(longest)) <= _SHORT

    def padded_question(index: int, state: State) -> Any:
        missing = _rows(longest) - _rows(shapes[index])
        question = asks[index](state)
        if not missing:
            return question
        return jax.tree.map(
            lambda leaf: jnp.pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1)), question
        )

    def told(index: int, answer: Any, state: State) -> State:
        if shapes[index] is None:
            answer = None
        elif _rows(shapes[index]) < _rows(longest):
            answer = take(answer, slice(_rows(shapes[index])))
        return jax.tree.map(_cast_like, stages[index].tell(state, answer), state)

    def next_turn(state: State) -> Array:
        turns = [(stage.is_pending(state), np.int32(index)) for index, stage in enumerate(stages)]
        return first_case(turns, len(stages))

    def take_turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        turn, state = carry
        question = nothing
        for index, shape in enumerate(shapes):
            if shape is not None:
                ask = functools.partial(padded_question, index, state)
                is_due = turn == index
                question = (
                    select(is_due, ask(), question) if is_short else when(is_due, ask, question)
                )
        answer = solve(question)
        for index in range(len(stages)):
            state = updated_if(turn == index, functools.partial(told, index, answer), state)
        return next_turn(state), state

    # Under `vmap`, an element that has ended is told nothing, and so needs no other protection.
    def is_running(carry: tuple[Array, State]) -> Array:
        return anywhere(carry[0] < len(stages))

    return loop(is_running, take_turn, (next_turn(first), first), varies)[1]


def _rows(question: Any) -> int:
    return jax.tree.leaves(question)[0].shape[0]


def _cast_like(new: Any, old: Array) -> Array:
    return jnp.asarray(new, old.dtype)
