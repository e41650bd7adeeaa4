"""Catches the slips in a request that the amount does not give away: in its route, its times and its aim.

A slip is a typing error, a wrong unit or a forgotten option. The aim is a target value, a window (a therapeutic range)
or both, for one measure: the trough, the level at a set time after a dose, or an AUC. `aim.as_option` spells it as the
option `targets`. A `Note` is a string that is a warning unless it names another level.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. Its `input` and
`outeq` count from 1, while a dose's `input` and a sample's `output` count from 0. It `is_continuous` if each infusion
runs until the next begins, and has `one_amount` if all its doses are to be equal. `given_in` lists an occasion's dose
rows of the advised input.

A `Proposal` is the advice with what the patient has had:

- `begins` is the time of the first dose. It is later than the plan's `start` if the drug must first be withheld.
- `judged` has the `median` of the aimed measure, and the mean `trough` and `peak`, that the advice leads to.
- `recent` describes the patient's doses of this input, and is None if there are none. They `may_be_loading` if they
  were too few to tell a load from a regimen.

`Studied` is what is known of the study behind the population. It `lacks` a route (an input, as a bolus or infused)
that it is known not to have used. Its `unchecked_notes` say for which covariates and doses no range is known.
"""

import math

from npsa.analyses.exposure.conditions import written_number
from npsa.analyses.patient.amount_guards import amount_messages
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.proposal import Proposal
from npsa.analyses.patient.recent_doses import RecentDoses
from npsa.inputs.studied import DoseRoute, Studied, readable
from pkmodels.errors import listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times

# A regimen that begins within this share of an interval after the last dose comes too soon.
_TOO_SOON = 0.5
# A start that is this many intervals after the last dose means that one was missed.
_MISSED = 1.75
# An interval that is this many times longer or shorter than the patient's own is suspect.
_OTHER_INTERVAL = 4.5
# The parts of a load are at least this many hours apart. Less is more likely a time that was written in days.
_PARTS_OF_A_LOAD = 2.0
# An infusion that is this many times quicker than the patient's quickest is suspect.
_FASTER = 6.0
# With a peak of this many times the trough, the drug is nearly gone by the trough.
_FAR_ABOVE_THE_SAMPLES = 2.0  # times their highest level
_NEARLY_GONE = 25.0


def guard_messages(proposal: Proposal, studied: Studied) -> list[str]:
    """All that the guards have to say of the advised amount, its times, its route and its aim."""
    return [
        *amount_messages(proposal, studied),
        *_interval_warnings(proposal.plan, proposal.recent),
        *_start_messages(proposal),
        *_route_warnings(proposal, studied),
        *_output_warnings(proposal.plan),
        *_odd_aim_warnings(proposal, studied),
        *_late_aim_warnings(proposal),
        *_early_aim_warnings(proposal),
        *studied.unchecked_notes(),
        *_bare_auc_warnings(proposal),
    ]


def _interval_warnings(plan: DosePlan, recent: RecentDoses | None) -> list[str]:
    """Warn of an interval that is far from the one at which the patient has been dosed.

    A continuous infusion draws none. Nor does an ordinary interval, of up to a day, after doses that may have been the
    parts of a load.
    """
    if recent is None or recent.interval is None or plan.is_continuous:
        return []
    timeline = plan.timeline
    may_be_parts_of_a_load = _PARTS_OF_A_LOAD * timeline.hour <= recent.interval < plan.interval <= timeline.day
    if recent.may_be_loading and may_be_parts_of_a_load:
        return []
    if recent.interval / _OTHER_INTERVAL < plan.interval < recent.interval * _OTHER_INTERVAL:
        return []
    text = (
        f"The interval is {timeline.length(plan.interval)}, but the patient's doses were about "
        f"{timeline.length(recent.interval)} apart. Check `interval`, and the file's TIME and II."
    )
    return [Note(text, Kind.EXTRAPOLATION)]


def _start_messages(proposal: Proposal) -> list[str]:
    """Warn of a regimen that begins just after the patient's last dose, or note that a dose seems to be missing.

    Nothing is said of a continuous infusion, or unless the last occasion has doses of this input with none at steady
    state.
    """
    plan = proposal.plan
    recent = proposal.recent
    rows = plan.given_in(plan.last_occasion)
    if recent is None or not rows or plan.is_continuous or any(dose.steady_state for dose in rows):
        return []
    gap = proposal.begins - max(dose_times(dose)[-1] for dose in rows)
    gap_words = plan.timeline.length(gap)

    # A regimen's amount does not allow for a dose that has just been given.
    shorter_interval = min(plan.interval, recent.interval or math.inf)
    if plan.one_amount and gap < _TOO_SOON * shorter_interval:
        text = f"The first advised dose comes only {gap_words} after the patient's last. Check `start`."
        return [Note(text, Kind.ADVICE)]
    is_held = proposal.begins != plan.start
    if recent.interval is not None and not is_held and gap >= _MISSED * recent.interval:
        text = f"No dose is taken to have been given in the {gap_words} before the start. If one was, add it."
        return [Note(text, Kind.REGIMEN, Level.NOTE)]
    return []


def _route_warnings(proposal: Proposal, studied: Studied) -> list[str]:
    """Warn of a route that is unlike the study's or the patient's.

    A forgotten `duration` makes an infusion a bolus, and a forgotten `input` makes it input 1.

    Only the first of these is given: a route that was not studied, a bolus after the patient's infusion, input 1 where
    the patient had only others, and an infusion that is far quicker than the patient's quickest.
    """
    plan = proposal.plan
    route = DoseRoute.of(proposal.dose(proposal.largest))
    given = [dose for dose in plan.subject.doses if dose.amount > 0]
    same_input = [dose for dose in given if plan.is_of_advised_input(dose)]
    shortest_infusion = min((dose.duration for dose in same_input if dose.duration > 0), default=None)

    if studied.lacks(route):
        text = f"The fitted data have no {route.words}. Check `duration` and `input`."
    elif same_input and not plan.duration and same_input[-1].duration:
        text = (
            "The advised doses are given ALL AT ONCE, as a bolus, but the patient's last was infused over "
            f"{plan.timeline.length(same_input[-1].duration)}. Add `duration`."
        )
    elif given and not same_input and plan.input == 1:
        inputs = listing(sorted({dose.input + 1 for dose in given}))
        text = f"The advised doses are of input 1, but all of the patient's were of input {inputs}. Check `input`."
    elif plan.duration and shortest_infusion is not None and shortest_infusion >= _FASTER * plan.duration:
        text = (
            f"The advised doses are infused over {plan.timeline.length(plan.duration)}, but none of the patient's "
            f"took less than {plan.timeline.length(shortest_infusion)}. Check `duration`, and the unit of the file's "
            "DUR."
        )
    else:
        return []
    return [Note(text, Kind.EXTRAPOLATION)]


def _output_warnings(plan: DosePlan) -> list[str]:
    """Warn if the aim is for output 1, as it is when `outeq` is forgotten, but only others were measured."""
    measured = {sample.output + 1 for sample in plan.subject.observations if sample.value is not None}
    if plan.outeq != 1 or not measured or 1 in measured:
        return []
    text = (
        f"The aim is for output 1, but all of the patient's levels are of output {listing(sorted(measured))}. "
        "Check `outeq`."
    )
    return [Note(text, Kind.ADVICE)]


def _odd_aim_warnings(proposal: Proposal, studied: Studied) -> list[str]:
    """Warn of a trough that looks meant for the peak, or of an aim that is above every level of the study.

    These need no dose to compare with, so they serve for a first dose too.
    """
    plan = proposal.plan
    aim = proposal.aim
    peak = float(proposal.judged["peak"])
    if plan.measure.is_trough and peak > _NEARLY_GONE * proposal.judged["median"] > 0:
        at_the_interval = f"level at {written_number(plan.interval)}"
        text = (
            f"The aim is taken for the trough, when nearly all of the drug is gone, so the peak is {readable(peak)}. "
            f"If the aim is meant for the peak, write {aim.as_option('level at TIME')}. For the trough, "
            f"{aim.as_option(at_the_interval)} says so."
        )
        return [Note(text, Kind.ADVICE)]

    trough = float(proposal.judged["trough"])
    highest = studied.highest_levels.get(plan.outeq - 1)
    if highest is not None and trough > highest > 0:
        text = (
            f"The doses lead to a trough of {readable(trough)}, above the highest level in {studied.source}, "
            f"{highest:g}. Check the unit and the decimal point of the target or the window, and which measure it is "
            "for."
        )
        return [Note(text, Kind.EXTRAPOLATION)]
    aimed_at = float(proposal.judged["median"])
    if highest is not None and not plan.measure.is_auc and aimed_at > _FAR_ABOVE_THE_SAMPLES * highest > 0:
        text = (
            f"The doses lead to a level of {readable(aimed_at)} at the time of the aim, and the highest in "
            f"{studied.source} is {highest:g}. No sample shows that part of the curve, so the dose rests on the model "
            "alone. Measure a level at that time."
        )
        return [Note(text, Kind.EXTRAPOLATION)]
    return []


def _late_aim_warnings(proposal: Proposal) -> list[str]:
    """Warn of an aim for a level that is taken later than the next dose. One at that dose's time is a trough."""
    plan = proposal.plan
    if plan.measure.after is None or not plan.aims_past_the_next_dose:
        return []
    text = (
        f"The aim is for the level {plan.timeline.length(plan.measure.after)} after a dose, when the next is already "
        f"due. No dose after those that are advised is allowed for. Check {proposal.aim.as_option()} and `interval`."
    )
    return [Note(text, Kind.ADVICE)]


def _early_aim_warnings(proposal: Proposal) -> list[str]:
    """Warn of an aim for a level that is taken while the dose is still being infused.

    A peak is usually timed from the end of the infusion, whereas the time of an aim counts from its start.
    """
    plan = proposal.plan
    after = plan.measure.after
    if after is None or plan.is_continuous or after >= plan.duration:
        return []
    from_the_end = f"level at {written_number(plan.duration + after)}"
    text = (
        f"The aim is for the level {plan.timeline.length(after)} after a dose BEGINS, while it is still being "
        f"infused, so the peak is higher. For that long after its end, write {proposal.aim.as_option(from_the_end)}."
    )
    return [Note(text, Kind.ADVICE)]


def _bare_auc_warnings(proposal: Proposal) -> list[str]:
    """Warn of an AUC that names no span, and is not taken per day.

    The span is the length of time that an AUC is per, and `plan.auc_span` is the one that was taken.
    Guidelines give an AUC per day. One that was meant so, and is taken per 12 hours, doubles the dose.
    """
    plan = proposal.plan
    aim = proposal.aim
    is_bare_auc = all(condition.measure == "auc" and condition.time is None for condition in aim.conditions)
    if not is_bare_auc or plan.auc_span == plan.timeline.day:
        return []
    span = plan.timeline.length(plan.auc_span)
    per_the_span = f"auc per {written_number(plan.auc_span)}"
    text = (
        f"The AUC is taken per {span}, and NOT per day. For a daily AUC write {aim.as_option('auc24')}. "
        f"If it is meant per {span}, say so with {aim.as_option(per_the_span)}."
    )
    return [Note(text, Kind.ADVICE)]
