"""The work behind `npsa.tables`: a run's parameters with their intervals, and its subjects' curves, for a paper.

The smooth population is a continuous distribution, a mixture of normals, that is estimated from the run's subjects. A
`Population` is a run's model and data with a distribution of the parameters, which for `support` is the run's weighted
support points.
"""

from dataclasses import dataclass

import pandas as pd

from npsa.analyses.checks.smooth_diagnostics import SmoothDiagnostics
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.analyses.publication.parameter_table import parameter_table
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter
from npsa.likelihood.ranks import Ranks
from npsa.populations.population import Population
from npsa.populations.smooth import smooth_fit, uncertainty_of
from npsa.results.run import Run, is_rough_start
from npsa.results.smooth import Smooth
from pkmodels.error_model import ErrorModel
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data


@dataclass(frozen=True)
class Publication:
    """All that a paper's tables and its paragraph of methods are written from.

    - `smooth` is the `run`'s record of its smooth population, and `model` has the fixed effects and the residual
      error that were estimated with it. `support_error` is the residual error of the support points.
    - `parameters` is the table of the parameters and the derived quantities, such as clearance and half-life.
    - `profiles` has each subject's predicted curves on a fine grid of times, and `individuals` its parameters.
    - `covariates` are the values at which the derived quantities were taken.
    - `bootstrap` is the number of fits to resampled subjects, or 0 for none.
    """

    run: Run
    model: Model
    support_error: ErrorModel
    data: Data
    smooth: Smooth
    parameters: pd.DataFrame
    profiles: pd.DataFrame
    individuals: pd.DataFrame
    covariates: dict[str, float]
    bootstrap: int
    warnings: list[str]


def publication(support: Population, bootstrap: int, seed: int, threads: int, progress: Progress) -> Publication:
    """The tables of a run that is given under its `support` points. Its smooth population is estimated if need be."""
    run = support.run
    if is_rough_start(run):
        raise InputError("the fit was stopped before it had any estimates. Finish it first, with `resume=True`.")
    fit = smooth_fit(support, progress.stage, threads)
    warnings: list[str] = []
    by_bootstrap = None
    if bootstrap:
        refitter = Refitter(support, threads, seed, progress, Ranks())
        by_bootstrap = refitter.bootstrap(bootstrap, smooth=True)
        if refitter.unconverged_count:
            text = f"{refitter.unconverged_count} of the bootstrap's {bootstrap} fits did not converge, but count."
            warnings.append(Note(text, Kind.NOT_CONVERGED))
    progress.stage("Working out the intervals")
    derived = DerivedQuantities(fit.population)
    parameters = parameter_table(fit, uncertainty_of(fit, seed, threads), derived, seed, by_bootstrap)
    progress.stage("Solving the subjects' curves")
    diagnostics = SmoothDiagnostics(run, threads)
    profiles = _profiles(diagnostics)
    return Publication(
        run=run,
        model=fit.population.model,
        support_error=support.model.error,
        data=fit.population.data,
        smooth=fit.record,
        parameters=parameters,
        profiles=profiles,
        individuals=diagnostics.individual_parameters,
        covariates=derived.covariates,
        bootstrap=bootstrap,
        warnings=fit.population.warnings([*warnings, *diagnostics.warnings]),
    )


def _profiles(diagnostics: SmoothDiagnostics) -> pd.DataFrame:
    """The curves of the run's report as one table, with a row for each time of each occasion and output.

    `pop_median` is the median in the smooth population, and `post_median` that under the subject's posterior, whose 90%
    interval is from `post_p05` to `post_p95`. `block` is the number of the occasion and `outeq` that of the output,
    both counted from 1.
    """
    tables = []
    for outeq in sorted(set(diagnostics.run.pred["outeq"])):
        for course in diagnostics.courses(outeq):
            columns = {
                "id": course.window.subject.id,
                "block": course.window.block + 1,
                "outeq": outeq,
                "time": course.window.times,
                "pop_median": course.curves["population"],
                "post_median": course.curves["individual"],
                "post_p05": course.curves["p05"],
                "post_p95": course.curves["p95"],
            }
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
