"""Linear compartment models: their differential equations and their exact solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from pkmodels.expressions import ZERO, Expr, constant, exp, larger, sqrt, total, where

# Each sweep of Jacobi rotations squares the error, and four bring a 3 by 3 matrix to rounding error.
_SWEEPS = 4


@dataclass(frozen=True, eq=False)
class Compartments:
    """A linear model: a central compartment, with an optional depot and peripheral compartments.

    The depot comes before the central compartment, if `ka` is given. One peripheral compartment comes after it for each
    pair of rate constants in `exchange` (central to peripheral, and back). Infusions enter the central compartment.
    """

    ke: Expr
    ka: Expr | None = None
    exchange: tuple[tuple[Expr, Expr], ...] = ()

    @property
    def central(self) -> int:
        return 0 if self.ka is None else 1

    @property
    def size(self) -> int:
        return self.central + 1 + len(self.exchange)

    @property
    def rate_constants(self) -> list[Expr]:
        return [self.ke, *([] if self.ka is None else [self.ka]), *(k for pair in self.exchange for k in pair)]

    def derivatives(self, amounts: Sequence[Expr], infusion: Expr) -> list[Expr]:
        central = amounts[self.central]
        change = infusion - self.ke * central
        depot, peripheral = [], []
        if self.ka is not None:
            depot = [-(self.ka * amounts[0])]
            change += self.ka * amounts[0]
        for (outward, back), held in zip(self.exchange, amounts[self.central + 1 :], strict=True):
            peripheral.append(outward * central - back * held)
            change -= peripheral[-1]
        return [*depot, change, *peripheral]

    def advance(self, amounts: Sequence[Expr], infusion: Expr, elapsed: Expr) -> list[Expr]:
        """The amounts after `elapsed`, as a sum over the disposition modes."""
        disposed = amounts[self.central :]
        after = [ZERO] * len(disposed)
        for decay, projector in self._modes():
            inflow = infusion * _convolved(ZERO, decay, elapsed)
            if self.ka is not None:
                inflow += self.ka * amounts[0] * _convolved(self.ka, decay, elapsed)
            left = [_decayed(decay, elapsed) * amount for amount in disposed]
            left[0] += inflow
            for row, shares in enumerate(projector):
                for share, amount in zip(shares, left, strict=True):
                    after[row] += share * amount
        return after if self.ka is None else [amounts[0] * _decayed(self.ka, elapsed), *after]

    def _modes(self) -> list[tuple[Expr, list[list[Expr]]]]:
        """Each eigenvalue of the disposition matrix, with its spectral projector."""
        if not self.exchange:
            return [(self.ke, [[constant(1)]])]
        if len(self.exchange) > 1:
            return _rotated_modes(self.ke, self.exchange)
        [(kcp, kpc)] = self.exchange
        loss = self.ke + kcp
        trace = loss + kpc
        # The formulae divide by the gap between the eigenvalues, so it has a floor. The error that this causes is of
        # the order of the floor squared.
        gap = larger(1e-6 * abs(trace) + 1e-100, sqrt((loss - kpc) ** 2 + 4 * kcp * kpc))
        fast = 0.5 * (trace + gap)
        # Where the subtraction would lose digits, the slow eigenvalue comes from the product of the two, ke * kpc.
        slow = where(gap > 0.5 * abs(trace), self.ke * kpc / fast, 0.5 * (trace - gap))
        return [
            (fast, [[(loss - slow) / gap, -kpc / gap], [-kcp / gap, (kpc - slow) / gap]]),
            (slow, [[(fast - loss) / gap, kpc / gap], [kcp / gap, (fast - kpc) / gap]]),
        ]


def _rotated_modes(ke: Expr, exchange: Sequence[tuple[Expr, Expr]]) -> list[tuple[Expr, list[list[Expr]]]]:
    """The eigenvalues and spectral projectors of a model with more than one peripheral compartment.

    Scaling the amounts makes the matrix symmetric, and Jacobi rotations then diagonalise it. The eigenvectors stay
    orthogonal where eigenvalues coincide, whereas a formula from the roots of the cubic would divide by zero there.
    """
    size = range(1 + len(exchange))
    least = 1e-15 * total(abs(k) for pair in exchange for k in (ke, *pair)) + 1e-100  # keeps the scaling finite
    pairs = [(outward + least, back + least) for outward, back in exchange]
    scale = [constant(1), *(sqrt(outward) / sqrt(back) for outward, back in pairs)]
    a = [[ZERO for _ in size] for _ in size]
    a[0][0] = ke + total(outward for outward, _ in pairs)
    for k, (outward, back) in enumerate(pairs, start=1):
        a[k][k], a[0][k] = back, -sqrt(outward * back)
        a[k][0] = a[0][k]
    axes = [[constant(i == j) for j in size] for i in size]
    for p, q in _SWEEPS * list(combinations(size, 2)):
        apart = 0.5 * (a[q][q] - a[p][p])
        reach = abs(apart) + sqrt(apart * apart + a[p][q] * a[p][q]) + 1e-300
        tangent = where(apart < 0, -a[p][q], a[p][q]) / reach
        cosine = 1 / sqrt(1 + tangent * tangent)
        sine = tangent * cosine
        for row in (*axes, *(a[k] for k in size if k not in (p, q))):
            row[p], row[q] = cosine * row[p] - sine * row[q], sine * row[p] + cosine * row[q]
        for k in set(size) - {p, q}:
            a[p][k], a[q][k] = a[k][p], a[k][q]
        a[p][p], a[q][q] = a[p][p] - tangent * a[p][q], a[q][q] + tangent * a[p][q]
        a[p][q] = a[q][p] = ZERO
    return [(a[m][m], [[scale[i] * axes[i][m] * (axes[j][m] / scale[j]) for j in size] for i in size]) for m in size]


def _decayed(k: Expr, t: Expr) -> Expr:
    return constant(1) if k is ZERO else exp(-k * t)


def _convolved(a: Expr, b: Expr, t: Expr) -> Expr:
    """(exp(-a t) - exp(-b t)) / (b - a), by its series where the difference would cancel."""
    z = (b - a) * t
    series = ZERO
    for order in range(7, 0, -1):
        series = 1 / math.factorial(order) + z * series
    near = t * _decayed(b, t) * series
    return where(abs(z) < 0.03, near, (_decayed(a, t) - _decayed(b, t)) * (1 / (b - a)))
