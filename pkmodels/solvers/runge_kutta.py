"""One adaptive Runge-Kutta step, written on expressions so that it compiles into one branch-free kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pkmodels.expressions import NAN, ZERO, Expr, apply, larger, smaller, total, where
from pkmodels.solvers.state import CONTROL

RightHandSide = Callable[[Expr, Sequence[Expr]], list[Expr]]


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an embedded Runge-Kutta pair whose last stage is the next step's first (FSAL)."""

    stages: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    order: int


# On PK models, Tsitouras' 5(4) pair takes about a tenth fewer steps than Dormand and Prince's.
TSITOURAS = Tableau(
    stages=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
    ),
    error=(
        *(-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629),
        *(0.5823571654525552, -0.45808210592918697, 1 / 66),
    ),
    order=5,
)

# A lane gives up, and its pair goes to CVODE, if after PATIENCE steps the interval seems to need more than STEP_BUDGET
# steps in all. So a problem counts as stiff when it is costly for this method.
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
        slopes.append(rhs(t + round(sum(weights), 14) * h, stage))
    return stage, slopes[-1], [combined(tableau.error, i) for i in range(len(x))]


def adaptive_step(rhs: RightHandSide, x: Sequence[Expr], slope: Sequence[Expr]) -> dict[Expr, Expr]:
    """The assignments that try one step towards the target. A lane that gives up gets the time NaN."""
    t, target, step, steps = (CONTROL[name] for name in ("time", "target", "step", "steps"))
    remaining = target - t
    last = remaining <= 1.05 * step
    # Near the target, two equal steps are rejected less often than a long one followed by a short one.
    h = where(last, remaining, smaller(step, 0.5 * remaining))
    new_x, new_slope, error = trial_step(TSITOURAS, rhs, t, x, slope, h)

    # The norm is a sum of squares and not a mean, so that compartments at rest do not loosen the others' tolerance.
    norm = total(
        (e / (CONTROL["atol"] + CONTROL["rtol"] * larger(abs(old), abs(new)))) ** 2
        for e, old, new in zip(error, x, new_x, strict=True)
    )
    accepted = norm <= 1  # false for NaN, which then shrinks the step as far as it can
    growth = smaller(larger(0.85 * apply("rough_pow", norm, -0.5 / TSITOURAS.order), 0.1), 5)
    # Step sizes are rounded to a coarse grid, so that neighbouring points take exactly the same steps. Finite
    # differences between such points are then free of noise from the integration error.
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
