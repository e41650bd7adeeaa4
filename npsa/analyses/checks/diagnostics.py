"""The numbers behind a run's diagnostic figures, beyond those in its own tables.

A run is a finished fit, and has one population or two. Its support points are what a nonparametric method finds. Its
smooth population is a continuous distribution, a mixture of normals, that is estimated from the same subjects. The
run's table `covs` has the covariates over time.
"""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from npsa.analyses.checks.marginals import MarginalDensity, marginals
from npsa.analyses.checks.smooth_diagnostics import SmoothDiagnostics
from npsa.analyses.checks.subject_diagnostics import SubjectDiagnostics, SupportDiagnostics
from npsa.inputs.options import thread_count
from npsa.populations.smooth import gets_smooth_population, smooth_for_report
from npsa.results.run import Run, has_support_points
from npsa.results.smooth import kept_smooth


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
    """The diagnostics of one run under each of its populations, computed when they are first asked for.

    `own` are those of the population that the run's method fitted. `smooth` are those of the smooth population, or None
    if there is none. They are the same if the run has no support points.

    With `may_estimate`, the run's smooth population is estimated when a figure needs it. Otherwise it is used only if
    the run has kept one. With `shared_axes`, all subjects' curves are to be drawn on one scale.
    """

    def __init__(
        self, run: Run, may_estimate: bool = False, shared_axes: bool = False, threads: int | None = None
    ) -> None:
        self.run = run
        self.shared_axes = shared_axes
        self._may_estimate = may_estimate
        self._threads = thread_count(threads)
        self.smooth: SmoothDiagnostics | None = None
        if kept_smooth(run) is not None or (may_estimate and gets_smooth_population(run)):
            self.smooth = SmoothDiagnostics(run, self._threads)
        self.own: SubjectDiagnostics = SupportDiagnostics(run)
        if self.smooth is not None and not has_support_points(run):
            self.own = self.smooth

    @cached_property
    def marginals(self) -> dict[str, MarginalDensity]:
        """The density of each parameter in the smooth population, by name. It is empty if there is no such one."""
        if self._may_estimate:
            # A failure is then only a warning, and the support points can still be drawn.
            smooth_for_report(self.run, threads=self._threads)
        if self.smooth is None or kept_smooth(self.run) is None:
            return {}
        return marginals(self.smooth.population)

    @cached_property
    def varying_covariates(self) -> pd.DataFrame:
        """Each subject's median of the numeric covariates that differ between subjects. The index is the ID."""
        covariates = self.run.covs
        numeric = covariates.drop(columns=["id", "time", "block"]).select_dtypes("number")
        medians = numeric.groupby(covariates["id"].to_numpy(), sort=False).median()
        return medians.loc[:, medians.nunique() > 1]

    def covariate_trend(self, covariate: str, subjects: SubjectDiagnostics) -> CovariateTrend:
        """Set the `subjects`' posterior means of the parameters against one of the `varying_covariates`."""
        values = self.varying_covariates[covariate]
        means = subjects.posterior_means.loc[values.index]
        rank_correlations = {name: _rank_correlation(values, means[name]) for name in means}
        return CovariateTrend(values, means, rank_correlations)


def _rank_correlation(covariate: pd.Series, means: pd.Series) -> float:
    """Spearman's correlation over the subjects that have both. Means that differ only by rounding error are tied."""
    pairs = pd.DataFrame({"covariate": covariate, "mean": means.round(12)}).dropna()
    return pairs.rank().corr().iloc[0, 1]
