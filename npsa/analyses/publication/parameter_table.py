"""A paper's table of parameters: each one's median, the uncertainty of that, and its between-subject variability.

The table is of a run's smooth population, which is a mixture of normals of the parameters' transformed values.

Those values are on the scale on which the mixture is normal, and `scale.points` turns them into the parameters' own. A
`SmoothFit` has that `mixture`, the `population` that joins it to the model and data, and the run's `record` of its
statistics. A plausible population is a draw from the posterior of the mixture and the fixed effects, so the spread
among such populations is uncertainty. A derived quantity follows from the parameters, as a half-life does. Gamma
multiplies the assay's SD, and lambda is added to it in quadrature.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from io_pmetrics.models.reader import constants_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.engine.smooth_summaries import name_of_error
from npsa.populations.population import Population
from npsa.populations.scale import Scale
from npsa.populations.smooth import SmoothFit
from npsa.populations.uncertainty.new_patients import effect_ranges
from npsa.results.error_words import proportional_cv
from npsa.results.run import has_support_points
from npsa.results.smooth import EstimateInterval, Uncertainty
from pkmodels.arrays import Floats

Row = dict[str, Any]

_SUBJECTS_FOR_VARIABILITY = 40_000  # These are drawn from the estimated population.
_SUBJECTS_OF_EACH_POPULATION = 300  # These are drawn from each plausible one.
_FACTORS_BETWEEN_UNITS = (1, 1e3, 1e-3, 1e6, 1e-6)
_COLUMNS = ["name", "kind", "unit", "median", "low", "high", "mean", "sd", "cv", "p05", "p95", "shrinkage"]
_SUPPORT_STATISTICS = ("median", "mean", "sd")
_LAST_COLUMNS = ["se", "rse", "cv_low", "cv_high", "cv_rse"]


@dataclass(frozen=True)
class _QuantityDraws:
    """One quantity's `values` in drawn subjects: first those of the estimated population, then each plausible one's."""

    values: Floats

    def interval_of_median(self) -> EstimateInterval:
        """The uncertainty of the population's median, from the medians of the plausible ones."""
        by_population = self.values[_SUBJECTS_FOR_VARIABILITY:].reshape(-1, _SUBJECTS_OF_EACH_POPULATION)
        return EstimateInterval.of(np.median(by_population, axis=1))

    def between_subject_variability(self) -> dict[str, float]:
        """The median, mean, SD, CV and outer percentiles in the estimated population, by their columns' names."""
        values = self.values[:_SUBJECTS_FOR_VARIABILITY]
        median, p05, p95 = np.percentile(values, [50, 5, 95])
        mean = values.mean()
        sd = values.std()
        cv = sd / abs(mean) if mean else np.nan
        return {"median": median, "mean": mean, "sd": sd, "cv": cv, "p05": p05, "p95": p95}


def parameter_table(
    fit: SmoothFit, uncertainty: Uncertainty, derived: DerivedQuantities, seed: int, bootstrap: pd.DataFrame | None
) -> pd.DataFrame:
    """A row for each parameter, fixed effect, derived quantity, constant, correlation, term, and residual error.

    `low` and `high` are the 95% interval of the `median`, `se` is its standard error, and `rse` is that as a share of
    it. The columns that start with `cv_` have the same for the CV between subjects, and those with `support_` have the
    random parameters' statistics under any support points. A `bootstrap`, as `Refitter` gives it, adds its intervals.
    """
    population = fit.population
    rows = [
        *_parameter_rows(fit, uncertainty, derived),
        *_derived_rows(fit, uncertainty, derived, seed),
        *_constant_rows(population),
        *_correlation_rows(fit, uncertainty),
        *_variation_rows(fit),
        *_error_rows(population, uncertainty),
    ]
    support_columns = [f"support_{statistic}" for statistic in _SUPPORT_STATISTICS]
    table = pd.DataFrame(rows, columns=[*_COLUMNS, *support_columns, *_LAST_COLUMNS])
    table["rse"] = (table["se"] / table["median"].abs()).where(table["kind"] != "correlation")
    if has_support_points(population.run):
        for statistic in _SUPPORT_STATISTICS:
            table[f"support_{statistic}"] = table["name"].map(population.run.parameters[statistic])
    if bootstrap is None:
        return table
    return pd.concat([table, pd.DataFrame([_bootstrap_cells(row, bootstrap) for row in rows])], axis=1)


def _bootstrap_cells(row: Row, bootstrap: pd.DataFrame) -> dict[str, float]:
    """The bootstrap's intervals for a row, whose `bootstrap_name` is its name there if that is another."""
    own = bootstrap[bootstrap["parameter"] == row.get("bootstrap_name", row["name"])].set_index("statistic")
    estimate = own.reindex(["median" if row["kind"] == "parameter" else "value"]).iloc[0]
    cv = own.reindex(["cv"]).iloc[0]
    factor = row.get("factor", 1)
    return {
        "bootstrap_low": factor * estimate["low"],
        "bootstrap_high": factor * estimate["high"],
        "bootstrap_cv_low": cv["low"],
        "bootstrap_cv_high": cv["high"],
    }


def _cells_of(interval: EstimateInterval, factor: float = 1) -> Row:
    """The cells of an interval, for a row whose unit is this `factor` smaller than the estimate's own."""
    return {
        "se": factor * interval.standard_error,
        "low": factor * interval.low,
        "high": factor * interval.high,
        "factor": factor,
    }


def _draws_of_derived_quantities(
    fit: SmoothFit, uncertainty: Uncertainty, derived: DerivedQuantities, seed: int
) -> dict[str, _QuantityDraws]:
    """By name. A quantity is left out if it is not always finite, or if it only repeats an earlier quantity."""
    rows = _draw_subjects(fit, uncertainty, seed)
    earlier = list(rows.T)
    draws_by_name = {}
    for name, values in derived.values(rows).items():
        if np.isfinite(values).all() and not any(_are_one_quantity(values, each) for each in earlier):
            earlier.append(values)
            draws_by_name[name] = _QuantityDraws(values)
    return draws_by_name


def _draw_subjects(fit: SmoothFit, uncertainty: Uncertainty, seed: int) -> Floats:
    """A row of parameters and fixed effects for each drawn subject, in the order that `_QuantityDraws` has."""
    population = fit.population
    model = population.model
    rng = np.random.default_rng(seed)
    of_estimated_population = population.rows(fit.mixture.draw(_SUBJECTS_FOR_VARIABILITY, rng))

    # These draws are quasi-random and in common, so that few are enough for a median.
    scale = Scale([*model.parameters, *effect_ranges(model, uncertainty)])
    transformed = np.tile(scale.transformed(of_estimated_population[0]), (_SUBJECTS_OF_EACH_POPULATION, 1))
    transformed[:, : len(model.parameters)] = fit.mixture.normals.draw_evenly(_SUBJECTS_OF_EACH_POPULATION, rng)
    of_plausible_populations = [scale.points(transformed + change) for change in uncertainty.changes]
    return np.vstack([of_estimated_population, *of_plausible_populations])


def _are_one_quantity(first: Floats, second: Floats) -> bool:
    """Whether two arrays have the same values, perhaps in units that are a thousand or a million times apart."""
    return any(np.allclose(first, factor * second, rtol=1e-9, atol=0) for factor in _FACTORS_BETWEEN_UNITS)


def _parameter_rows(fit: SmoothFit, uncertainty: Uncertainty, derived: DerivedQuantities) -> Iterator[Row]:
    """The rows of the random parameters, with the very statistics that the run reports, and of the fixed effects."""
    for reported in fit.record.parameters.to_dict("records"):
        name = reported["parameter"]
        cv = uncertainty.of("cv", name)
        yield {
            **{str(column): value for column, value in reported.items()},
            **_cells_of(uncertainty.of("median", name)),
            "name": name,
            "kind": "parameter",
            "unit": derived.unit(name),
            "cv_low": cv.low,
            "cv_high": cv.high,
            "cv_rse": cv.standard_error / reported["cv"],
        }
    for name, value in fit.record.fixed.items():
        interval = _cells_of(uncertainty.of("fixed effect", name))
        yield {"name": name, "kind": "fixed effect", "unit": derived.unit(name), "median": value, **interval}


def _derived_rows(fit: SmoothFit, uncertainty: Uncertainty, derived: DerivedQuantities, seed: int) -> Iterator[Row]:
    for name, draws in _draws_of_derived_quantities(fit, uncertainty, derived, seed).items():
        interval = _cells_of(draws.interval_of_median())
        yield {
            "name": name,
            "kind": "derived",
            "unit": derived.unit(name),
            **interval,
            **draws.between_subject_variability(),
        }


def _correlation_rows(fit: SmoothFit, uncertainty: Uncertainty) -> Iterator[Row]:
    if not fit.mixture.normals.has_correlations:
        return
    names = fit.population.model.names
    correlations = fit.record.correlations.iloc[:, 1:].to_numpy(float)
    for first, second in combinations(range(len(names)), 2):
        pair = f"{names[first]} and {names[second]}"
        interval = _cells_of(uncertainty.of("correlation", pair))
        name = f"correlation of {pair}"
        yield {"name": name, "kind": "correlation", "unit": "", "median": correlations[first, second], **interval}


def _constant_rows(population: Population) -> Iterator[Row]:
    """A row for each value that the model holds constant."""
    labels = population.origin.labels
    for name, value in constants_of(model_text(population.model)).items():
        yield {"name": name, "kind": "constant", "unit": labels.unit(name), "median": value}


def _variation_rows(fit: SmoothFit) -> Iterator[Row]:
    """A row for the CV of each term within subjects, in percent, and one for each memory.

    The estimate stands in the column `median`. A value that was stated has no interval.
    """
    labels = fit.population.origin.labels
    for term in fit.record.variation.to_dict("records"):
        quantity = labels.name(term["parameter"])
        owner = f"{term['kind']} of {term['parameter']}"
        cv = {
            "unit": "%",
            "median": 100 * term["cv"],
            "bootstrap_name": owner,
            **_cells_of(EstimateInterval.between(term["low"], term["high"]), factor=100),
        }
        if term["kind"] == "visits":
            yield {"name": f"IOV of {quantity} (CV)", "kind": "iov", **cv}
            continue
        yield {"name": f"drift of {quantity} (CV)", "kind": "drift", **cv}
        yield {
            "name": f"memory of {quantity}",
            "kind": "memory",
            "unit": labels.unit("time"),
            "median": term["memory"],
            "bootstrap_name": f"memory of {term['parameter']}",
            **_cells_of(EstimateInterval.between(term["memory_low"], term["memory_high"])),
        }


def _has_one_linear_assay(population: Population, output: int) -> bool:
    """Whether all of an output's samples have an SD of gamma (C0 + C1 x level), with the model's C0 and C1."""
    error = population.model.error
    assay = error.assays[output]
    _, c1, c2, c3 = assay.coefficients
    if error.lambda_beside(output) is not None or not c1 or c2 or c3:
        return False
    samples = [sample for subject in population.data.subjects for sample in subject.observations]
    return assay.overrides or not any(sample.assay for sample in samples if sample.output == output)


def _error_rows(population: Population, uncertainty: Uncertainty) -> Iterator[Row]:
    """A row for each gamma or lambda of the residual error that was estimated. A lambda has its output's unit.

    Where the SD has a proportional part, that is given as a CV too. An error with blunders has their share and SD.
    """
    error = population.model.error
    has_several = len(error.scales) > 1

    def row(name: str, unit: str, unknown: str, value: float, factor: float = 1) -> Row:
        interval = _cells_of(uncertainty.of("error", unknown), factor)
        return {
            "name": name,
            "kind": "error",
            "unit": unit,
            "median": factor * value,
            "bootstrap_name": name_of_error(unknown, [each.name for each in population.model.unknowns]),
            **interval,
        }

    # There is a gamma or a lambda for each output, or else one that all share, which takes the first output's unit.
    outputs = [output for output, scale in [*enumerate(error.scales), *enumerate(error.lambdas)] if scale is not None]
    for output, (unknown, scale) in zip(outputs, error.named_scales.items(), strict=True):
        if not scale.fixed:
            name = f"{scale.kind} of output {output + 1}" if has_several else scale.kind
            unit = population.origin.labels.unit(output + 1) if scale.kind == "lambda" else ""
            yield row(name, unit, unknown, scale.value)
    for output, (unknown, scale) in enumerate(zip(error.scale_names, error.scales, strict=False)):
        cv = proportional_cv(error, output)
        whose = f" of output {output + 1}" if has_several else ""
        if cv is None and scale.kind == "gamma" and not scale.fixed and _has_one_linear_assay(population, output):
            c0, c1, _, _ = error.assays[output].coefficients
            cv = scale.value * c1
            if c0:
                unit = population.origin.labels.unit(output + 1)
                yield row(f"additive error{whose}", unit, unknown, scale.value, factor=c0)
        if cv is not None:
            yield row(f"proportional error{whose} (CV)", "%", unknown, scale.value, factor=100 * cv / scale.value)
    if error.blunder_share:
        yield row("share of blunders", "%", "blunder_share", error.blunder_share, factor=100)
        yield row("SD of blunders (log scale)", "", "blunder_sd", error.blunder_sd)
