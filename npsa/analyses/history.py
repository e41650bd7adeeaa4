"""What a patient's history means once future doses are added to it."""

from collections.abc import Iterator
from dataclasses import replace

from npsa.analyses.dose_plan import DosePlan
from npsa.analyses.regimens import LAPSE, continuation_notes, kept_up
from pkmodels.continuation import continuing_doses, lapses, replaced_from
from pkmodels.errors import listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, noted
from pkmodels.regimen import dose_times, regimen, tidy
from pkmodels.subjects import Dose, Occasion
from pkmodels.supply import supplying_inputs


def completed(plan: DosePlan, model: Model) -> tuple[DosePlan, list[str]]:
    """The plan with the continuing doses written into the patient's data, and warnings that say so.

    A steady state of the advised input goes on up to the first advised dose, and one of another input throughout.
    """
    [patient], advised = plan.data.subjects, plan.input - 1
    last = patient.occasions[-1]
    earlier = kept_up(replace(patient, occasions=patient.occasions[:-1])).occasions
    replaced = replaced_from(last, advised, plan.start)
    own = [dose for dose in continuing_doses(last, replaced) if dose.input == advised]
    steady_notes = list(_steady_state_notes(last, plan, replaced))
    others = [dose for dose in continuing_doses(last, plan.horizon) if dose.input != advised]
    last = replace(last, doses=(*last.doses, *own, *others))
    notes = continuation_notes(plan.data, patient, [*(d for o in earlier for d in o.doses if d.line is None), *own])
    last, infusion_notes = _with_running_infusions(last, plan)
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
            f"the first advised dose, at {plan.start:g}, stands for the dose that was due at {replaced:g}, which is "
            "taken NOT to have been given. If it was given, add its row."
        )
    if lapses(own, replaced) or lapses(others, plan.horizon):
        yield LAPSE


def _with_running_infusions(occasion: Occasion, plan: DosePlan) -> tuple[Occasion, list[str]]:
    """A continuous infusion takes the place of one that is running. Beneath any other dose, that keeps running."""
    running = [
        (dose.amount / dose.duration, end)
        for dose in regimen(occasion, plan.start, 0.0).infusions()
        if dose.input == plan.input - 1 and dose.time < plan.start < (end := tidy(dose.time + dose.duration))
    ]
    if not running:
        return occasion, []
    what = f"an infusion of {sum(rate for rate, _ in running):.4g} per unit of time is running at {plan.start:g}"
    if plan.duration < plan.interval:
        until = max(end for _, end in running)
        return occasion, [
            f"{what}. It keeps running until {until:g}, and the advised doses come on top of it. "
            f"If it is to be stopped, write its DOSE and DUR up to {plan.start:g} only."
        ]
    # An equal and opposite rate ends it, whether its row is a single dose, a repeat or a steady state.
    stops = [Dose(plan.start, -rate * (end - plan.start), plan.input - 1, end - plan.start) for rate, end in running]
    note = f"{what}. The advised infusion REPLACES it from then on: each dose is the whole amount, and no top-up."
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
            f"doses of input {listing(input + 1 for input in same_drug)} go on after {plan.start:g}, and add to output "
            f"{plan.outeq}. The advised doses come on top of them. If they are to be stopped, end them in the file "
            "(for a steady state, write ADDL -100)."
        )
