"""What a reader of a fit should be warned of."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from npsa.fitters.numerics.d_function import BOUND
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box
from npsa.likelihood.pk import PKLikelihood
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note, noted

_EDGE = 1e-3  # of the unit cube
MUCH_WEIGHT = 0.1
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


def range_warnings(likelihood: Likelihood, mixture: Mixture) -> list[str]:
    return noted(
        Kind.RANGE,
        [
            *_pressed_edges(likelihood.theta, mixture),
            *_beta_on_edges(likelihood, mixture.beta),
            *_changes_of_sign(likelihood, mixture.beta),
        ],
    )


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


def _edges(box: Box, values: Floats) -> dict[str, tuple[Floats, Booleans]]:
    # In a range that is far too wide, every sensible value is near the edge of the cube.
    unit = box.to_unit(values)
    close = 0.02 * np.abs(np.atleast_2d(values)).max(axis=0)
    return {
        "lower": (box.lower, (unit <= _EDGE) & (values - box.lower <= close)),
        "upper": (box.upper, (unit >= 1 - _EDGE) & (box.upper - values <= close)),
    }


def weight_on_edges(box: Box, mixture: Mixture) -> dict[tuple[str, str, float], float]:
    """By a parameter's name, the side of its range, and the bound there."""
    return {
        (name, side, float(bounds[k])): float(mixture.weights @ on_edge[:, k])
        for k, name in enumerate(box.names)
        for side, (bounds, on_edge) in _edges(box, mixture.points).items()
    }


def _pressed_edges(box: Box, mixture: Mixture) -> list[str]:
    found = [
        (bound, f"{name} at its {side} bound {bound:g} ({share:.0%})")
        for (name, side, bound), share in weight_on_edges(box, mixture).items()
        if share >= MUCH_WEIGHT - 1e-6
    ]
    warnings = []
    if places := [place for bound, place in found if bound != 0]:
        warnings.append(
            f"Much weight lies on the edge of a range: {', '.join(places)}. "
            "Widen the range; if the weight follows, the data do not determine that parameter."
        )
    if places := [place for bound, place in found if bound == 0]:
        warnings.append(
            f"Much weight lies at 0: {', '.join(places)}. "
            "Those subjects do not need that part of the model, or their data do not determine it."
        )
    return warnings


def _beta_on_edges(likelihood: Likelihood, beta: Floats) -> list[str]:
    warnings = []
    for k, name in enumerate(likelihood.beta.names):
        for side, (bounds, on_edge) in _edges(likelihood.beta, beta).items():
            if k < likelihood.fixed_effects:
                remedy = (
                    f"Widen that with `ranges={{'{name}': (LOW, HIGH)}}`."
                    if bounds[k]
                    else "The model may not need it."
                )
            elif name.startswith("lambda") and side == "lower":
                continue  # a lambda of next to nothing is a proper answer
            elif side == "lower" and _is_left_to_a_lambda(name, likelihood.beta.names, on_edge):
                continue
            else:
                remedy = "Hold it at a fixed value, or check the residual error model."
            if on_edge[k]:
                warnings.append(f"The estimate of {name} is at the {side} limit of its search, {bounds[k]:g}. {remedy}")
    return warnings


def _is_left_to_a_lambda(gamma_name: str, names: list[str], is_lowest: Booleans) -> bool:
    """Whether a gamma has a lambda beside it that is not next to nothing. The error is then simply additive."""
    lambda_name = gamma_name.replace("gamma", "lambda")
    return lambda_name in names and not is_lowest[names.index(lambda_name)]


def _changes_of_sign(likelihood: Likelihood, beta: Floats) -> list[str]:
    return [
        f"The estimate of {name}, {value:.4g}, has the other sign than its start. If that cannot be, as for a rate or "
        f"a volume, rule it out with `ranges={{'{name}': (LOW, HIGH)}}`."
        for name, value, start in zip(likelihood.beta.names, beta, likelihood.beta_start, strict=True)
        if value * start < 0
    ]
