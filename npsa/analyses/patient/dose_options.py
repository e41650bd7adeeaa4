"""The best regimen of one amount at one interval, among those that can be given.

A chance moves in steps as the amount changes, so slopes are of no use, and every amount is scored. Solving them all
would be slow. A few are solved, each point's response to the others is interpolated, and the best one and its
neighbours are solved in turn until they are all exact. So no figure that is reported is an interpolated one.

The loss of a regimen is (centre - mean)^2 + (1 - bias_weight) x variance over the patient's posterior, where the centre
is the target, or else the middle of the window.

The mean and the variance are those of the measure that is aimed at: the trough, the level at a set time after a dose,
or an AUC. The window is its therapeutic range. A ceiling is a toxic limit on the trough or the peak, and its `low` is
that limit. Sizes are the only amounts that can be given, if the user lists any.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. There is one for
each interval, and it may be judged at `steady_state`. A trial is a plan with amounts. A response is what trials lead
to: its `values` stack the measure, the trough and the peak, each with a row for each regimen and a column for each
point (set of parameter values) of the posterior. They are infinite where the drug accumulates without limit.
`aim.chances` gives each row's chances of being "under", "within" and "over" the window, and of passing each ceiling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from npsa.analyses.patient.dose_aim import DoseAim, ceiling_risk
from npsa.analyses.patient.dose_amounts import AT_A_LIMIT, UNSETTLED, no_effect, typical_amount
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseResponse, DoseTrial, PatientModel
from npsa.analyses.patient.dose_rules import DoseRules
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

# Chances of being in the window that differ by less than this are taken as equal.
_CHANCE_TIE = 0.01
# Intervals whose losses differ by less than this share are taken as equal. The same daily dose gives much the same AUC
# at any interval, and rounding must not decide.
_LOSS_TIE = 0.05
# How many of the sizes are solved to begin with.
_FIRST_SIZES = 5
# Without sizes, the amounts that are solved to begin with lie these shares of the way to the largest, which is too.
_FIRST_SHARES = (0, 0.1, 0.25, 0.5)
# A saturable drug may accumulate without limit in a sliver of the posterior. So that this does not make every loss
# infinite, each outcome then counts as at most this many times the aim.
_FAR_OVER = 5.0
# The search first reaches this many times the typical amount, and grows by this factor while more may be better.
_GROWTH = 4
# The search gives up at this many times the typical amount.
_FARTHEST = 1e6
# The first three figures of the amounts that are tried without sizes. They are at most 1% apart.
_ROUND_NUMBERS = [*range(100, 200), *range(200, 500, 2), *range(500, 1000, 5)]


class RegimenOption(NamedTuple):
    """A regimen that may be chosen, and the response by which it is judged, which has one row."""

    trial: DoseTrial
    response: DoseResponse


@dataclass(frozen=True, kw_only=True)
class BestRegimen:
    """The regimen that was chosen, among those worth showing.

    - It repeats `amount` at the interval of the plan with the index `plan_number`.
    - `options` are the regimens worth showing, and `chosen` is its index among them.
    - `hindrances` are messages that say what held the amount back, if anything did.
    """

    plan_number: int
    amount: float
    options: list[RegimenOption]
    chosen: int
    hindrances: list[str]


def best_regimen(patient: PatientModel, plans: Sequence[DosePlan], aim: DoseAim, rules: DoseRules) -> BestRegimen:
    """Find the best amount for each plan, and then the best of those. Of equally good plans, the first is chosen."""
    searches = [_AmountSearch(patient, plan, aim, rules) for plan in plans]
    _run_together(searches, patient)

    best_of_each = DoseResponse.joined([search.solved[search.best] for search in searches])
    plan_number = searches[0].best_row(best_of_each, slack=_LOSS_TIE)
    winner = searches[plan_number]

    options: list[RegimenOption] = []
    chosen = 0
    for search in searches:
        shown_amounts = search.best_and_neighbours if rules.sizes else [search.best]
        for amount in shown_amounts:
            if search is winner and amount == winner.best:
                chosen = len(options)
            options.append(RegimenOption(DoseTrial.repeating(search.plan, amount), search.solved[amount]))
    return BestRegimen(
        plan_number=plan_number, amount=winner.best, options=options, chosen=chosen, hindrances=winner.hindrances()
    )


def _run_together(searches: list["_AmountSearch"], patient: PatientModel) -> None:
    """Solve what the searches ask for until all have settled. Each round shares one solver, which is slow to set up.

    It raises InputError if a response has NaN, or is infinite where it is not judged at steady state.
    """
    unsettled = searches
    while True:
        wanted = [(search, amount) for search in unsettled for amount in search.next_amounts()]
        if not wanted:
            return
        trials = [DoseTrial.repeating(search.plan, amount) for search, amount in wanted]
        for (search, amount), response in zip(wanted, patient.responses(trials), strict=True):
            is_infinite = np.isinf(response.values).any()
            if np.isnan(response.values).any() or (is_infinite and not search.plan.steady_state):
                raise InputError(f"the model predicts no number for doses of {amount:g}. Set `max_dose` below that.")
            search.solved[amount] = response
            if is_infinite:
                # The losses of the searches are compared, so all must count outcomes alike.
                for each in searches:
                    each.may_accumulate = True
        unsettled = list(dict.fromkeys(search for search, _ in wanted))


class _AmountSearch:
    """The search for the best amount at one plan's interval.

    It says which amounts it wants next, and its caller puts their responses in `solved`. `best` is the best amount so
    far. `may_accumulate` is set once any regimen has reached no steady state at some point of the posterior.
    """

    def __init__(self, patient: PatientModel, plan: DosePlan, aim: DoseAim, rules: DoseRules) -> None:
        self.plan = plan
        self.solved: dict[float, DoseResponse] = {}
        self.best = 0.0
        self.best_and_neighbours: list[float] = []
        self.may_accumulate = False
        self._aim = aim
        self._rules = rules
        self._weights = patient.weights
        self._is_closed_form = patient.population.model.compartments is not None

        # The rest matters only if there are no sizes. The amounts then run up to a top, which may be raised.
        typical = max(typical_amount(patient.population, plan), rules.min_dose)
        self._top = min(_GROWTH * typical, rules.max_dose)
        self._highest_top = min(_FARTHEST * typical, rules.max_dose)
        # With this power of ten, the least of the round numbers is about a thousandth of the first top.
        self._least_power = int(np.log10(self._top)) - 5

    def next_amounts(self) -> list[float]:
        """Take stock of what has been solved, and give the amounts to solve next: none, once the best is certain.

        It updates `best` and `best_and_neighbours`, and raises the top if more may be better. It raises InputError if
        the smallest and the largest amount lead to the very same measure.
        """
        amounts = self._candidates()
        if not self.solved:
            return self._first_amounts(amounts)

        response = self._interpolated_response(amounts)
        if len(amounts) > 1 and np.array_equal(self.solved[amounts[0]].measure, self.solved[amounts[-1]].measure):
            raise no_effect(self.plan)
        row = self.best_row(response)
        self.best = amounts[row]
        self.best_and_neighbours = amounts[max(row - 1, 0) : row + 2]

        can_go_higher = not self._rules.sizes and self._top < self._highest_top
        if can_go_higher and self._more_may_be_better(response.rows([row, -1])):
            old_top = self._top
            self._top = min(_GROWTH * old_top, self._highest_top)
            return [(2 * old_top + self._top) / 3, self._top]
        return [amount for amount in self.best_and_neighbours if amount not in self.solved]

    def best_row(self, response: DoseResponse, heed_ceilings: bool = True, slack: float = 0.0) -> int:
        """The index of a response's best row, or of an earlier one whose loss is within a share `slack` of it.

        Rows that are too likely to pass a ceiling are ruled out, and if all are, the nearest to keeping the ceilings is
        taken. With no target, only the rows that are about the likeliest to be in the window stay. The loss decides
        among the rest.
        """
        aim = self._aim
        chances = aim.chances(response, self._weights)
        is_candidate = np.ones(len(response.measure), bool)
        if aim.ceilings and heed_ceilings:
            risks = ceiling_risk(chances)
            is_candidate = aim.accepts(risks)
            if not is_candidate.any():
                return self._nearest_to_the_ceilings(response, risks)
        if aim.target is None:
            best_chance = chances["within"][is_candidate].max()
            is_candidate &= chances["within"] > best_chance - _CHANCE_TIE

        losses = self._losses(response.measure[is_candidate])
        first_good_enough = np.argmax(losses <= (1 + slack) * losses.min())
        return int(np.flatnonzero(is_candidate)[first_good_enough])

    def hindrances(self) -> list[str]:
        """A message that says what held the best amount back from the aim, if anything did."""
        rules = self._rules
        if not rules.sizes and self.best == self._highest_top < rules.max_dose:
            return [UNSETTLED]  # This withholds the advice, since the search gave up while still growing.

        amounts = self._candidates()
        best_without_ceilings = amounts[self.best_row(self._interpolated_response(amounts), heed_ceilings=False)]
        if best_without_ceilings > self.best:
            return ["A ceiling holds the dose back: without it, a larger dose would come nearer to the aim."]

        mean = self._capped(self.solved[self.best].measure[0]) @ self._weights
        if self.best == amounts[0] and mean > self._aim.centre:
            end = "smallest"
        elif self.best == amounts[-1] and mean < self._aim.centre:
            end = "largest"
        else:
            return []
        if rules.sizes:
            return [f"The dose is the {end} of the sizes allowed. One beyond them may come nearer to the aim."]
        return [AT_A_LIMIT]

    def _candidates(self) -> list[float]:
        """All the amounts that may be chosen, from the smallest up: the sizes, or else round numbers up to the top."""
        if self._rules.sizes:
            return self._rules.allowed_sizes
        least = self._rules.min_dose
        powers = range(self._least_power, int(np.log10(self._top)) - 1)
        round_amounts = (float(f"{figures}e{power}") for power in powers for figures in _ROUND_NUMBERS)
        between = [amount for amount in round_amounts if least < amount < self._top]
        return [least, *between, self._top]

    def _first_amounts(self, candidates: list[float]) -> list[float]:
        """A few amounts from the smallest candidate to the largest, from which the others can be interpolated."""
        if self._rules.sizes:
            indices = np.linspace(0, len(candidates) - 1, _FIRST_SIZES)
            return sorted({candidates[round(index)] for index in indices})
        least = candidates[0]
        below_the_top = [least + share * (self._top - least) for share in _FIRST_SHARES]
        return [*below_the_top, self._top]

    def _nearest_to_the_ceilings(self, response: DoseResponse, risks: Floats) -> int:
        """The row with the least risk, and of equals the one whose mean is the least multiple of its ceiling."""
        multiples = [response.limited_by(ceiling) @ self._weights / ceiling.low for ceiling in self._aim.ceilings]
        worst_multiples = np.max(multiples, axis=0)
        return int(np.lexsort([worst_multiples, risks.round(6)])[0])

    def _losses(self, outcomes: Floats) -> Floats:
        """The loss of each row of outcomes, which have a column for each point."""
        outcomes = self._capped(outcomes)
        means = outcomes @ self._weights
        variances = (outcomes - means[:, None]) ** 2 @ self._weights
        return (means - self._aim.centre) ** 2 + (1 - self._rules.bias_weight) * variances

    def _capped(self, outcomes: Floats) -> Floats:
        """The outcomes as they count in a mean or a loss: capped, if the drug may accumulate without limit."""
        if self.may_accumulate:
            return np.minimum(outcomes, _FAR_OVER * self._aim.centre)
        return outcomes

    def _interpolated_response(self, amounts: list[float]) -> DoseResponse:
        """The response with a row for each of these amounts, from those that have been solved."""
        known = sorted(self.solved)
        exact = DoseResponse.joined([self.solved[amount] for amount in known])
        if len(known) == 1:
            return exact
        may_saturate = not (self._is_closed_form and np.isfinite(exact.values).all())
        if self.plan.steady_state and may_saturate:
            return DoseResponse(_interpolated_up_to_infinity(known, exact.values, amounts))
        # A spline is linear in its values, so one matrix serves every point.
        shares_of_known = CubicSpline(known, np.eye(len(known)))(amounts)
        return DoseResponse(shares_of_known @ exact.values)

    def _more_may_be_better(self, best_and_top: DoseResponse) -> bool:
        """Whether an amount above the top could beat the best. The response's rows are for the best and for the top."""
        if self.best == self._top:
            return True
        chances = self._aim.chances(best_and_top, self._weights)
        _, top_keeps_ceilings = self._aim.accepts(ceiling_risk(chances))
        best_mean, top_mean = self._capped(best_and_top.measure) @ self._weights
        if self._aim.target is not None or not top_keeps_ceilings or top_mean <= best_mean:
            return False
        # More can do no better than to bring all who are still under the window into it.
        best_within, top_within = chances["within"]
        _, top_under = chances["under"]
        return bool(top_under + top_within > max(best_within - _CHANCE_TIE, _CHANCE_TIE))


def _interpolated_up_to_infinity(known: list[float], exact: Floats, amounts: list[float]) -> Floats:
    """The values at the `amounts`, from the `exact` ones at the `known` amounts, which may rise to infinity.

    The amounts run along the second axis. A spline would swing wildly near the amount at which elimination saturates.
    So the values are mapped to angles, among which infinity is an ordinary point, and are joined by curves that do not
    overshoot.
    """
    magnitudes = np.abs(exact[np.isfinite(exact) & (exact != 0)])
    scale = float(np.median(magnitudes)) if len(magnitudes) else 1.0
    angles = PchipInterpolator(known, np.arctan(exact / scale), axis=1)(amounts)
    return scale * np.tan(angles.clip(-np.pi / 2, np.pi / 2))
