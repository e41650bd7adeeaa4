"""The control of the step size that the Runge-Kutta and Rosenbrock steppers share.

A step is written on expressions, so that it compiles into one kernel with no branches.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pkmodels.expressions import NAN, ZERO, Expr, apply, larger, smaller, substitute, total, where
from pkmodels.model import TIME
from pkmodels.solvers.growth import TRACE
from pkmodels.solvers.state import CONTROL

_ORDER = 5  # of both steppers' estimates of the error


@dataclass(frozen=True)
class Equations:
    """`floors` has, for each amount, a size below which its relative error no longer matters."""

    amounts: Sequence[Expr]
    derivatives: Sequence[Expr]
    floors: Sequence[Expr]
    multiplying: Collection[int]

    def at(self, time: Expr, amounts: Sequence[Expr]) -> list[Expr]:
        return substitute(self.derivatives, {TIME: time, **dict(zip(self.amounts, amounts, strict=True))})


class Trial(NamedTuple):
    """What an accepted step stores, the amounts among it, and the estimates of the amounts' errors.

    `gives_up` is given whether the step was accepted, and how many more seem to be needed to reach the target.
    """

    stores: dict[Expr, Expr]
    errors: list[Expr]
    gives_up: Callable[[Expr, Expr], Expr]


def adaptive_step(equations: Equations, try_step: Callable[[Expr], Trial]) -> dict[Expr, Expr]:
    """The assignments that try one step towards the target. A lane that gives up gets the time NaN."""
    target, step, steps = (CONTROL[name] for name in ("target", "step", "steps"))
    remaining = target - TIME
    last = remaining <= 1.05 * step
    # Near the target, two equal steps are rejected less often than a long one followed by a short one.
    h = where(last, remaining, smaller(step, 0.5 * remaining))
    trial = try_step(h)

    # The norm is a sum of squares and not a mean, so that compartments at rest do not loosen the others' tolerance.
    sizes = [larger(abs(x), abs(trial.stores[x])) for x in equations.amounts]
    sizes = [
        size if floor is ZERO else larger(floor, size) for size, floor in zip(sizes, equations.floors, strict=True)
    ]
    least = [CONTROL["atol"] * (TRACE if k in equations.multiplying else 1) for k in range(len(sizes))]
    norm = total(
        (error / (absolute + CONTROL["rtol"] * size)) ** 2
        for error, absolute, size in zip(trial.errors, least, sizes, strict=True)
    )
    accepted = norm <= 1  # false for NaN, which then shrinks the step as far as it can
    growth = smaller(larger(0.85 * apply("rough_pow", norm, -0.5 / _ORDER), 0.1), 5)
    # Step sizes are rounded to a coarse grid, so that neighbouring points take exactly the same steps. Finite
    # differences between such points are then free of noise from the integration error.
    proposed = apply("coarse", h * growth)
    next_step = where(accepted & last & (growth >= 1), larger(step, proposed), proposed)

    reached = where(accepted, where(last, target, TIME + h), TIME)
    return {
        TIME: where(trial.gives_up(accepted, (target - reached) / next_step), NAN, reached),
        step: next_step,
        steps: steps + 1,
        CONTROL["fresh"]: ZERO,
        **{row: where(accepted, new, row) for row, new in trial.stores.items()},
    }
