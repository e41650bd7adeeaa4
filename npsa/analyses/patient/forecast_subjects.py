"""Forecasts each observation row of a subject by Bayes' rule, from the samples and covariates known by then.

A version of a subject, `SubjectAsKnown`, lacks the covariate values that were measured after some time, and serves
the observation rows of that time. A `Learner` gives a version's posterior for any choice of the samples that are known.
A true level is the model's prediction, and a measurement is a true level with residual error.

A version's `rows` is a mask of the observation rows that it serves, and it `is_whole` if it lacks nothing. An
observation row with no value only asks for a forecast. A censored sample counts as measured, and its value is the
limit.

A posterior is `WeightedDraws`. Its `predictions` have a row for each draw and a column for each observation row.
`effective` is its effective sample size, which is 0 if no draw explains the known samples.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.analyses.patient.forecast_blunders import LevelDoubts, doubts_given_all, level_doubts
from npsa.analyses.patient.forecast_quantiles import CONDENSED_VALUES, measurement_quantile, true_level_summary
from npsa.analyses.patient.forecast_timing import known_sample_counts
from npsa.analyses.patient.known_covariates import SubjectAsKnown, versions_as_known
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.model import Covariate
from pkmodels.subjects import Data, Subject

LEVEL_COLUMNS = ["mean", "median", "p05", "p95", "obs_p05", "obs_p95"]
"""What is forecast for each row. The first four are of the true level, and the last two of its measurement."""

_TRUE_LEVEL_STATISTICS = 4
_LEAST_SD = 1e-12  # An SD of 0 could not be divided by.


@dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """How forecasts are made.

    `given` says which of a subject's own samples each may use: the "earlier" ones, those "before-dose", "none" or
    "all". No forecast sees a later value of the `covariates_to_withhold`. Posteriors are sampled up to the
    `effective_sample_size`.
    """

    given: str
    covariates_to_withhold: Sequence[Covariate]
    effective_sample_size: int
    seed: int
    threads: int


@dataclass(frozen=True, kw_only=True)
class SubjectForecast:
    """One subject's forecasts. Each array has a row for each of its observation rows, with NaN where there is none.

    - `levels` has a column for each of LEVEL_COLUMNS.
    - `samples_known` is the number of the subject's samples that the row's forecast used.
    - `observed_quantiles` is the forecast's chance of a measurement below the one that was made.
    - `doubts` has each level's chance of being a blunder, and of being high and discounted by the residual error.
    - `effective_sample_size` is the least among the posteriors that were used.
    - `unsolved_share` is the share of the population in which the subject's doses give no prediction. It is found only
      where some row is forecast from no sample, and is otherwise 0.
    - `log_likelihood` is that of all its samples together, and `monte_carlo_error` is its standard error.
    """

    levels: Floats
    samples_known: Integers
    observed_quantiles: Floats
    doubts: LevelDoubts
    effective_sample_size: float
    unsolved_share: float
    log_likelihood: float = 0.0
    monte_carlo_error: float = 0.0


class _ForecastStage(NamedTuple):
    """Two masks of a subject's observation rows: the samples that are `known`, and the rows `predicted` from those."""

    known: Booleans
    predicted: Booleans


class _MeasurementForecasts(NamedTuple):
    """For each row, the 5th and 95th percentiles of its measurement, and the quantile at which the real one lies."""

    p05: Floats
    p95: Floats
    observed_quantiles: Floats


def forecast_subjects(population: Population, data: Data, settings: ForecastSettings) -> list[SubjectForecast]:
    """The forecasts of each of the data's subjects. Each version of a subject is solved as a subject of its own."""
    before_dose = settings.given == "before-dose"
    versions_by_subject = [
        versions_as_known(data, subject, settings.covariates_to_withhold, before_dose) for subject in data.subjects
    ]
    all_versions = [version for versions in versions_by_subject for version in versions]
    data_of_versions = replace(data, subjects=tuple(version.subject for version in all_versions))
    subjects = Subjects(population.bound_to(data_of_versions), settings.threads)

    def forecast_one(number: int, learner: Learner) -> SubjectForecast:
        # `beta` has the values that all subjects share, among them the residual error's gamma or lambda.
        residual_error = subjects.residual_error(subjects.samples[number], subjects.beta)
        return _forecast_version(all_versions[number], residual_error, learner, settings)

    version_forecasts = iter(for_each_subject(population, subjects, forecast_one, settings.seed))
    forecasts = []
    for versions in versions_by_subject:
        of_this_subject = [next(version_forecasts) for _ in versions]
        forecasts.append(_joined(versions, of_this_subject))

    if settings.given == "all" and not population.model.error.blunder_share:
        # Nothing is withheld then, so each subject has just one version.
        all_doubts = doubts_given_all(population, subjects, settings.seed)
        return [replace(forecast, doubts=doubts) for forecast, doubts in zip(forecasts, all_doubts, strict=True)]
    return forecasts


def _joined(versions: Sequence[SubjectAsKnown], forecasts: Sequence[SubjectForecast]) -> SubjectForecast:
    """One subject's forecasts, with each row from the version that serves it.

    The first version is the whole subject. It gives the log-likelihood, and its arrays are filled in from the others.
    """
    whole = forecasts[0]
    for version, forecast in zip(versions[1:], forecasts[1:], strict=True):
        whole.levels[version.rows] = forecast.levels[version.rows]
        whole.samples_known[version.rows] = forecast.samples_known[version.rows]
        whole.observed_quantiles[version.rows] = forecast.observed_quantiles[version.rows]
        whole.doubts.blunder[version.rows] = forecast.doubts.blunder[version.rows]
        whole.doubts.add_discounted(forecast.doubts)
    return replace(
        whole,
        effective_sample_size=min(forecast.effective_sample_size for forecast in forecasts),
        unsolved_share=max(forecast.unsolved_share for forecast in forecasts),
    )


def _forecast_version(
    version: SubjectAsKnown, residual_error: ResidualError, learner: Learner, settings: ForecastSettings
) -> SubjectForecast:
    """Forecast the rows that one version of a subject serves. Only the whole subject is given a log-likelihood."""
    is_measured = ~np.isnan(residual_error.samples["value"])
    row_count = len(is_measured)
    statistics = np.full((row_count, _TRUE_LEVEL_STATISTICS), np.nan)
    samples_known = np.zeros(row_count, int)
    # Each row's true level as a distribution on a few values. A row that has no forecast keeps probabilities of 0.
    true_levels = np.zeros((row_count, CONDENSED_VALUES))
    probabilities = np.zeros((row_count, CONDENSED_VALUES))
    doubts = LevelDoubts.unjudged(row_count)
    least_effective_size = math.inf
    unsolved_share = 0.0

    for stage in _stages(version.subject, is_measured, settings.given):
        is_predicted = stage.predicted & version.rows
        if not is_predicted.any():
            continue
        posterior = learner.posterior(stage.known, settings.effective_sample_size)
        samples_known[is_predicted] = stage.known.sum()
        least_effective_size = min(least_effective_size, posterior.effective)
        if not stage.known.any():
            unsolved_share = _unsolved_share(posterior)
        if not posterior.effective:  # No one in the population explains the known samples.
            continue
        for row in np.flatnonzero(is_predicted).tolist():
            summary = true_level_summary(posterior.predictions[:, row], posterior.weights)
            statistics[row] = [summary.mean, summary.median, summary.p05, summary.p95]
            true_levels[row] = summary.values
            probabilities[row] = summary.probabilities
        of_stage = level_doubts(residual_error, posterior, is_predicted, has_seen_them=settings.given == "all")
        doubts.blunder[is_predicted] = of_stage.blunder[is_predicted]
        doubts.add_discounted(of_stage)

    measurements = _forecast_measurements(residual_error, true_levels, probabilities)
    forecast = SubjectForecast(
        levels=np.column_stack([statistics, measurements.p05, measurements.p95]),
        samples_known=samples_known,
        observed_quantiles=measurements.observed_quantiles,
        doubts=doubts,
        effective_sample_size=least_effective_size,
        unsolved_share=unsolved_share,
    )
    if not version.is_whole or not is_measured.any():
        return forecast
    # This is the posterior given every sample. Its `variance` is the Monte Carlo variance of its log-likelihood.
    given_all = learner.likelihood()
    if settings.given in ("earlier", "before-dose") and any(each.has_heavy_tails for each in residual_error.families):
        # A first level has a wide forecast, and may be discounted only once the later ones are in.
        doubts.add_discounted(level_doubts(residual_error, given_all, is_measured, has_seen_them=True))
    return replace(forecast, log_likelihood=given_all.log_likelihood, monte_carlo_error=math.sqrt(given_all.variance))


def _stages(subject: Subject, is_measured: Booleans, given: str) -> Iterator[_ForecastStage]:
    """Each set of samples that is known at some point, fewest first, with the rows that are predicted from it."""
    known_counts = known_sample_counts(subject, given)
    measured_so_far = np.cumsum(is_measured)
    for count in np.unique(known_counts):
        yield _ForecastStage(known=is_measured & (measured_so_far <= count), predicted=known_counts == count)


def _unsolved_share(prior: WeightedDraws) -> float:
    """The share of the population that gives no prediction, from the posterior that is given no sample.

    With nothing to explain, the likelihood is 1 but for the draws that failed to solve.
    """
    some_draw_failed = np.isnan(prior.predictions[:, 0]).any()
    if not some_draw_failed:
        return 0.0
    return float(-np.expm1(prior.log_likelihood))


def _forecast_measurements(
    residual_error: ResidualError, true_levels: Floats, probabilities: Floats
) -> _MeasurementForecasts:
    """Add the residual error to the distribution of each row's true level.

    Both arrays have a row for each observation row, and a column for each value that the true level may have.
    """
    # The SD is that of the true level, since a level that is not yet measured has no other.
    sd = residual_error.of_true_values().sd(true_levels.T).T.clip(_LEAST_SD)
    has_forecast = probabilities.any(axis=1)
    p05 = np.full(len(true_levels), np.nan)
    p95 = np.full(len(true_levels), np.nan)
    observed_quantiles = np.full(len(true_levels), np.nan)
    for family, is_of_family in residual_error.by_family():
        rows = is_of_family & has_forecast
        p05[rows] = measurement_quantile(family, true_levels[rows], sd[rows], probabilities[rows], share=0.05)
        p95[rows] = measurement_quantile(family, true_levels[rows], sd[rows], probabilities[rows], share=0.95)
        observed = residual_error.samples["value"][rows, None]
        chances_of_lower = family.cdf(observed, true_levels[rows], sd[rows])
        observed_quantiles[rows] = (probabilities[rows] * chances_of_lower).sum(axis=1)
    return _MeasurementForecasts(p05, p95, observed_quantiles)
