"""The work behind `npsa.validate`: a fit's visual predictive check (VPC), NPDE, cross-validation and bootstrap.

A `Population` is a run's model and data with a distribution of the parameters. That is either the run's support points
or its smooth population, a mixture of normals that is estimated from its subjects. The run's table `pred` has a row for
each observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.analyses.checks.npde import misfit_warnings, npde, npde_tests
from npsa.analyses.checks.replicates import simulate_replicates
from npsa.analyses.checks.strata import RowStrata, one_stratum, strata_by
from npsa.analyses.checks.vpc import VpcBinning, censored_shares, visual_predictive_check
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter, require_folds
from npsa.inputs.number_lists import numbers_of
from npsa.inputs.options import require_between, require_count
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.ranks import Ranks
from npsa.populations.choice import population_as_estimated
from npsa.populations.population import Population
from npsa.populations.words import family_sentence
from npsa.results.checks import Checks, keep_checks
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Note

_MOST_SIMULATED_VALUES = 2e8  # All the simulated observations are held in memory at once.
_USUAL_PERCENTILES = (2.5, 50.0, 97.5)
_MOST_PERCENTILES = 9  # The bands of more could not be told apart.
_MOST_BIN_EDGES = 200


@dataclass(frozen=True, kw_only=True)
class ValidationRequest:
    """Which checks of a fit the user asks for, and how they are to be made.

    - `simulations` is the number of times that the whole study is simulated, for the VPC and the NPDE.
    - `bins` is the most bins of time. With `after_dose`, time counts from the last dose.
    - `bin_edges` replace the VPC's own bins, and `percentiles` its usual ones. Either may be None.
    - `stratify` is the covariate, or "dose", by which the VPC divides the subjects. None leaves them together.
    - `folds` is the number of folds of the cross-validation, and `bootstrap` the number of fits to resampled subjects.
      Either is 0 for none.
    - `distribution` is the one to check: "smooth", "support", or None. None means "smooth", except for a run that
      only scored given points.
    - `seed` fixes every random draw, and `threads` is None for all cores.
    """

    simulations: int
    bins: int
    bin_edges: Sequence[float] | None
    percentiles: Sequence[float] | None
    after_dose: bool
    stratify: str | None
    folds: int
    bootstrap: int
    distribution: str | None
    seed: int
    threads: int | None

    @property
    def axis(self) -> str:
        """The name of the column that has the time in the tables."""
        return "after_dose" if self.after_dose else "time"


class CheckedPopulation(NamedTuple):
    """Sentences on a population's variation within subjects and its residual error, and what that error's SD is from.

    The first is empty if nothing varies, and the second if the error is normal with its SD taken as in the fit.
    """

    variation_words: str
    error_words: str
    sd_from: str


class _CheckFindings(NamedTuple):
    """The tables that some of the checks give, by name, and their warnings."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def validation(
    support: Population, request: ValidationRequest, progress: Progress, ranks: Ranks
) -> tuple[Checks, CheckedPopulation]:
    """Make the checks of a run that is given under its `support` points, and keep them with the run for its report.

    The smooth population is estimated if it is needed. The repeated fits are shared among the MPI `ranks`. It returns
    the checks, and what a summary says of the population that was checked.
    """
    run = support.run
    _require_feasible(request, support)
    request = replace(request, bin_edges=_rising_edges(request), percentiles=_rising_percentiles(request))
    strata = one_stratum(len(run.pred)) if request.stratify is None else strata_by(support.data, request.stratify)

    population = population_as_estimated(support, request.distribution, progress.stage, request.threads)
    by_simulation = _check_by_simulation(population, request, strata)
    by_refitting = _check_by_refitting(population, request, progress, ranks)
    checks = Checks(
        tables=by_simulation.tables | by_refitting.tables,
        warnings=population.warnings([*by_simulation.warnings, *by_refitting.warnings]),
        axis=request.axis,
        simulations=request.simulations,
        folds=request.folds,
        bootstrap=request.bootstrap,
        population=population.distribution.words,
    )
    keep_checks(run, checks)
    error = population.model.error
    is_as_fitted = not family_sentence(error) and error.sd_from == support.model.error.sd_from
    error_words = "" if is_as_fitted else population.error_words
    return checks, CheckedPopulation(population.variation_words, error_words, error.sd_from)


def _require_feasible(request: ValidationRequest, population: Population) -> None:
    """Raise InputError if one of the request's counts is out of range, in itself or for a study of this size."""
    require_count("simulations", request.simulations, least=20)
    require_count("bins", request.bins, least=1)
    require_count("folds", request.folds, least=0)
    require_count("bootstrap", request.bootstrap, least=0)
    require_count("seed", request.seed, least=0)
    simulated_values = request.simulations * len(population.run.pred)
    require_between("`simulations` times observations", simulated_values, 0, _MOST_SIMULATED_VALUES)
    require_folds(request.folds, population)


def _rising_edges(request: ValidationRequest) -> list[float] | None:
    """The request's edges of bins in order, if it has any. It raises InputError unless they are times."""
    if request.bin_edges is None:
        return None
    return sorted(set(numbers_of("bin_edges", request.bin_edges, "2, 6, 12", _MOST_BIN_EDGES)))


def _rising_percentiles(request: ValidationRequest) -> list[float] | None:
    """The request's percentiles in order, if it has any. It raises InputError unless they can be percentiles."""
    if request.percentiles is None:
        return None
    percentiles = sorted(set(numbers_of("percentiles", request.percentiles, "5, 50, 95", _MOST_PERCENTILES)))
    # A list that is all below 1 is surely of shares, which would silently check only the very lowest levels.
    if percentiles[0] <= 0 or not 1 <= percentiles[-1] < 100:
        raise InputError(
            f"`percentiles` is {request.percentiles!r}, but must be percentages between 0 and 100, such as 5, 50, 95."
        )
    return percentiles


def _check_by_simulation(population: Population, request: ValidationRequest, strata: RowStrata) -> _CheckFindings:
    """Set the observations against simulations of the study: the VPC, the NPDE, and the shares that are censored."""
    rng = np.random.default_rng(request.seed)
    replicates = simulate_replicates(population, request.simulations, strata.by_row, rng)
    binning = VpcBinning(strata.names, request.axis, request.bins, request.bin_edges)
    vpc = visual_predictive_check(replicates, binning, request.percentiles or _USUAL_PERCENTILES)
    has_heavy_tails = any(family.has_heavy_tails for family in families_of(population.model))
    rows = replicates.rows.assign(corrected=vpc.corrected_observations, npde=npde(replicates, rng, has_heavy_tails))
    rows["stratum"] = rows.pop("stratum")  # It goes last, so that the released columns keep their positions.
    tests = npde_tests(rows, request.axis, request.bins)

    tables = {"npde_tests": tests, "npde": rows, "vpc": vpc.table}
    warnings = misfit_warnings(tests)
    if replicates.without_steady_state:
        text = (
            f"The doses of subject {listing(replicates.without_steady_state)} reach no steady state in part of the "
            "population. Their replicates are drawn from the rest."
        )
        warnings.append(Note(text, Kind.NO_STEADY_STATE))
    censored_count = (rows["cens"] != "none").sum()
    if censored_count:
        tables["censored"] = censored_shares(replicates, binning)
        text = f"{censored_count} censored sample(s) were given a value from the fit, which flatters it."
        warnings.append(Note(text, Kind.MISFIT))
    return _CheckFindings(tables, warnings)


def _check_by_refitting(
    population: Population, request: ValidationRequest, progress: Progress, ranks: Ranks
) -> _CheckFindings:
    """Repeat the fit on some of the subjects, for the cross-validation and the bootstrap, if either is asked for.

    The table "cross_validation" has each subject's log-likelihood in the fit to all, `fitted`, and in the fit without
    its fold, `held_out`. The table "bootstrap" has 95% intervals. Both are of the population that is checked.
    """
    tables: dict[str, pd.DataFrame] = {}
    warnings: list[str] = []
    if not request.folds and not request.bootstrap:
        return _CheckFindings(tables, warnings)

    # `unsmoothed` is the same run under its support points.
    refitter = Refitter(population.unsmoothed, request.threads, request.seed, progress, ranks)
    is_smooth = not population.distribution.is_discrete
    if request.folds:
        log_likelihoods = refitter.cross_validation(request.folds, smooth=is_smooth)
        log_likelihoods.insert(loc=2, column="fitted", value=refitter.fitted_log_likelihoods(smooth=is_smooth))
        tables["cross_validation"] = log_likelihoods
    if request.bootstrap:
        tables["bootstrap"] = refitter.bootstrap(request.bootstrap, smooth=is_smooth)
    if refitter.unconverged_count:
        text = f"{refitter.unconverged_count} of the repeated fits ended at their cycle limit, not converged."
        warnings.append(Note(text, Kind.NOT_CONVERGED))
    return _CheckFindings(tables, warnings)
