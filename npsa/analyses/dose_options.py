"""The best regimen of one amount at one interval, among those that can be given.

A chance moves in steps as the amount changes, so slopes are of no use, and every amount is scored. Solving them all
would be slow. A few are solved, each point's response to the others is interpolated, and the best one and its
neighbours are solved in turn until they are all exact. So no figure that is reported is an interpolated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from npsa.analyses.dose_amounts import AT_A_LIMIT, UNSETTLED, no_effect, typical_amount
from npsa.analyses.dose_goal import Goal
from npsa.analyses.dose_plan import DosePlan
from npsa.analyses.dose_response import Trial, responses
from npsa.populations.fitted import Fitted
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, noted

_TIE = 0.01  # Chances of being in the window that differ by less than this are taken as equal.
_LOSS_TIE = 0.05  # The same daily dose gives much the same AUC at any interval, and rounding must not decide.
_FIRST_SOLVED = 5  # sizes
_FARTHEST = 1e6  # times the typical amount
_ROUND_NUMBERS = [*range(100, 200), *range(200, 500, 2), *range(500, 1000, 5)]  # at most 1% apart


@dataclass(frozen=True)
class Choice:
    """`options` are the regimens worth showing, each with its response. `chosen` is the place of the best of them."""

    plan_number: int
    amount: float
    options: list[tuple[Trial, Floats]]
    chosen: int
    warnings: list[str]


def best_regimen(fitted: Fitted, plans: Sequence[DosePlan], goal: Goal, points: Floats, weights: Floats) -> Choice:
    searches = [_Search(plan, goal, weights, typical_amount(fitted, plan)) for plan in plans]
    unsettled = searches
    while wanted := [(search, amount) for search in unsettled for amount in search.next_amounts()]:
        trials = [Trial.repeating(search.plan, amount) for search, amount in wanted]
        for (search, amount), response in zip(wanted, responses(fitted, trials, points), strict=True):
            if not np.isfinite(response).all():
                raise InputError(f"the model predicts no number for doses of {amount:g}. Set --max-dose below that.")
            search.solved[amount] = response
        unsettled = list(dict.fromkeys(search for search, _ in wanted))

    number = _best(np.hstack([search.solved[search.best] for search in searches]), goal, weights, slack=_LOSS_TIE)
    winner = searches[number]
    shown = [(search, amount) for search in searches for amount in (search.near if goal.sizes else [search.best])]
    options = [(Trial.repeating(search.plan, amount), search.solved[amount]) for search, amount in shown]
    return Choice(number, winner.best, options, shown.index((winner, winner.best)), noted(Kind.ADVICE, winner.doubts()))


def _best(response: Floats, goal: Goal, weights: Floats, heed_ceilings: bool = True, slack: float = 0.0) -> int:
    """The best row of a response, or an earlier one whose loss is within a share `slack` of it.

    If none keeps the ceilings, it is the one that comes nearest to doing so.
    """
    chances, left = goal.chances(response, weights), np.ones(response.shape[1], bool)
    if goal.ceilings and heed_ceilings:
        risk = np.fmax(chances["trough_risk"], chances["peak_risk"])
        if not (left := goal.accepts(risk)).any():
            levels = {"trough": response[1] @ weights, "peak": response[2] @ weights}
            excess = np.max([levels[name] / ceiling for name, ceiling in goal.ceilings.items()], axis=0)
            return int(np.lexsort([excess, risk.round(6)])[0])
    if goal.target is None:
        left &= chances["within"] > chances["within"][left].max() - _TIE
    rows = response[0, left]
    means = rows @ weights
    loss = (means - goal.centre) ** 2 + (1 - goal.bias_weight) * ((rows - means[:, None]) ** 2 @ weights)
    return int(np.flatnonzero(left)[np.argmax(loss <= (1 + slack) * loss.min())])


class _Search:
    """The search at one interval. `best` is the best amount so far, and `near` is that with its neighbours."""

    def __init__(self, plan: DosePlan, goal: Goal, weights: Floats, typical: float) -> None:
        self.plan, self.goal, self.weights = plan, goal, weights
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
        place = _best(response, goal, self.weights)
        self.best, self.near = amounts[place], amounts[max(place - 1, 0) : place + 2]
        if not goal.sizes and self.top < self.farthest and self._more_may_be_better(response[:, [place, -1]]):
            last, self.top = self.top, min(4 * self.top, self.farthest)
            return [(2 * last + self.top) / 3, self.top]
        return [amount for amount in self.near if amount not in self.solved]

    def _response(self, amounts: list[float]) -> Floats:
        known = sorted(self.solved)
        exact = np.hstack([self.solved[amount] for amount in known])
        if len(known) == 1:
            return exact
        # A spline is linear in its values, so one matrix serves every point.
        shares = CubicSpline(known, np.eye(len(known)))(amounts)
        return shares @ exact

    def _more_may_be_better(self, best_and_top: Floats) -> bool:
        if self.best == self.top:
            return True
        chances = self.goal.chances(best_and_top, self.weights)
        allowed = self.goal.accepts(np.fmax(chances["trough_risk"], chances["peak_risk"]))[1]
        best, top = best_and_top[0] @ self.weights
        if self.goal.target is not None or not allowed or top <= best:
            return False
        # More can do no better than to bring all who are still under the window into it.
        reachable = chances["under"][1] + chances["within"][1]
        return bool(reachable > max(chances["within"][0] - _TIE, _TIE))

    def doubts(self) -> list[str]:
        amounts, goal = self.amounts(), self.goal
        mean = self.solved[self.best][0, 0] @ self.weights
        if self.best == self.farthest < goal.max_dose and not goal.sizes:
            return [UNSETTLED]
        if amounts[_best(self._response(amounts), goal, self.weights, heed_ceilings=False)] > self.best:
            return ["A ceiling holds the dose back: without it, a larger dose would come nearer to the aim."]
        if (self.best == amounts[0] and mean > goal.centre) or (self.best == amounts[-1] and mean < goal.centre):
            end = "smallest" if mean > goal.centre else "largest"
            at_the_end = f"The dose is the {end} of the sizes allowed. One beyond them may come nearer to the aim."
            return [at_the_end if goal.sizes else AT_A_LIMIT]
        return []
