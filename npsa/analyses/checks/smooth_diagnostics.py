"""How a run's smooth population describes the run's own subjects.

Each subject's posterior is sampled once, and gives its predictions, its curves with their band, and its parameters.
All random draws follow the run's seed, so that the report and the tables for a paper agree.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from npsa.analyses.checks.bins import binned
from npsa.analyses.checks.npde import least_simulations, npde
from npsa.analyses.checks.replicates import simulate_replicates
from npsa.analyses.checks.strata import one_stratum
from npsa.analyses.checks.subject_diagnostics import SubjectDiagnostics
from npsa.analyses.exposure.curves import TimeCourse, Window
from npsa.analyses.exposure.figure_curves import summarised_courses
from npsa.analyses.fitted_posteriors import (
    PARAMETER_STATISTICS,
    PathPredictor,
    SubjectPosterior,
    sample_posteriors,
    sampling_warnings,
)
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.populations.smooth import SmoothFit, smooth_fit
from npsa.results.run import Run, has_support_points
from npsa.results.tables import agreement_table
from pkmodels.arrays import Floats

_DRAWS = 200  # A curve is solved for this many draws of the population, and as many of the subject's posterior.
_SIMULATIONS = 1000  # The NPDE are ranks among this many simulations of the study.
_MOST_SIMULATED_VALUES = 10_000_000  # A very large study is simulated less often, to bound the memory.
_FEWEST_SIMULATIONS = 200
_BINS_OF_A_TREND = 8

# A notebook draws a run's figures one call at a time. Each entry has the log-likelihood of the smooth population that
# the posteriors are under, since a run can be given another.
_POSTERIORS_BY_RUN: WeakKeyDictionary[Run, tuple[float, dict[str, SubjectPosterior]]] = WeakKeyDictionary()


class SmoothDiagnostics(SubjectDiagnostics):
    """The fitted subjects under the run's smooth population, which is estimated if the run has not kept one."""

    def __init__(self, run: Run, threads: int) -> None:
        super().__init__(run)
        self._threads = threads

    @cached_property
    def fit(self) -> SmoothFit:
        """The smooth population, with the run's record of it."""
        return smooth_fit(population_of(self.run), lambda _stage: None, self._threads)

    @property
    def population(self) -> Population:
        return self.fit.population

    @cached_property
    def _path_predictor(self) -> PathPredictor:
        return PathPredictor.of(self.population)

    @cached_property
    def _posteriors(self) -> dict[str, SubjectPosterior]:
        log_likelihood = self.fit.record.log_likelihood
        remembered_for, posteriors = _POSTERIORS_BY_RUN.get(self.run, (None, {}))
        if remembered_for != log_likelihood:
            posteriors = sample_posteriors(self._path_predictor, _DRAWS, self.run.seed, self._threads)
            _POSTERIORS_BY_RUN[self.run] = (log_likelihood, posteriors)
        return posteriors

    @cached_property
    def _population_draws(self) -> Floats:
        return self.population.distribution.draw(_DRAWS, np.random.default_rng(self.run.seed))

    @property
    def warnings(self) -> list[str]:
        """What the reader should know of the subjects' posteriors."""
        return sampling_warnings(self._posteriors)

    @cached_property
    def predicted(self) -> Run:
        if not has_support_points(self.run):  # The run's own tables are those of its smooth population.
            return self.run
        population = self.population
        solver = population.bound_to(population.data).for_prediction()
        rows = population.rows(self._population_draws)
        population_medians = []
        for number in range(len(population.data.subjects)):
            [median] = _percentiles(subject_predictions(solver, number, rows, strict=False), [50])
            population_medians.append(median)
        pred = self.run.pred.drop(columns=["pop_mean", "post_mean"]).assign(
            pop_median=np.concatenate(population_medians),
            post_median=np.concatenate([posterior.median_predictions for posterior in self._posteriors.values()]),
        )
        likelihood = PKLikelihood([Accuracy(population.data, population.model, population.origin.solver).for_search()])
        return replace(self.run, pred=pred, agreement=agreement_table(pred, likelihood, likelihood.beta_start))

    @cached_property
    def individual_parameters(self) -> pd.DataFrame:
        """A row for each subject and parameter, with the statistics of its posterior.

        They are of the subject's own value, about which any variation within the subject takes place.
        """
        names = self.population.model.names
        table = pd.DataFrame(
            np.vstack([posterior.parameters for posterior in self._posteriors.values()]), columns=PARAMETER_STATISTICS
        )
        table.insert(0, "id", [subject_id for subject_id in self._posteriors for _ in names])
        table.insert(1, "parameter", names * len(self._posteriors))
        return table

    @property
    def posterior_means(self) -> pd.DataFrame:
        means = self.individual_parameters.pivot(index="id", columns="parameter", values="mean")
        return means[self.population.model.names]

    @cached_property
    def population_residuals(self) -> pd.DataFrame:
        """A row for each measured sample, with its `npde`, its time `after_dose` and its prediction `pop_mean`."""
        population = self.population
        pred = self.run.pred
        count = int(np.clip(_MOST_SIMULATED_VALUES // len(pred), _FEWEST_SIMULATIONS, _SIMULATIONS))
        count = max(count, least_simulations(pred.groupby("id")["obs"].count().max()))
        rng = np.random.default_rng(self.run.seed)
        at_posterior_draws = np.concatenate([posterior.drawn_predictions for posterior in self._posteriors.values()])
        replicates = simulate_replicates(population, count, one_stratum(len(pred)).by_row, rng, at_posterior_draws)
        has_heavy_tails = population.residual_error(population.data).has_heavy_tails
        return replicates.rows.assign(npde=npde(replicates, rng, has_heavy_tails))

    def residual_trend(self, outeq: int, column: str) -> pd.DataFrame:
        """The means of one output's `npde`, and of a `column` of the `population_residuals`, in bins of that column."""
        rows = self.population_residuals
        rows = rows[rows["outeq"] == outeq]
        return rows.groupby(binned(rows[column].to_numpy(), _BINS_OF_A_TREND))[[column, "npde"]].mean()

    def _solve_courses(self, windows: list[Window], output: int) -> list[TimeCourse]:
        # Setting up a solve takes longer than solving, so the population's draws and the subject's share one.
        def both_draws(window: Window) -> Floats:
            of_population = self._path_predictor.with_random_paths(self._population_draws, window.subject.id)
            return np.vstack([of_population, self._posteriors[window.subject.id].points])

        def summary(_window: Window, predictions: Floats) -> dict[str, Floats]:
            [typical] = _percentiles(predictions[:_DRAWS], [50])
            median, p05, p95 = _percentiles(predictions[_DRAWS:], [50, 5, 95])
            return {"population": typical, "individual": median, "p05": p05, "p95": p95}

        data = self.population.data
        return summarised_courses(self._path_predictor, data, windows, output, both_draws, summary, self._threads)


def _percentiles(predictions: Floats, percentiles: Sequence[float]) -> Floats:
    """A row for each of these percentiles of predictions that have a row for each draw. Unsolved draws are left out."""
    solved = predictions[np.isfinite(predictions).all(axis=1)]
    if not len(solved):
        return np.full((len(percentiles), predictions.shape[1]), np.nan)
    # Sorting first is quicker. The method takes n draws to stand for n equal shares, as evenly spread ones do.
    return np.percentile(np.sort(solved.T), percentiles, axis=1, method="hazen")
