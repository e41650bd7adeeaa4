"""Warnings of forecasts that cannot be trusted, of levels that are far from theirs, and of high ones that count little.

A subject's forecast has the `log_likelihood` of all its samples, the least `effective_sample_size` among its
posteriors, and the `unsolved_share` of the population in which its doses give no prediction. In the table of forecasts,
`obs_quantile` is the forecast's chance of a measurement below the one that was made, and `cens` is "none" unless that
is censored. `population.data` are the subjects that were fitted.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from npsa.analyses.patient.forecast_subjects import SubjectForecast
from npsa.populations.population import Population
from npsa.results.smooth import LIKELY_A_BLUNDER
from pkmodels.errors import listing, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Subject

_TOO_SMALL_BY = 5  # A posterior was hard to sample if its effective sample size is this many times too small.
_MOST_UNSOLVED_SHARE = 0.01  # A smaller part of the population may go without a prediction unremarked.
_FAR_OUT = 1e-4  # A level is far from its forecast if the chance of one so far, on either side, is below this.
_FALSE_ALARM_RATE = 0.05  # In a large file the limit is lower, so that this is the chance of any false alarm.
_DOUBT_OF_A_LATEST_LEVEL = 0.25  # No later level can put a latest one right, so this chance is enough for a warning.


def forecast_warnings(
    population: Population,
    data: Data,
    forecasts: Sequence[SubjectForecast],
    forecast_table: pd.DataFrame,
    wanted_sample_size: int,
) -> list[str]:
    """The warnings about the `forecasts`, of which there is one for each of the data's subjects.

    `forecast_table` has a row for each observation row. `wanted_sample_size` is the effective sample size that was
    asked of each posterior.
    """
    by_id = {subject.id: forecast for subject, forecast in zip(data.subjects, forecasts, strict=True)}
    warnings = list(_unexplained_subject_warnings(by_id))
    if not population.distribution.is_discrete:  # On support points, nothing is sampled.
        warnings += _poor_sampling_warnings(by_id, wanted_sample_size)
    warnings += _unsolved_warnings(by_id)
    warnings += _discounted_level_warnings(data, forecasts)
    warnings += _far_level_warnings(data, forecast_table)
    warnings += _fitted_subject_warnings(data, population.data)
    return warnings


def _unexplained_subject_warnings(forecasts: Mapping[str, SubjectForecast]) -> Iterator[str]:
    """Warn of the subjects whose samples have a likelihood of 0 throughout the population."""
    ids = []
    for subject_id, forecast in forecasts.items():
        if forecast.effective_sample_size == 0 or forecast.log_likelihood == -math.inf:
            ids.append(subject_id)
    if ids:
        text = (
            f"No one in the population explains subject {listing(ids)}. Its log-likelihood, and the forecasts that "
            "rest on those samples, are left empty or infinite. Check its doses and levels."
        )
        yield Note(text, Kind.UNEXPLAINED_SUBJECT)


def _poor_sampling_warnings(forecasts: Mapping[str, SubjectForecast], wanted_sample_size: int) -> Iterator[str]:
    """Warn of the subjects with a posterior that fell far short of the effective sample size that was wanted."""
    least_size = wanted_sample_size / _TOO_SMALL_BY
    ids = [subject_id for subject_id, forecast in forecasts.items() if 0 < forecast.effective_sample_size < least_size]
    if ids:
        text = f"The posterior of subject {listing(ids)} was hard to sample, so its forecasts are rough."
        yield Note(text, Kind.SAMPLING)


def _unsolved_warnings(forecasts: Mapping[str, SubjectForecast]) -> Iterator[str]:
    """Warn of the subjects whose doses give no prediction in part of the population."""
    ids = [subject_id for subject_id, forecast in forecasts.items() if forecast.unsolved_share > _MOST_UNSOLVED_SHARE]
    if ids:
        text = (
            f"In part of the population, the doses of subject {listing(ids)} reach no steady state or cannot be "
            "solved. Its forecasts leave that part out, and may be far too low for it."
        )
        yield Note(text, Kind.NO_STEADY_STATE)


def _discounted_level_warnings(data: Data, forecasts: Sequence[SubjectForecast]) -> Iterator[str]:
    """Warn of the high levels that the residual error discounts: first the subjects' latest, and then the others."""
    latest = []
    earlier = []
    for subject, forecast in zip(data.subjects, forecasts, strict=True):
        chances = forecast.doubts.high_and_discounted
        for sample, is_latest, chance in zip(subject.observations, _are_latest(subject), chances, strict=True):
            where = f"{sample.line or 0} (subject {subject.id})"
            if is_latest and chance >= _DOUBT_OF_A_LATEST_LEVEL:
                latest.append(where)
            elif chance > LIKELY_A_BLUNDER:
                earlier.append(where)
    if latest:
        text = (
            f"a subject's latest level is so high that the residual error discounts it, at line {listing(latest)}. "
            "If it is right, the subject has changed, and its forecasts are too low. Measure it again."
        )
        yield located(Note(text, Kind.SUSPECT_ROW), data.source)
    if earlier:
        text = (
            f"OUT is so far above what the subject's other levels imply, later ones included, that the residual error "
            f"discounts it, at line {listing(earlier)}. Check those levels, their neighbours and the doses before."
        )
        yield located(Note(text, Kind.SUSPECT_ROW), data.source)


def _are_latest(subject: Subject) -> list[bool]:
    """For each observation row, whether it is at the last time at which its output was measured."""
    rows = [(block, sample) for block, occasion in enumerate(subject.occasions) for sample in occasion.observations]
    last_measured = {sample.output: (block, sample.time) for block, sample in rows if sample.value is not None}
    return [last_measured.get(sample.output) == (block, sample.time) for block, sample in rows]


def _far_level_warnings(data: Data, forecast_table: pd.DataFrame) -> Iterator[str]:
    """Warn of the uncensored levels that lie far out in either tail of their forecasts, by their lines in the file."""
    quantiles = forecast_table["obs_quantile"]
    is_uncensored = forecast_table["cens"] == "none"
    two_sided_chances = 2 * np.minimum(quantiles, 1 - quantiles).where(is_uncensored)
    level_count = max(two_sided_chances.count(), 1)
    limit = min(_FAR_OUT, _FALSE_ALARM_RATE / level_count)
    is_far = (two_sided_chances < limit).to_numpy()
    if not is_far.any():
        return
    lines = np.array([sample.line or 0 for subject in data.subjects for sample in subject.observations])
    far_levels = zip(lines[is_far], forecast_table["id"][is_far], strict=True)
    where = listing(f"{line} (subject {subject_id})" for line, subject_id in far_levels)
    text = f"OUT is far from its forecast at line {where}. Check those levels and the doses before."
    yield located(Note(text, Kind.SUSPECT_ROW), data.source)


def _fitted_subject_warnings(data: Data, fitted_data: Data) -> Iterator[str]:
    """Warn of the subjects that were in the fit. The ID alone does not show that: the levels must be the same too."""
    fitted_by_id = {subject.id: subject for subject in fitted_data.subjects}
    ids = []
    for subject in data.subjects:
        namesake = fitted_by_id.get(subject.id)
        if namesake is not None and _times_and_levels(subject) == _times_and_levels(namesake):
            ids.append(subject.id)
    if ids:
        yield Note(f"Subject {listing(ids)} was in the fit, so its forecasts flatter the model.", Kind.MISFIT)


def _times_and_levels(subject: Subject) -> list[tuple[float, float | None]]:
    """A level that is left out counts too, since marking one does not make the subject a new one."""
    return [
        (sample.time, sample.excluded_value if sample.value is None else sample.value)
        for sample in subject.observations
    ]
