"""Catches the slips in a request that the amount does not give away: in its route, its times and its aim."""

import math
from collections.abc import Iterator

from npsa.analyses.patient.amount_guards import Proposal, amount_messages
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.own_doses import OwnDoses
from npsa.inputs.studied import DoseRoute, Studied, readable
from pkmodels.errors import listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times

_TOO_SOON = 0.5  # of an interval after the last dose
_MISSED = 1.75  # intervals after the last dose
_OTHER_INTERVAL = 4.5  # times longer or shorter than the patient's own
_PARTS_OF_A_LOAD = 2.0  # hours apart at least. A shorter interval is more likely a time that was written in days.
_FASTER = 6.0  # times the patient's fastest infusion
_NEARLY_GONE = 25.0  # the ratio of a peak to its trough


def guard_messages(proposal: Proposal, studied: Studied) -> list[str]:
    return [
        *amount_messages(proposal, studied),
        *_another_interval(proposal.plan, proposal.own),
        *_odd_start(proposal),
        *_another_route(proposal, studied),
        *_another_output(proposal.plan),
        *_odd_aim(proposal, studied),
        *_aim_past_the_interval(proposal.plan),
        *studied.unchecked_notes(),
    ]


def _another_interval(plan: DosePlan, own: OwnDoses | None) -> Iterator[str]:
    if own is None or own.interval is None or plan.duration == plan.interval:
        return
    timeline = plan.timeline
    if own.may_be_loading and _PARTS_OF_A_LOAD * timeline.hour <= own.interval < plan.interval <= timeline.day:
        return
    if not own.interval / _OTHER_INTERVAL < plan.interval < own.interval * _OTHER_INTERVAL:
        advised = timeline.length(plan.interval)
        usual = timeline.length(own.interval)
        text = f"The interval is {advised}, but the patient's doses were about {usual} apart."
        yield Note(f"{text} Check `interval`, and the file's TIME and II.", Kind.EXTRAPOLATION)


def _odd_start(proposal: Proposal) -> Iterator[str]:
    """A regimen's amount does not allow for a dose that has just been given."""
    plan = proposal.plan
    own = proposal.own
    rows = plan.given_in(plan.data.subjects[0].occasions[-1])
    if own is None or not rows or plan.duration == plan.interval or any(dose.steady_state for dose in rows):
        return
    timeline = plan.timeline
    gap = proposal.begins - max(dose_times(dose)[-1] for dose in rows)
    if plan.one_amount and gap < _TOO_SOON * min(plan.interval, own.interval or math.inf):
        text = f"The first advised dose comes only {timeline.length(gap)} after the patient's last. Check `start`."
        yield Note(text, Kind.ADVICE)
    elif own.interval is not None and proposal.begins == plan.start and gap >= _MISSED * own.interval:
        text = (
            f"No dose is taken to have been given in the {timeline.length(gap)} before the start. If one was, add it."
        )
        yield Note(text, Kind.REGIMEN, Level.NOTE)


def _another_route(proposal: Proposal, studied: Studied) -> Iterator[str]:
    """A forgotten `duration` makes an infusion a bolus, and a forgotten `input` makes it input 1."""
    plan = proposal.plan
    advised = proposal.dose(proposal.largest)
    given = [dose for dose in plan.data.subjects[0].doses if dose.amount > 0]
    same_input = [dose for dose in given if dose.input == advised.input]
    infusions = [dose for dose in same_input if dose.duration > 0]
    if studied.lacks(DoseRoute.of(advised)):
        text = f"The fitted data have no {DoseRoute.of(advised).words}. Check `duration` and `input`."
    elif same_input and not plan.duration and same_input[-1].duration:
        last = plan.timeline.length(same_input[-1].duration)
        text = (
            f"The advised doses are given ALL AT ONCE, as a bolus, but the patient's last was infused over {last}. "
            "Add `duration`."
        )
    elif given and not same_input and plan.input == 1:
        inputs = listing(sorted({dose.input + 1 for dose in given}))
        text = f"The advised doses are of input 1, but all of the patient's were of input {inputs}. Check `input`."
    elif plan.duration and infusions and min(dose.duration for dose in infusions) >= _FASTER * plan.duration:
        shortest = plan.timeline.length(min(dose.duration for dose in infusions))
        text = (
            f"The advised doses are infused over {plan.timeline.length(plan.duration)}, but none of the patient's "
            f"took less than {shortest}. Check `duration`, and the unit of the file's DUR."
        )
    else:
        return
    yield Note(text, Kind.EXTRAPOLATION)


def _another_output(plan: DosePlan) -> Iterator[str]:
    measured = {sample.output + 1 for sample in plan.data.subjects[0].observations if sample.value is not None}
    if plan.outeq == 1 and measured and 1 not in measured:
        text = f"The aim is for output 1, but all of the patient's levels are of output {listing(sorted(measured))}."
        yield Note(f"{text} Check `outeq`.", Kind.ADVICE)


def _aim_past_the_interval(plan: DosePlan) -> Iterator[str]:
    if plan.after is not None and plan.after > plan.interval:
        text = (
            f"The aim is for the level {plan.timeline.length(plan.after)} after a dose, when the next is already due. "
            "No dose after those that are advised is allowed for. Check `after` and `interval`."
        )
        yield Note(text, Kind.ADVICE)


def _odd_aim(proposal: Proposal, studied: Studied) -> Iterator[str]:
    """These need no dose to compare with, so they serve for a first dose too."""
    plan = proposal.plan
    trough = float(proposal.judged["trough"])
    peak = float(proposal.judged["peak"])
    highest = studied.highest_levels.get(plan.outeq - 1)
    aims_at_the_trough = plan.measure == "concentration" and plan.after is None
    if aims_at_the_trough and peak > _NEARLY_GONE * proposal.judged["median"] > 0:
        text = (
            f"The aim is taken for the trough, when nearly all of the drug is gone, so the peak is {readable(peak)}. "
            f"If the aim is meant for the peak, add `after`. For the trough, `after={plan.interval:g}` says so."
        )
        yield Note(text, Kind.ADVICE)
    elif highest is not None and trough > highest > 0:
        text = (
            f"The doses lead to a trough of {readable(trough)}, above the highest level in {studied.source}, "
            f"{highest:g}. Check the unit and the decimal point of the target or the window, and `measure`."
        )
        yield Note(text, Kind.EXTRAPOLATION)
