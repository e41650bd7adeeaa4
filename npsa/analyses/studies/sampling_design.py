"""The best times at which to sample a patient, and the precision to expect from them.

The patient is a dosing study with one arm: one regimen, given to many draws from the population. A design is a tuple
with the indices of some candidate times. The span is the time over which the AUC is taken.

A point is one draw's parameters. Those from `study.points_to_solve` have the patient's covariates after them. A course
is the index of the arm's doses among the study's spans, and its window has the fine grid of times over the span. The
errors of a design are those of the posterior means of simulated patients who are sampled by it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import curves
from npsa.analyses.exposure.shared_model import SharedModel
from npsa.analyses.exposure.spans import Span
from npsa.analyses.studies.allowed_times import AllowedRange, candidate_times, no_drug_messages
from npsa.analyses.studies.design_errors import DesignErrors
from npsa.analyses.studies.design_search import DesignLoss, TimeNumbers, best_design
from npsa.analyses.studies.later_visit import is_judged_later, later_aucs
from npsa.analyses.studies.study import Study
from npsa.inputs.later_data import usual_assays
from npsa.likelihood.error_families.normal import bhattacharyya_distance
from npsa.populations.population import Population
from npsa.populations.words import family_sentence
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Observation, Occasion, Subject
from pkmodels.variation import NO_VARIATION

AIMS = ("auc", "auc24", "parameters", "risk")
"""What a design may be chosen to settle. The risk is Pmetrics' multiple-model one."""

_DRAWS_FOR_CURVES = 500  # So many are enough for the percentiles of the curves, and to see when drug is in.
_MOST_RISK_POINTS = 200  # The risk sums over pairs of support points, so only the heaviest are used.
_SOONEST_PEAK_SAMPLE = 0.25  # The hours after a bolus at which its peak is sampled.
_LEAST_VARYING_SD = 1e-6  # A parameter with a smaller between-subject SD is a constant.
_TINY = 1e-300  # This is added to keep a value from 0.
_LARGEST_EXPONENT = 700  # The exponential of more than this is beyond the range of a float.


@dataclass(frozen=True, kw_only=True)
class DesignRequest:
    """What is asked of the sampling times.

    Attributes
    ----------
    aim
        What to make least: the error of the log AUC ("auc" or "auc24"), that of the "parameters", or the "risk" of
        mistaking the support point.
    samples
        The most samples that a design may take.
    allowed
        The ranges of time in which they may be taken. With none, the whole span is allowed.
    step
        The time between those that are tried, or None for a round default.
    sd_from
        Whether the patient will be estimated with the SD of the "observation" or of the "prediction". None leaves that
        to the population.
    """

    aim: str
    samples: int
    allowed: Sequence[AllowedRange]
    step: float | None
    sd_from: str | None


@dataclass(frozen=True, kw_only=True)
class SamplingDesign:
    """The best sampling times for one patient, beside the usual ones.

    Attributes
    ----------
    table
        A row for each design: no sample, the best of each size, the trough, and the peak with the trough.
    best_times
        The times of the best design of the full size.
    medians_at_best_times
        The population's median level at each of them.
    curve_times
        A fine grid over the span.
    percentile_curves
        The population's 5th, 50th and 95th percentile, with a row for each and a column for each of the `curve_times`.
    source
        Where the simulated patients were drawn from, in words.
    sd_from
        Whether a patient is estimated with the SD of the "observation" or of the "prediction".
    variation_words, error_words
        Sentences on the variation within subjects, and on a residual error that is not plainly normal. Either may be
        empty.
    is_judged_later
        Whether the AUC to be estimated is that of a day later and of a new visit, and not that of the sampled span.
    """

    aim: str
    regimen: str
    span: Span
    table: pd.DataFrame
    best_times: list[float]
    medians_at_best_times: Floats
    curve_times: Floats
    percentile_curves: Floats
    source: str
    sd_from: str
    variation_words: str
    error_words: str
    is_judged_later: bool
    warnings: list[str]


def sampling_design(study: Study, request: DesignRequest) -> SamplingDesign:
    """Search for the best design of each size, and measure the errors of those and of the usual designs.

    The errors are measured on other simulated patients than the search used.
    """
    [arm] = study.arms
    course = arm.first_course
    span = study.spans.spans[course]
    curve_times = study.spans.windows[course].times
    population = study.population.with_sd_from(request.sd_from)
    progress = study.request.progress
    candidates = candidate_times(span, request.allowed, request.step)

    progress.stage("Simulating the population")
    # This solves every draw, and keeps only its AUC. That is NaN with no steady state, or with impossible parameters.
    [aucs] = study.measured(arm, lambda profiles: profiles.measure("auc")[None])
    is_usable = np.isfinite(aucs) & (aucs > 0)
    if is_judged_later(study):
        aucs = later_aucs(study)
        is_usable &= np.isfinite(aucs) & (aucs > 0)
    warnings = [*study.messages(), *_left_out_warnings(is_usable, arm.impossible)]
    points = study.points_to_solve(arm)[is_usable]
    few_points = points[:_DRAWS_FOR_CURVES]
    [few_curves] = study.spans.mapped([(course, few_points)], lambda profiles: profiles.curves, threads=1)
    percentile_curves = np.percentile(few_curves, [5, 50, 95], axis=0)

    # The levels have a row for each point, so this is true at each time at which some draw's level is not 0.
    has_drug = study.spans.levels_at(course, candidates, few_points).any(axis=0)
    searched_times = candidates[has_drug]
    warnings += no_drug_messages(candidates[~has_drug], searched_times, request.allowed)
    _require_enough_times(len(searched_times), request.samples)

    # The usual designs may need times that are not allowed. Those are numbered after the ones that are searched.
    peak_time = _peak_time(span, curve_times, median_curve=percentile_curves[1])
    times = np.append(searched_times, np.setdiff1d([peak_time, span.end], searched_times))
    levels = _levels(study, times, points)
    parameter_names, parameters = _varying_parameters(population, arm.points[is_usable])
    output = study.request.outeq - 1
    errors = DesignErrors(
        levels=levels,
        quantities=np.column_stack([np.log(aucs[is_usable]), parameters]),
        family=population.error_family(output),
        sd_at=partial(_residual_sd, population, output),
        sd_from=population.model.error.sd_from,
        rng=study.basis.rng,
    )

    risk = _multiple_model_risk(study, times, output) if request.aim == "risk" else None
    loss = risk or errors.search_loss(request.aim, len(searched_times))
    designs: dict[str, TimeNumbers] = {"no sample": ()}
    best: TimeNumbers = ()
    for samples in range(1, request.samples + 1):
        progress.stage(f"Searching for the best {samples} time(s)")
        best = best_design(loss, len(searched_times), samples, smaller_design=best)
        designs[f"best {samples}"] = best
    designs |= _usual_designs(times.tolist(), peak_time, trough_time=span.end)

    progress.stage("Simulating new patients")
    table = _design_table(designs, times, errors, ["auc", *parameter_names], request, risk)
    return SamplingDesign(
        aim=request.aim,
        regimen=arm.regimen,
        span=span,
        table=table,
        best_times=times[list(best)].tolist(),
        medians_at_best_times=np.median(levels[list(best)], axis=1),
        curve_times=curve_times,
        percentile_curves=percentile_curves,
        source=study.source,
        sd_from=population.model.error.sd_from,
        variation_words=population.variation_words,
        error_words=family_sentence(population.model.error),
        is_judged_later=is_judged_later(study),
        warnings=population.warnings(warnings),
    )


def _left_out_warnings(is_usable: Booleans, impossible: Booleans) -> list[str]:
    """Warn of the draws that have no positive AUC, and raise InputError if most are such.

    The `impossible` ones, as with a negative clearance, have a warning of their own.
    """
    if is_usable.mean() < 0.5:
        raise InputError("most of the population has no steady state, or no exposure, on this regimen. Choose another.")
    share = np.mean(~is_usable & ~impossible)
    if not share:
        return []
    text = f"{100 * share:.3g}% reach no steady state or have no exposure, and were left out."
    return [Note(text, Kind.NO_STEADY_STATE)]


def _require_enough_times(time_count: int, samples: int) -> None:
    if time_count < samples:
        raise InputError(
            f"the allowed times hold {time_count} time(s) with any drug, too few for {samples} samples. "
            "Give wider `allowed_times`."
        )


def _peak_time(span: Span, times: Floats, median_curve: Floats) -> float:
    """When a peak would be sampled: at the top of the median curve, but not at the very start of the span."""
    # A bolus peaks at once, before any sample could be taken. A span of under 12 hours waits in proportion.
    soonest = span.start + min(_SOONEST_PEAK_SAMPLE, span.length / 48)
    return round(max(times[median_curve.argmax()], soonest), 3)


def _usual_designs(times: list[float], peak_time: float, trough_time: float) -> dict[str, TimeNumbers]:
    """The designs of routine monitoring. If the peak comes at the trough's time, it is sampled only once."""
    peak = times.index(peak_time)
    trough = times.index(trough_time)
    return {"trough": (trough,), "peak and trough": tuple({peak, trough})}


def _levels(study: Study, times: Floats, points: Floats) -> Floats:
    """The levels on the study's one regimen, with a row for each time and a column for each point.

    The times may be in any order.
    """
    rising_times, row_of_time = np.unique(times, return_inverse=True)
    levels = study.spans.levels_at(study.arms[0].first_course, rising_times, points)
    return levels.T[row_of_time]


def _levels_with_no_variation(study: Study, times: Floats, points: Floats) -> Floats:
    """The same as `_levels`, for points whose parameters never change."""
    output = study.request.outeq - 1
    model = SharedModel(replace(study.population, variation=NO_VARIATION), study.basis.model.covariates, [output])
    rising_times, row_of_time = np.unique(times, return_inverse=True)
    window = replace(study.spans.windows[study.arms[0].first_course], times=rising_times)
    [levels] = curves(model, study.design, [window], output, [points])
    return levels.T[row_of_time]


def _varying_parameters(population: Population, points: Floats) -> tuple[list[str], Floats]:
    """The names of the parameters that vary between subjects, and a column of values for each.

    A parameter that is always positive is given as its logarithm.
    """
    is_positive = (points > 0).all(axis=0)
    transformed = np.where(is_positive, np.log(np.abs(points) + _TINY), points)
    varies = transformed.std(axis=0) > _LEAST_VARYING_SD
    names = np.array(population.model.names)[varies].tolist()
    return names, transformed[:, varies]


def _residual_sd(population: Population, output: int, levels: Floats) -> Floats:
    """The SD of the residual error at each of the levels of an output, with the assay that the study mostly used."""
    assay = usual_assays(population.data, population.model).get(output)
    # The residual error is made for the rows of a data set, so one stand-in row names the output and the assay.
    sample = Observation(time=0.0, value=None, output=output, assay=assay)
    data_of_one_sample = Data((Subject(id="", occasions=(Occasion(doses=(), observations=(sample,)),)),))
    # The SD is to come from the levels themselves, and not from an observed value.
    residual_error = population.residual_error(data_of_one_sample).of_true_values()
    return residual_error.sd(levels.reshape(-1, 1)).reshape(levels.shape)


def _multiple_model_risk(study: Study, times: Floats, output: int) -> DesignLoss:
    """For any design among these times, Bayard and Neely's bound on the chance of mistaking the support point.

    As in Pmetrics, nothing varies within a subject, and the error is normal with the assay's SD alone, without gamma or
    lambda. Points that reach no steady state are left out.
    """
    [arm] = study.arms
    population = study.population
    support = population.unsmoothed.distribution
    heaviest = np.argsort(-support.weights, kind="stable")[:_MOST_RISK_POINTS]
    parameter_count = support.points.shape[1]
    patient_covariates = study.points_to_solve(arm)[0, parameter_count:]
    points = np.hstack([support.points[heaviest], np.tile(patient_covariates, (len(heaviest), 1))])

    levels = _levels_with_no_variation(study, times, points)
    has_levels = np.isfinite(levels).all(axis=0)
    levels = levels[:, has_levels]
    weights = support.weights[heaviest][has_levels]
    weights = weights / weights.sum()

    model_assay = population.unsmoothed.model.error.assays[output].coefficients
    assay = usual_assays(population.data, population.model).get(output) or model_assay
    variances = np.asarray(np.polynomial.polynomial.polyval(levels, assay) ** 2 + _TINY)

    # The distances have a row for each time, and a column for each pair of points.
    first, second = np.triu_indices(len(weights), 1)
    distances = bhattacharyya_distance(levels[:, first], variances[:, first], levels[:, second], variances[:, second])
    pair_weights = np.sqrt(weights[first] * weights[second])

    def risk(design: TimeNumbers) -> float:
        total_distances = distances[list(design)].sum(axis=0).clip(None, _LARGEST_EXPONENT)
        return float(pair_weights @ np.exp(-total_distances))

    return risk


def _design_table(
    designs: Mapping[str, TimeNumbers],
    times: Floats,
    errors: DesignErrors,
    quantity_names: list[str],
    request: DesignRequest,
    risk: DesignLoss | None,
) -> pd.DataFrame:
    """A row for each named design, with its times, its criterion, and the root mean square error of each quantity.

    The criterion is the `risk`, if there is one. Otherwise it is the error of the log AUC, or for the aim
    "parameters" their errors relative to their between-subject SDs. `loss` is the share by which it exceeds that of the
    best design of the full size.
    """
    rows = []
    criteria = {}
    for name, design in designs.items():
        mean_squared_errors = errors.mean_squared_errors(design)
        criteria[name] = risk(design) if risk else errors.criterion(mean_squared_errors, request.aim)
        row: dict[str, object] = {
            "design": name,
            "times": " ".join(f"{time:.10g}" for time in sorted(times[list(design)])),
            "criterion": criteria[name],
        }
        for quantity, mean_squared_error in zip(quantity_names, mean_squared_errors, strict=True):
            row[f"error_{quantity}"] = float(np.sqrt(mean_squared_error))
        rows.append(row)
    table = pd.DataFrame(rows)
    table["loss"] = table["criterion"] / criteria[f"best {request.samples}"] - 1
    return table
