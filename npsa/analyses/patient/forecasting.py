"""The work behind `npsa.forecast`: each level of new subjects, predicted from their earlier ones.

The option `given` says which of a subject's own samples a forecast may use: the "earlier" ones, "none" or "all".
With "before-dose" they are those that were taken before the latest dose.

A forecast's `mean`, `median`, `p05` and `p95` are of the true level, and `obs_p05` and `obs_p95` of its measurement,
which adds residual error. In the tables, `block` is the occasion and `outeq` the output, both counted from 1. `obs` is
the measured level, or the limit if `cens` is not "none". `obs_quantile` is the forecast's chance of a measurement below
it. A level that the file marks to be left out has no `obs`, and its value is in `excluded_obs`. `blunder_chance`
is the chance that a measured level is a blunder, given itself and the samples that its forecast used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.patient.forecast_regimens import with_steady_states_continued
from npsa.analyses.patient.forecast_scores import score_table
from npsa.analyses.patient.forecast_subjects import LEVEL_COLUMNS, ForecastSettings, SubjectForecast, forecast_subjects
from npsa.analyses.patient.forecast_warnings import forecast_warnings
from npsa.analyses.patient.known_covariates import late_covariate_warnings
from npsa.likelihood.predictions import observation_rows
from npsa.likelihood.team import one_blas_thread
from npsa.populations.blunders import USUAL_BLUNDER_SHARE
from npsa.populations.population import Population
from pkmodels.errors import InputError
from pkmodels.subjects import Data

_EFFECTIVE_SAMPLE_SIZE = 500  # Each posterior is sampled until it is worth this many draws.
_EFFECTIVE_SAMPLE_SIZE_IF_CLOSED_FORM = 1500  # Closed forms are solved so quickly that they can afford more.
_SUBJECTS_AT_ONCE = 250


@dataclass(frozen=True)
class Forecast:
    """The forecasts of a data set, in the `tables` "forecast", "subjects", "performance" and "overall".

    `population` is words for the distribution that was used, and `given` says which samples each forecast could use.
    `variation_words` and `error_words` are sentences on any variation within subjects and on the residual error.
    If that error has no blunders, the `assumed_blunder_share` serves for their chances. Otherwise it is None.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    population: str
    given: str
    variation_words: str
    error_words: str
    assumed_blunder_share: float | None


def require_given(given: str) -> None:
    """Raise InputError unless this is a value of the option `given`."""
    if given not in ("earlier", "before-dose", "none", "all"):
        raise InputError(f"`given` is {given!r}, but must be 'earlier', 'before-dose', 'none' or 'all'.")


def forecast(
    population: Population, data: Data, given: str, seed: int, threads: int, tell: Callable[[str], None]
) -> Forecast:
    """Forecast every observation row of the data, and score the forecasts. `tell` is given the name of each stage.

    A dose at steady state is taken to go on up to the rows that are predicted. Unless `given` is "all", a forecast sees
    no covariate value that was measured after it, or with "before-dose" after its dose, but for a covariate's first.
    """
    data, regimen_messages = with_steady_states_continued(data)
    # This is the model joined to the data. It is `exact` if it is solved in closed form, and its `notes` say what was
    # assumed of the data.
    accuracy = population.bound_to(data)
    # Given all of its samples, a subject is looked back on and not forecast, so all of its covariates serve too.
    covariates_to_withhold = [] if given == "all" else list(population.model.used_covariates.values())
    covariate_warnings = list(late_covariate_warnings(data, covariates_to_withhold, given == "before-dose"))
    settings = ForecastSettings(
        given=given,
        covariates_to_withhold=covariates_to_withhold,
        effective_sample_size=_EFFECTIVE_SAMPLE_SIZE_IF_CLOSED_FORM if accuracy.exact else _EFFECTIVE_SAMPLE_SIZE,
        seed=seed,
        threads=threads,
    )

    forecasts: list[SubjectForecast] = []
    with one_blas_thread():
        for first in range(0, len(data.subjects), _SUBJECTS_AT_ONCE):
            batch = replace(data, subjects=data.subjects[first : first + _SUBJECTS_AT_ONCE])
            tell(f"Forecasting subjects {first + 1} to {first + len(batch.subjects)} of {len(data.subjects)}")
            forecasts += forecast_subjects(population, batch, settings)

    forecast_table = _forecast_table(data, forecasts)
    messages = [
        *regimen_messages,
        *covariate_warnings,
        *accuracy.notes,
        *population.unmarked_visit_notes(data),
        *population.odd_doses(data),
        *forecast_warnings(population, data, forecasts, forecast_table, settings.effective_sample_size),
        *population.studied.dose_warnings(data),
        *population.studied.unchecked_notes(),
    ]
    tables = {
        "forecast": forecast_table,
        "subjects": _subjects_table(population, data, forecasts),
        "performance": score_table(forecast_table, ["outeq", "known"], seed),
        "overall": score_table(forecast_table, ["outeq"], seed),
    }
    return Forecast(
        tables=tables,
        warnings=population.warnings(messages),
        population=population.distribution.words,
        given=given,
        variation_words=population.variation_words,
        error_words=population.error_words,
        assumed_blunder_share=None if population.model.error.blunder_share else USUAL_BLUNDER_SHARE,
    )


def _forecast_table(data: Data, forecasts: Sequence[SubjectForecast]) -> pd.DataFrame:
    """A row for each observation row, with its forecast, the number of samples `known`, and the level's quantile."""
    rows = observation_rows(data)
    table = rows[["id", "block", "time", "outeq", "obs"]].copy()
    table[LEVEL_COLUMNS] = np.vstack([forecast.levels for forecast in forecasts])
    table["known"] = np.concatenate([forecast.samples_known for forecast in forecasts])
    table["cens"] = rows["cens"]
    table["obs_quantile"] = np.concatenate([forecast.observed_quantiles for forecast in forecasts])
    excluded_values = [sample.excluded_value for subject in data.subjects for sample in subject.observations]
    table["excluded_obs"] = np.array(excluded_values, float)
    table["blunder_chance"] = np.concatenate([forecast.doubts.blunder for forecast in forecasts])
    return table


def _subjects_table(population: Population, data: Data, forecasts: Sequence[SubjectForecast]) -> pd.DataFrame:
    """A row for each subject, with the log-likelihood of all its samples and how well its posteriors were sampled.

    The Monte Carlo error is of that log-likelihood. The effective size is the least among the subject's posteriors.
    """
    table = pd.DataFrame(
        {
            "id": [subject.id for subject in data.subjects],
            "log_likelihood": [forecast.log_likelihood for forecast in forecasts],
            "monte_carlo_error": [forecast.monte_carlo_error for forecast in forecasts],
            "effective_size": [forecast.effective_sample_size for forecast in forecasts],
        }
    )
    if population.distribution.is_discrete:  # A sum over support points is exact.
        table["monte_carlo_error"] = 0.0
    return table
