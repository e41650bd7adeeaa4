"""The numbers behind a run's figures, beyond its own tables. Each is worked out when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from npsa.analyses.checks.marginals import MarginalDensity, marginals
from npsa.analyses.exposure.curves import TimeCourse, Window
from npsa.analyses.exposure.figure_curves import figure_window, summarised_courses
from npsa.inputs.sampling_times import single_doses
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.populations.smooth import kept_smooth_fit, smooth_for_report
from npsa.results.run import Run
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.subjects import Subject

_DOSES_SHOWN = 8  # Of a long history, only the last doses before the first sample could be told apart.


@dataclass(frozen=True)
class CovariateTrend:
    """Each subject's median of one covariate beside its posterior means, and their rank correlation by parameter."""

    values: pd.Series
    means: pd.DataFrame
    rank_correlations: dict[str, float]


class Diagnostics:
    """If it `may_estimate` the smooth population, it does so when that is needed. Otherwise it uses only a kept one.

    With `shared_axes`, all subjects' curves are to be drawn on one scale.
    """

    def __init__(self, run: Run, may_estimate: bool = False, shared_axes: bool = False) -> None:
        self.run, self._may_estimate, self.shared_axes = run, may_estimate, shared_axes
        self._courses: dict[int, list[TimeCourse]] = {}

    @cached_property
    def _fitted(self) -> Population:
        return population_of(self.run)

    @cached_property
    def marginals(self) -> dict[str, MarginalDensity]:
        """Those of the smooth population, if there is one."""
        if self._may_estimate:
            smooth_for_report(self.run)
        if self.run.pred.empty:  # The likelihood was a Python function, which has no smooth population.
            return {}
        smooth = kept_smooth_fit(self._fitted)
        if smooth is None:
            return {}
        return marginals(smooth.population)

    def residuals(self, outeq: int) -> pd.DataFrame:
        """The rows of `pred` that were measured, with `residual`: individual prediction less observation, in SDs."""
        pred = self.run.pred
        predicted = pred["post_median"].to_numpy()
        errors = -self._fitted.residual_error(self._fitted.data).weighted_residuals(predicted)
        measured = (pred["outeq"] == outeq) & (pred["cens"] == "none") & np.isfinite(errors)
        return pred.assign(residual=errors)[measured]

    def sampled_occasions(self, outeq: int) -> list[tuple[str, int]]:
        """The ID and the block of each occasion in which an output was sampled."""
        sampled = self.run.pred[self.run.pred["outeq"] == outeq]
        return list(sampled[["id", "block"]].drop_duplicates().itertuples(index=False))

    def courses(self, outeq: int) -> list[TimeCourse]:
        """For each of the `sampled_occasions`, the median curves named "population" and "individual"."""
        if outeq not in self._courses:
            self._courses[outeq] = self._solved_courses(outeq)
        return self._courses[outeq]

    def extent(self, outeq: int) -> list[tuple[float, float]]:
        """Two corners of the box that holds all of an output's curves and samples."""
        courses, observed = self.courses(outeq), self.run.pred.loc[self.run.pred["outeq"] == outeq, "obs"]
        times = np.concatenate([each.window.times for each in courses])
        levels = np.concatenate([observed, *(curve for each in courses for curve in each.curves.values())])
        return [(times.min(), np.nanmin(levels)), (times.max(), np.nanmax(levels))]

    def _solved_courses(self, outeq: int) -> list[TimeCourse]:
        fitted, output = self._fitted, outeq - 1
        numbers = {subject.id: k for k, subject in enumerate(fitted.data.subjects)}
        windows = [
            _window(fitted.data.subjects[numbers[id]], block - 1, output) for id, block in self.sampled_occasions(outeq)
        ]
        possible = fitted.distribution.weights > 0

        def medians(window: Window, predictions: Floats) -> dict[str, Floats]:
            posterior = fitted.fitted_posteriors()[numbers[window.subject.id]]
            return {
                "population": weighted_median(predictions, fitted.distribution.weights[possible]),
                "individual": weighted_median(predictions, posterior[possible]),
            }

        return summarised_courses(fitted, fitted.data, windows, output, fitted.distribution.points[possible], medians)

    @cached_property
    def varying_covariates(self) -> pd.DataFrame:
        """Each subject's median of the numeric covariates that differ between subjects."""
        covs = self.run.covs
        numeric = covs.drop(columns=["id", "time", "block"]).select_dtypes("number")
        medians = numeric.groupby(covs["id"].to_numpy(), sort=False).median()
        return medians.loc[:, medians.nunique() > 1]

    def covariate_trend(self, covariate: str) -> CovariateTrend:
        values, posterior = self.varying_covariates[covariate], self.run.posterior
        weighted = posterior[list(self.run.parameters.index)].mul(posterior["prob"], axis=0)
        means = weighted.groupby(posterior["id"], sort=False).sum().loc[values.index]
        ranks = {
            name: pd.DataFrame({"covariate": values, "mean": means[name].round(12)}).dropna().rank().corr().iloc[0, 1]
            for name in means
        }
        return CovariateTrend(values, means, ranks)


def _window(subject: Subject, block: int, output: int) -> Window:
    occasion = subject.occasions[block]
    start, end = occasion.start, max(sample.time for sample in occasion.observations if sample.output == output)
    before = [time for time, _, _ in single_doses(occasion, start) if start < time < occasion.observations[0].time]
    if len(before) > _DOSES_SHOWN:
        start = before[-_DOSES_SHOWN]
    return figure_window(subject, block, start, end if end > start + 1e-5 else start + 1)
