"""The four tables of a finished covariate search: `covariates`, `effects`, `spread` and `steps`.

An estimate is that of one term, which is the part of a relation that has one coefficient. The term's regressor is the
function of the covariate that the coefficient is multiplied by.

A relation's reference is the covariate's value at which it has no effect. A test's `gain` is twice the rise in the
penalised log-likelihood. Transformed values are parameters on an unbounded scale, which is mostly their logarithm.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from npsa.analyses.covariates.mixture_fit import overall_covariance
from npsa.analyses.covariates.relations import Relation
from npsa.analyses.covariates.search import CovariateSearch, RelationEstimate, SelectionStep

_PERCENTILES = [5, 95]  # A continuous covariate's effect is given at these percentiles of its values.


def search_tables(
    search: CovariateSearch, estimates: Sequence[RelationEstimate], forced: Sequence[Relation]
) -> dict[str, pd.DataFrame]:
    """The tables by name, with the `estimates` in their given order. The `forced` relations are marked as such."""
    return {
        "covariates": pd.DataFrame([_coefficient_row(estimate, forced) for estimate in estimates]),
        "effects": pd.DataFrame([row for estimate in estimates for row in _effect_rows(estimate)]),
        "spread": _variability_table(search),
        "steps": _step_table(search.steps),
    }


def _naming_columns(relation: Relation) -> dict[str, object]:
    return {"parameter": relation.parameter.name, "covariate": relation.column.name, "form": relation.form}


def _coefficient_row(estimate: RelationEstimate, forced: Sequence[Relation]) -> dict[str, object]:
    """A coefficient with its 95% interval and the test of its relation. `level` is its category, or NaN."""
    relation = estimate.term.relation
    return {
        **_naming_columns(relation),
        "estimate": estimate.value,
        "low": estimate.value - estimate.margin,
        "high": estimate.value + estimate.margin,
        "p": estimate.test.p,
        "selected": estimate.selected,
        "forced": relation in forced,
        "gain": estimate.test.gain,
        "level": estimate.term.category,
        "reference": relation.column.reference,
    }


def _effect_rows(estimate: RelationEstimate) -> Iterator[dict[str, object]]:
    """The parameter at a category, or at the 5th and 95th percentiles, against its value at the reference.

    The percentiles are of the covariate's values at all samples, so a subject with more samples counts for more.
    The effect and its 95% interval are a ratio, or a change if the relation adds to the parameter.
    """
    term = estimate.term
    relation = term.relation
    if relation.column.categories:
        values = np.array([term.category])
    else:
        values = np.percentile(np.concatenate(relation.column.values.at_samples), _PERCENTILES)

    for value, regressor in zip(values, term.regressor(values), strict=True):
        margin = abs(regressor) * estimate.margin
        effect_and_limits = regressor * estimate.value + margin * np.array([0, -1, 1])
        if not relation.is_additive:
            effect_and_limits = np.exp(effect_and_limits)
        effect, low, high = effect_and_limits
        yield {
            **_naming_columns(relation),
            "value": value,
            "reference": relation.column.reference,
            "measure": "change" if relation.is_additive else "ratio",
            "effect": effect,
            "low": low,
            "high": high,
            "selected": estimate.selected,
        }


def _variability_table(search: CovariateSearch) -> pd.DataFrame:
    """Each parameter's between-subject variability without and with the selected relations.

    The SDs are of the transformed values. `explained` is the share of the variance that the relations account for.
    """
    final_fit = search.current.best
    variances_before = np.diag(overall_covariance(search.base_fit.normals))
    variances_after = np.diag(overall_covariance(final_fit.normals))
    explained_variances = search.design.shifts(final_fit.coefficients).var(axis=0)
    columns = {
        "parameter": search.design.parameter_names,
        "sd_before": np.sqrt(variances_before),
        "sd_after": np.sqrt(variances_after),
        "explained": explained_variances / (explained_variances + variances_after),
    }
    return pd.DataFrame(columns)


def _step_table(steps: Sequence[SelectionStep]) -> pd.DataFrame:
    """A row for each relation that a step of the search added, removed or changed to, with that step's test."""
    rows = []
    for number, step in enumerate(steps, start=1):
        for relation in step.test.added:
            names = _naming_columns(relation)
            rows.append({"step": number, "action": step.action, **names, "gain": step.test.gain, "p": step.test.p})
    return pd.DataFrame(rows, columns=["step", "action", "parameter", "covariate", "form", "gain", "p"])
