"""The rules of disciplined convex programming (Grant, Boyd and Ye 2006), applied to a graph.

A function of known curvature keeps it around an argument that is affine, or that is curved in the
way that the function's monotonicity asks for. There is a rule for each role in the table of
operations. Where none applies, nothing is known of the result, and the walk goes on.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._numerics.precision import precision
from ..._runtime.trees import numpy_for
from ..graph.graph import Step
from ..graph.operations import Form, Role, operation
from ..graph.walk import steps_to, walk
from ..kinks.sites import sites
from .calls import through_call
from .curves import curvature_of_chain
from .facts import (
    AFFINE,
    CONCAVE,
    CONVEX,
    HIGHER,
    LINEAR,
    POSITIVE,
    POSITIVE_CONSTANT,
    QUADRATIC,
    SQUARE,
    UNKNOWN,
    Curvature,
    Facts,
    Sign,
    Truth,
    both,
    either,
    holds,
    summed,
    total,
    where,
)
from .proof import Assumptions, Proof
from .ranges import Ranges
from .shifts import curvature_without_shift


def prove(
    ranges: Ranges, given: dict[int, Facts], assumes: Assumptions, variables: int = 0
) -> Proof:
    """Finds the facts of every value between x and the result. The arguments are `Proof`'s."""
    proof = Proof(ranges, given, assumes, variables)
    steps = steps_to(ranges.graph.outputs, ranges.makers, ())
    with np.errstate(all="ignore"):
        walk(steps, proof.facts, functools.partial(_step, proof))
    return proof


def _step(proof: Proof, step: Step, operands: list[Facts | None]) -> Sequence[Facts | None]:
    moving = list(filter(None, operands))
    if moving and step.row.role is Role.CALL and step.has_known_params:
        return through_call(proof, step, prove)
    facts = _by_role(proof, step, moving) if moving else None
    if facts is not None:
        # A condition on x that is constant within the bounds is still no part of a quadratic.
        is_rest = any(slot in proof.dependent and not proof.moves(slot) for slot in step.operands)
        for recognise in (curvature_without_shift, curvature_of_chain):
            if facts.whole.is_neither and not (found := recognise(proof, step)).is_unknown:
                facts = facts._replace(whole=facts.whole.best(found))
                is_rest |= not facts.rest.is_linear
        if is_rest:
            facts = proof.rest(step, facts.whole)
    return [facts] * len(step.results)


def _by_role(proof: Proof, step: Step, moving: list[Facts]) -> Facts | None:
    """The facts of the step's results, or None if they are constant within the bounds."""
    role = step.row.role
    is_affine = all(facts.is_affine for facts in moving)
    if role is Role.ORDERING and is_affine and proof.ranges[step.results[0]].is_point:
        return None
    dtypes = [proof.graph.types[slot].dtype for slot in step.carried + step.results]
    # Integers, and floats of half precision, are a staircase.
    is_continuous = dtypes[-1].kind in "fc" and dtypes[-1].itemsize >= 4
    if not (step.has_known_params and is_continuous) or any(map(proof.moves, step.indices)):
        return proof.rest(step)
    is_linear = role in (Role.SUM, Role.LINEAR) or (role is Role.PRODUCT and proof.scales(step))
    # An iterative solve is linear only to its tolerance.
    if is_affine and is_linear and not any("while" in body.operations for body in step.bodies):
        coefficients = step.indices if role is Role.SUM else step.operands
        return total(moving).times(POSITIVE, proof.lacks(coefficients))
    if any(dtype.kind == "c" for dtype in dtypes):
        return proof.rest(step, CONVEX.given(is_affine and role is Role.ABS))
    if proof.flow.exponent(step) or proof.flow.is_inner_square(step):
        role = Role.POWER
    return _RULES.get(step.name, _RULES.get(role, Proof.rest))(proof, step)


# Sums and products


def _sum(proof: Proof, step: Step) -> Facts | None:
    slots = step.carried
    if step.name == "select_n" and (which := proof.ranges[step.operands[0]]).is_point:
        slots = tuple(slot for case, slot in enumerate(slots) if np.any(which.low == case))
    signed = list(zip(slots, step.row.signs or [1] * len(slots), strict=True))
    terms = [proof.facts[slot].times(Sign.of(sign)) for slot, sign in signed if proof.moves(slot)]
    if not terms:
        return None
    facts = total(terms)
    if step.row.form is Form.MOVE and len(slots) == 1 and not step.fill:
        facts = terms[0]  # with no sum, every exponent survives
    data = (proof.sign(slot)[sign < 0] for slot, sign in signed if not proof.moves(slot))
    if len(terms) < len(slots) or step.fill:
        facts = facts._replace(whole=_with_data(facts.whole, [False] if step.fill else data))
    if step.name == "sub" and _is_complement(proof, step):
        return proof.rest(step, facts.whole.best(Curvature(*operation("logistic").exponents)))
    return facts.times(POSITIVE, proof.lacks(step.indices))


def _with_data(z: Curvature, are_nonnegative: Iterable[Truth]) -> Curvature:
    """The curvature of z + data, or max(z, data). The signs are read only if they matter."""
    if z.shows_sign is False:
        return z
    return summed([z, LINEAR.best(POSITIVE_CONSTANT.given(both(*are_nonnegative)))])


def _is_complement(proof: Proof, step: Step) -> bool:
    """Whether it is 1 − sigmoid(z) for an affine z, which is sigmoid(−z)."""
    one, other = step.operands
    inner = proof.flow.makers.get(other)
    if proof.moves(one) or inner is None or inner.name != "logistic":
        return False
    is_one = proof.ranges[one].is_point and holds(proof.ranges[one].low == 1)
    return is_one and proof.facts[inner.operands[0]].is_affine


def _product(proof: Proof, step: Step) -> Facts:
    left, right = step.carried
    sums = step.row.form is not Form.ENTRYWISE
    if proof.scales(step):
        z, factor = (left, right) if proof.moves(left) else (right, left)
        facts = total([proof.facts[z]]) if sums else proof.facts[z]
        is_lost = facts.rest.is_neither and facts.whole.is_unknown
        return facts.times(Sign() if is_lost else proof.sign(factor), proof.lacks(step.operands))
    if not proof.moves(left):
        return proof.rest(step, _raised(proof, step, right, -1.0).times(proof.sign(left)))
    factors = total([proof.facts[left], proof.facts[right]])
    whole = UNKNOWN
    if not (sums and factors.is_affine):
        sign = 1
        if (maker := proof.flow.makers.get(left)) and maker.name == "neg":  # as in `-a * b`
            (left,) = maker.operands
            sign = -1
        second = _raised(proof, step, right, -1.0 if step.name == "div" else 1.0)
        whole = _rounded(proof, step, _raised(proof, step, left, 1.0).product(second))
        whole = (summed([whole]) if sums else whole).times(Sign.of(sign))
    if step.name != "div" and factors.is_affine:
        return Facts(whole, degree=QUADRATIC, hidden_hessian=factors.hidden_slope)
    return proof.rest(step, whole)


def _product_of_entries(proof: Proof, step: Step) -> Facts:
    (z,) = step.operands
    count = np.prod(np.take(proof.graph.types[z].shape, step.params["axes"]))
    factor = _raised(proof, step, z, 1.0)
    return proof.rest(step, factor.given(holds(factor.r <= 0), holds(factor.s >= 0)).power(count))


# Smooth functions of each entry


def _power(proof: Proof, step: Step) -> Facts:
    base = step.operands[0]
    sums = proof.flow.is_inner_square(step)
    p = 2 if sums else proof.flow.exponent(step)
    if p is None:
        return proof.rest(step, _power_with_data(proof, step))
    z = proof.facts[base]
    if p == 1:
        return z
    if p == 2 and z.is_affine:
        # The sign of z takes work to find, and a sum would forget what it adds.
        sums |= all(user.row.role is Role.SUM for user in proof.flow.users.get(step.results[0], ()))
        whole = SQUARE if sums else _raised(proof, step, base, p)
        return Facts(whole, degree=QUADRATIC, hidden_hessian=z.hidden_slope)
    whole = _raised(proof, step, base, float(p))
    return proof.rest(step, summed([whole]) if sums else whole)


def _power_with_data(proof: Proof, step: Step) -> Curvature:
    """The curvature of zᶜ or cᶻ, where c is data."""
    base, exponent = step.operands
    data = exponent if proof.moves(base) else base
    if data in proof.ranges.inexact:
        return LINEAR.given(proof.hopes_for(data) and not proof.moves(data))
    c = 1.0 * proof.ranges[data].low
    if data == exponent:
        return _raised(proof, step, base, c)
    exponential = Curvature(*operation("exp").exponents).given(holds(c > 0))
    return exponential.around(proof.curvature(exponent), Sign(holds(c >= 1), holds(c <= 1)))


def _raised(proof: Proof, step: Step, slot: int, p: Any) -> Curvature:
    """The curvature of zᵖ, for the z in this slot. An odd p, 1 included, needs z ≥ 0."""
    is_root = step.row.role is Role.POWER and holds((p > 0) & (p < 2)) is True
    z = proof.curvature(slot, under_root=True) if is_root else proof.facts[slot].whole
    if z.is_unknown:
        return UNKNOWN
    # A fractional power is NaN where z < 0, which leaves a convex set if z is concave.
    is_inside = either(z.shows_sign, both(step.row.domain == 0, holds(p % 1 > 0), z.concave))
    base = z.given(is_inside is True or either(is_inside, proof.sign(slot).nonnegative))
    if (is_even := holds(p % 2 == 0)) is not False:
        base = base.best(z.magnitude(proof.sign(slot)).given(is_even))
    return _rounded(proof, step, base.power(p))


def _rounded(proof: Proof, step: Step, curvature: Curvature) -> Curvature:
    """With 1 for an exponent that misses it only because a root such as 1 / 3 was rounded."""
    error = precision(proof.graph.types[step.results[0]].dtype).roundoff
    return Curvature(*(where(holds((abs(e - 1) <= error) == 0), e, 1.0) for e in curvature))


def _log(proof: Proof, step: Step) -> Facts:
    z = proof.curvature(step.operands[0])
    return proof.rest(step, (summed([z, POSITIVE_CONSTANT]) if step.row.domain else z).log())


def _x_log_y(proof: Proof, step: Step) -> Facts:
    x, y = step.operands
    if proof.moves(x):
        return proof.rest(step)
    return proof.rest(step, proof.curvature(y).log().times(proof.sign(x)))


def _function(proof: Proof, step: Step) -> Facts:
    """A function whose shape its row states."""
    row = step.row
    slot = step.operands[0]
    own = Curvature(*row.exponents)
    if own.is_unknown and not row.bend:
        return proof.rest(step)
    z = summed(list(map(proof.curvature, step.operands)))
    if z.is_neither:
        return proof.rest(step)
    if row.bend:
        own = own.best((CONVEX if row.bend > 0 else CONCAVE).signed(proof.sign(slot)))
    slope = Sign(row.least_at == -np.inf, row.least_at == np.inf)
    if row.least_at is not None and not any(slope) and not z.is_linear:
        low, high = proof.ranges[slot]
        slope = Sign(holds(low >= row.least_at), holds(high <= row.least_at))
    return proof.rest(step, own.around(z, slope))


# Kinks


def _abs(proof: Proof, step: Step) -> Facts:
    (slot,) = step.operands
    z = proof.facts[slot]
    whole = CONVEX.given(z.is_affine)
    if not (z.is_affine or z.whole.is_unknown):
        whole = z.whole.magnitude(proof.sign(slot))
    return _piecewise(proof, step, whole, z, is_kink=True)


def _extremum(proof: Proof, step: Step) -> Facts:
    slots = list(filter(proof.moves, step.operands))
    z = total([proof.facts[slot] for slot in slots])
    data = (proof.sign(slot).nonnegative for slot in step.operands if slot not in slots)
    whole = _with_data(summed(list(map(proof.curvature, slots))), data)
    size, count = (proof.graph.types[slot].size for slot in (step.operands[0], *step.results))
    is_kink = len(step.operands) > 1 or (step.row.form is Form.REDUCTION and size <= 2 * count)
    inner = proof.flow.makers.get(step.operands[0])
    if inner and inner.name == "abs" and proof.moves(inner.operands[0]):
        # The largest of |z| is a max term of z and −z, where that is how it is followed.
        followed = sites(proof.graph, proof.flow.variables)
        if inner.results[0] not in followed and proof.facts[inner.operands[0]].is_affine:
            z = z._replace(has_kinks=False)
            is_kink = False
    return _piecewise(proof, step, whole.given(*Sign.of(step.row.sense)), z, is_kink)


def _tail_sum(proof: Proof, step: Step) -> Facts:
    """The sum of the k largest entries is convex, and that of the k least is concave."""
    (slot,) = step.operands
    params = step.params
    own = LINEAR.given(*Sign.of(params["end"])).given(not _may_be_nan(proof, slot))
    whole = own.around(proof.curvature(slot), POSITIVE)
    is_kink = params["k"] > 1 or proof.graph.types[slot].shape[params["axis"]] == 2
    return _piecewise(proof, step, whole, proof.facts[slot], is_kink).times(Sign.of(params["sign"]))


def _may_be_nan(proof: Proof, slot: int) -> bool:
    """Whether x may leave the slot's domain. A sort would hide that, by putting NaN last."""

    def may_leave(step: Step) -> bool:
        moving = list(filter(proof.moves, step.operands))
        if moving and step.row.role is Role.CALL:
            return any(operation(name).domain > -np.inf for name in proof.graph.operations)
        lows = (proof.ranges[operand].low for operand in moving if step.row.domain > -np.inf)
        return any(holds(low >= step.row.domain) is not True for low in lows)

    return any(map(may_leave, steps_to([slot], proof.ranges.makers, ())))


def _piecewise(proof: Proof, step: Step, whole: Curvature, z: Facts, is_kink: bool) -> Facts:
    """The facts of a kink or a max term of z."""
    return proof.rest(step, whole)._replace(
        degree=AFFINE if z.degree == AFFINE and not z.has_kinks else HIGHER,
        has_max_terms=z.has_max_terms or not is_kink,
        has_kinks=is_kink,
    )


def _table(proof: Proof, step: Step) -> Facts:
    """`interp`, by its slopes. Beyond a flat end that x can pass, the slope is 0."""
    x, *data = step.operands
    if any(map(proof.moves, data)):
        return proof.rest(step)
    if proof.lacks(data):
        return proof.rest(step, LINEAR.given(proof.hopes_for(step.results[0])))
    knots, heights = (1.0 * proof.ranges[slot].low for slot in data[:2])
    low, high = proof.ranges[x].hull()
    xp = numpy_for(knots, heights, low, high)
    slopes = xp.diff(heights) / xp.diff(knots)
    is_continuous = both(knots.shape[-1] > 1, holds(xp.diff(knots) > 0))
    stays_inside = (holds(low >= knots[..., :1]), holds(high <= knots[..., -1:]))
    outer = [slopes[..., :1], slopes[..., -1:]]
    for side, end in enumerate(step.params["ends"]):
        is_continuous = both(is_continuous, either(end != "given", stays_inside[side]))
        outer[side] = outer[side] * either(end == "extrapolate", stays_inside[side])
    slopes = xp.concatenate([outer[0], slopes, outer[1]], -1)
    error = precision(proof.graph.types[step.results[0]].dtype).eps * 4 * abs(slopes[..., 1:])
    own = LINEAR.given(holds(xp.diff(slopes) >= -error), holds(xp.diff(slopes) <= error))
    slope = Sign(holds(slopes >= 0), holds(slopes <= 0))
    return proof.rest(step, own.given(is_continuous).around(proof.curvature(x), slope))


# A name comes before a role.
_RULES: dict[Role | str, Callable[[Proof, Step], Facts | None]] = {
    Role.SUM: _sum,
    Role.PRODUCT: _product,
    Role.POWER: _power,
    Role.LOG: _log,
    Role.SMOOTH: _function,
    Role.ABS: _abs,
    Role.EXTREMUM: _extremum,
    "interp": _table,
    "reduce_prod": _product_of_entries,
    "tail_sum": _tail_sum,
    "xlogy": _x_log_y,
}
