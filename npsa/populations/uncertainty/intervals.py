"""The standard error and the 95% interval of each estimate of a smooth population, from its plausible values."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from npsa.populations.normals import Normals
from npsa.populations.scale import Scale
from npsa.populations.uncertainty.information import StudyInformation
from npsa.populations.uncertainty.plausible import PlausibleValues, degrees_of_freedom, whole_covariance
from npsa.populations.within.hypotheses import Estimand, Hypothesis
from npsa.results.smooth import INTERVAL_COLUMNS, EstimateInterval, Uncertainty
from npsa.results.statistics import Z_95
from pkmodels.arrays import Floats
from pkmodels.model import Model

_DECIMALS_KEPT = 6


class JointUncertainty(NamedTuple):
    """All that is known of an estimate's uncertainty. The `hypothesis` has its residual error and its terms."""

    plausible: PlausibleValues
    information: StudyInformation
    hypothesis: Hypothesis


class _Interval(NamedTuple):
    """A row of the table of intervals."""

    kind: str
    name: str
    standard_error: float
    low: float
    high: float

    @classmethod
    def of(cls, kind: str, name: str, draws: Floats) -> "_Interval":
        return cls(kind, name, *EstimateInterval.of(draws))


def uncertainty_record(
    joint: JointUncertainty,
    model: Model,
    population: Normals,
    parameters: pd.DataFrame,
    correlations: pd.DataFrame,
    subject_count: int,
) -> Uncertainty:
    """The record for a `population` that has these tables of `parameters` and `correlations`."""
    plausible = joint.plausible
    scale = Scale(model.parameters)
    medians = scale.points(plausible.medians)
    rows = [_Interval.of("median", name, medians[:, k]) for k, name in enumerate(model.names)]
    rows += _cv_intervals(plausible, model, population, parameters["cv"].to_numpy())
    rows += _correlation_intervals(plausible, model.names, population, correlations.iloc[:, 1:].to_numpy(float))
    rows += _effect_intervals(joint, model, subject_count)
    rows += _error_intervals(joint, model)
    median_changes = plausible.medians - np.median(plausible.medians, axis=0)
    return Uncertainty(
        intervals=pd.DataFrame(rows, columns=INTERVAL_COLUMNS),
        changes=np.hstack([median_changes, plausible.effect_changes]).round(_DECIMALS_KEPT),
        added=plausible.added,
        positive_effects=[effect.name for effect in joint.information.effects if effect.lower >= 0],
    )


def _cv_intervals(plausible: PlausibleValues, model: Model, population: Normals, cvs: Floats) -> Iterator[_Interval]:
    """Each plausible CV is the reported one, stretched as the SD of the transformed values is."""
    variance_ratios = np.diagonal(plausible.covariances, axis1=1, axis2=2) / np.diag(whole_covariance(population))
    for k, parameter in enumerate(model.parameters):
        if parameter.lower >= 0:
            draws = np.sqrt((1 + cvs[k] ** 2) ** variance_ratios[:, k] - 1)
        else:
            draws = cvs[k] * np.sqrt(variance_ratios[:, k])
        yield _Interval.of("cv", parameter.name, draws)


def _correlation_intervals(
    plausible: PlausibleValues, names: list[str], population: Normals, reported: Floats
) -> Iterator[_Interval]:
    """Each plausible correlation is the reported one, moved on Fisher's scale as that of the transformed values is."""
    if not population.has_correlations:
        return
    estimated = whole_covariance(population)[None]
    for first, second in combinations(range(len(names)), 2):
        changes = _fisher_z(plausible.covariances, first, second) - _fisher_z(estimated, first, second)
        draws = np.tanh(np.arctanh(reported[first, second]) + changes)
        yield _Interval.of("correlation", f"{names[first]} and {names[second]}", draws)


def _fisher_z(covariances: Floats, first: int, second: int) -> Floats:
    variances = covariances[:, first, first] * covariances[:, second, second]
    return np.arctanh(covariances[:, first, second] / np.sqrt(variances))


def _effect_intervals(joint: JointUncertainty, model: Model, subject_count: int) -> Iterator[_Interval]:
    """Wald's interval, on the log scale for a positive effect, and cut off at the edges of the range."""
    information = joint.information
    size = len(model.parameters)
    factor = float(stdtrit(degrees_of_freedom(subject_count, len(model.fixed_effects)), 0.975))
    for k, (effect, estimated) in enumerate(zip(information.effects, model.fixed_effects, strict=True)):
        value = estimated.start
        standard_error = information.effect_errors[k]
        low = value - factor * standard_error
        high = value + factor * standard_error
        if effect.lower >= 0:
            ratio = np.exp(factor * np.sqrt(information.location_covariance[size + k, size + k]))
            # The logarithm of an estimate near 0 says nothing of whether the effect could be 0, or how large.
            if low > 0:
                low = value / ratio
            high = max(value * ratio, high)
        yield _Interval("fixed effect", effect.name, standard_error, max(low, effect.lower), min(high, effect.upper))


def _error_intervals(joint: JointUncertainty, model: Model) -> Iterator[_Interval]:
    """Those of each gamma or lambda, and of the blunders' share and SD, on the log scale."""
    log_errors = np.sqrt(np.diag(joint.information.variance_covariance))
    unknowns = list(joint.hypothesis.priors)
    estimates = Hypothesis(model.error, (), {})
    for unknown, log_error in zip(unknowns, log_errors[len(log_errors) - len(unknowns) :], strict=True):
        if unknown.role in ("sd", "memory"):  # The table of variation within subjects has their intervals.
            continue
        value = estimates.value(unknown)
        ratio = np.exp(Z_95 * log_error)
        yield _Interval("error", _name_of(unknown), value * log_error, value / ratio, value * ratio)


def _name_of(unknown: Estimand) -> str:
    return str(unknown.owner) if unknown.role == "scale" else unknown.role
