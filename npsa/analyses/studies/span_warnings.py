"""Says where a dosing study's span or measure may not be what the user meant, or its subjects have no steady state.

The span is the time over which exposure is measured. It "starts empty" if it begins before any drug is in, as that of a
first infusion or oral dose does.

The spans of a study run in step with its windows, each of which holds a subject whose ID is the regimen's name. A
span's `rise_ends` is the latest time at which the very first dose counts as in, or None if the span does not hold that
dose. A condition on the measure "time" has the least share of the span to be spent above a level as its `low`.
"""

import numpy as np
import pandas as pd

from npsa.analyses.exposure.spans import Span
from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.study import Study
from npsa.inputs.time_unit import DAY
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

NO_STEADY_STATE = (
    "Some subjects reach no steady state, because the doses outrun their elimination or the output is a running total"
)
_NEARLY_ALL_THE_TIME = 0.9  # From this share of the time on, the first dose's rise can decide a condition.
_SAME_LENGTH = 1e-6  # Spans whose lengths differ by no more than this are equally long.


def span_warnings(study: Study, target: Target, starting_empty: list[Span]) -> list[str]:
    """Warn of an AUC that is not over 24 hours, of the spans `starting_empty`, and of those with no drug at all."""
    texts = [
        *_auc_is_not_daily(study, target),
        *_no_drug_at_first(study, target, starting_empty),
        *_no_drug_at_all(study),
    ]
    return [Note(text, Kind.REGIMEN) for text in texts]


def _auc_is_not_daily(study: Study, target: Target) -> list[str]:
    """Say if the target has an "auc", which is over the whole span, and some span is not 24 hours long.

    Nearly all published targets are for 24 hours. If the length of a day in the model's unit of time is not known, it
    can only be said that the spans differ in length.
    """
    if not any(condition.measure == "auc" for condition in target.conditions):
        return []
    day_length = study.basis.day_length
    if np.isnan(day_length):
        if study.spans.differ_in_length:
            return ["The AUCs are over spans of different lengths. To compare them, give `start` and `end`."]
        return []

    not_a_day = []
    for span in study.spans.spans:
        if abs(span.length - day_length) > _SAME_LENGTH:
            hours = span.length * DAY / day_length
            not_a_day.append(f"{hours:g} h ({span.start:g} to {span.end:g})")
    if not not_a_day:
        return []
    lengths = listing(dict.fromkeys(not_a_day), most=4)
    if study.spans.differ_in_length:
        lengths = f"spans of different lengths, among them {lengths}"
    return [
        f"The AUC was taken over {lengths}, and not over 24 h. "
        "If the target is for the AUC per 24 hours, write auc24 in place of auc."
    ]


def _no_drug_at_first(study: Study, target: Target, starting_empty: list[Span]) -> list[str]:
    """Say how spans that start empty bear on a minimum, or on a condition for all or nearly all of the time."""
    if not starting_empty:
        return []
    opening = "The span begins before any drug is in"
    remedy = "To choose when it begins, give a `start` after the first dose is in."
    texts = []
    if _needs_drug_throughout(target):
        if study.request.start is None:
            texts.append(f"{opening}. {_first_rise_words(starting_empty)} {remedy}")
        else:
            texts.append(f"{opening}, so its minimum is 0, and no level is exceeded all the time. {remedy}")
    shares_of_time = [condition.low for condition in target.conditions if condition.measure == "time"]
    if any(_NEARLY_ALL_THE_TIME <= share < 1 for share in shares_of_time):
        texts.append(f"{opening}, and the time that the first dose takes to rise counts against the target. {remedy}")
    return texts


def _no_drug_at_all(study: Study) -> list[str]:
    """Name the regimens whose span ends before their first dose."""
    pairs = zip(study.spans.windows, study.spans.spans, strict=True)
    regimens = [window.subject.id for window, span in pairs if span.is_before_doses]
    if not regimens:
        return []
    return [f"The span of {listing(regimens)} ends before its first dose, so no drug is in. Give a later `end`."]


def _needs_drug_throughout(target: Target) -> bool:
    """Whether the target has a minimum, or a level that must be exceeded all the time."""
    return any(condition.needs_drug_throughout for condition in target.conditions)


def _first_rise_words(starting_empty: list[Span]) -> str:
    """A sentence on the time from which a minimum counts, in spans that start empty."""
    times = sorted({span.rise_ends for span in starting_empty if span.rise_ends is not None})
    when = f"{times[0]:.4g}"
    if len(times) > 1:
        when += f" to {times[-1]:.4g}, by regimen,"
    return f"A minimum, or 100% of the time, counts from the first dose's peak, and from time {when} at the latest."


def first_day_words(study: Study, first_day: Study, target: Target, starting_empty: list[Span]) -> str:
    """The sentences that explain the first day's results. `starting_empty` are that day's spans that start empty.

    `first_day` is the same study over its first 24 hours, perhaps with fewer subjects.
    """
    words = "The first day is the 24 hours from the first dose, with any load."
    if first_day.subject_count < study.subject_count:
        words += f" It rests on {first_day.subject_count} of the subjects."
    if starting_empty and _needs_drug_throughout(target):
        words += f" {_first_rise_words(starting_empty)}"
    return words


def no_steady_state_warnings(table: pd.DataFrame) -> list[str]:
    """Warn of each regimen's largest share with no steady state, from the columns `regimen` and `no_steady_state`."""
    affected = table[table["no_steady_state"] > 0]
    shares = affected.groupby("regimen", sort=False)["no_steady_state"].max()
    if shares.empty:
        return []
    where = listing(f"{100 * share:.3g}% on {regimen}" for regimen, share in shares.items())
    text = f"{NO_STEADY_STATE}: {where}. They count as not attaining, and are left out of the mean and the median."
    return [Note(text, Kind.NO_STEADY_STATE)]
