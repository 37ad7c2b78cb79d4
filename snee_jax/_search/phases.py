"""What the default search carries from one pass to the next."""

import enum
from typing import NamedTuple

from jax import Array

from .descent import Lane, Sample
from .screen import Seen


class Phase(enum.IntEnum):
    CHAIN = 0  # the screen, each row from its neighbour's solution
    FRESH = 1  # the screen, from starts spread over the box
    RIVAL = 2  # the rows that another beats at their own weights, from that one
    DESCENT = 3
    AUDIT = 4
    DONE = 5


class Descent(NamedTuple):
    lanes: Lane
    merged: Array
    rivals: Array  # a row of `seen` for each lane, or −1
    trail: Array  # each lane's position, value and objectives after each iteration
    iterations: Array
    rough: Array  # the lane is still far from its knee, so a matrix-free solve may be loose


class Plan(NamedTuple):
    """What stays the same during a phase."""

    phase: Array
    finished: Array  # how many times each phase has run
    doubt: Array  # the problem is not convex
    units: Array  # of the objectives, for breaking ties
    rivals: Array  # for each row of the screen and then each lane: the lowest point at its weights
    beaten: Array  # by that point
    winner: Sample
    beyond: Array  # the row of `seen` beyond the winner's last wall, or −1


class State(NamedTuple):
    passes: Array  # in this phase
    seen: Seen
    descent: Descent
    disagree: Array
