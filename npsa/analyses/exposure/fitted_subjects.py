"""The exposures of the subjects that were fitted."""

import numpy as np
import pandas as pd

from npsa.analyses.exposure.regimens import Profiles, sampled_spans
from npsa.populations.population import Population
from npsa.results.statistics import weighted_mean, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

_LEAST_WEIGHT = 1e-10
# These come last, for programs that take the columns by their places.
_LATER_COLUMNS = ["minimum", "minimum_sd", "trough_time", "auc24", "auc24_sd"]


def fitted_exposures(
    fitted: Population, outeq: int, start: float | None, end: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """The posterior mean and SD of each measure, for each subject and occasion; and the warnings."""
    spans = sampled_spans(fitted, fitted.data, outeq, start, end, measured=True)
    posterior = dict(zip((subject.id for subject in fitted.data.subjects), fitted.fitted_posteriors(), strict=True))
    weights = [posterior[window.subject.id] for window in spans.windows]
    profiles = spans.profiles(fitted.distribution.points[own > _LEAST_WEIGHT] for own in weights)
    rows = []
    unsteady = []
    for own, found in zip(weights, profiles, strict=True):
        rows.append(_row(found, own[own > _LEAST_WEIGHT]))
        if not found.steady.all():
            unsteady.append(found.window.subject.id)

    notes = spans.notes()
    if unsteady:
        text = f"Subject {listing(unsteady)} has no steady state at some support points. Those are left out."
        notes.append(Note(text, Kind.NO_STEADY_STATE))
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop(_LATER_COLUMNS), *_LATER_COLUMNS]], fitted.warnings(notes)


def _row(found: Profiles, weights: Floats) -> dict[str, object]:
    measures = {**found.measures, "auc24": found.measure("auc24")}
    values = np.column_stack(list(measures.values()))
    if found.steady.any():
        weights = weights * found.steady
    means = dict(zip(measures, weighted_mean(values, weights), strict=True))
    sds = {f"{name}_sd": sd for name, sd in zip(measures, weighted_sd(values, weights), strict=True)}
    return {"id": found.window.subject.id, **found.place, **means, **sds, "trough_time": found.span.trough_time}
