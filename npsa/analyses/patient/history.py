"""What a patient's history means once future doses are added to it.

A row at steady state (ADDL -1) implies further doses that the file does not list. The whole history has them written
out. A dose that was added in this way has no `line`.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. They begin at its
`start`, and its `horizon` is the last time that the advice speaks of. Its `input`, which is the advised one, counts
from 1, while a dose's counts from 0. It `is_continuous` if each infusion runs until the next begins. An occasion is a
subject's rows from one reset to the next. The future doses join the last.

`continuing_doses` gives the doses that an occasion's steady states have due before a time, unless a later row of the
same input takes over. A steady state `lapses` if such rows take over and give fewer doses than it would have.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from npsa.analyses.exposure.regimens import LAPSE, continuation_notes, with_steady_states_continued
from npsa.analyses.patient.dose_plan import LONGEST_HOLD, DosePlan
from pkmodels.continuation import continuing_doses, lapses, replaced_from
from pkmodels.errors import listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.regimen import dose_times, regimen, tidy
from pkmodels.subjects import Dose, Occasion
from pkmodels.supply import supplying_inputs


class WholeHistory(NamedTuple):
    """A `plan` whose patient has the implied doses written out, and the `messages` that say what was assumed."""

    plan: DosePlan
    messages: list[str]


class _RunningInfusion(NamedTuple):
    rate: float
    end: float


def with_whole_history(plans: Sequence[DosePlan], model: Model) -> list[DosePlan]:
    """Plans that are to be compared, each with the implied doses written into the patient's data."""
    stops_infusion = replaces_infusion(plans)
    return [whole_history(plan, model, stops_infusion).plan for plan in plans]


def replaces_infusion(plans: Sequence[DosePlan]) -> bool:
    """Whether these plans take the place of an infusion that is running at their start.

    A continuous infusion does, and then so must every option that it is compared with.
    """
    return any(plan.is_continuous for plan in plans)


def whole_history(plan: DosePlan, model: Model, stops_infusion: bool) -> WholeHistory:
    """Write the implied doses into the plan's patient.

    A steady state of the advised input goes on up to the first advised dose, and one of another input throughout.
    `stops_infusion` says whether an infusion that is running at the start is stopped there.
    """
    patient = plan.subject
    # In an earlier occasion, a steady state goes on up to the last sample.
    earlier_occasions = with_steady_states_continued(replace(patient, occasions=patient.occasions[:-1])).occasions

    recorded = plan.last_occasion
    # The first advised dose stands for the due dose that is nearest to it, so that a late dose is not given twice.
    replaced_at = replaced_from(recorded, plan.input - 1, plan.start)
    same_input = [dose for dose in continuing_doses(recorded, replaced_at) if plan.is_of_advised_input(dose)]
    # The advised doses may have to wait for up to LONGEST_HOLD hours, and those of other inputs go on meanwhile.
    until = plan.horizon + LONGEST_HOLD * plan.timeline.hour
    other_inputs = [dose for dose in continuing_doses(recorded, until) if not plan.is_of_advised_input(dose)]
    last = replace(recorded, doses=(*recorded.doses, *same_input, *other_inputs))

    running = _running_infusions(last, plan)
    if stops_infusion:
        last = replace(last, doses=(*last.doses, *_doses_that_stop(running, plan)))

    messages: list[str] = []
    added_earlier = [dose for occasion in earlier_occasions for dose in occasion.doses if dose.line is None]
    for message in continuation_notes(plan.data, patient, [*added_earlier, *same_input]):
        # That a steady state goes on up to the advised doses is what its row means, so this is only a note.
        messages.append(Note(message, Kind.REGIMEN, Level.NOTE))
    warnings = [
        *_steady_state_warnings(recorded, plan, replaced_at),
        *_infusion_warnings(running, plan, stops_infusion),
        *_other_route_warnings(last, plan, model),
    ]
    for warning in warnings:
        messages.append(located(warning, plan.data.source, subject=patient.id))

    patient = replace(patient, occasions=(*earlier_occasions, last))
    data = replace(plan.data, subjects=(patient,))
    return WholeHistory(replace(plan, data=data), noted(Kind.REGIMEN, messages))


def _steady_state_warnings(occasion: Occasion, plan: DosePlan, replaced_at: float) -> list[str]:
    """Say where a dose that a steady state had due is taken not to be given.

    From `replaced_at` on, the advised doses take the place of the steady state of their own input.
    """
    same_doses = tuple(dose for dose in occasion.doses if plan.is_of_advised_input(dose))
    other_doses = tuple(dose for dose in occasion.doses if not plan.is_of_advised_input(dose))
    same_input = replace(occasion, doses=same_doses)
    other_inputs = replace(occasion, doses=other_doses)

    warnings = []
    if continuing_doses(same_input, plan.start) != continuing_doses(same_input, replaced_at):
        warnings.append(
            f"the first advised dose, at {plan.timeline.cell(plan.start)}, stands for the dose that was due at "
            f"{plan.timeline.cell(replaced_at)}, which is taken NOT to have been given. If it was given, add its row."
        )
    if lapses(same_input, replaced_at) or lapses(other_inputs, plan.horizon):
        warnings.append(LAPSE)
    return warnings


def _running_infusions(occasion: Occasion, plan: DosePlan) -> list[_RunningInfusion]:
    """The infusions of the advised input that are running at the plan's start."""
    running = []
    for dose in regimen(occasion, steady_until=plan.start, early=0.0).infusions():
        end = tidy(dose.time + dose.duration)
        if plan.is_of_advised_input(dose) and dose.time < plan.start < end:
            running.append(_RunningInfusion(rate=dose.amount / dose.duration, end=end))
    return running


def _doses_that_stop(running: list[_RunningInfusion], plan: DosePlan) -> list[Dose]:
    """Negative infusions that cancel the running ones from the plan's start on.

    An equal and opposite rate ends an infusion whether its row is a single dose, a repeat or a steady state.
    """
    doses = []
    for infusion in running:
        time_left = infusion.end - plan.start
        doses.append(Dose(time=plan.start, amount=-infusion.rate * time_left, input=plan.input - 1, duration=time_left))
    return doses


def _infusion_warnings(running: list[_RunningInfusion], plan: DosePlan, is_stopped: bool) -> list[str]:
    """Say whether what is running at the start is replaced by the advised doses, or goes on beside them."""
    if not running:
        return []
    start = plan.timeline.cell(plan.start)
    total_rate = sum(infusion.rate for infusion in running)
    finding = f"an infusion of {total_rate:.4g} per {plan.timeline.unit or 'unit of time'} is running at {start}"
    if is_stopped:
        return [f"{finding}. Every option REPLACES it from then on: each dose is the whole amount, and no top-up."]
    until = plan.timeline.cell(max(infusion.end for infusion in running))
    return [
        f"{finding}. It keeps running until {until}, and the advised doses come on top of it. "
        f"If it is to be stopped, write its DOSE and DUR up to {start} only."
    ]


def _other_route_warnings(occasion: Occasion, plan: DosePlan, model: Model) -> list[str]:
    """Warn of other inputs that go on after the start and add to the same output, as another route of the drug does."""
    inputs_going_on = set()
    for dose in occasion.doses:
        if not dose.amount or plan.is_of_advised_input(dose):
            continue
        last_start = dose_times(dose)[-1]
        if last_start >= plan.start or last_start + dose.duration > plan.start:
            inputs_going_on.add(dose.input)
    same_drug = sorted(supplying_inputs(model, plan.outeq - 1, inputs_going_on))
    if not same_drug:
        return []
    return [
        f"doses of input {listing(input + 1 for input in same_drug)} go on after {plan.timeline.cell(plan.start)}, "
        f"and add to output {plan.outeq}. The advised doses come on top of them. If they are to be stopped, end "
        "them in the file (for a steady state, write ADDL -100)."
    ]
