"""The orders of priority that begin with one objective, as a depth-first search.

The orders form a tree. Each node is a face (see `lexicographic.py`), and its children add one more
objective. In recursive form the search would be

    visit(face):
        together = minimise the sum of all remaining objectives on the face
        if no remaining objective does better alone on the face:
            together is a corner
        else for each remaining objective:
            child = minimise it on the face
            if child is a point, it is a corner, else visit(child)

Compiled code cannot recurse, so the stack is kept in arrays.

**Invariant.** Row d of a `Tree` describes the face in row d of the `Path`, for each d below the
path's depth. Every order that has not been followed yet leaves the path at one of those faces, by
an objective that is `untried` there.

There can be q! orders, so the search has a budget of faces. Past it, only the first face still
branches. Every other goes on with the objective after its own, in a circle, so each objective still
comes last in some order. Up to six objectives the budget covers every order.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.vectors import largest
from .._runtime.arrays import xp
from .._runtime.control import select
from .._runtime.trees import put, repeat, take
from .lexicographic import DEEPEST_LEVEL, Path, accuracy
from .ties import Settled

_ALL_ORDERS_UP_TO = 6  # objectives
_BUDGET = 200  # faces for each first objective, if there are more


class Node(NamedTuple):
    together: Settled  # the face's point that is best in the sum of the remaining objectives
    untried: Array  # the objectives that are yet to come next, alone
    is_wide: Array  # one of them has done better alone, so the face holds several corners


class Tree(NamedTuple):
    nodes: Node  # a row for each of the path's earlier faces
    faces: Array  # how many have been found

    @classmethod
    def starting(cls, point: Settled) -> "Tree":
        none = xp.zeros(point.proxy_weights.size, bool)
        return cls(repeat(Node(point, none, none[0]), none.size - 1), xp.zeros((), np.int32))


class Visit(NamedTuple):
    """What the search makes of a face."""

    corner: Settled
    is_corner: Array  # otherwise there is none to keep yet
    is_inaccurate: Array  # the face holds several corners that cannot be told apart
    tree: Tree
    path: Path  # to the next face
    has_next: Array


def visit(tree: Tree, path: Path, point: Settled) -> Visit:
    """Takes in the path's last face, of which `point` is a point, and chooses the next."""
    parent = _judged(take(tree.nodes, path.depth - 1), path, point)
    tree = Tree(put(tree.nodes, path.depth - 1, parent), tree.faces + 1)
    all_agree = ~parent.is_wide & ~parent.untried.any()

    branches = path.leaves_a_choice & parent.is_wide
    enters = branches & (path.face.level < DEEPEST_LEVEL)
    is_far = path.error(path.face.minimum, path.face.level) > accuracy(path.ranges.dtype)
    next_tree, next_path, has_next = _advanced(tree, path, enters)
    return Visit(
        corner=select(all_agree, parent.together, point),
        is_corner=all_agree | (parent.is_wide & ~path.leaves_a_choice),
        is_inaccurate=(branches & ~enters) | (path.leaves_a_choice & is_far),
        tree=next_tree,
        path=next_path,
        has_next=has_next,
    )


def _judged(parent: Node, path: Path, point: Settled) -> Node:
    """The parent's node, after this child of it."""
    is_together = ~path.rest.any()
    together = parent.together.minimum
    gain = largest(path.adding * (together.f - point.minimum.f) / path.ranges)
    # A point that leaves a choice still has its perturbations, and so their error.
    least_gain = accuracy(path.ranges.dtype) * xp.where(path.leaves_a_choice, 3, 1)
    has_gained = ((gain > least_gain) | ~together.success) & ~is_together

    # No child is entered until the parent is known to be wide. Then those passed over are due.
    untried = xp.where(has_gained & ~parent.is_wide, path.rest, parent.untried)
    return Node(
        together=select(is_together, point, parent.together),
        untried=xp.where(is_together, path.adding & (path.adding.sum() > 1), untried),
        is_wide=parent.is_wide | has_gained,
    )


def _advanced(tree: Tree, path: Path, enters: Array) -> tuple[Tree, Path, Array]:
    """Enters the path's last face, or else goes back to the deepest with an untried objective."""
    q = path.adding.size
    is_spent = (tree.faces >= _BUDGET) & (q > _ALL_ORDERS_UP_TO)
    untried = tree.nodes.untried & (~is_spent | (path.depths == 0))[:, None]
    deepest = xp.where(untried.any(1), path.depths, -1).max()
    depth = xp.where(enters, path.depth, deepest.clip(min=0))

    earlier = select(enters & (path.depths == depth), path.face, path.earlier)
    choices = xp.where(enters, path.rest, take(untried, depth))
    alone = _first_after(path.adding.argmax(), choices)
    nodes = tree.nodes._replace(
        untried=put(untried, depth, choices & ~alone & ~enters),
        is_wide=xp.where(enters & (path.depths == depth), is_spent, tree.nodes.is_wide),
    )
    adding = xp.where(enters & ~is_spent, path.rest, alone)
    following = Path(earlier, take(earlier, depth), depth + 1, adding, path.ranges)
    return tree._replace(nodes=nodes), following, enters | (deepest >= 0)


def _first_after(objective: Array, choices: Array) -> Array:
    """Marks the first of the `choices` after this objective, in a circle."""
    index = xp.arange(choices.size)
    return index == xp.where(choices, (index - objective - 1) % choices.size, choices.size).argmin()
