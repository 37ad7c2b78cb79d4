"""What is known of an array as a function of x. Each fact holds for all of its entries."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

Truth = Any  # a bool, or a traced one where it rests on data that a running program will see

AFFINE, QUADRATIC, HIGHER = 1, 2, 3


def both(*truths: Truth) -> Truth:
    if any(truth is False for truth in truths):
        return False
    return functools.reduce(operator.and_, truths, True)


def either(*truths: Truth) -> Truth:
    if any(truth is True for truth in truths):
        return True
    return functools.reduce(operator.or_, truths, False)


class Curvature(NamedTuple):
    convex: Truth = True
    concave: Truth = True

    def times(self, sign: "Sign") -> "Curvature":
        if self.convex is True and self.concave is True:
            return self
        return Curvature(*_signed(self.convex, self.concave, sign))


class Sign(NamedTuple):
    """The last two survive sums and positive factors, as the first does."""

    nonnegative: Truth = False
    nonpositive: Truth = False
    root_is_convex: Truth = False  # as for a sum of squares; see `Facts.least_power`
    log_is_convex: Truth = False  # as for a sum of exponentials

    @classmethod
    def of_constant(cls, nonnegative: Truth, nonpositive: Truth) -> "Sign":
        return cls(nonnegative, nonpositive, nonnegative, nonnegative)

    def times(self, sign: "Sign") -> "Sign":
        kept = (both(truth, sign.nonnegative) for truth in self[2:])
        return Sign(*_signed(self.nonnegative, self.nonpositive, sign), *kept)


POSITIVE, NEGATIVE = Sign.of_constant(True, False), Sign.of_constant(False, True)


class Facts(NamedTuple):
    """The array is a quadratic in x, plus a rest."""

    sign: Sign = Sign()
    quadratic: Curvature = Curvature()
    rest: Curvature = Curvature()
    degree: int = AFFINE  # on each smooth piece, with a variable for each peak
    least_power: float = math.inf  # in a sum of powers, whose root of that order is a norm
    has_peaks: bool = False
    has_kinks: bool = False
    # Whether the quadratic's coefficients rest on data that is not known yet:
    hidden_slope: bool = False
    hidden_hessian: bool = False

    @property
    def is_affine(self) -> bool:
        return self.degree == AFFINE and not (self.has_peaks or self.has_kinks)

    @property
    def convex(self) -> Truth:
        return both(self.quadratic.convex, self.rest.convex)

    @property
    def concave(self) -> Truth:
        return both(self.quadratic.concave, self.rest.concave)

    def times(self, sign: Sign, hidden: bool = False) -> "Facts":
        """After a linear map whose coefficients have this sign."""
        return self._replace(
            sign=self.sign.times(sign),
            quadratic=self.quadratic.times(sign),
            rest=self.rest.times(sign),
            hidden_slope=self.hidden_slope or hidden,
            hidden_hessian=self.hidden_hessian or (hidden and self.degree > AFFINE),
        )


def total(terms: Sequence[Facts]) -> Facts:
    """Of any sum, or any selection, of these arrays' entries."""
    signs, quadratics, rests, degrees, powers, *flags = zip(*terms, strict=True)
    return Facts(
        Sign(*map(both, *signs)),
        Curvature(*map(both, *quadratics)),
        Curvature(*map(both, *rests)),
        max(degrees),
        min(powers),
        *map(any, flags),
    )


def _signed(up: Truth, down: Truth, sign: Sign) -> tuple[Truth, Truth]:
    """Two opposite properties, after a product."""
    kept, flipped = sign.nonnegative, sign.nonpositive
    return (
        either(both(up, kept), both(down, flipped)),
        either(both(down, kept), both(up, flipped)),
    )
