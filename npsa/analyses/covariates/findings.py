"""Runs a search, and makes its tables and its model file."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.covariates.columns import usable_columns
from npsa.analyses.covariates.model_file import with_relations
from npsa.analyses.covariates.regression import overall_covariance
from npsa.analyses.covariates.relations import Relation, chosen_relations
from npsa.analyses.covariates.search import CovariateSearch, RelationEstimate
from npsa.engine.progress import Progress
from npsa.likelihood.team import one_blas_thread
from npsa.populations.population import Population
from npsa.populations.smooth import smooth_fit
from npsa.results.run import Run
from pkmodels.errors import InputError, listing, located
from pkmodels.notes import Kind, Note, noted, reworded

_ANY_FALSE = 0.05  # the chance of selecting anything where there is nothing
_EASIER_ENTRY = 4.0
_FEWEST_SUBJECTS = 6


@dataclass(frozen=True)
class CovariateRequest:
    """`npsa.covariates` explains these."""

    only: Collection[str]
    never: Collection[str]
    always: Collection[str]
    categorical: Collection[str]
    continuous: Collection[str]
    forward: float | None
    backward: float | None


@dataclass(frozen=True)
class Findings:
    """`tried` counts the relations. `model` is the text of a model file."""

    run: Run
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    model: str
    tried: int
    forward: float
    backward: float


def findings(fitted: Population, request: CovariateRequest, seed: int, threads: int, progress: Progress) -> Findings:
    data, model = fitted.data, fitted.model
    columns, refused, notes = usable_columns(data, model, request.categorical, request.continuous)
    tried, forced = chosen_relations(model.parameters, columns, refused, request.only, request.never, request.always)
    skipped = [reworded(reason, f"{name.upper()} was not tried. {reason}") for name, reason in refused.items()]
    if not (tried or forced):
        advice = " ".join(skipped) or "Add a column for each covariate, or allow more relations."
        raise InputError(located(f"there is no relation to try. {advice}", data.source))
    if len(data.subjects) < _FEWEST_SUBJECTS:
        raise InputError(located(f"has under {_FEWEST_SUBJECTS} subjects, too few to test covariates.", data.source))
    backward = request.backward or min(_ANY_FALSE / max(len(tried), 1), request.forward or 1)
    forward = request.forward or max(min(_EASIER_ENTRY * backward, _ANY_FALSE), backward)
    with one_blas_thread():
        smooth = smooth_fit(fitted, progress.stage, threads)
        search = CovariateSearch(smooth, seed, threads, progress.stage)
        search.run(tried, forced, forward, backward)
        estimates = sorted(search.estimates(tried), key=lambda each: (not each.selected, each.test.rank))
    steps = [
        (number, action, *relation.pair, relation.form, test.gain, test.p)
        for number, (action, test) in enumerate(search.steps, start=1)
        for relation in test.added
    ]
    tables = {
        "covariates": pd.DataFrame([_row(each, forced) for each in estimates]),
        "effects": pd.DataFrame([row for each in estimates for row in _effects(each)]),
        "spread": _spread(search),
        "steps": pd.DataFrame(steps, columns=["step", "action", "parameter", "covariate", "form", "gain", "p"]),
    }
    warnings = smooth.population.warnings([*noted(Kind.INPUT, [*skipped, *notes]), *_warnings(search, fitted)])
    text = with_relations(model, search.current.best.coefficients, estimated=False)
    return Findings(fitted.run, tables, warnings, text, len(tried), forward, backward)


def _named(estimate: RelationEstimate) -> dict[str, object]:
    relation = estimate.term.relation
    return {"parameter": relation.parameter.name, "covariate": relation.column.name, "form": relation.form}


def _row(estimate: RelationEstimate, forced: Sequence[Relation]) -> dict[str, object]:
    value, margin, relation = estimate.value, estimate.margin, estimate.term.relation
    return {
        **_named(estimate),
        **{"estimate": value, "low": value - margin, "high": value + margin, "p": estimate.test.p},
        **{"selected": estimate.selected, "forced": relation in forced, "gain": estimate.test.gain},
        **{"level": estimate.term.level, "reference": relation.column.reference},
    }


def _effects(estimate: RelationEstimate) -> Iterator[dict[str, object]]:
    """The parameter at a category, or at the 5th and 95th percentiles, against its value at the reference."""
    term, column = estimate.term, estimate.term.relation.column
    values = np.array([term.level]) if column.levels else np.percentile(np.concatenate(column.at_samples), [5, 95])
    for value, regressor in zip(values, term.regressor(values), strict=True):
        changes = regressor * estimate.value + abs(regressor) * estimate.margin * np.array([0, -1, 1])
        effect, low, high = changes if term.relation.adds else np.exp(changes)
        yield {
            **_named(estimate),
            **{"value": value, "reference": column.reference, "measure": "change" if term.relation.adds else "ratio"},
            **{"effect": effect, "low": low, "high": high, "selected": estimate.selected},
        }


def _spread(search: CovariateSearch) -> pd.DataFrame:
    """SDs on the unbounded scale, and the share of each parameter's variance that its relations explain."""
    final = search.current.best
    before, after = (np.diag(overall_covariance(fit.population)) for fit in (search.base, final))
    explained = search.design.shifts(final.coefficients).var(axis=0)
    columns = {"sd_before": np.sqrt(before), "sd_after": np.sqrt(after), "explained": explained / (explained + after)}
    return pd.DataFrame({"parameter": search.design.names, **columns})


def _warnings(search: CovariateSearch, fitted: Population) -> Iterator[str]:
    if effects := [each.name for each in fitted.model.fixed_effects]:
        text = f"The fixed effect {listing(effects)} was held during the search. If a relation competes with it, "
        yield Note(f"{text}that relation's estimate is too small and its interval too narrow.", Kind.SEARCH)
    if not search.settled:
        text = "The last model was still moving when its rounds ended. Repeat the search with another seed."
        yield Note(text, Kind.NOT_CONVERGED)
    if hard := search.hard_to_sample:
        text = f"The posterior of subject {listing(hard)} was hard to sample, so a p near its threshold is in doubt."
        yield Note(text, Kind.SAMPLING)
