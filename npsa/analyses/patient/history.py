"""What a patient's history means once future doses are added to it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from npsa.analyses.exposure.regimens import LAPSE, continuation_notes, kept_up
from npsa.analyses.patient.dose_plan import LONGEST_HOLD, DosePlan
from pkmodels.continuation import continuing_doses, lapses, replaced_from
from pkmodels.errors import listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.regimen import dose_times, regimen, tidy
from pkmodels.subjects import Dose, Occasion
from pkmodels.supply import supplying_inputs


def with_whole_history(plans: Sequence[DosePlan], model: Model) -> list[DosePlan]:
    """Plans that are to be compared, each with the continuing doses written into the patient's data."""
    stops_infusion = replaces_infusion(plans)
    return [completed(plan, model, stops_infusion)[0] for plan in plans]


def replaces_infusion(plans: Sequence[DosePlan]) -> bool:
    """A continuous infusion takes the place of one that is running. So must every option that it is compared with."""
    return any(plan.duration == plan.interval for plan in plans)


def completed(plan: DosePlan, model: Model, stops_infusion: bool) -> tuple[DosePlan, list[str]]:
    """The plan with the continuing doses written into the patient's data, and messages that say so.

    A steady state of the advised input goes on up to the first advised dose, and one of another input throughout.
    `stops_infusion` says whether an infusion that is running at the start is stopped there.
    """
    [patient], advised = plan.data.subjects, plan.input - 1
    last = patient.occasions[-1]
    earlier = kept_up(replace(patient, occasions=patient.occasions[:-1])).occasions
    replaced = replaced_from(last, advised, plan.start)
    own = [dose for dose in continuing_doses(last, replaced) if dose.input == advised]
    steady_notes = list(_steady_state_notes(last, plan, replaced))
    # The advised doses may have to be held, and those of other inputs go on meanwhile.
    until = plan.horizon + LONGEST_HOLD * plan.timeline.hour
    others = [dose for dose in continuing_doses(last, until) if dose.input != advised]
    last = replace(last, doses=(*last.doses, *own, *others))
    added = [*(dose for occasion in earlier for dose in occasion.doses if dose.line is None), *own]
    # That a steady state goes on up to the advised doses is what its row means, so this is only a note.
    notes: list[str] = [Note(text, Kind.REGIMEN, Level.NOTE) for text in continuation_notes(plan.data, patient, added)]
    last, infusion_notes = _with_running_infusions(last, plan, stops_infusion)
    notes += [
        located(note, plan.data.source, subject=patient.id)
        for note in (*steady_notes, *infusion_notes, *_other_routes(last, plan, model))
    ]
    data = replace(plan.data, subjects=(replace(patient, occasions=(*earlier, last)),))
    return replace(plan, data=data), noted(Kind.REGIMEN, notes)


def _steady_state_notes(occasion: Occasion, plan: DosePlan, replaced: float) -> Iterator[str]:
    """Say where a dose that a steady state had due is taken not to be given."""
    own = replace(occasion, doses=tuple(dose for dose in occasion.doses if dose.input == plan.input - 1))
    others = replace(occasion, doses=tuple(dose for dose in occasion.doses if dose.input != plan.input - 1))
    if continuing_doses(own, plan.start) != continuing_doses(own, replaced):
        yield (
            f"the first advised dose, at {plan.timeline.cell(plan.start)}, stands for the dose that was due at "
            f"{plan.timeline.cell(replaced)}, which is taken NOT to have been given. If it was given, add its row."
        )
    if lapses(own, replaced) or lapses(others, plan.horizon):
        yield LAPSE


def _with_running_infusions(occasion: Occasion, plan: DosePlan, is_replaced: bool) -> tuple[Occasion, list[str]]:
    """The occasion with any infusion that is running at the start either stopped there, or left to run."""
    running = [
        (dose.amount / dose.duration, end)
        for dose in regimen(occasion, plan.start, 0.0).infusions()
        if dose.input == plan.input - 1 and dose.time < plan.start < (end := tidy(dose.time + dose.duration))
    ]
    if not running:
        return occasion, []
    start = plan.timeline.cell(plan.start)
    total = sum(rate for rate, _ in running)
    what = f"an infusion of {total:.4g} per {plan.timeline.unit or 'unit of time'} is running at {start}"
    if not is_replaced:
        until = plan.timeline.cell(max(end for _, end in running))
        return occasion, [
            f"{what}. It keeps running until {until}, and the advised doses come on top of it. "
            f"If it is to be stopped, write its DOSE and DUR up to {start} only."
        ]
    # An equal and opposite rate ends it, whether its row is a single dose, a repeat or a steady state.
    stops = [Dose(plan.start, -rate * (end - plan.start), plan.input - 1, end - plan.start) for rate, end in running]
    note = f"{what}. Every option REPLACES it from then on: each dose is the whole amount, and no top-up."
    return replace(occasion, doses=(*occasion.doses, *stops)), [note]


def _other_routes(occasion: Occasion, plan: DosePlan, model: Model) -> Iterator[str]:
    later = {
        dose.input
        for dose in occasion.doses
        if dose.amount and dose.input != plan.input - 1
        if dose_times(dose)[-1] >= plan.start or dose_times(dose)[-1] + dose.duration > plan.start
    }
    if same_drug := sorted(supplying_inputs(model, plan.outeq - 1, later)):
        yield (
            f"doses of input {listing(input + 1 for input in same_drug)} go on after {plan.timeline.cell(plan.start)}, "
            f"and add to output {plan.outeq}. The advised doses come on top of them. If they are to be stopped, end "
            "them in the file (for a steady state, write ADDL -100)."
        )
