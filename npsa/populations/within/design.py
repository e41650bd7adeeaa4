"""Which kinds of variation within a subject a study's design can show at all."""

import math

from pkmodels.notes import Kind, Note
from pkmodels.periods import Periods
from pkmodels.regimen import dose_times
from pkmodels.subjects import Data, Occasion, Subject
from pkmodels.variation import TermKind, Variation

_LEAST_SUBJECTS = 5  # A kind is looked for if this many subjects can show it.


def visible_kinds(data: Data, visit_column: str | None, day: float) -> list[TermKind]:
    """The kinds of term that enough subjects have the samples for. `day` is the length of one in the data's time."""
    kinds: list[TermKind] = ["visits", "drift"]
    return [kind for kind in kinds if subjects_that_show(kind, data, visit_column, day) >= _LEAST_SUBJECTS]


def subjects_that_show(kind: TermKind, data: Data, visit_column: str | None, day: float) -> int:
    """The number of subjects that have the samples to show a term of this kind."""
    if kind == "visits":
        return sum(sampled_visits(subject, visit_column) > 1 for subject in data.subjects)
    return sum(_can_show_drift(subject, day) for subject in data.subjects)


def unseen_term_warnings(data: Data, stated: Variation, day: float) -> list[str]:
    """A warning for each stated term whose size is left to be estimated from a study that cannot show it."""
    warnings: list[str] = []
    for term in stated.terms:
        if term.sd is not None or subjects_that_show(term.kind, data, stated.visit_column, day):
            continue
        if term.kind == "visits":
            lack = "No subject has levels from two visits"
            remedy = "mark the visits by resets or with `visits`"
        elif subjects_that_show("visits", data, None, day):
            continue  # Drift has no memory from one stay to the next, so they show its size as visits would.
        else:
            lack = "No subject has levels from doses that are a day or more apart"
            remedy = "remove the term"
        text = (
            f"{lack}, so the data cannot show '{term.quantity} {term.kind}'. Its size is only the prior's, and no "
            f"estimate. State its CV, or {remedy}."
        )
        warnings.append(Note(text, Kind.SAMPLING))
    return warnings


def later_visits(data: Data, visit_column: str | None) -> int:
    """The number of sampled visits that are not their subject's first."""
    return sum(max(sampled_visits(subject, visit_column) - 1, 0) for subject in data.subjects)


def sampled_visits(subject: Subject, visit_column: str | None) -> int:
    """The number of the subject's visits in which a level was measured."""
    periods = Periods.of(subject, visit_column)
    visits = set()
    for number, occasion in enumerate(subject.occasions):
        for time in _measured_times(occasion):
            visits.add(periods.visits[periods.of_sample(number, time)])
    return len(visits)


def _can_show_drift(subject: Subject, day: float) -> bool:
    """Whether a level follows drug that was given a day or more after an earlier level.

    In the levels after one dose, a change of the subject cannot be told from the shape of the curve.
    """
    periods = Periods.of(subject, visit_column=None)
    first_level_of_stay: dict[int, float] = {}  # These times are on the clock of the stay.
    for number, occasion in enumerate(subject.occasions):
        times = _measured_times(occasion)
        if not times:
            continue
        offset = float(periods.clock_offsets[number])
        first_level = first_level_of_stay.setdefault(int(periods.stays[number]), times[0] + offset)
        if _last_moment_of_dosing(occasion, before=times[-1]) + offset >= first_level + day:
            return True
    return False


def _last_moment_of_dosing(occasion: Occasion, before: float) -> float:
    """The last time before this one at which drug was given, or minus infinity if none was."""
    moments = [-math.inf]
    for dose in occasion.doses:
        earlier = [time for time in dose_times(dose) if time < before]
        if dose.amount and earlier:
            moments.append(min(earlier[-1] + dose.duration, before))
    return max(moments)


def _measured_times(occasion: Occasion) -> list[float]:
    return sorted(sample.time for sample in occasion.observations if sample.value is not None)
