"""What a reader of a fit should be warned of. range_advice.py has what concerns the ranges."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from npsa.fitters.numerics.d_function import BOUND
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.pk import PKLikelihood
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note, noted

_IMPLAUSIBLE = 1e-6  # the chance of a subject's residuals under the error model


def solver_warnings(likelihood: Likelihood, evaluations: int, failures: int, disagreement: float | None) -> list[str]:
    warnings = []
    if disagreement is not None and disagreement > BOUND:
        warnings.append(
            f"CVODE's log-likelihood, which is the one reported, differs from the search's by {disagreement:.3g}, "
            "so the points and the bound are uncertain. Try `solver='cvode'`, and look for jumps in the equations."
        )
    if failures:
        warnings.append(
            f"{failures:,} of {evaluations:,} model evaluations failed and were given zero likelihood. "
            f"{likelihood.why_failures()}"
        )
    return noted(Kind.SOLVER, warnings)


def unexplained_subjects(likelihood: PKLikelihood, mixture: Mixture, pred: pd.DataFrame) -> list[str]:
    predicted = pred["post_mean"].to_numpy()
    errors = pd.Series(likelihood.residual_error(mixture.beta).weighted_residuals(predicted))
    by_subject = (errors**2).groupby(pred["id"], sort=False)
    sums = by_subject.sum()
    counts = by_subject.count()
    poor = (sums / counts)[chdtrc(counts.clip(lower=1), sums) < _IMPLAUSIBLE].sort_values(ascending=False)
    if poor.empty:
        return []
    return [
        Note(
            f"No support point explains subject {listing(poor.index)}: residuals are up to "
            f"{np.sqrt(poor.iloc[0]):.3g} times the SD of the residual error (root mean square). "
            "Check the data, the ranges and the error model.",
            Kind.UNEXPLAINED_SUBJECT,
        )
    ]
