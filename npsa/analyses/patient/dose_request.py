"""Answers a request for doses in the way that suits it: at steady state or at a horizon, with a load or without.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. Its `doses` is
their number. A regimen repeats one amount, and a load is a larger first dose. The rules have `one_amount` if the user
asked for the `same_dose` throughout, or if whole regimens must be compared (`compares_regimens`): with fixed dose
sizes, several intervals, a ceiling, or no target value.

`with_whole_history` writes out the doses that the patient's steady-state rows imply. `steady_plans` gives each plan at
steady state, or None if there is none to judge by. An `explicit` model gives its output by a formula, and not by
differential equations.

`ChosenDoses` has a `maintenance` regimen if a single dose is followed by one, and a `hold` if the drug must first be
withheld. It `goes_on` if it ends in a regimen that is continued. An overshoot is the output going past the aim after
the advised doses, and it `is_far` if it passes the target by a factor of 1.5.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_choice import FURTHER_DOSES, ChosenDoses, DoseChooser
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_overshoot import Overshoot, overshoot_after
from npsa.analyses.patient.dose_plan import MOST_DOSES, DosePlan, at_each_interval, ending_together
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.analyses.patient.dose_steady_state import steady_plans
from npsa.analyses.patient.history import with_whole_history
from npsa.engine.progress import Progress
from npsa.inputs.labels import Labels
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Note

# Where there is no steady state, a regimen is judged after this many doses of the longest interval.
_IN_PLACE_OF_A_STEADY_STATE = 14


@dataclass(frozen=True, kw_only=True)
class DoseRequest:
    """All that a user asks of dose advice.

    - `plan` has the patient as the file does, and one future dose at the first of the intervals.
    - `intervals` are those to choose among, if there is a choice.
    - `horizon` is the number of future doses, if it was named. Otherwise a regimen is judged at steady state.
    - `aim` has the conditions to meet, and `rules` the limits on the amounts.
    - `labels` are the names and units for the page.
    - `population` is "smooth" or "support", and `sd_from` is "observation" or "prediction": the value that the residual
      error's SD is taken from. They and the `seed` of the posterior's draws are None for the population's own.
    """

    plan: DosePlan
    intervals: Sequence[float] | None
    horizon: int | None
    aim: DoseAim
    rules: DoseRules
    labels: Labels
    population: str | None
    sd_from: str | None
    seed: int | None
    threads: int
    progress: Progress

    def plans(self) -> list[DosePlan]:
        """A plan for each interval that may be chosen, with the patient as the file has them.

        Without a horizon each has one dose. With a horizon and a choice of intervals, each has so many doses that all
        end at the same time, which is at least `horizon` of the longest interval after the start.
        """
        if self.intervals is None:
            return [replace(self.plan, doses=self.horizon or self.plan.doses)]
        plans = at_each_interval(self.plan, self.intervals)
        if self.horizon is None:
            return plans
        return ending_together(plans, self.horizon)

    def without_a_load(self) -> "DoseRequest":
        """The same request, for one amount for all the doses."""
        return replace(self, plan=replace(self.plan, one_amount=True), rules=replace(self.rules, same_dose=True))


def answered(patient: PatientModel, request: DoseRequest, direction: Direction) -> tuple[DoseRequest, ChosenDoses]:
    """The request as it was answered, and the doses. `direction` is the way in which a dose moves the output.

    A first dose that would carry the output far past the target is left out. The request that is answered is then for
    a regimen alone.
    """
    chosen = _choose(patient, request, direction)
    overshoot = _overshoot(patient, request, chosen, direction)
    if overshoot is not None and overshoot.is_far and chosen.maintenance is not None:
        had_a_load = chosen.begins_with_a_load
        request = request.without_a_load()
        chosen = _choose(patient, request, direction)
        if had_a_load and chosen.hold is None:
            chosen = chosen.with_first_message(overshoot.note_on_leaving_out_the_load)
        overshoot = _overshoot(patient, request, chosen, direction)
    if overshoot is not None:
        chosen = chosen.with_first_message(overshoot.warning(_overshoot_remedy(chosen, request)))
    return request, chosen


def _choose(patient: PatientModel, request: DoseRequest, direction: Direction) -> ChosenDoses:
    """Choose at the horizon if one was named, and otherwise at steady state if there is one.

    At steady state the answer is a regimen if the doses must have one amount, and otherwise one dose and then a
    regimen. With no steady state it is a regimen at a long horizon, or a single dose if the amounts may differ or the
    model is explicit.
    """
    chooser = DoseChooser(patient, request.aim, request.rules, direction)
    model = patient.population.model
    asked = request.plans()
    if request.horizon is not None:
        return _choose_at_a_horizon(chooser, asked)

    one_amount = request.rules.one_amount
    if one_amount and asked[0].aims_past_the_next_dose:
        raise InputError(
            "the level that is aimed at is past the next dose, so it cannot be judged at steady state. "
            "Name an earlier time in `targets`."
        )
    shown = [plan.first_day() for plan in asked] if one_amount else asked
    plans = with_whole_history(shown, model)
    steady = steady_plans(patient, plans)
    if steady is not None and one_amount:
        return chooser.regimen_at_steady_state(plans, steady)
    if steady is not None:
        return chooser.dose_then_regimen(plans[0], steady[0])
    if not one_amount or model.explicit:  # Explicit formulae know only a single dose.
        return _choose_at_a_horizon(chooser, asked)
    return _choose_at_a_long_horizon(chooser, request)


def _choose_at_a_long_horizon(chooser: DoseChooser, request: DoseRequest) -> ChosenDoses:
    """Choose a regimen that has no steady state by what it leads to after many doses, and warn of that."""
    intervals = [plan.interval for plan in request.plans()]
    # The shortest interval needs the most doses. Half of the limit is left for the intervals to end together.
    most_of_the_longest = int(MOST_DOSES * min(intervals) / max(intervals) / 2)
    horizon = max(min(_IN_PLACE_OF_A_STEADY_STATE, most_of_the_longest), 1)
    chosen = _choose_at_a_horizon(chooser, replace(request, horizon=horizon).plans())
    plan = chosen.trial.plan
    text = (
        "With this model and these doses there is no steady state to judge by, so the regimen is judged at "
        f"{plan.timeline.at(plan.horizon)}. `doses` names another horizon."
    )
    return chosen.with_first_message(Note(text, Kind.NO_STEADY_STATE))


def _choose_at_a_horizon(chooser: DoseChooser, asked: Sequence[DosePlan]) -> ChosenDoses:
    """Choose just the doses of the plans that were `asked` for. One amount is also followed past their end."""
    model = chooser.patient.population.model
    plans = with_whole_history(asked, model)
    if chooser.rules.compares_regimens:
        return chooser.regimen_to_a_horizon(plans, _with_further_doses(asked, model))
    chosen = chooser.nearest_amounts(plans[0])
    if not chooser.rules.same_dose or model.explicit:
        return chosen
    [longer_plan] = _with_further_doses(asked, model)
    later_messages = chooser.messages_if_continued(longer_plan, chosen.doses.iloc[-1])
    return replace(chosen, messages=[*chosen.messages, *later_messages])


def _with_further_doses(asked: Sequence[DosePlan], model: Model) -> list[DosePlan]:
    """The plans with FURTHER_DOSES more, and with the patient's steady states written out for that long."""
    longer_plans = [replace(plan, doses=plan.doses + FURTHER_DOSES) for plan in asked]
    return with_whole_history(longer_plans, model)


def _overshoot(
    patient: PatientModel, request: DoseRequest, chosen: ChosenDoses, direction: Direction
) -> Overshoot | None:
    """How far the output goes past the aim after the chosen doses, if it does.

    It is None without a check if there is a hold, if doses do not move the output, or if the model is explicit.
    """
    model = patient.population.model
    if chosen.hold is not None or direction == Direction.NONE or model.explicit:
        return None
    advised = [replace(plan, doses=chosen.trial.plan.doses) for plan in request.plans()]
    longer_plan = _with_further_doses(advised, model)[chosen.plan_number]
    return overshoot_after(patient, longer_plan, chosen, request.aim, direction)


def _overshoot_remedy(chosen: ChosenDoses, request: DoseRequest) -> str:
    """The sentence that ends the warning of an overshoot."""
    if chosen.begins_with_a_load:
        return "For a regimen with no load give `same_dose=True`."
    if chosen.goes_on:
        return "It comes back as the steady state nears. Consider a later start, or smaller doses at first."
    if request.horizon is not None and not request.rules.one_amount:
        return "For a regimen with no load give `same_dose=True`, and leave out `doses`."
    return "That is with no further dose."
