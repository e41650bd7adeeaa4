"""The numbers behind a run's diagnostic figures, beyond those in its own tables.

`outeq` is the number of an output, counted from 1. A block is the number of an occasion within its subject: it counts
from 1 in tables, and from 0 in a `Window`, which is a span of one occasion with a grid of times.

A run is a finished fit. Its table `pred` has a row for each observation, in which `post_median` is the median
prediction under the subject's posterior, and `cens` is "none" unless the level is censored. Its table `posterior` has a
row for each subject and support point, with the probability `prob`, and `covs` has the covariates over time. The smooth
population is a continuous distribution, a mixture of normals, that is estimated from the run's subjects. A `TimeCourse`
has named `curves` at the times of its `window`.
"""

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
_SHORTEST_SPAN = 1e-5  # A shorter span of time is taken for a single moment.


@dataclass(frozen=True)
class CovariateTrend:
    """How the subjects' parameters go with one covariate.

    `values` has each subject's median of the covariate, and `means` each subject's posterior mean of each parameter.
    `rank_correlations` has Spearman's correlation between the two, by the parameter's name.
    """

    values: pd.Series
    means: pd.DataFrame
    rank_correlations: dict[str, float]


class Diagnostics:
    """The residuals, curves, densities and covariate trends of one run, each computed when it is first asked for.

    With `may_estimate`, the run's smooth population is estimated when a figure needs it. Otherwise it is used only if
    the run has kept one. With `shared_axes`, all subjects' curves are to be drawn on one scale.
    """

    def __init__(self, run: Run, may_estimate: bool = False, shared_axes: bool = False) -> None:
        self.run = run
        self.shared_axes = shared_axes
        self._may_estimate = may_estimate
        self._courses_by_outeq: dict[int, list[TimeCourse]] = {}

    @cached_property
    def _population(self) -> Population:
        """The run's model and data, with its weighted support points as the `distribution`."""
        return population_of(self.run)

    @cached_property
    def marginals(self) -> dict[str, MarginalDensity]:
        """The density of each parameter in the smooth population, by name. It is empty if there is no such one."""
        if self._may_estimate:
            # This keeps the estimate with the run. It makes none if the run was stopped, or only scored given points.
            smooth_for_report(self.run)
        if self.run.pred.empty:  # The likelihood was a Python function, which has no smooth population.
            return {}
        smooth = kept_smooth_fit(self._population)
        if smooth is None:
            return {}
        return marginals(smooth.population)

    def residuals(self, outeq: int) -> pd.DataFrame:
        """The rows of the run's table `pred` for one output's uncensored levels, with the column `residual` added.

        The residual is the individual prediction less the observation, in SDs of the residual error.
        """
        pred = self.run.pred
        residual_error = self._population.residual_error(self._population.data)
        # Weighted residuals are of the observation less the prediction, so their sign is turned.
        residuals = -residual_error.weighted_residuals(pred["post_median"].to_numpy())
        is_shown = (pred["outeq"] == outeq) & (pred["cens"] == "none") & np.isfinite(residuals)
        return pred.assign(residual=residuals)[is_shown]

    def sampled_occasions(self, outeq: int) -> list[tuple[str, int]]:
        """The subject's ID and the block, counted from 1, of each occasion in which an output was sampled."""
        samples = self.run.pred[self.run.pred["outeq"] == outeq]
        occasions = samples[["id", "block"]].drop_duplicates()
        return list(occasions.itertuples(index=False))

    def courses(self, outeq: int) -> list[TimeCourse]:
        """An output's predicted curves, for each of the `sampled_occasions`.

        The curve "population" is the median over the support points under the population's weights, and the curve
        "individual" is the median under the subject's posterior.
        """
        if outeq not in self._courses_by_outeq:
            self._courses_by_outeq[outeq] = self._solve_courses(outeq)
        return self._courses_by_outeq[outeq]

    def extent(self, outeq: int) -> list[tuple[float, float]]:
        """The lower left and upper right corners, as (time, level), of a box round an output's curves and samples."""
        courses = self.courses(outeq)
        times = np.concatenate([course.window.times for course in courses])
        observed = self.run.pred.loc[self.run.pred["outeq"] == outeq, "obs"]
        curves = [curve for course in courses for curve in course.curves.values()]
        levels = np.concatenate([observed, *curves])
        return [(times.min(), np.nanmin(levels)), (times.max(), np.nanmax(levels))]

    def _solve_courses(self, outeq: int) -> list[TimeCourse]:
        """Solve the model at the support points, to give the curves that `courses` keeps."""
        population = self._population
        subjects = population.data.subjects
        output = outeq - 1
        number_by_id = {subject.id: number for number, subject in enumerate(subjects)}
        windows = []
        for subject_id, block in self.sampled_occasions(outeq):
            subject = subjects[number_by_id[subject_id]]
            windows.append(_window_to_draw(subject, block - 1, output))

        has_weight = population.distribution.weights > 0
        points = population.distribution.points[has_weight]
        weights = population.distribution.weights[has_weight]

        def median_curves(window: Window, predictions: Floats) -> dict[str, Floats]:
            """The two medians at each time, of predictions that have a row for each of the `points`."""
            posterior = population.fitted_posteriors()[number_by_id[window.subject.id]]
            return {
                "population": weighted_median(predictions, weights),
                "individual": weighted_median(predictions, posterior[has_weight]),
            }

        return summarised_courses(population, population.data, windows, output, points, median_curves)

    @cached_property
    def varying_covariates(self) -> pd.DataFrame:
        """Each subject's median of the numeric covariates that differ between subjects. The index is the ID."""
        covariates = self.run.covs
        numeric = covariates.drop(columns=["id", "time", "block"]).select_dtypes("number")
        medians = numeric.groupby(covariates["id"].to_numpy(), sort=False).median()
        return medians.loc[:, medians.nunique() > 1]

    def covariate_trend(self, covariate: str) -> CovariateTrend:
        """Set the subjects' posterior means of the parameters against one of the `varying_covariates`."""
        values = self.varying_covariates[covariate]
        posterior = self.run.posterior
        parameter_names = list(self.run.parameters.index)
        weighted_points = posterior[parameter_names].mul(posterior["prob"], axis=0)
        means = weighted_points.groupby(posterior["id"], sort=False).sum().loc[values.index]
        rank_correlations = {name: _rank_correlation(values, means[name]) for name in means}
        return CovariateTrend(values, means, rank_correlations)


def _rank_correlation(covariate: pd.Series, means: pd.Series) -> float:
    """Spearman's correlation over the subjects that have both. Means that differ only by rounding error are tied."""
    pairs = pd.DataFrame({"covariate": covariate, "mean": means.round(12)}).dropna()
    return pairs.rank().corr().iloc[0, 1]


def _window_to_draw(subject: Subject, block: int, output: int) -> Window:
    """The span of an occasion that a figure shows. The block and the output count from 0.

    It ends at the output's last sample. It starts with the occasion, or, after a long history, a few doses before the
    first sample of any output. If that leaves no span, it is one unit of time long.
    """
    occasion = subject.occasions[block]
    start = occasion.start
    end = max(sample.time for sample in occasion.observations if sample.output == output)
    first_sample_time = occasion.observations[0].time
    # These include a row's repeats, and the doses that a steady state implies back to the start.
    dose_times = [time for time, _end, _amount in single_doses(occasion, since=start)]
    earlier_dose_times = [time for time in dose_times if start < time < first_sample_time]
    if len(earlier_dose_times) > _DOSES_SHOWN:
        start = earlier_dose_times[-_DOSES_SHOWN]
    if end <= start + _SHORTEST_SPAN:
        end = start + 1
    return figure_window(subject, block, start, end)
