"""One adaptive Runge-Kutta step, written on expressions so that it compiles into one branch-free kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pkmodels.expressions import NAN, ZERO, Expr, apply, larger, smaller, total, where
from pkmodels.solvers.state import CONTROL

RightHandSide = Callable[[Expr, Sequence[Expr]], list[Expr]]


@dataclass(frozen=True)
class Tableau:
    """An embedded pair whose last stage is taken at the solution, and so starts the next step."""

    stages: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    order: int


DORMAND_PRINCE = Tableau(
    stages=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    error=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    order=5,
)

# A lane gives up, and goes to CVODE, when after PATIENCE steps an interval looks to need more than
# STEP_BUDGET in all. That measures stiffness by what it costs.
PATIENCE, STEP_BUDGET = 100, 2000


def trial_step(
    tableau: Tableau, rhs: RightHandSide, t: Expr, x: Sequence[Expr], slope: Sequence[Expr], h: Expr
) -> tuple[list[Expr], list[Expr], list[Expr]]:
    """The state after a step of `h`, its slope, and the estimate of its error."""
    slopes = [list(slope)]

    def combined(weights: Sequence[float], i: int) -> Expr:
        return h * total(weight * k[i] for weight, k in zip(weights, slopes, strict=True))

    for weights in tableau.stages:
        stage = [x[i] + combined(weights, i) for i in range(len(x))]
        slopes.append(rhs(t + sum(weights) * h, stage))
    return stage, slopes[-1], [combined(tableau.error, i) for i in range(len(x))]


def adaptive_step(rhs: RightHandSide, x: Sequence[Expr], slope: Sequence[Expr]) -> dict[Expr, Expr]:
    """The assignments that try one step towards the target. A lane that gives up gets the time NaN."""
    t, target, step, steps = (CONTROL[name] for name in ("time", "target", "step", "steps"))
    remaining = target - t
    last = remaining <= 1.05 * step
    h = where(last, remaining, step)
    new_x, new_slope, error = trial_step(DORMAND_PRINCE, rhs, t, x, slope, h)

    # A sum of squares, not a mean: compartments at rest must not loosen the tolerance of the others.
    norm = total(
        (e / (CONTROL["atol"] + CONTROL["rtol"] * larger(abs(old), abs(new)))) ** 2
        for e, old, new in zip(error, x, new_x, strict=True)
    )
    accepted = norm <= 1  # false for NaN, which then shrinks the step as far as it can
    growth = smaller(larger(0.85 * apply("rough_pow", norm, -0.5 / DORMAND_PRINCE.order), 0.1), 5)
    # Steps come from a coarse grid, so that neighbouring points take the very same ones and finite
    # differences between them see none of the integration error.
    proposed = apply("coarse", h * growth)
    next_step = where(accepted & last & (growth >= 1), larger(step, proposed), proposed)

    stuck = (steps >= PATIENCE) & ~(remaining <= (STEP_BUDGET - steps) * next_step)
    reached = where(accepted, where(last, target, t + h), t)
    return {
        t: where(stuck, NAN, reached),
        step: next_step,
        steps: steps + 1,
        CONTROL["fresh"]: ZERO,
        **{old: where(accepted, new, old) for old, new in zip([*x, *slope], new_x + new_slope, strict=True)},
    }
