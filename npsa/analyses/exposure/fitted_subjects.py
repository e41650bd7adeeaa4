"""The exposures of the subjects that were fitted, on the doses that they really had.

The measures are the AUC, the peak, the trough, the last level, the minimum, and the AUC per 24 hours. They are taken
over a span of time in each occasion that has a sample. A span's window holds its subject and its grid of times, and its
`Profiles` are the curves at each point of the subject's posterior: a support point, or a draw under the smooth
population.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.regimens import Spans, sampled_spans
from npsa.analyses.fitted_posteriors import PathPredictor, TimeSpan, sample_posteriors, sampling_warnings
from npsa.engine.progress import Progress
from npsa.populations.choice import chosen_population, require_population
from npsa.populations.population import Population
from npsa.results.smooth import kept_smooth
from npsa.results.statistics import weighted_mean, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

LEAST_POSTERIOR_WEIGHT = 1e-10
"""A support point with no more weight than this in a subject's posterior is not solved for that subject."""

# These come last, for programs that take the columns by their positions.
_LAST_COLUMNS = ["minimum", "minimum_sd", "trough_time", "auc24", "auc24_sd"]
_DRAWS = 400  # Of each subject's posterior. They give a mean to within a twentieth of its SD.


@dataclass(frozen=True, kw_only=True)
class ExposureRequest:
    """Which exposures the user asks for.

    - `outeq` is the output, counted from 1.
    - Exposure is measured from `start` to `end`, or by default over the last whole cycle of doses that was sampled.
    - `distribution` is "smooth", "support" or None. None means "smooth", except for a run of given points.
    """

    outeq: int
    start: float | None
    end: float | None
    distribution: str | None
    seed: int
    threads: int


def _posteriors_by_id(population: Population) -> dict[str, Floats]:
    """Each fitted subject's posterior weights on the support points, by the subject's ID."""
    ids = [subject.id for subject in population.data.subjects]
    return dict(zip(ids, population.fitted_posteriors(), strict=True))


def unchanging_subject_warnings(population: Population) -> list[str]:
    """Warn that the fitted subjects are taken not to vary, if the run's smooth population has found that they do."""
    smooth = kept_smooth(population.run)
    if smooth is None or not smooth.within_subjects.terms:
        return []
    text = (
        "These results rest on the support points, under which a subject's parameters never change. The smooth "
        "population has variation within subjects, so the exposure in any one span is less certain than it seems here."
    )
    return [Note(text, Kind.MISFIT)]


def fitted_exposures(
    opened: Population, request: ExposureRequest, progress: Progress
) -> tuple[pd.DataFrame, list[str]]:
    """The posterior mean and SD of each measure of exposure, in a row for each subject and occasion; and the warnings.

    `opened` is the run as it was read. Its smooth population is estimated if it is needed.
    """
    _ = opened.run  # This raises InputError for a population from the literature, which has no fitted subjects.
    require_population(request.distribution)
    # `measured` says that the data are a real record, so a steady state that the fit took as the last dose stays so.
    spans = sampled_spans(opened, opened.data, request.outeq, request.start, request.end, measured=True)
    population = chosen_population(opened, request.distribution, progress.stage, request.threads)
    if population.distribution.is_discrete:
        weighted_profiles = _on_support_points(population, spans)
        notes = unchanging_subject_warnings(population)
    else:
        weighted_profiles, notes = _on_posterior_draws(population, spans, request, progress)

    rows = []
    without_steady_state = []
    for profiles, weights in weighted_profiles:
        rows.append(_exposure_row(profiles, weights))
        if not profiles.steady.all():
            without_steady_state.append(profiles.window.subject.id)
    table = pd.DataFrame(rows)
    table = table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]]

    if without_steady_state:
        ids = listing(without_steady_state)
        where = "at some support points" if population.distribution.is_discrete else "at some draws of its posterior"
        notes.append(Note(f"Subject {ids} has no steady state {where}. Those are left out.", Kind.NO_STEADY_STATE))
    return table, population.warnings([*spans.notes(), *notes])


def _on_support_points(population: Population, spans: Spans) -> Iterator[tuple[Profiles, Floats]]:
    """Each span's profiles at the support points that its subject's posterior has, with their weights."""
    posteriors = _posteriors_by_id(population)
    posterior_by_span = [posteriors[window.subject.id] for window in spans.windows]
    support = population.distribution.points
    points_by_span = (support[posterior > LEAST_POSTERIOR_WEIGHT] for posterior in posterior_by_span)
    for posterior, profiles in zip(posterior_by_span, spans.profiles(points_by_span), strict=True):
        yield profiles, posterior[posterior > LEAST_POSTERIOR_WEIGHT]


def _on_posterior_draws(
    population: Population, spans: Spans, request: ExposureRequest, progress: Progress
) -> tuple[Iterator[tuple[Profiles, Floats]], list[str]]:
    """Each span's profiles at draws from its subject's posterior, with their equal weights; and any warning."""
    spans_by_id: dict[str, list[TimeSpan]] = defaultdict(list)
    for window, span in zip(spans.windows, spans.spans, strict=True):
        spans_by_id[window.subject.id].append((window.block, span.start, max(span.end, span.trough_time)))
    predictor = PathPredictor.of(population, spans_by_id)
    progress.stage("Sampling the subjects' posteriors")
    posteriors = sample_posteriors(predictor, _DRAWS, request.seed, request.threads)
    progress.stage("Solving the subjects' curves")
    points_by_span = (posteriors[window.subject.id].points for window in spans.windows)
    solved = spans.profiles(points_by_span, predictor, request.threads)
    return ((profiles, np.ones(_DRAWS)) for profiles in solved), sampling_warnings(posteriors)


def _exposure_row(profiles: Profiles, weights: Floats) -> dict[str, object]:
    """One occasion's row, from its curve at each point and the posterior weights of those points.

    Points that reach no steady state get no weight. If none reaches one, the values are NaN.
    """
    measures = {**profiles.measures, "auc24": profiles.measure("auc24")}
    values = np.column_stack(list(measures.values()))
    if profiles.steady.any():
        weights = weights * profiles.steady

    # The place is the columns `block` (the occasion, counted from 1), `start` and `end`.
    row: dict[str, object] = {"id": profiles.window.subject.id, **profiles.place}
    for name, mean in zip(measures, weighted_mean(values, weights), strict=True):
        row[name] = mean
    for name, sd in zip(measures, weighted_sd(values, weights), strict=True):
        row[f"{name}_sd"] = sd
    row["trough_time"] = profiles.span.trough_time
    if profiles.span.follows_one_dose:  # Scaled to a day, its mean level would pass for the AUC from 0 to 24 h.
        row["auc24"] = np.nan
        row["auc24_sd"] = np.nan
    return row
