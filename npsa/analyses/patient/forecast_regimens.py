"""Decides whether a dose at steady state goes on, in data that are to be forecast.

A fit takes a steady-state dose to be the last, unless a later row says otherwise. A user who asks for a level several
intervals later almost surely means the doses to go on.

An occasion is a subject's rows from one reset to the next. A sample whose `value` is None only asks for a prediction.
`continuing_doses` gives the doses that an occasion's steady states have due before a time, unless a later row of the
same input takes over, and `continued` adds them to the occasion.
"""

from dataclasses import replace

from npsa.analyses.exposure.regimens import continuation_notes
from npsa.inputs.data_checks import washout_notes
from pkmodels.continuation import continued, continuing_doses
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data, Occasion

_MOST_MESSAGES = 5  # Any more are only counted.


def with_steady_states_continued(data: Data) -> tuple[Data, list[str]]:
    """The data with each steady state continued up to the rows that are to be predicted, and messages that say so.

    Measured levels are read as in a fit. So where one was taken after a dose fell due, the drug stays stopped, with
    a warning.
    """
    # These warn of a level that was measured over one interval after a steady-state dose, with no dose between.
    messages = noted(Kind.REGIMEN, washout_notes(_with_measured_samples_only(data)))
    subjects = []
    for subject in data.subjects:
        occasions = []
        for occasion in subject.occasions:
            if not occasion.observations or _was_measured_after_a_due_dose(occasion):
                occasions.append(occasion)
                continue
            last_time = max(sample.time for sample in occasion.observations)
            messages += continuation_notes(data, subject, continuing_doses(occasion, last_time))
            occasions.append(continued(occasion, last_time))
        subjects.append(replace(subject, occasions=tuple(occasions)))

    if len(messages) > _MOST_MESSAGES:
        text = f"The steady states of {len(messages) - _MOST_MESSAGES} more occasion(s) were taken to go on."
        messages = [*messages[:_MOST_MESSAGES], Note(text, Kind.REGIMEN)]
    return replace(data, subjects=tuple(subjects)), messages


def _was_measured_after_a_due_dose(occasion: Occasion) -> bool:
    """Whether a level was measured after a steady state's next dose was due, where no row gives that dose."""
    measured_times = [sample.time for sample in occasion.observations if sample.value is not None]
    if not measured_times:
        return False
    return bool(continuing_doses(occasion, max(measured_times)))


def _with_measured_samples_only(data: Data) -> Data:
    """The data without the observation rows that only ask for a prediction."""
    subjects = []
    for subject in data.subjects:
        occasions = []
        for occasion in subject.occasions:
            measured = tuple(sample for sample in occasion.observations if sample.value is not None)
            occasions.append(replace(occasion, observations=measured))
        subjects.append(replace(subject, occasions=tuple(occasions)))
    return replace(data, subjects=tuple(subjects))
