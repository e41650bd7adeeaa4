"""The four ways to choose a patient's doses.

A regimen repeats one amount. A horizon is a set number of doses, which are judged as they are, and not at steady state.

| The user gives | The doses are |
| --- | --- |
| No horizon, and rules that need one amount | A regimen, judged at steady state |
| No horizon, and only a target | One dose for the target, and then the regimen that holds it at steady state |
| A horizon, and rules that compare regimens | A regimen, judged by its last interval |
| A horizon, and only a target | The amounts that come nearest to it, by least squares |

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. A ceiling is a toxic limit on the trough or the peak. The rules need one amount if the user
asks for that, or if they compare regimens: with fixed dose sizes, several intervals, a ceiling, or no target.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. Its `doses` is
their number. A steady plan is one cycle of such doses at steady state. A trial is a plan with amounts.
`DoseTrial.repeating` gives all its doses one amount, and is judged by the last alone. A response is what a trial leads
to at each point of the patient's posterior.

A table of doses has a row for each judged dose, with its `time`, its amount `dose`, the posterior's summary of the
measure, the mean `trough` and `peak`, and the chances of meeting the aim. Hindrances are messages that say what kept a
search from the aim. A hold is the advice to give no dose before its `until`, which is None if the drug does not wear
off. A stop is a message that withholds the advice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_amounts import AT_A_LIMIT, NearestAmounts, best_amounts
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_hold import Hold, hold_for
from npsa.analyses.patient.dose_options import BestRegimen, RegimenOption, best_regimen
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseResponse, DoseTrial, PatientModel
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.analyses.patient.dose_steady_state import ending_input_warnings
from npsa.analyses.patient.dose_tables import chance_of_accumulation, doses_table, options_table
from npsa.analyses.patient.outcome_messages import (
    accumulation_warnings,
    aim_messages,
    ceiling_messages,
    past_the_horizon_messages,
)
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

FURTHER_DOSES = 20
"""How many more doses show where a regimen leads if it is continued."""


@dataclass(frozen=True, kw_only=True)
class ChosenDoses:
    """The doses that were chosen, with their tables and messages.

    - `plan_number` is the index of the chosen interval among those that were offered.
    - `trial` has the chosen plan and its amounts, and the table `doses` has a row for each of them.
    - `options` has a row for each regimen that is worth comparing.
    - `hold` says until when no dose is to be given, if the patient has too much of the drug.
    - `maintenance` has one row if a single dose is followed by a regimen. Its `time` is when that begins.
    """

    plan_number: int
    trial: DoseTrial
    doses: pd.DataFrame
    options: pd.DataFrame
    hold: Hold | None
    messages: list[str]
    maintenance: pd.DataFrame | None = None

    def with_first_message(self, message: str) -> "ChosenDoses":
        return replace(self, messages=[message, *self.messages])

    @property
    def judged(self) -> pd.Series:
        """The figures of the dose that goes on, or else of the last."""
        if self.maintenance is not None:
            return self.maintenance.iloc[0]
        return self.options.query("chosen").iloc[0]

    @property
    def begins_with_a_load(self) -> bool:
        """Whether a single dose comes first that is larger than those of the regimen after it."""
        return self.maintenance is not None and bool(self.trial.amounts[0] > self.judged["dose"])

    @property
    def goes_on(self) -> bool:
        """Whether the order ends in a regimen that is continued, and not at a horizon."""
        return self.maintenance is not None or bool(self.options["steady_state"].all())


@dataclass(frozen=True)
class DoseChooser:
    """Chooses doses that meet the `aim` in one `patient` under the `rules`. Doses move the output in `direction`."""

    patient: PatientModel
    aim: DoseAim
    rules: DoseRules
    direction: Direction

    def regimen_at_steady_state(self, plans: Sequence[DosePlan], steady_plans: Sequence[DosePlan]) -> ChosenDoses:
        """The regimen that is best at steady state, with its first day dose by dose.

        Both lists have a plan for each interval, and `plans` cover the first day. The amount does not depend on the
        start, so a hold only moves that.
        """
        best = best_regimen(self.patient, steady_plans, self.aim, self.rules)
        chosen = best.options[best.chosen]
        trough = float(self._table(chosen.trial, chosen.response)["trough"].iloc[0])
        hold = self._hold(DoseTrial.repeating(plans[best.plan_number], best.amount), trough)
        if hold is not None and hold.until is not None:
            plans = [replace(plan, start=hold.until) for plan in plans]

        plan = plans[best.plan_number]
        trial = DoseTrial(plan, np.full(plan.doses, best.amount))
        doses = self._solved_table(trial)
        options = self._options_table(best, plans)
        judged = options.iloc[best.chosen]
        messages = [
            *ceiling_messages(judged, doses, self.aim, plan.timeline, self.direction),
            *aim_messages(options.query("chosen"), best.hindrances, self.aim, self.rules),
            *accumulation_warnings(judged),
            *ending_input_warnings(plan, self.patient.population.model),
        ]
        return ChosenDoses(
            plan_number=best.plan_number, trial=trial, doses=doses, options=options, hold=hold, messages=messages
        )

    def dose_then_regimen(self, plan: DosePlan, steady_plan: DosePlan) -> ChosenDoses:
        """One dose that reaches the target, and the maintenance regimen that then holds it at steady state.

        The one dose tops up or loads, so it must not be repeated.

        `plan` has just that dose. The regimen begins one interval after it, or at the end of a hold if that has one.
        """
        best = best_regimen(self.patient, [steady_plan], self.aim, self.rules)
        regimen = best.options[best.chosen]
        maintenance = self._table(regimen.trial, regimen.response)
        maintenance.insert(0, "interval", float(plan.interval))
        maintenance["no_steady_state"] = chance_of_accumulation(regimen.response, self.patient.weights)

        first_dose = self.nearest_amounts(plan, maintenance_trough=float(maintenance["trough"].iloc[0]))
        if first_dose.hold is not None and first_dose.hold.until is not None:
            maintenance["time"] = first_dose.hold.until
        else:
            maintenance["time"] = plan.start + plan.interval
        messages = [
            *first_dose.messages,
            *aim_messages(maintenance, best.hindrances, self.aim, self.rules),
            *accumulation_warnings(maintenance.iloc[0]),
            *ending_input_warnings(plan, self.patient.population.model),
        ]
        return replace(first_dose, messages=messages, maintenance=maintenance)

    def regimen_to_a_horizon(self, plans: Sequence[DosePlan], longer_plans: Sequence[DosePlan]) -> ChosenDoses:
        """The regimen that is best in its last interval. `longer_plans` are the `plans` with FURTHER_DOSES more."""
        best = best_regimen(self.patient, plans, self.aim, self.rules)
        plan = plans[best.plan_number]
        trial = DoseTrial(plan, np.full(plan.doses, best.amount))
        doses = self._solved_table(trial)
        options = self._options_table(best, plans)
        last = doses.iloc[-1]
        messages = [
            *ceiling_messages(last, doses, self.aim, plan.timeline, self.direction),
            *aim_messages(doses.tail(1), best.hindrances, self.aim, self.rules),
            *self.messages_if_continued(longer_plans[best.plan_number], last),
        ]
        hold = self._urgent_hold(trial, float(last["trough"]))
        return ChosenDoses(
            plan_number=best.plan_number, trial=trial, doses=doses, options=options, hold=hold, messages=messages
        )

    def nearest_amounts(self, plan: DosePlan, maintenance_trough: float | None = None) -> ChosenDoses:
        """The amounts that come nearest to the target, by least squares.

        `maintenance_trough` is the trough of the regimen that is to follow these doses, if one is.

        With such a regimen, a hold is looked for only if the first amount is the least that is allowed. Without one,
        only an urgent hold is kept. The table of options has one row, for the last dose.
        """
        nearest = best_amounts(self.patient, plan, self.aim.centre, self.rules)
        trial = DoseTrial(plan, nearest.amounts)
        response = self.patient.response(trial)
        doses = self._table(trial, response)

        last_dose = RegimenOption(replace(trial, first=plan.doses - 1), response.rows(slice(-1, None)))
        end_of_first_day = doses.head(plan.first_day().doses).tail(1)
        options = options_table([last_dose], end_of_first_day, chosen=0, aim=self.aim, weights=self.patient.weights)

        if maintenance_trough is None:
            hold = self._urgent_hold(trial, float(doses["trough"].iloc[-1]))
        elif nearest.amounts[0] <= self.rules.min_dose:
            hold = self._hold(trial, maintenance_trough)
        else:
            hold = None
        is_followed_up = hold is not None or maintenance_trough is not None
        messages = self._nearest_amounts_messages(doses, nearest, is_followed_up)
        return ChosenDoses(plan_number=0, trial=trial, doses=doses, options=options, hold=hold, messages=messages)

    def messages_if_continued(self, longer_plan: DosePlan, last: pd.Series) -> list[str]:
        """Say where a regimen leads by the end of `longer_plan`. `last` has the figures of its last advised dose.

        There is no message if the regimen has settled by its last advised dose, and passes no ceiling for the first
        time later.
        """
        try:
            continued = self._solved_table(DoseTrial.repeating(longer_plan, last["dose"]))
        except InputError:
            text = (
                "If these doses are kept up past the horizon, the equations have no finite solution. Ask again by then."
            )
            return [Note(text, Kind.NO_STEADY_STATE)]
        return past_the_horizon_messages(last, continued.iloc[-1], self.aim, longer_plan.timeline)

    def _nearest_amounts_messages(
        self, doses: pd.DataFrame, nearest: NearestAmounts, is_followed_up: bool
    ) -> list[str]:
        """Say whether the doses miss the aim. `is_followed_up` says that a hold or a regimen comes with them."""
        aimed = doses.tail(1) if self.rules.same_dose else doses
        hindrances = nearest.hindrances
        # Doses that are left out while a high level falls are no failure, so long as the aim is met after them.
        is_left_out = aimed["dose"].cumsum() == 0
        is_dosing_resumed = is_followed_up or not is_left_out.all()
        if is_left_out.iloc[0] and is_dosing_resumed:
            aimed = aimed[~is_left_out]
            if nearest.amounts.max() < self.rules.max_dose:
                hindrances = [message for message in hindrances if message != AT_A_LIMIT]
        if aimed.empty:
            return []
        return aim_messages(aimed, hindrances, self.aim, self.rules)

    def _hold(self, trial: DoseTrial, trough: float) -> Hold | None:
        """The hold that must come before the trial's first dose, if any. `trough` is the one that the doses lead to."""
        return hold_for(self.patient, trial, self.aim, trough, self.direction)

    def _urgent_hold(self, trial: DoseTrial, trough: float) -> Hold | None:
        """The hold, but only if it is a warning or a stop, since amounts for a horizon allow for the present level."""
        hold = self._hold(trial, trough)
        if hold is None or hold.message.level == Level.NOTE:
            return None
        return hold

    def _table(self, trial: DoseTrial, response: DoseResponse) -> pd.DataFrame:
        """The table of doses, with a row for each of the trial's judged doses."""
        return doses_table(trial, response, self.aim, self.patient.weights)

    def _solved_table(self, trial: DoseTrial) -> pd.DataFrame:
        """Solve the model for the trial, and give its table of doses."""
        return self._table(trial, self.patient.response(trial))

    def _options_table(self, best: BestRegimen, plans: Sequence[DosePlan]) -> pd.DataFrame:
        """The table of the options, each with the figures of the last of the doses that cover its first day."""
        first_day_by_interval = {}
        for plan in plans:
            first_day_by_interval[plan.interval] = replace(plan, doses=min(plan.doses, plan.first_day().doses))
        trials = []
        for option in best.options:
            first_day = first_day_by_interval[option.trial.plan.interval]
            trials.append(DoseTrial.repeating(first_day, option.trial.amounts[0]))

        responses = self.patient.responses(trials)
        rows = [self._table(trial, response) for trial, response in zip(trials, responses, strict=True)]
        first_days = pd.concat(rows, ignore_index=True)
        return options_table(best.options, first_days, best.chosen, self.aim, self.patient.weights)
