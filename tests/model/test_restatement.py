"""The restated program against JAX's own values and derivatives, on random expressions.

`SNEE_CASES=500 pytest tests/model/test_restatement.py` runs a hundred times as many.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expressions import OPERATIONS, REFERENCES, N, draw, expression

import snee_jax as snee
from snee_jax._model.check import agrees
from snee_jax._model.kinks.ranks import tail_sums
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._model.sparsity.pattern import patterns
from snee_jax._model.tails import with_sums

CASES = int(os.environ.get("SNEE_CASES", 5))
DEPTH, DRAWS = 4, 12
PER_ROUND = -(-len(OPERATIONS) // DEPTH)  # so a round uses every operation
TOLERANCE = {"float32": 2e-3, "float64": 1e-9}


class Case:
    """A random expression, as the equalities of a problem."""

    def __init__(self, seed):
        turn, place = divmod(seed, PER_ROUND)
        order = np.random.default_rng(turn).permutation(list(OPERATIONS))
        self.names = np.resize(order, (PER_ROUND, DEPTH))[place].tolist()
        self.dtype = "float32" if (turn + place) % 2 else "float64"
        self.rng = np.random.default_rng(seed)
        self.reference = expression(self.names, seed, REFERENCES)

        def build(x, data):
            function = expression(self.names, seed)
            problem = snee.Problem(lambda x, _: x[:2], x, args=(data,), equalities=function)
            model = traced(problem).replace(x0=np.zeros(2 * N, self.dtype))
            graphs = (with_sums(graph, 1, tuple(tail_sums(graph, 1))) for graph in model.graphs)
            self.model = model.replace(graphs=tuple(graphs))

        # Under a transformation, a problem is built without a look at its start.
        with self.precision():
            jax.eval_shape(build, *self.draw())

    def precision(self):
        return jax.enable_x64(self.dtype == "float64")

    def normal(self, size):
        return self.rng.normal(size=size).astype(self.dtype)

    def draw(self):
        return self.normal(2 * N), draw(self.rng, self.dtype)

    def program(self, data):
        return flatten(self.model.replace(args=(data,)))


def on_its_piece(program, x):
    """With each kink held on its side, and each max term's variable in its place."""
    if program.piece is None:
        return program, x
    x = program.with_epigraphs(program.with_thresholds(x))
    if size := program.kinks.size:
        slope = jnp.sign(program(x)[-size:]) * (program.kinks.widths == 1)
        program = program.holding(held=slope != 0, slope=slope)
    return program.relaxed(), x


def jet(function, x, data, moves):
    """Its value, its derivative along a move of x and the data, and that one's along x."""

    def first_order(x):
        floats = {name: data[name] for name in moves[1]}
        return jax.jvp(lambda x, floats: function(x, data | floats), (x, floats), moves)

    (value, first), (_, second) = jax.jvp(first_order, (x,), (moves[0][::-1],))
    return jnp.stack([value, first, second])


@pytest.mark.parametrize("seed", range(CASES))
def test_values_and_derivatives_are_jaxs(seed):
    case = Case(seed)

    def restated(x, data):
        program = case.program(data)
        rows = program(program.with_thresholds(jnp.pad(x, (0, program.n - x.size))))
        return rows[program.q + program.inequalities :][:N]

    def error(ours, theirs, orders):
        ours, theirs = np.asarray(ours)[:orders], np.asarray(theirs)[:orders]
        ours, theirs = (np.where(np.isfinite(theirs), values, 0) for values in (ours, theirs))
        return (np.abs(ours - theirs) / (1 + np.abs(theirs).max(0))).max()

    both = jax.jit(lambda *inputs: (jet(restated, *inputs), jet(case.reference, *inputs)))
    tolerance, finite = TOLERANCE[case.dtype], 0
    for turn in range(DRAWS):
        x, data = case.draw()
        moves = case.normal(2 * N), {"shift": case.normal(N), "weight": case.normal(N)}
        # Whole numbers put x on kinks, where only the values can be compared.
        x, orders = (x.round(), 1) if turn % 3 == 2 else (x, 3)
        with case.precision():
            ours, theirs = both(x, data, moves)
            if not error(ours, theirs, orders) <= tolerance:
                theirs = jet(case.reference, x, data, moves)  # see `kinks.choices` for why
        assert error(ours, theirs, orders) <= tolerance, (case.names, turn, ours, theirs)
        finite += np.isfinite(theirs[0]).sum()
    assert finite


@pytest.mark.parametrize("seed", range(0, CASES, 5))
def test_a_piece_passes_the_check_and_lies_in_the_pattern(seed):
    case = Case(seed)

    @jax.jit
    def examine(x, data):
        program = case.program(data)
        piece, point = on_its_piece(program, jnp.pad(x, (0, program.n - x.size)))

        def first_order(point):
            rows, pull = jax.vjp(piece, point)
            return rows[2:], pull(jnp.sin(jnp.arange(1, 1 + rows.size, dtype=x.dtype)))[0]

        return (
            agrees(piece, point),
            piece(point),
            program.untouched(x),
            jax.jacfwd(first_order)(point),
        )

    for turn in range(DRAWS):
        x, data = case.draw()
        with case.precision():
            checked, rows, given, matrices = jax.device_get(examine(x, data))
            found = patterns(case.model.replace(args=(data,))) if turn < 2 else ()
        assert (checked and np.isfinite(rows).all()) or not np.isfinite(given).all(), case.names
        for pattern, matrix in zip(found, matrices, strict=False):
            assert not (np.abs(matrix) > 0)[~pattern.toarray()].any(), (case.names, turn)
