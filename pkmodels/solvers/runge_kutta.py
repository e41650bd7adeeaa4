"""The first stepper for nonlinear equations: an explicit Runge-Kutta method, which notices when a pair is stiff."""

from collections.abc import Sequence
from dataclasses import dataclass

from pkmodels.expressions import Expr, total
from pkmodels.model import TIME
from pkmodels.solvers.state import CONTROL
from pkmodels.solvers.step_control import Equations, Trial, adaptive_step


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an embedded Runge-Kutta pair whose last stage is the next step's first (FSAL)."""

    stages: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]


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
)

# A lane gives up if, after PATIENCE steps, the interval seems to need more than STEP_BUDGET in all.
PATIENCE, STEP_BUDGET = 100, 2000
# The method is stable while the step times the fastest rate is under 3.5, so a step beyond this is held by stability.
_NEAR_INSTABILITY = 2.5


def explicit_step(equations: Equations, slope: Sequence[Expr]) -> dict[Expr, Expr]:
    """`slope` has the rows that hold the derivatives at the current time."""
    return adaptive_step(equations, lambda h: _trial_step(equations, slope, h))


def _trial_step(equations: Equations, slope: Sequence[Expr], h: Expr) -> Trial:
    x, slopes, stages = equations.amounts, [list(slope)], []

    def combined(weights: Sequence[float], i: int) -> Expr:
        return h * total(weight * k[i] for weight, k in zip(weights, slopes, strict=True))

    for weights in TSITOURAS.stages:
        stages.append([x[i] + combined(weights, i) for i in range(len(x))])
        slopes.append(equations.at(TIME + round(sum(weights), 14) * h, stages[-1]))

    # The last two stages are at the same time, so their differences show the fastest rate (Hairer and Wanner, 1996).
    apart, steeper = (total((a - b) ** 2 for a, b in zip(*each[-2:], strict=True)) for each in (stages, slopes))
    is_stiff = h * h * steeper > _NEAR_INSTABILITY**2 * apart

    def gives_up(accepted: Expr, needed: Expr) -> Expr:
        is_costly = (CONTROL["steps"] >= PATIENCE) & ~(needed <= STEP_BUDGET - CONTROL["steps"])
        return is_costly | (accepted & is_stiff & (needed > CONTROL["stiff_steps"]))

    stores = dict(zip([*x, *slope], stages[-1] + slopes[-1], strict=True))
    return Trial(stores, [combined(TSITOURAS.error, i) for i in range(len(x))], gives_up)
