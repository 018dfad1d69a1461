"""One entry of a transfer matrix, kept exactly.

At fast sampling the poles crowd around z = 1, and a polynomial in z gives its value there as a
small difference of large terms. The same polynomial in z - 1 does not, and fractions get it there
without rounding.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, dropwhile

import numpy as np

from control_rcorp.numerics.contraction import EPS
from control_rcorp.support.types import Array

MOST_SHIFTED = 40  # past this degree, the binomials of a shift cost more digits than it can save
BORDERS = np.array([0.5, 0.47, 0.53, 0.41, 0.59])  # between the roots near 0 and those near 1


def real_and_paired(roots: Array, slack: float) -> Array | None:
    """Return each real root and one of each conjugate pair, or None if a root is neither.

    Rounding may have moved each by `slack`, as a share of itself or of the unit circle.
    """
    kept = roots.copy()
    tolerance = slack * np.maximum(np.abs(roots), 1)
    single = np.ones(len(roots), bool)
    mirrored = np.where(roots.imag < 0, roots.conj(), np.inf)
    # The most complex choose first, so that no real root takes the partner of one of them.
    for k in np.argsort(-roots.imag)[: (roots.imag > 0).sum()]:
        j = np.abs(mirrored - roots[k]).argmin()
        if abs(mirrored[j] - roots[k]) <= tolerance[k]:
            kept[k], mirrored[j], single[[k, j]] = (roots[k] + mirrored[j]) / 2, np.inf, False
    if (np.abs(roots.imag) > tolerance)[single].any():
        return None
    return np.where(single, roots.real, kept)[single | (roots.imag > 0)]


class Polynomial:
    """Exact coefficients, from the highest power down."""

    def __init__(self, coefficients: Iterable[float | Fraction]) -> None:
        self.exact = tuple(dropwhile(lambda c: not c, (Fraction(c) for c in coefficients)))
        self.degree = len(self.exact) - 1
        self.size = float(sum(map(abs, self.exact)))

    @classmethod
    def with_roots(cls, roots: Array, gain: float = 1.0) -> "Polynomial":
        """Multiply out real roots and conjugate pairs."""
        product = np.array([Fraction(gain)])
        for root in roots[roots.imag >= 0]:
            a = Fraction(root.real)
            b = Fraction(root.imag)
            product = np.convolve(product, np.array([1, -2 * a, a * a + b * b] if b else [1, -a]))
        return cls(product)

    def about(self, centre: int) -> Array:
        """Return the coefficients in powers of z - centre, for a centre of 0 or 1."""
        shifted = list(self.exact)
        for end in range(centre * len(shifted), 1, -1):
            shifted[:end] = accumulate(shifted[:end])
        return np.array(shifted, float)

    def divided_by(self, monic: "Polynomial") -> tuple["Polynomial", "Polynomial"]:
        """Return the quotient and the remainder."""
        rest = list(self.exact)
        length = max(0, self.degree - monic.degree + 1)
        for k in range(length):
            for step, coefficient in enumerate(monic.exact[1:], 1):
                rest[k + step] -= rest[k] * coefficient
        return Polynomial(rest[:length]), Polynomial(rest[length:])

    @cached_property
    def _forms(self) -> list[Array]:
        return [self.about(centre) for centre in range(1 + (self.degree <= MOST_SHIFTED))]

    def _terms(self, z: Array) -> Array:
        return np.array([np.polyval(np.abs(c), np.abs(z - k)) for k, c in enumerate(self._forms)])

    def __call__(self, z: Array) -> Array:
        """Evaluate at each point in the form with the smaller terms."""
        values = [np.polyval(c, z - k) for k, c in enumerate(self._forms)]
        return np.choose(self._terms(z).argmin(axis=0), values)

    def best_centre(self, z: Array) -> int:
        """Return the centre whose form loses fewer digits at the worst of these points."""
        terms = self._terms(z)
        return int((terms / np.maximum(np.abs(self(z)), EPS * terms.min(axis=0))).max(1).argmin())

    def shares_a_root(self, other: "Polynomial", roundings: float) -> bool:
        """Tell whether either vanishes at a root of the other, as the more repeated one does."""
        return any(
            np.abs(a(b.roots)).min(initial=np.inf) <= roundings * EPS * a.size
            for a, b in ((self, other), (other, self))
        )

    @cached_property
    def roots(self) -> Array:
        """The roots, each from the form that is centred nearer to it."""
        plain, *shifted = (np.roots(c) + k for k, c in enumerate(self._forms))
        if not shifted:
            return plain
        # A root on the border could round to either side, and so be lost or come twice.
        gaps = np.abs(np.r_[plain, shifted[0]].real - BORDERS[:, None]).min(axis=1, initial=0.01)
        border = BORDERS[gaps.argmax()]
        return np.r_[plain[plain.real < border], shifted[0][shifted[0].real >= border]]


class RationalFunction:
    """num(z) / den(z), after `delay` samples. den is monic, and has no root at 0."""

    def __init__(self, num: Polynomial, den: Polynomial) -> None:
        top = list(num.exact)
        bottom = list(den.exact if num.exact else [Fraction(1)])
        self.is_proper = len(top) <= len(bottom)
        self.delay = 0
        while not bottom[-1]:
            bottom.pop()
            if top[-1]:
                self.delay += 1
            else:
                top.pop()
        self.num, self.den = (Polynomial(c / bottom[0] for c in X) for X in (top, bottom))
        self.poles = self.den.roots

    def __call__(self, z: Array) -> Array:
        """Return the response at each point."""
        return self.num(z) / self.den(z) * z**-self.delay

    def rounding(self, z: Array) -> Array:
        """Return how far the last digits of num, and of den, can move the response."""
        den = np.abs(self.den(z))
        return EPS * np.array([self.num.size / den, self.den.size * np.abs(self.num(z)) / den**2])

    @cached_property
    def is_marginal(self) -> bool:
        """Whether a pole is on the unit circle, as far as the coefficients can tell."""
        nearest = np.exp(1j * np.r_[0, np.angle(self.poles)])
        # A few operations have rounded each coefficient.
        return bool(np.abs(self.den(nearest)).min() <= 32 * EPS * self.den.size)
