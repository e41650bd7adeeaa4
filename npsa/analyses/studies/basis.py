"""The first steps of every dosing study: check the request, and settle the population and the model to be solved.

A typed regimen is one that the user wrote as text, such as "1000 q12h". A template is a data file with a subject for
each regimen. A stratum is a combination of the values or bands that the user gave for the covariates, which together
are the grid.
"""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.exposure.regimens import template_notes
from npsa.analyses.exposure.shared_model import SharedModel
from npsa.analyses.studies.covariate_grid import stratum_count
from npsa.analyses.studies.covariate_sources import CovariateSources, covariate_sources
from npsa.analyses.studies.request import (
    StudyRequest,
    regimen_notes,
    require_consistent,
    require_within_limits,
    typed_regimens,
)
from npsa.analyses.studies.typed_regimen import TypedRegimen
from npsa.inputs.known_units import with_units_of
from npsa.inputs.options import require_count
from npsa.inputs.time_unit import day_length
from npsa.populations.choice import chosen_population
from npsa.populations.population import Population
from npsa.results.run import has_support_points
from pkmodels.errors import InputError


@dataclass(frozen=True, kw_only=True)
class StudyBasis:
    """A checked request, with all that follows from it before any subject is drawn.

    Attributes
    ----------
    regimens
        The typed regimens. There are none if the doses come from a template or from the fitted data.
    population
        The population, with the distribution that the request names.
    model
        The population's model, taking the covariates that differ between subjects as further parameters.
    covariates
        Where the subjects' covariates come from.
    day_length
        24 hours in the model's unit of time, or NaN if that unit is not known.
    rng
        The source of all the study's random numbers.
    notes
        The warnings and notes about the request.
    """

    request: StudyRequest
    regimens: list[TypedRegimen]
    population: Population
    model: SharedModel
    covariates: CovariateSources
    day_length: float
    rng: np.random.Generator
    notes: list[str]


def study_basis(opened: Population, request: StudyRequest) -> StudyBasis:
    """Check the request against the `opened` population, as read from a run or a paper, and choose its distribution.

    The choice may smooth a run's support points into a continuous distribution. That takes a while, so every fault that
    can be found without it is raised first.
    """
    require_count("draws", request.draws)
    require_count("seed", request.seed, least=0)
    regimens = typed_regimens(request)
    require_consistent(opened, request, regimens)
    covariates = covariate_sources(opened, request, regimens)
    require_within_limits(
        request,
        regimens=len(regimens) if request.template is None else len(request.template.subjects),
        strata=stratum_count(covariates.grid),
        values_per_subject=len(opened.model.parameters) + len(covariates.names),
    )

    used = [covariate.name for covariate in opened.model.used_covariates.values()]
    # The simulated subjects get their own values of these covariates. Any others keep the values in the data.
    varying = [name for name in used if name in covariates.names]
    outputs = _outputs_needed(opened, request)
    notes = [*regimen_notes(opened, request, regimens), *covariates.notes]
    units = opened.units
    if request.template is not None:
        notes += template_notes(SharedModel(opened, varying, outputs), request.template)
        # The template's header supplies any unit that the population lacks.
        units = with_units_of(request.template, units)

    population = _with_chosen_distribution(opened, request)
    return StudyBasis(
        request=request,
        regimens=regimens,
        population=population,
        model=SharedModel(population, varying, outputs),
        covariates=covariates,
        day_length=day_length(units),
        rng=np.random.default_rng(request.seed),
        notes=notes,
    )


def _outputs_needed(population: Population, request: StudyRequest) -> set[int]:
    """The output `outeq`, and in a simulation those that the template samples too. They are counted from 0."""
    outputs = {population.output(request.outeq)}
    if request.is_simulation and request.template is not None:
        for subject in request.template.subjects:
            outputs.update(sample.output for sample in subject.observations)
    return outputs


def _with_chosen_distribution(opened: Population, request: StudyRequest) -> Population:
    """The population with the distribution that the request names: the smoothed one, or the support points.

    "split" (normals around the support points) starts from the support points, and so does "posterior" (the fitted
    subjects' own) if the run has any. With no name a fitted run is smoothed, but points that the user gave to `npsa
    evaluate` are not. A population from the literature stays as it is, and asking it for support points raises
    InputError.
    """
    name = request.population
    if name not in (None, "smooth", "support", "split", "posterior"):
        raise InputError(f"`population` is {name!r}, but must be 'smooth', 'support', 'split' or 'posterior'.")
    run = opened.origin.run
    if name == "posterior" and run is not None and not has_support_points(run):
        return opened
    if name in ("split", "posterior"):
        name = "support"
    return chosen_population(opened, name, tell=request.progress.stage, threads=request.threads)
