"""Notes on what dose advice assumes of a patient whose parameters vary in time."""

from npsa.analyses.patient.dose_plan import DosePlan
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import NOT_MEASURED
from pkmodels.variation import Variation


def variation_notes(variation: Variation, plan: DosePlan, is_at_steady_state: bool) -> list[str]:
    """Say what is taken for a visit, and for what state of the patient a steady state is judged.

    The plan has the patient as the file does.
    """
    notes = _unmarked_visit_messages(variation, plan)
    if not is_at_steady_state:
        return notes
    sentences = []
    if variation.of_kind("drift"):
        day_after = plan.timeline.at(plan.start + plan.timeline.day)
        sentences.append(
            f"The steady state is judged as the patient is expected to be at {day_after}, a day after the start. "
            "The patient will go on changing, so its range is too narrow for later days."
        )
    if variation.of_kind("visits"):
        sentences.append(
            "The steady state is judged at a new visit, so its range includes the inter-occasion variability, and "
            "what is peculiar to the present visit is left out."
        )
    if sentences:
        notes.append(Note(" ".join(sentences), Kind.ADVICE, Level.NOTE))
    return notes


def _unmarked_visit_messages(variation: Variation, plan: DosePlan) -> list[str]:
    """A message if the population's visits are marked by a column in which the patient has no value.

    It is a warning if two levels are then taken to be of one visit, since they may then count for too much.
    """
    column = variation.visit_column
    if column is None or not variation.of_kind("visits"):
        return []
    occasions = plan.subject.occasions
    cells = [cell for occasion in occasions for cell in occasion.covariates.get(column, ())]
    level_counts = [sum(sample.value is not None for sample in occasion.observations) for occasion in occasions]
    if any(cell.value != NOT_MEASURED for cell in cells) or not any(level_counts):
        return []
    text = (
        f"the population's visits are marked by the column {column.upper()}, in which this file has no value. All rows "
        "from one reset to the next are taken to be one visit, and the advised doses begin a new one. If the levels "
        "are from several visits, add the column."
    )
    level = Level.WARNING if max(level_counts) > 1 else Level.NOTE
    return [located(Note(text, Kind.INPUT, level), plan.data.source, subject=plan.subject.id)]
