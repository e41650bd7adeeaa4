"""A run under its smooth population, which is estimated when it is first needed and then kept with the run.

The *smooth population* is a mixture of normals that takes the place of the run's support points. It is estimated from
the run's subjects, with fixed effects and a residual error of its own. The normals are of the parameters on an
unbounded scale, which is mostly their logarithm, and a `Scale` maps that to their own units.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from npsa.inputs.options import thread_count
from npsa.inputs.smooth_request import SmoothRequest
from npsa.inputs.variation import require_visit_column
from npsa.likelihood.team import one_blas_thread
from npsa.populations.description import described
from npsa.populations.distributions import NormalMixture
from npsa.populations.estimation import (
    EstimationOptions,
    SmoothEstimate,
    Tell,
    estimate,
)
from npsa.populations.population import Population
from npsa.populations.run_origin import fitted_model, population_of, smooth_mixture
from npsa.populations.scale import Scale
from npsa.populations.sense.individuals import Individuals, central_point
from npsa.populations.sense.verdict import implausibilities
from npsa.populations.starts import first_guess
from npsa.populations.subjects import Subjects
from npsa.populations.uncertainty.intervals import uncertainty_record
from npsa.populations.uncertainty.joint import uncertainty_of_kept_population
from npsa.results.replacing import replace_smooth, require_replaceable
from npsa.results.run import Run, has_support_points, was_cut_short
from npsa.results.smooth import Smooth, Uncertainty, keep_smooth, kept_smooth
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note, reworded


@dataclass(frozen=True)
class SmoothFit:
    """A run's smooth `population`, with its distribution as the `mixture` that it is, and the run's `record` of it.

    The record has the estimates, the tables and the warnings.
    """

    population: Population
    mixture: NormalMixture
    record: Smooth


def smooth_fit(support: Population, tell: Tell, threads: int | None = None) -> SmoothFit:
    """The smooth population of a run that is given under its `support` points. It is estimated unless it was kept."""
    if kept_smooth(support.run) is None:
        keep_smooth(support.run, _estimated(support, _request_of_the_fit(support), tell, thread_count(threads)))
    fit = kept_smooth_fit(support)
    assert fit is not None
    return fit


def kept_smooth_fit(support: Population) -> SmoothFit | None:
    """The smooth population of a run that is given under its `support` points, or None if it is not yet estimated."""
    record = kept_smooth(support.run)
    if record is None:
        return None
    if isinstance(support.distribution, NormalMixture):  # The run has no support points.
        return SmoothFit(support, support.distribution, record)
    model = fitted_model(support.run, record)
    mixture = smooth_mixture(record, model, support.run.seed)
    population = replace(
        support, model=model, distribution=mixture, smoothed_from=support, variation=record.within_subjects
    )
    return SmoothFit(population, mixture, record)


def uncertainty_of(fit: SmoothFit, seed: int, threads: int) -> Uncertainty:
    """The uncertainty of a smooth population's estimates. Where the record has none, it is worked out and not kept."""
    record = fit.record
    if record.uncertainty is not None:
        return record.uncertainty
    population = fit.population
    normals = fit.mixture.normals
    with one_blas_thread():
        subjects = Subjects(population.bound_to(population.data), threads)
        joint = uncertainty_of_kept_population(subjects, normals, seed, threads)
    return uncertainty_record(joint, population.model, normals, record.parameters, record.correlations, len(subjects))


def request_in_force(support: Population) -> SmoothRequest:
    """What was asked of the run's smooth population: of the one that is kept, or else at the fit."""
    record = kept_smooth(support.run)
    return _request_of_the_fit(support) if record is None else record.request


def request_last_made(support: Population) -> SmoothRequest:
    """The same, unless the kept population is of format 1. Nobody asked for what that lacks."""
    record = kept_smooth(support.run)
    return _request_of_the_fit(support) if record is None or record.is_of_format_1 else record.request


def _request_of_the_fit(support: Population) -> SmoothRequest:
    return SmoothRequest(support.model.variation).with_options(support.run.settings, support.model)


def with_request(support: Population, request: SmoothRequest) -> Population:
    """The run under its `support` points, with a model that asks for this variation within subjects."""
    return replace(support, model=replace(support.model, variation=request.variation))


def estimate_again(support: Population, options: Mapping[str, str], tell: Tell, threads: int | None) -> list[str]:
    """Replace the run's smooth population by one that follows these options, and otherwise what was last asked.

    It gives the names of the files that rested on the old one, and were removed from the run's folder.
    """
    run = support.run
    if not has_support_points(run):
        raise InputError(
            f"this run is its smooth population, which cannot be replaced. Fit again with `{next(iter(options))}`."
        )
    request = request_last_made(support).with_options(options, support.model)
    require_visit_column(support.data, with_request(support, request).model)
    require_replaceable(run)
    return replace_smooth(run, _estimated(support, request, tell, thread_count(threads)))


def _estimated(support: Population, request: SmoothRequest, tell: Tell, threads: int) -> Smooth:
    """Estimate the smooth population, starting from the support points."""
    run = support.run
    day = support.studied.day
    in_force = request.for_study_of(len(support.data.subjects))

    def tell_stage(stage: str) -> None:
        tell(f"Smooth population, {stage}")

    tell("Estimating the smooth population")
    with one_blas_thread():
        subjects = Subjects(with_request(support, in_force).bound_to(support.data), threads)
        start = first_guess(subjects.scale, support.distribution.points, support.distribution.weights)
        options = EstimationOptions(seed=run.seed, threads=threads, day=day, residual_error=in_force.residual_error)
        smooth_estimate = estimate(subjects, start, options, tell_stage)
        record = described(smooth_estimate, subjects, request, day, run.seed)
        record = replace(record, warnings=[*_sense_warnings(support, smooth_estimate), *record.warnings])
    if run.method != "evaluate":
        return record
    text = (
        f"The smooth population was estimated from this run's {len(subjects)} subject(s). The given points were "
        "only its start."
    )
    return replace(record, warnings=[Note(text, Kind.POINTS), *record.warnings])


def _sense_warnings(support: Population, smooth_estimate: SmoothEstimate) -> list[str]:
    """The check of sense for a smooth population. The run's own was of its support points, whose curves differ."""
    model = smooth_estimate.model
    scale = Scale(model.parameters)
    points = [central_point(scale.points(own.transformed), own.weights) for own in smooth_estimate.posteriors]
    individuals = Individuals(support.data, model, support.origin.solver, np.array(points), support.units.unit("time"))
    return [reworded(each, f"In the smooth population: {each}") for each in implausibilities(individuals)]


def gets_smooth_population(run: Run) -> bool:
    """Whether the run's report estimates one unasked, which it does for a fit of a PK model that was not stopped."""
    # A run has no predictions if its likelihood was a Python function, and `evaluate` scores points that it is given.
    return not (run.pred.empty or was_cut_short(run) or run.method == "evaluate")


def smooth_for_report(run: Run, tell: Tell = lambda _: None, threads: int | None = None) -> None:
    """Give the run its smooth population, if it is a fit of a PK model that was not stopped.

    A failure is only a warning, and leaves the report without it.
    """
    if not gets_smooth_population(run):
        return
    try:
        smooth_fit(population_of(run), tell, threads)
    except (InputError, np.linalg.LinAlgError) as error:
        warnings.warn(Note(f"The report has no smooth population: {error}", Kind.SAMPLING), stacklevel=3)
