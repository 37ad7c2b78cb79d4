"""The default search: screen, descend, check.

1. Screen: solve on a grid of weights, refine it, and pick the places where the MCF is least.
2. Descend from all of those together.
3. Check the winner against other local minima in x, and descend again if one is lower. A convex
   problem has none, and no such step.
"""

from typing import Any

import numpy as np
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._pareto.ranges import is_at_end, observed_ranges
from .._pareto.sweep import Chain, FreshStarts, FromCompetitors, Sweep
from .._results import History, Status
from .._runtime.arrays import NO, YES, is_eager, xp
from .._runtime.compile import compiled, is_new
from .._runtime.stages import OnField, Stage
from .._runtime.trees import repeat, take
from .._solver import BatchSolver, Multistart
from .._solver.batch import history
from . import grid as grids
from .candidates import Candidates, chosen, validated
from .check import MAX_CHECKS, BeginCheck, EndCheck, is_disproved
from .descend import Descend, begin_descents
from .descent import Phase
from .grid import Grid, to_position, to_weights
from .options import Options
from .refine import refining
from .screen import Pick
from .state import Search, State, Step

_TINY = 20  # variables: up to here a turn of the search is quicker than a call from Python


def by_descents(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    """The candidates, and the objectives' ranges as far as they were seen.

    `within` holds rows of weights that meet any limits.
    """
    if is_eager() and within is None and not options.every_knee:
        arguments = (problem.completed, starts, floor, options)
        if _prefers_one_program(problem, arguments):
            return _in_one_program(*arguments)
    return run(plan(problem, starts, floor, options, within))


def _prefers_one_program(problem: Traced, arguments: tuple[Any, ...]) -> bool:
    """A tiny, convex search runs several times faster as one program.

    That program holds a copy of the solver, so it is compiled only if it is the first to need one.
    """
    would_pay_twice = history(*problem.graphs)["has_solver"] and is_new(_in_one_program, *arguments)
    return problem.kind.is_convex and problem.n <= _TINY and not would_pay_twice


@compiled("options")
def _in_one_program(
    problem: Traced, starts: Array | None, floor: Array, options: Options
) -> tuple[Candidates, Array]:
    return run(plan(problem, starts, floor, options, None))


def plan(
    problem: Traced,
    starts: Array | None,
    floor: Array,
    options: Options,
    within: Array | None,
    seeded: Grid | None = None,
) -> Search:
    """Chooses the grid and the number of descents.

    `seeded` has more rows for the grid. They are meant to lie on bulges that other points beat.
    """
    program = validated(flatten(problem), starts, floor)
    solver = BatchSolver.of(program, options.external, many=True)
    has_boundaries = within is not None or program.has_boundaries
    every_knee = options.every_knee or seeded is not None
    width = options.width or grids.default_width(program, has_boundaries, every_knee)
    if starts is not None and seeded is None:
        width = len(starts)
    may_be_local = not program.convex and options.restarts != 0 and seeded is None
    # Where solves are costly and minima many, the search follows one branch from the centre.
    one_branch = may_be_local and program.matrix_free and not options.restarts

    if starts is None:
        grid = grids.default_grid(program, has_boundaries, width, one_branch)
    else:
        grid = grids.given_grid(program, starts, floor)
    if within is not None:
        grid = grids.joined(grid, grids.unrelated(to_position(within, floor)), solver.start)
    if seeded is not None:
        grid = grids.joined(grid, seeded, solver.start)
    return Search(solver, grid, floor, width, options, may_be_local and not one_branch)


def run(search: Search) -> tuple[Candidates, Array]:
    solver = search.solver
    grid = search.grid
    weights = to_weights(grid.positions, search.floor)
    state = State(
        step=xp.asarray(Step.PICK, np.int32),
        rounds=xp.zeros((), np.int32),
        descents=begin_descents(search, *repeat((weights[0], solver.start, NO), search.width)),
        sweep=Sweep.of(solver, weights, others=MAX_CHECKS * search.is_checked, keeps_mcf=True),
    )

    sweep: list[Stage[Sweep]] = [Chain(solver, inexact=YES, seeds=grid.seeds)]
    check: list[Stage[Any]] = []
    if search.is_checked:
        multistart = Multistart(solver, search.options.restarts)
        if multistart.count:
            sweep.append(FreshStarts(solver, multistart.count, inexact=YES, skip=multistart.count))
        sweep.append(FromCompetitors(solver, inexact=YES))
        check = [BeginCheck(search, multistart), OnField("check", multistart), EndCheck(search)]
        state = state._replace(check=multistart.idle(solver.nothing.without_tangent()))

    screen: list[Stage[Any]] = [OnField("sweep", stage) for stage in sweep]
    if _is_refined(search):
        stages, refinement = refining(solver, grid, search.floor)
        screen += stages
        state = state._replace(refinement=refinement)
    return _outcome(search, solver.run([*screen, Pick(search), Descend(search), *check], state))


def _is_refined(search: Search) -> bool:
    """Only a lattice can be, and only solves with a matrix are cheap enough."""
    program = search.program
    is_lattice = search.grid.seeds is None and len(search.grid.edges) > 0
    return is_lattice and program.has_boundaries and not program.matrix_free


def _outcome(search: Search, state: State) -> tuple[Candidates, Array]:
    found = candidates(search, state)
    known = state.sweep.known
    ranges = observed_ranges(known.f, known.success)
    if search.is_checked:
        check = state.check
        both_signs = xp.where(known.success[:, None], xp.hstack([known.f, -known.f]), np.inf)
        is_beside_end = is_at_end(found.minimum.f, known.f[both_signs.argmin(0)], ranges)
        has_no_mcf = (state.descents.each.best.value == np.inf) & ~search.program.proved
        disagree = check.best.disagree | state.sweep.disagree.any()
        status = xp.where(is_disproved(search, state), Status.SEARCH_LIMIT, found.status)
        found = found._replace(
            status=status.astype(np.int32),
            at_end=is_beside_end & (disagree | has_no_mcf),
            disagree=repeat(disagree, search.width),
            doubt=repeat(check.best.doubt(check.request.weights), search.width),
            competitor=take(known.point, state.descents.beyond),
        )
    if search.grid.seeds is None:  # those on bulges are yet to be compared
        found = chosen(search.program, found, search.options, ranges)
    return found, ranges


def candidates(search: Search, state: State) -> Candidates:
    """Where the descents have ended."""
    descents = state.descents
    best = descents.each.best
    no = xp.zeros(search.width, bool)
    # One that is only breaking a tie has its least MCF already.
    is_improving = descents.each.running & (descents.each.phase <= Phase.AT_REST)
    status = xp.where(is_improving, Status.SEARCH_LIMIT, best.minimum.status)

    # After the last iteration its row of the trail repeats.
    iterations = xp.minimum(descents.iterations, len(descents.trail))
    rows = xp.minimum(np.arange(len(descents.trail)), iterations - 1)
    q = search.program.q
    positions, values, f = xp.split(descents.trail[rows].swapaxes(0, 1), [q, q + 1], axis=-1)
    return Candidates(
        weights=to_weights(best.position, search.floor),
        value=xp.where(descents.merged, np.inf, best.value),
        minimum=best.minimum,
        status=status.astype(np.int32),
        history=History(to_weights(positions, search.floor), xp.exp(values[..., 0]), f),
        iterations=repeat(iterations, search.width),
        at_end=no,
        disagree=no,
        doubt=no.astype(np.int32),
        is_tied=no,
        landscape=best.landscape,
        binding=descents.each.binding,
        competitor=None if search.program.convex else best.minimum.point,
    )
