"""Linear compartment models: their differential equations and their exact solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pkmodels.expressions import ZERO, Expr, constant, exp, larger, sqrt, where


@dataclass(frozen=True, eq=False)
class Compartments:
    """A central compartment, with a depot before it if `ka` is given and a peripheral one after it if
    `exchange` (central to peripheral, and back) is. Infusions enter the central compartment.
    """

    ke: Expr
    ka: Expr | None = None
    exchange: tuple[Expr, Expr] | None = None

    @property
    def central(self) -> int:
        return 0 if self.ka is None else 1

    @property
    def size(self) -> int:
        return self.central + (1 if self.exchange is None else 2)

    @property
    def rate_constants(self) -> dict[str, Expr]:
        """The constants under the names that choose this structure in a Pmetrics file."""
        named = {"ke": self.ke} if self.ka is None else {"ke": self.ke, "ka": self.ka}
        return named | dict(zip(("kcp", "kpc"), self.exchange or (), strict=False))

    def derivatives(self, amounts: Sequence[Expr], infusion: Expr) -> list[Expr]:
        central = amounts[self.central]
        change = infusion - self.ke * central
        depot, peripheral = [], []
        if self.ka is not None:
            depot = [-(self.ka * amounts[0])]
            change += self.ka * amounts[0]
        if self.exchange is not None:
            peripheral = [self.exchange[0] * central - self.exchange[1] * amounts[-1]]
            change -= peripheral[0]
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
        if self.exchange is None:
            return [(self.ke, [[constant(1)]])]
        kcp, kpc = self.exchange
        loss = self.ke + kcp
        trace = loss + kpc
        # Holding coinciding eigenvalues this far apart errs by the square of the distance.
        gap = larger(1e-6 * abs(trace) + 1e-100, sqrt((loss - kpc) ** 2 + 4 * kcp * kpc))
        fast = 0.5 * (trace + gap)
        slow = where(gap > 0.5 * abs(trace), self.ke * kpc / fast, 0.5 * (trace - gap))  # no cancellation
        return [
            (fast, [[(loss - slow) / gap, -kpc / gap], [-kcp / gap, (kpc - slow) / gap]]),
            (slow, [[(fast - loss) / gap, kpc / gap], [kcp / gap, (fast - kpc) / gap]]),
        ]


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
