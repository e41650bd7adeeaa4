"""The best regimen of one amount at one interval, among those that can be given.

A chance moves in steps as the amount changes, so slopes are of no use, and every amount is scored. Solving them all
would be slow. A few are solved, each point's response to the others is interpolated, and the best one and its
neighbours are solved in turn until they are all exact. So no figure that is reported is an interpolated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from npsa.analyses.patient.dose_amounts import AT_A_LIMIT, UNSETTLED, no_effect, typical_amount
from npsa.analyses.patient.dose_goal import Goal, ceiling_risk
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

_TIE = 0.01  # Chances of being in the window that differ by less than this are taken as equal.
_LOSS_TIE = 0.05  # The same daily dose gives much the same AUC at any interval, and rounding must not decide.
_FIRST_SOLVED = 5  # sizes
# A saturable drug may accumulate without limit in a sliver of the posterior. So that this does not make every loss
# infinite, each outcome then counts as at most this many times the aim.
_FAR_OVER = 5.0
_FARTHEST = 1e6  # times the typical amount
_ROUND_NUMBERS = [*range(100, 200), *range(200, 500, 2), *range(500, 1000, 5)]  # at most 1% apart


@dataclass(frozen=True)
class Choice:
    """`options` are the regimens worth showing, each with its response. `chosen` is the place of the best of them.

    `limits` say what held the amount back, if anything did.
    """

    plan_number: int
    amount: float
    options: list[tuple[DoseTrial, Floats]]
    chosen: int
    limits: list[str]


def best_regimen(patient: PatientModel, plans: Sequence[DosePlan], goal: Goal) -> Choice:
    searches = [_Search(patient, plan, goal) for plan in plans]
    unsettled = searches
    while wanted := [(search, amount) for search in unsettled for amount in search.next_amounts()]:
        trials = [DoseTrial.repeating(search.plan, amount) for search, amount in wanted]
        for (search, amount), response in zip(wanted, patient.responses(trials), strict=True):
            if np.isnan(response).any() or (np.isinf(response).any() and not search.plan.steady_state):
                raise InputError(f"the model predicts no number for doses of {amount:g}. Set `max_dose` below that.")
            search.solved[amount] = response
            if np.isinf(response).any():
                for each in searches:  # Their losses are compared, so all must count outcomes alike.
                    each.may_accumulate = True
        unsettled = list(dict.fromkeys(search for search, _ in wanted))

    best_of_each = np.hstack([search.solved[search.best] for search in searches])
    number = searches[0].best_row(best_of_each, slack=_LOSS_TIE)
    winner = searches[number]
    shown = [(search, amount) for search in searches for amount in (search.near if goal.sizes else [search.best])]
    options = [(DoseTrial.repeating(search.plan, amount), search.solved[amount]) for search, amount in shown]
    return Choice(number, winner.best, options, shown.index((winner, winner.best)), winner.limits())


class _Search:
    """The search at one interval. `best` is the best amount so far, and `near` is that with its neighbours."""

    def __init__(self, patient: PatientModel, plan: DosePlan, goal: Goal) -> None:
        self.plan = plan
        self.goal = goal
        self.weights = patient.weights
        self.may_accumulate = False
        self.is_closed_form = patient.fitted.model.compartments is not None
        typical = typical_amount(patient.fitted, plan)
        self.top = min(4 * max(typical, goal.min_dose), goal.max_dose)  # of the amounts tried, if there are no sizes
        self.farthest = min(_FARTHEST * max(typical, goal.min_dose), goal.max_dose)
        self.least_power = int(np.log10(self.top)) - 5  # of ten, for the round numbers: about a thousandth of the top
        self.solved: dict[float, Floats] = {}
        self.best = 0.0
        self.near: list[float] = []

    def amounts(self) -> list[float]:
        if self.goal.sizes:
            return self.goal.allowed_sizes
        powers = range(self.least_power, int(np.log10(self.top)) - 1)
        spaced = (float(f"{digits}e{each}") for each in powers for digits in _ROUND_NUMBERS)
        return [self.goal.min_dose, *(each for each in spaced if self.goal.min_dose < each < self.top), self.top]

    def next_amounts(self) -> list[float]:
        """Take stock of what has been solved, and give the amounts to solve next: none, once the best is certain."""
        amounts, goal = self.amounts(), self.goal
        if not self.solved:
            if goal.sizes:
                return sorted({amounts[round(k)] for k in np.linspace(0, len(amounts) - 1, _FIRST_SOLVED)})
            return [*(amounts[0] + share * (self.top - amounts[0]) for share in (0, 0.1, 0.25, 0.5)), self.top]
        response = self._response(amounts)
        if len(amounts) > 1 and np.array_equal(self.solved[amounts[0]][0], self.solved[amounts[-1]][0]):
            raise no_effect(self.plan)
        place = self.best_row(response)
        self.best, self.near = amounts[place], amounts[max(place - 1, 0) : place + 2]
        if not goal.sizes and self.top < self.farthest and self._more_may_be_better(response[:, [place, -1]]):
            last, self.top = self.top, min(4 * self.top, self.farthest)
            return [(2 * last + self.top) / 3, self.top]
        return [amount for amount in self.near if amount not in self.solved]

    def best_row(self, response: Floats, heed_ceilings: bool = True, slack: float = 0.0) -> int:
        """The best row of a response, or an earlier one whose loss is within a share `slack` of it.

        If none keeps the ceilings, it is the one that comes nearest to doing so.
        """
        goal = self.goal
        weights = self.weights
        chances = goal.chances(response, weights)
        left = np.ones(response.shape[1], bool)
        if goal.ceilings and heed_ceilings:
            risk = ceiling_risk(chances)
            left = goal.accepts(risk)
            if not left.any():
                levels = {"trough": response[1] @ weights, "peak": response[2] @ weights}
                excess = np.max([levels[name] / ceiling for name, ceiling in goal.ceilings.items()], axis=0)
                return int(np.lexsort([excess, risk.round(6)])[0])
        if goal.target is None:
            left &= chances["within"] > chances["within"][left].max() - _TIE
        rows = self._counted(response[0, left])
        means = rows @ weights
        loss = (means - goal.centre) ** 2 + (1 - goal.bias_weight) * ((rows - means[:, None]) ** 2 @ weights)
        return int(np.flatnonzero(left)[np.argmax(loss <= (1 + slack) * loss.min())])

    def _counted(self, outcomes: Floats) -> Floats:
        """The outcomes as they count in a mean or a loss."""
        if self.may_accumulate:
            return np.minimum(outcomes, _FAR_OVER * self.goal.centre)
        return outcomes

    def _response(self, amounts: list[float]) -> Floats:
        known = sorted(self.solved)
        exact = np.hstack([self.solved[amount] for amount in known])
        if len(known) == 1:
            return exact
        if self.plan.steady_state and not (self.is_closed_form and np.isfinite(exact).all()):
            return _interpolated_up_to_infinity(known, exact, amounts)
        # A spline is linear in its values, so one matrix serves every point.
        shares = CubicSpline(known, np.eye(len(known)))(amounts)
        return shares @ exact

    def _more_may_be_better(self, best_and_top: Floats) -> bool:
        if self.best == self.top:
            return True
        chances = self.goal.chances(best_and_top, self.weights)
        allowed = self.goal.accepts(ceiling_risk(chances))[1]
        best, top = self._counted(best_and_top[0]) @ self.weights
        if self.goal.target is not None or not allowed or top <= best:
            return False
        # More can do no better than to bring all who are still under the window into it.
        reachable = chances["under"][1] + chances["within"][1]
        return bool(reachable > max(chances["within"][0] - _TIE, _TIE))

    def limits(self) -> list[str]:
        amounts, goal = self.amounts(), self.goal
        mean = self._counted(self.solved[self.best][0, 0]) @ self.weights
        if self.best == self.farthest < goal.max_dose and not goal.sizes:
            return [UNSETTLED]
        if amounts[self.best_row(self._response(amounts), heed_ceilings=False)] > self.best:
            return ["A ceiling holds the dose back: without it, a larger dose would come nearer to the aim."]
        if (self.best == amounts[0] and mean > goal.centre) or (self.best == amounts[-1] and mean < goal.centre):
            end = "smallest" if mean > goal.centre else "largest"
            at_the_end = f"The dose is the {end} of the sizes allowed. One beyond them may come nearer to the aim."
            return [at_the_end if goal.sizes else AT_A_LIMIT]
        return []


def _interpolated_up_to_infinity(known: list[float], exact: Floats, amounts: list[float]) -> Floats:
    """The response at the `amounts`, from the `exact` one at the `known` amounts, which may rise to infinity.

    A spline would swing wildly near the amount at which elimination saturates. So the values are mapped to
    angles, among which infinity is an ordinary point, and are joined by curves that do not overshoot.
    """
    sizes = np.abs(exact[np.isfinite(exact) & (exact != 0)])
    scale = float(np.median(sizes)) if len(sizes) else 1.0
    angles = PchipInterpolator(known, np.arctan(exact / scale), axis=1)(amounts)
    return scale * np.tan(angles.clip(-np.pi / 2, np.pi / 2))
