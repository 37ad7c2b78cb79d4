"""What is known of an array as a function of x. Each fact holds for all of its entries.

Curvature is measured on the scale of power means. A function f ≥ 0 is r-convex if fʳ / r is convex,
and s-concave if fˢ / s is concave, with log f for the exponent 0. So a sum of squares is ½-convex,
since its root is convex; a sum of exponentials is 0-convex; and a product of two positive
variables is ½-concave. A smaller r and a larger s say more.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime.trees import numpy_for

# Either is traced where it rests on data that only a running program will see.
Truth = Any
Number = Any

AFFINE = 1
QUADRATIC = 2
HIGHER = 3


def holds(condition: Any) -> Truth:
    """Whether it is true of every entry."""
    every = condition.all() if getattr(condition, "ndim", 0) else condition
    return every if isinstance(every, jax.core.Tracer) else bool(every)


def both(*truths: Truth) -> Truth:
    if any(truth is False for truth in truths):
        return False
    return functools.reduce(operator.and_, truths, True)


def either(*truths: Truth) -> Truth:
    if any(truth is True for truth in truths):
        return True
    return functools.reduce(operator.or_, truths, False)


def is_surely(number: Number, value: float) -> bool:
    """Whether it is not traced, and has this value. Asking so adds nothing to a program."""
    return not isinstance(number, jax.core.Tracer) and bool(number == value)


def where(condition: Truth, then: Number, otherwise: float) -> Number:
    """`np.where`, whose result is traced only if it has to be."""
    if condition is False or is_surely(then, otherwise):
        return otherwise
    return then if condition is True else jnp.where(condition, then, otherwise)


def _extreme(name: str, neutral: float, *numbers: Number) -> Number:
    others = [number for number in numbers if not is_surely(number, neutral)]
    if any(is_surely(number, -neutral) for number in others):
        return -neutral
    return functools.reduce(getattr(numpy_for(*others), name), others or [neutral])


least = functools.partial(_extreme, "minimum", math.inf)
most = functools.partial(_extreme, "maximum", -math.inf)


class Sign(NamedTuple):
    nonnegative: Truth = False
    nonpositive: Truth = False

    @classmethod
    def of(cls, factors: Any) -> "Sign":
        """The sign that these numbers share. Here 0 stands for either sign."""
        return cls(holds(factors > 0), holds(factors < 0))


POSITIVE = Sign(nonnegative=True)


class Curvature(NamedTuple):
    """The array is r-convex and s-concave. The default says nothing.

    An exponent of 1 means plainly convex or concave, for any sign. Any other finite one is given
    only to an array that is never negative. With either, the set where it is not NaN is convex.

    Each method returns the curvature of the expression that its docstring gives.
    """

    r: Number = math.inf
    s: Number = -math.inf

    @property
    def convex(self) -> Truth:
        return holds(self.r <= 1)

    @property
    def concave(self) -> Truth:
        return holds(self.s >= 1)

    @property
    def is_linear(self) -> bool:
        return numpy_for(*self) is np and self.convex and self.concave

    @property
    def is_neither(self) -> bool:
        return numpy_for(*self) is np and not (self.convex or self.concave)

    @property
    def is_unknown(self) -> bool:
        return is_surely(self.r, math.inf) and is_surely(self.s, -math.inf)

    @property
    def shows_sign(self) -> Truth:
        """Whether an exponent is finite and not 1, so that the array is never negative."""
        return either(*(holds((abs(exponent) < math.inf) & (exponent != 1)) for exponent in self))

    def given(self, for_r: Truth, for_s: Truth = None) -> "Curvature":
        """With each exponent only if its condition holds. One condition stands for both."""
        for_s = for_r if for_s is None else for_s
        return Curvature(where(for_r, self.r, math.inf), where(for_s, self.s, -math.inf))

    def best(self, other: "Curvature") -> "Curvature":
        """What two true statements about one array say together."""
        return Curvature(least(self.r, other.r), most(self.s, other.s))

    def signed(self, sign: Sign) -> "Curvature":
        """f where the sign is positive, and −f where it is negative."""
        mirrored = LINEAR.given(
            both(sign.nonpositive, self.concave), both(sign.nonpositive, self.convex)
        )
        return self.given(sign.nonnegative).best(mirrored)

    def times(self, sign: Sign) -> "Curvature":
        """c · f, for data c of this sign."""
        if sign.nonnegative is True and sign.nonpositive is False:
            return self
        return self.signed(sign).best(LINEAR.given(self.is_linear))

    def magnitude(self, sign: Sign) -> "Curvature":
        """|f|, where f has this sign."""
        return self.signed(sign).best(CONVEX.given(self.is_linear))

    def log(self) -> "Curvature":
        return LINEAR.given(holds(self.r <= 0), holds(self.s >= 0))

    def power(self, p: Any) -> "Curvature":
        """fᵖ, for f ≥ 0. There may be a p for each entry."""
        xp = numpy_for(p, *self)
        r = xp.where(p > 0, self.r, self.s) / p
        s = xp.where(p > 0, self.s, self.r) / p
        return Curvature(xp.max(r, initial=-math.inf), xp.min(s, initial=math.inf)).given(
            holds(xp.isfinite(p) & (p != 0))
        )

    def product(self, other: "Curvature") -> "Curvature":
        """f · g, for f, g ≥ 0. By Hölder's inequality, the reciprocals of the exponents add."""

        def concave(s: Number, t: Number) -> Number:
            if is_surely(s, -math.inf) or is_surely(t, -math.inf):
                return -math.inf
            harmonic = where(
                holds(s + t > 0), s * t / where(holds(s + t > 0), s + t, 1.0), -math.inf
            )
            return most(harmonic, where(both(holds(s == 0), holds(t == 0)), 0.0, -math.inf))

        return Curvature(-concave(-self.r, -other.r), concave(self.s, other.s))

    def around(self, inner: "Curvature", slope: Sign) -> "Curvature":
        """f(g), for an f of one variable whose slope has this sign."""
        seen = inner.times(slope)
        return self.given(seen.convex, seen.concave)


UNKNOWN = Curvature()
LINEAR = Curvature(1.0, 1.0)
CONVEX = Curvature(r=1.0)
CONCAVE = Curvature(s=1.0)
SQUARE = Curvature(r=0.5)
POSITIVE_CONSTANT = Curvature(-math.inf, math.inf)


def summed(terms: Sequence[Curvature]) -> Curvature:
    """The curvature of any sum of their entries. By Minkowski, r ≤ 1 and s ≥ 1 survive."""
    r, s = zip(*terms, strict=True)
    weakest = Curvature(most(*r), least(*s))
    return weakest.given(weakest.convex, weakest.concave)


class Facts(NamedTuple):
    """The array is a quadratic in x, which its Hessian can judge, plus a rest."""

    whole: Curvature = LINEAR
    rest: Curvature = LINEAR
    degree: int = AFFINE  # on each smooth piece, with a variable for each maximum over an axis
    has_max_terms: bool = False  # such maxima
    has_kinks: bool = False
    # Whether the quadratic's coefficients rest on data whose values are not at hand:
    hidden_slope: bool = False
    hidden_hessian: bool = False

    @property
    def is_affine(self) -> bool:
        return self.degree == AFFINE and not (self.has_max_terms or self.has_kinks)

    def times(self, sign: Sign, hidden: bool = False) -> "Facts":
        """The facts after a product with data of this sign, whose values may be `hidden`."""
        return self._replace(
            whole=self.whole.times(sign),
            rest=self.rest.times(sign),
            hidden_slope=self.hidden_slope or hidden,
            hidden_hessian=self.hidden_hessian or (hidden and self.degree > AFFINE),
        )


def total(terms: Sequence[Facts]) -> Facts:
    """The facts of any sum, or any selection, of these arrays' entries."""
    wholes, rests, degrees, *flags = zip(*terms, strict=True)
    return Facts(summed(wholes), summed(rests), max(degrees), *map(any, flags))
