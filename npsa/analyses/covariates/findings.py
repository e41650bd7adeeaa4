"""Runs a covariate search from beginning to end, and gathers its tables, its warnings and its model file.

A relation is one covariate's effect on one parameter, in one form. The thresholds that are set here are those of "The
tests" in docs/covariates.md.

The search starts from the run's smooth population: a mixture of normals that is estimated from the run's subjects, in
place of its support points. `smooth_fit` estimates that, unless the run has kept it.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.covariates.columns import usable_columns
from npsa.analyses.covariates.likelihood_ratio import weakness
from npsa.analyses.covariates.model_file import with_relations
from npsa.analyses.covariates.relations import ChosenRelations, Coefficients, chosen_relations
from npsa.analyses.covariates.search import CovariateSearch, RelationEstimate
from npsa.analyses.covariates.tables import search_tables
from npsa.engine.progress import Progress
from npsa.likelihood.team import one_blas_thread
from npsa.populations.population import Population
from npsa.populations.smooth import request_last_made, smooth_fit
from npsa.results.run import Run
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, noted, reworded
from pkmodels.subjects import Data

_FAMILYWISE_ERROR = 0.05  # This is the chance of selecting anything where there is nothing.
_EASIER_ENTRY = 4.0  # By default a relation enters at this multiple of the p at which it stays.
_FEWEST_SUBJECTS = 6
# A coefficient's range reaches so many half-widths of its 95% interval, within these multiples of its natural size.
_REACH_IN_MARGINS = 4.0
_LEAST_REACH = 0.5
_MOST_REACH = 3.0


class NothingToTestError(InputError):
    """The study has too few subjects, or no covariate that differs between them."""


@dataclass(frozen=True)
class CovariateRequest:
    """What the user asks of a covariate search. Relations are named by patterns, such as wt, cl:wt or cl:wt:power."""

    only: Collection[str]  # the relations to try, or none to try all
    never: Collection[str]  # the relations not to try
    always: Collection[str]  # the relations that are in the model from the start, and stay
    categorical: Collection[str]  # the covariates that are categories, whatever their values
    continuous: Collection[str]  # the covariates that are not
    forward: float | None  # the p below which a relation enters, or None for the default
    backward: float | None  # the p below which it stays, or None for the default


@dataclass(frozen=True)
class CovariateFindings:
    """The outcome of a covariate search on a run."""

    run: Run
    tables: dict[str, pd.DataFrame]  # `covariates`, `effects`, `spread` and `steps`
    warnings: list[str]  # the notes too
    model_text: str  # a model file with the selected relations, whose coefficients are fixed effects
    smooth_options: list[str]  # those that ask a fit of that file for this run's variation and residual error
    sd_from: str  # the value from which the smooth population's residual error takes its SD
    tried_count: int  # how many relations were tried
    forward: float  # the p below which a relation entered
    backward: float  # the p below which it stayed


def covariate_findings(
    population: Population, request: CovariateRequest, seed: int, threads: int, progress: Progress
) -> CovariateFindings:
    """Search for the covariates that act on the parameters of a population, which must be that of a fitted run."""
    # This raises InputError for a population from the literature. It comes first, so that the user is told that a run
    # is needed, and not more covariates.
    run = population.run
    model = population.model
    usable = usable_columns(population.data, model, request.categorical, request.continuous)
    relations = chosen_relations(
        model.parameters, usable.columns, usable.refused, only=request.only, never=request.never, always=request.always
    )
    skipped = [reworded(reason, f"{name.upper()} was not tried. {reason}") for name, reason in usable.refused.items()]
    _require_something_to_test(population.data, relations, skipped)
    backward = _backward_threshold(request, len(relations.tried))
    forward = _forward_threshold(request, backward)

    with one_blas_thread():
        smooth = smooth_fit(population, progress.stage, threads)
        search = CovariateSearch(smooth, seed, threads, progress.stage)
        search.select(relations.tried, relations.forced, forward, backward)
        estimates = list(search.estimates(relations.tried))
    # The selected relations come first, and within each part the least p.
    estimates.sort(key=lambda estimate: (not estimate.selected, weakness(estimate.test)))

    messages = noted(Kind.INPUT, [*skipped, *usable.notes])
    messages += _search_warnings(search, model)
    return CovariateFindings(
        run=run,
        tables=search_tables(search, estimates, relations.forced),
        warnings=smooth.population.warnings(messages),
        model_text=with_relations(model, search.current.best.coefficients, _reaches(search, estimates)),
        smooth_options=request_last_made(population).options_beside(model),
        sd_from=smooth.population.model.error.sd_from,
        tried_count=len(relations.tried),
        forward=forward,
        backward=backward,
    )


def _reaches(search: CovariateSearch, estimates: Sequence[RelationEstimate]) -> Coefficients:
    """How far a later fit may move each selected coefficient: far beyond its interval, and by a large effect at least.

    The usual range of a fixed effect is a multiple of its start, which would pin a coefficient that is near 0.
    """
    reaches = {}
    for estimate in estimates:
        if estimate.selected:
            natural_size = search.design.natural_size(estimate.term)
            reach = np.fmax(_REACH_IN_MARGINS * estimate.margin, _LEAST_REACH * natural_size)
            reaches[estimate.term] = float(min(reach, _MOST_REACH * natural_size))
    return reaches


def _require_something_to_test(data: Data, relations: ChosenRelations, skipped: Sequence[str]) -> None:
    """Refuse a study with no relation or too few subjects. `skipped` says why covariates were not tried."""
    if not (relations.tried or relations.forced):
        advice = " ".join(skipped) or "Add a column for each covariate, or allow more relations."
        raise NothingToTestError(located(f"there is no relation to try. {advice}", data.source))
    if len(data.subjects) < _FEWEST_SUBJECTS:
        raise NothingToTestError(
            located(f"has under {_FEWEST_SUBJECTS} subjects, too few to test covariates.", data.source)
        )


def _backward_threshold(request: CovariateRequest, tried_count: int) -> float:
    """The p below which a relation stays: the user's, or else Bonferroni's, but not above the user's `forward`."""
    if request.backward:
        return request.backward
    bonferroni = _FAMILYWISE_ERROR / max(tried_count, 1)
    if request.forward:
        return min(bonferroni, request.forward)
    return bonferroni


def _forward_threshold(request: CovariateRequest, backward: float) -> float:
    """The p below which a relation enters: the user's, or else a multiple of `backward`, between that and 0.05."""
    if request.forward:
        return request.forward
    eased = min(_EASIER_ENTRY * backward, _FAMILYWISE_ERROR)
    return max(eased, backward)


def _search_warnings(search: CovariateSearch, model: Model) -> Iterator[str]:
    """Warnings that the model's fixed effects were held, that the search had not settled, or that sampling was poor."""
    fixed_effects = [effect.name for effect in model.fixed_effects]
    if fixed_effects:
        text = (
            f"The fixed effect {listing(fixed_effects)} was held during the search. If a relation competes with it, "
            "that relation's estimate is too small and its interval too narrow."
        )
        yield Note(text, Kind.SEARCH)
    if not search.is_settled:
        text = "The last model was still moving when its rounds ended. Repeat the search with another `seed`."
        yield Note(text, Kind.NOT_CONVERGED)
    if search.hard_to_sample:
        subjects = listing(search.hard_to_sample)
        text = f"The posterior of subject {subjects} was hard to sample, so a p near its threshold is uncertain."
        yield Note(text, Kind.SAMPLING)
