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

import numpy as np
import pandas as pd

from io_pmetrics.models.reader import constants_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.likelihood.base import Likelihood
from npsa.likelihood.team import one_blas_thread
from npsa.populations.estimation import posterior_populations
from npsa.populations.population import Population
from npsa.populations.smooth import SmoothFit
from npsa.populations.subjects import Subjects
from npsa.results.error_words import proportional_cv
from pkmodels.arrays import Floats

_SUBJECTS_FOR_VARIABILITY = 40_000  # These are drawn from the estimated population.
_PLAUSIBLE_POPULATIONS = 400  # These are drawn from the posterior of the population itself, for the uncertainty.
_SUBJECTS_OF_EACH_POPULATION = 500
_FACTORS_BETWEEN_UNITS = (1, 1e3, 1e-3, 1e6, 1e-6)
_COLUMNS = ["name", "kind", "unit", "median", "low", "high", "mean", "sd", "cv", "p05", "p95", "shrinkage"]


@dataclass(frozen=True)
class _QuantityDraws:
    """One quantity's `values` in drawn subjects: first those of the estimated population, then each plausible one's."""

    values: Floats

    def interval_of_median(self) -> tuple[float, float]:
        """The 95% interval of the population's median: the range of the middle 95% of the plausible ones' medians."""
        by_population = self.values[_SUBJECTS_FOR_VARIABILITY:].reshape(_PLAUSIBLE_POPULATIONS, -1)
        low, high = np.percentile(np.median(by_population, axis=1), [2.5, 97.5])
        return low, high

    def between_subject_variability(self) -> dict[str, float]:
        """The median, mean, SD, CV and outer percentiles in the estimated population, by their columns' names."""
        values = self.values[:_SUBJECTS_FOR_VARIABILITY]
        median, p05, p95 = np.percentile(values, [50, 5, 95])
        mean = values.mean()
        sd = values.std()
        cv = sd / abs(mean) if mean else np.nan
        return {"median": median, "mean": mean, "sd": sd, "cv": cv, "p05": p05, "p95": p95}


def parameter_table(fit: SmoothFit, derived: DerivedQuantities, seed: int, threads: int) -> pd.DataFrame:
    """A row for each parameter, fixed effect, derived quantity, constant, term within subjects, and residual error.

    `low` and `high` are the 95% interval of the `median`. The columns that start with `support_` have the random
    parameters' statistics under the run's support points.
    """
    population = fit.population
    draws_by_name = _draw_quantities(fit, derived, seed, threads)
    table_rows = [
        *_estimated_rows(fit, derived, draws_by_name),
        *_constant_rows(population),
        *_variation_rows(fit),
        *_error_rows(population),
    ]
    table = pd.DataFrame(table_rows, columns=_COLUMNS)
    for statistic in ("median", "mean", "sd"):
        table[f"support_{statistic}"] = table["name"].map(population.run.parameters[statistic])
    return table


def _draw_quantities(fit: SmoothFit, derived: DerivedQuantities, seed: int, threads: int) -> dict[str, _QuantityDraws]:
    """Draws of each parameter, fixed effect and derived quantity, by name.

    A derived quantity is left out if it is not always finite, or if it only repeats an earlier quantity.
    """
    rows = _draw_subjects(fit, seed, threads)
    names = [unknown.name for unknown in fit.population.model.unknowns]
    values_by_name = dict(zip(names, rows.T, strict=True))
    for name, values in derived.values(rows).items():
        if not np.isfinite(values).all():
            continue
        if not any(_are_one_quantity(values, earlier) for earlier in values_by_name.values()):
            values_by_name[name] = values
    return {name: _QuantityDraws(values) for name, values in values_by_name.items()}


def _draw_subjects(fit: SmoothFit, seed: int, threads: int) -> Floats:
    """A row of parameters and fixed effects for each drawn subject, in the order that `_QuantityDraws` has."""
    population = fit.population
    with one_blas_thread():
        subjects = Subjects(population.bound_to(population.data), threads)
        plausible_populations = posterior_populations(
            subjects, fit.mixture.normals, _PLAUSIBLE_POPULATIONS, seed, threads
        )

    rng = np.random.default_rng(seed)
    of_plausible_populations = []
    for normals, fixed_effects in plausible_populations:
        # These draws are quasi-random, so that few are enough for a median.
        transformed = normals.draw_evenly(_SUBJECTS_OF_EACH_POPULATION, rng)
        points = fit.mixture.scale.points(transformed)
        # `rows` puts the fixed effects after each point's own columns.
        of_plausible_populations.append(Likelihood.rows(points, fixed_effects))
    of_estimated_population = population.rows(fit.mixture.draw(_SUBJECTS_FOR_VARIABILITY, rng))
    return np.vstack([of_estimated_population, *of_plausible_populations])


def _are_one_quantity(first: Floats, second: Floats) -> bool:
    """Whether two arrays have the same values, perhaps in units that are a thousand or a million times apart."""
    return any(np.allclose(first, factor * second, rtol=1e-9, atol=0) for factor in _FACTORS_BETWEEN_UNITS)


def _estimated_rows(
    fit: SmoothFit, derived: DerivedQuantities, draws_by_name: dict[str, _QuantityDraws]
) -> Iterator[dict[str, object]]:
    """The table's rows that have an interval: those of the parameters, the fixed effects and the derived quantities.

    A fixed effect has its estimate as its median, and no variability. Only a random parameter has a shrinkage.
    """
    # A random parameter has the very statistics that the run reports elsewhere, and not those of these draws.
    reported = fit.record.parameters.set_index("parameter")
    for name, draws in draws_by_name.items():
        low, high = draws.interval_of_median()
        row = {"name": name, "unit": derived.unit(name), "low": low, "high": high}
        if name in fit.record.fixed:
            yield {**row, "kind": "fixed effect", "median": fit.record.fixed[name]}
        elif name in fit.population.model.names:
            yield {**row, "kind": "parameter", **reported.loc[name].to_dict()}
        else:
            yield {**row, "kind": "derived", **draws.between_subject_variability()}


def _constant_rows(population: Population) -> Iterator[dict[str, object]]:
    """A row for each value that the model holds constant."""
    labels = population.origin.labels
    for name, value in constants_of(model_text(population.model)).items():
        yield {"name": name, "kind": "constant", "unit": labels.unit(name), "median": value}


def _variation_rows(fit: SmoothFit) -> Iterator[dict[str, object]]:
    """A row for the CV of each term within subjects, in percent, and one for each memory.

    The estimate stands in the column `median`. A value that was stated has no interval.
    """
    labels = fit.population.origin.labels
    for term in fit.record.variation.to_dict("records"):
        quantity = labels.name(term["parameter"])
        cv = {"unit": "%", "median": 100 * term["cv"], "low": 100 * term["low"], "high": 100 * term["high"]}
        if term["kind"] == "visits":
            yield {"name": f"IOV of {quantity} (CV)", "kind": "iov", **cv}
            continue
        yield {"name": f"drift of {quantity} (CV)", "kind": "drift", **cv}
        memory = {"median": term["memory"], "low": term["memory_low"], "high": term["memory_high"]}
        yield {"name": f"memory of {quantity}", "kind": "memory", "unit": labels.unit("time"), **memory}


def _error_rows(population: Population) -> Iterator[dict[str, object]]:
    """A row for each gamma or lambda of the residual error that was estimated. A lambda has its output's unit.

    An error of two parts also has its proportional part as a CV, and one with blunders has their share and their SD.
    """
    error = population.model.error
    # There is a gamma or a lambda for each output, or else one that all share, which takes the first output's unit.
    for output, scale in [*enumerate(error.scales), *enumerate(error.lambdas)]:
        if scale is None or scale.fixed:
            continue
        name: str = scale.kind
        if len(error.scales) > 1:
            name += f" of output {output + 1}"
        unit = population.origin.labels.unit(output + 1) if scale.kind == "lambda" else ""
        yield {"name": name, "kind": "error", "unit": unit, "median": scale.value}
    for output in range(len(error.scales)):
        cv = proportional_cv(error, output)
        if cv is not None:
            whose = f" of output {output + 1}" if len(error.scales) > 1 else ""
            yield {"name": f"proportional error{whose} (CV)", "kind": "error", "unit": "%", "median": 100 * cv}
    if error.blunder_share:
        yield {"name": "share of blunders", "kind": "error", "unit": "%", "median": 100 * error.blunder_share}
        yield {"name": "SD of blunders (log scale)", "kind": "error", "unit": "", "median": error.blunder_sd}
