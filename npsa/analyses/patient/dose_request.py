"""Answers a request for doses, in whichever of the ways of `dose_choice` suits it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from npsa.analyses.patient import dose_choice
from npsa.analyses.patient.dose_choice import FURTHER_DOSES, Chosen
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_overshoot import Overshoot, overshoot_after
from npsa.analyses.patient.dose_plan import MOST_DOSES, DosePlan, at_each_interval, ending_together
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.dose_steady_state import steady_plans
from npsa.analyses.patient.history import with_whole_history
from npsa.engine.progress import Progress
from npsa.inputs.labels import Labels
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Note

_IN_PLACE_OF_A_STEADY_STATE = 14  # doses of the longest interval


@dataclass(frozen=True, kw_only=True)
class DoseRequest:
    """What is asked of `npsa.dose`, which explains the fields.

    `intervals` are those to choose among, if there is a choice. `horizon` is the number of doses, if it was named.
    """

    plan: DosePlan
    intervals: Sequence[float] | None
    horizon: int | None
    goal: Goal
    labels: Labels
    population: str | None
    sd_from: str | None
    seed: int | None
    threads: int
    progress: Progress

    def plans(self) -> list[DosePlan]:
        """A plan for each interval that may be chosen, with the patient as the file has them."""
        if self.intervals is None:
            return [self.plan if self.horizon is None else replace(self.plan, doses=self.horizon)]
        plans = at_each_interval(self.plan, self.intervals)
        return plans if self.horizon is None else ending_together(plans, self.horizon)

    def without_a_load(self) -> "DoseRequest":
        return replace(self, plan=replace(self.plan, one_amount=True), goal=replace(self.goal, same_dose=True))


def answered(patient: PatientModel, request: DoseRequest, direction: Direction) -> tuple[DoseRequest, Chosen]:
    """The request as it was answered, and the doses. A first dose that leads far past the target is left out."""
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


def _choose(patient: PatientModel, request: DoseRequest, direction: Direction) -> Chosen:
    goal = request.goal
    model = patient.fitted.model
    asked = request.plans()
    if request.horizon is not None:
        return _chosen_at_a_horizon(patient, asked, goal, direction)

    if goal.one_amount and (asked[0].after or 0) > asked[0].interval:
        raise InputError("`after` is past the next dose, so it cannot be judged at steady state. Shorten it.")
    plans = with_whole_history([plan.first_day() if goal.one_amount else plan for plan in asked], model)
    steady = steady_plans(patient, plans)
    if steady is not None and goal.one_amount:
        return dose_choice.regimen_at_steady_state(patient, plans, steady, goal, direction)
    if steady is not None:
        return dose_choice.dose_then_regimen(patient, plans[0], steady[0], goal, direction)
    if not goal.one_amount or model.explicit:  # Explicit formulae know only a single dose.
        return _chosen_at_a_horizon(patient, asked, goal, direction)

    intervals = [plan.interval for plan in asked]
    most_of_the_longest = int(MOST_DOSES * min(intervals) / max(intervals) / 2)
    horizon = max(min(_IN_PLACE_OF_A_STEADY_STATE, most_of_the_longest), 1)
    chosen = _chosen_at_a_horizon(patient, replace(request, horizon=horizon).plans(), goal, direction)
    plan = chosen.trial.plan
    text = (
        "With this model and these doses there is no steady state to judge by, so the regimen is judged at "
        f"{plan.timeline.at(plan.horizon)}. `doses` names another horizon."
    )
    return chosen.with_first_message(Note(text, Kind.NO_STEADY_STATE))


def _chosen_at_a_horizon(patient: PatientModel, asked: Sequence[DosePlan], goal: Goal, direction: Direction) -> Chosen:
    model = patient.fitted.model
    plans = with_whole_history(asked, model)
    if goal.compares_regimens:
        return dose_choice.regimen_to_a_horizon(patient, plans, _with_further_doses(asked, model), goal, direction)
    chosen = dose_choice.nearest_amounts(patient, plans[0], goal, direction)
    if not goal.same_dose or model.explicit:
        return chosen
    [longer] = _with_further_doses(asked, model)
    kept_up = dose_choice.kept_up_messages(patient, longer, chosen.doses.iloc[-1], goal)
    return replace(chosen, messages=[*chosen.messages, *kept_up])


def _with_further_doses(asked: Sequence[DosePlan], model: Model) -> list[DosePlan]:
    return with_whole_history([replace(plan, doses=plan.doses + FURTHER_DOSES) for plan in asked], model)


def _overshoot(patient: PatientModel, request: DoseRequest, chosen: Chosen, direction: Direction) -> Overshoot | None:
    model = patient.fitted.model
    if chosen.hold is not None or direction == Direction.NONE or model.explicit:
        return None
    advised = [replace(plan, doses=chosen.trial.plan.doses) for plan in request.plans()]
    longer = _with_further_doses(advised, model)[chosen.plan_number]
    return overshoot_after(patient, longer, chosen, request.goal, direction)


def _overshoot_remedy(chosen: Chosen, request: DoseRequest) -> str:
    if chosen.begins_with_a_load:
        return "For a regimen with no load give `same_dose=True`."
    if chosen.goes_on:
        return "It comes back as the steady state nears. Consider a later start, or smaller doses at first."
    if request.horizon is not None and not request.goal.one_amount:
        return "For a regimen with no load give `same_dose=True`, and leave out `doses`."
    return "That is with no further dose."
