"""The four ways to choose a patient's doses.

| The user gives | The doses are |
| --- | --- |
| No horizon, and a goal that needs one amount | A regimen, judged at steady state |
| No horizon, and only a target | One dose for the target, and then the regimen that holds it at steady state |
| A horizon, and a goal that compares regimens | A regimen, judged by its last interval |
| A horizon, and only a target | The amounts that come nearest to it, by least squares |
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_amounts import AT_A_LIMIT, best_amounts
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_hold import Hold, hold_for
from npsa.analyses.patient.dose_options import best_regimen
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_steady_state import ending_input_warnings
from npsa.analyses.patient.dose_tables import (
    accumulation_warnings,
    aim_messages,
    ceiling_stops,
    doses_table,
    early_ceiling_messages,
    later_messages,
    options_table,
)
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

FURTHER_DOSES = 20
"""How many more doses show where a regimen leads if it is kept up."""


@dataclass(frozen=True)
class Chosen:
    """The doses that were chosen, with their tables and messages.

    - `plan_number` is the place of the chosen interval among those that were offered.
    - `trial` has the doses of the table `doses`.
    - `maintenance` has one row if a single dose is followed by a regimen. Its `time` is when that begins.
    """

    plan_number: int
    trial: DoseTrial
    doses: pd.DataFrame
    options: pd.DataFrame
    hold: Hold | None
    messages: list[str]
    maintenance: pd.DataFrame | None = None

    def with_first_message(self, message: str) -> "Chosen":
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
        """Whether the order ends in a regimen that is kept up, and not at a horizon."""
        return self.maintenance is not None or bool(self.options["steady_state"].all())


def regimen_at_steady_state(
    patient: PatientModel, plans: Sequence[DosePlan], steady: Sequence[DosePlan], goal: Goal, direction: Direction
) -> Chosen:
    """`plans` cover the first day at each interval. The amount does not depend on the start, so a hold moves that."""
    choice = best_regimen(patient, steady, goal)
    trough = float(doses_table(*choice.options[choice.chosen], goal, patient.weights)["trough"].iloc[0])
    hold = hold_for(patient, DoseTrial.repeating(plans[choice.plan_number], choice.amount), goal, trough, direction)
    if hold is not None and hold.until is not None:
        plans = [replace(plan, start=hold.until) for plan in plans]
    plan = plans[choice.plan_number]
    trial = DoseTrial(plan, np.full(plan.doses, choice.amount))
    doses = _solved_table(patient, trial, goal)
    first_days = _first_days(patient, plans, choice.options, goal)
    options = options_table(choice.options, first_days, choice.chosen, goal, patient.weights)

    judged = options.iloc[choice.chosen]
    messages = [
        *(ceiling_stops(judged, goal, direction) or early_ceiling_messages(doses, goal, plan.timeline, direction)),
        *aim_messages(options.query("chosen"), choice.limits, goal),
        *accumulation_warnings(judged),
        *ending_input_warnings(plan, patient.fitted.model),
    ]
    return Chosen(choice.plan_number, trial, doses, options, hold, messages)


def dose_then_regimen(
    patient: PatientModel, plan: DosePlan, steady: DosePlan, goal: Goal, direction: Direction
) -> Chosen:
    """The one dose tops up or loads, so it must not be repeated. The regimen that is to follow it comes with it."""
    choice = best_regimen(patient, [steady], goal)
    trial, response = choice.options[choice.chosen]
    maintenance = doses_table(trial, response, goal, patient.weights)
    maintenance.insert(0, "interval", float(plan.interval))
    maintenance["no_steady_state"] = float(patient.weights @ np.isinf(response[0, 0]))
    first = nearest_amounts(patient, plan, goal, direction, float(maintenance["trough"].iloc[0]))
    maintenance["time"] = plan.start + plan.interval
    if first.hold is not None and first.hold.until is not None:
        maintenance["time"] = first.hold.until
    messages = [
        *first.messages,
        *aim_messages(maintenance, choice.limits, goal),
        *accumulation_warnings(maintenance.iloc[0]),
        *ending_input_warnings(plan, patient.fitted.model),
    ]
    return replace(first, messages=messages, maintenance=maintenance)


def regimen_to_a_horizon(
    patient: PatientModel, plans: Sequence[DosePlan], longer: Sequence[DosePlan], goal: Goal, direction: Direction
) -> Chosen:
    """`longer` has each of the plans with FURTHER_DOSES more."""
    choice = best_regimen(patient, plans, goal)
    plan = plans[choice.plan_number]
    trial = DoseTrial(plan, np.full(plan.doses, choice.amount))
    doses = _solved_table(patient, trial, goal)
    first_days = _first_days(patient, plans, choice.options, goal)
    options = options_table(choice.options, first_days, choice.chosen, goal, patient.weights)
    last = doses.iloc[-1]
    messages = [
        *(ceiling_stops(last, goal, direction) or early_ceiling_messages(doses, goal, plan.timeline, direction)),
        *aim_messages(doses.tail(1), choice.limits, goal),
        *kept_up_messages(patient, longer[choice.plan_number], last, goal),
    ]
    hold = _hold_beside(patient, trial, goal, float(last["trough"]), direction)
    return Chosen(choice.plan_number, trial, doses, options, hold, messages)


def kept_up_messages(patient: PatientModel, longer: DosePlan, last: pd.Series, goal: Goal) -> list[str]:
    """Say where a regimen leads past its horizon. `last` has the figures of its last dose."""
    try:
        kept_up = _solved_table(patient, DoseTrial.repeating(longer, last["dose"]), goal)
    except InputError:
        text = "If these doses are kept up past the horizon, the equations have no finite solution. Ask again by then."
        return [Note(text, Kind.NO_STEADY_STATE)]
    return later_messages(last, kept_up.iloc[-1], goal, longer.timeline)


def nearest_amounts(
    patient: PatientModel, plan: DosePlan, goal: Goal, direction: Direction, trough: float | None = None
) -> Chosen:
    """`trough` is that of the regimen which is to follow these doses, if one is."""
    amounts, limits = best_amounts(patient, plan, goal)
    trial = DoseTrial(plan, amounts)
    [response] = patient.responses([trial])
    doses = doses_table(trial, response, goal, patient.weights)
    last = (DoseTrial(plan, amounts, plan.doses - 1), response[:, -1:])
    first_day = doses.head(plan.first_day().doses).tail(1)
    options = options_table([last], first_day, 0, goal, patient.weights)
    if trough is None:
        hold = _hold_beside(patient, trial, goal, float(doses["trough"].iloc[-1]), direction)
    else:
        hold = hold_for(patient, trial, goal, trough, direction) if amounts[0] <= goal.min_dose else None

    aimed = doses.tail(1) if goal.same_dose else doses
    # Doses that are left out while a high level falls are no failure, so long as the aim is met after them.
    is_waiting = aimed["dose"].cumsum() == 0
    if is_waiting.iloc[0] and (hold is not None or trough is not None or not is_waiting.all()):
        aimed = aimed[~is_waiting]
        limits = [limit for limit in limits if limit != AT_A_LIMIT or amounts.max() >= goal.max_dose]
    messages = aim_messages(aimed, limits, goal) if len(aimed) else []
    return Chosen(0, trial, doses, options, hold, messages)


def _hold_beside(
    patient: PatientModel, trial: DoseTrial, goal: Goal, trough: float, direction: Direction
) -> Hold | None:
    """Amounts that were found for a horizon allow for the present level, so only an urgent hold overrules them."""
    hold = hold_for(patient, trial, goal, trough, direction)
    return None if hold is None or hold.message.level == Level.NOTE else hold


def _solved_table(patient: PatientModel, trial: DoseTrial, goal: Goal) -> pd.DataFrame:
    [response] = patient.responses([trial])
    return doses_table(trial, response, goal, patient.weights)


def _first_days(
    patient: PatientModel, plans: Sequence[DosePlan], options: Sequence[tuple[DoseTrial, Floats]], goal: Goal
) -> pd.DataFrame:
    """For each option, the figures of the last of the doses that cover its first day."""
    by_interval = {}
    for plan in plans:
        by_interval[plan.interval] = replace(plan, doses=min(plan.doses, plan.first_day().doses))
    trials = [DoseTrial.repeating(by_interval[option.plan.interval], option.amounts[0]) for option, _ in options]
    responses = patient.responses(trials)
    tables = [doses_table(*pair, goal, patient.weights) for pair in zip(trials, responses, strict=True)]
    return pd.concat(tables, ignore_index=True)
