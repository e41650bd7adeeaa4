"""The exposures of the subjects that were fitted."""

import numpy as np
import pandas as pd

from npsa.analyses.regimens import MEASURES, sampled_spans
from npsa.populations.fitted import Fitted
from npsa.results.statistics import weighted_mean, weighted_sd
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note


def fitted_exposures(
    fitted: Fitted, outeq: int, start: float | None, end: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """The posterior mean and SD of each measure, for each subject and occasion; and the warnings."""
    rows = []
    spans = sampled_spans(fitted, fitted.data, outeq, start, end, measured=True)
    posterior = dict(zip((subject.id for subject in fitted.data.subjects), fitted.posterior, strict=True))
    weights, unsteady = [posterior[window.subject.id] for window in spans.windows], []
    for own, found in zip(weights, spans.profiles(fitted.points[own > 1e-10] for own in weights), strict=True):
        values, shares = np.column_stack(list(found.measures.values())), own[own > 1e-10]
        if not found.steady.all():
            unsteady.append(found.window.subject.id)
        shares = shares * found.steady if found.steady.any() else shares
        means = dict(zip(MEASURES, weighted_mean(values, shares), strict=True))
        sds = {f"{name}_sd": sd for name, sd in zip(MEASURES, weighted_sd(values, shares), strict=True)}
        rows.append(
            {"id": found.window.subject.id, **found.place, **means, **sds, "trough_time": found.span.trough_time}
        )
    notes = spans.notes()
    if unsteady:
        notes.append(
            Note(
                f"Subject {listing(unsteady)} has no steady state at some support points. Those are left out.",
                Kind.NO_STEADY_STATE,
            )
        )
    # The newer columns come last, for programs that take the columns by their places.
    table, newer = pd.DataFrame(rows), ["minimum", "minimum_sd", "trough_time"]
    return table[[*table.columns.drop(newer), *newer]], fitted.warnings(notes)
