"""The exposures of the subjects that were fitted, on the doses that they really had.

The measures are the AUC, the peak, the trough, the last level, the minimum, and the AUC per 24 hours. They are taken
over a span of time in each occasion that has a sample. A span's window holds its subject and its grid of times, and its
`Profiles` are the curves at each support point.
"""

import numpy as np
import pandas as pd

from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.regimens import sampled_spans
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


def posteriors_by_id(population: Population) -> dict[str, Floats]:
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
    population: Population, outeq: int, start: float | None, end: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """The posterior mean and SD of each measure of exposure, in a row for each subject and occasion; and the warnings.

    `outeq` is the output, counted from 1. Exposure is measured from `start` to `end`, or by default over the last
    whole cycle of doses that was sampled.
    """
    _ = population.run  # This raises InputError for a population from the literature, which has no fitted subjects.
    # `measured` says that the data are a real record, so a steady state that the fit took as the last dose stays so.
    spans = sampled_spans(population, population.data, outeq, start, end, measured=True)
    posteriors = posteriors_by_id(population)
    posterior_by_occasion = [posteriors[window.subject.id] for window in spans.windows]
    support = population.distribution.points
    points_by_occasion = (support[posterior > LEAST_POSTERIOR_WEIGHT] for posterior in posterior_by_occasion)

    rows = []
    without_steady_state = []
    for posterior, profiles in zip(posterior_by_occasion, spans.profiles(points_by_occasion), strict=True):
        rows.append(_exposure_row(profiles, weights=posterior[posterior > LEAST_POSTERIOR_WEIGHT]))
        if not profiles.steady.all():
            without_steady_state.append(profiles.window.subject.id)
    table = pd.DataFrame(rows)
    table = table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]]

    notes = [*spans.notes(), *unchanging_subject_warnings(population)]
    if without_steady_state:
        ids = listing(without_steady_state)
        text = f"Subject {ids} has no steady state at some support points. Those are left out."
        notes.append(Note(text, Kind.NO_STEADY_STATE))
    return table, population.warnings(notes)


def _exposure_row(profiles: Profiles, weights: Floats) -> dict[str, object]:
    """One occasion's row, from its curve at each support point and the posterior weights of those points.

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
    return row
