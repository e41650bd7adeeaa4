"""Draws the simulated subjects who take every regimen of a dosing study.

A stratum is a combination of the values or bands that the user gave for the covariates, which together are the grid.
The other covariates are drawn from a table of patients: the user's `covariates_from`, or else the population's own.
"""

from dataclasses import dataclass, field

import numpy as np

from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.extrapolation import covariate_range_warnings
from npsa.analyses.studies.strata import Stratum, draw_strata, few_patients_warnings
from npsa.populations.normals import systematic_resample
from npsa.populations.population import Population
from npsa.populations.sampling import draw_subjects, source_of_draws
from pkmodels.arrays import Floats, Integers

OWN_POSTERIORS = "the fitted subjects' own posteriors"
"""What a summary calls the source of subjects who stand for the fitted ones."""


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """The simulated subjects of a dosing study.

    Attributes
    ----------
    points
        Their parameters, with a row for each subject. These are the same in every stratum.
    weights
        Each subject's statistical weight: 1 for a draw, and its probability for a support point.
    strata
        Their covariates in each stratum.
    is_drawn
        False if the subjects are the support points themselves, so that results have no Monte Carlo error.
    source
        Where the parameters come from, in words.
    notes
        The warnings and notes about the draws and the covariates.
    """

    points: Floats
    weights: Floats
    strata: list[Stratum]
    is_drawn: bool
    source: str
    notes: list[str]


@dataclass(frozen=True)
class _CohortParameters:
    """A cohort before it has covariates. Draws from the posteriors have the number of each one's `fitted_subject`."""

    points: Floats
    weights: Floats
    source: str
    fitted_subject: Integers | None = None
    notes: list[str] = field(default_factory=list)


def draw_cohort(basis: StudyBasis) -> Cohort:
    """Draw the subjects' parameters, and then their covariates in each stratum."""
    request = basis.request
    is_drawn = _needs_draws(basis)
    if not is_drawn:
        parameters = _support_points(basis.population)
    elif request.population == "posterior":
        parameters = _from_the_posteriors(basis.population, request.draws, basis.rng)
    else:
        parameters = _from_the_population(
            basis.population, request.draws, split=request.population == "split", rng=basis.rng
        )

    sources = basis.covariates
    if request.covariates_from is None:
        # The patients are the population's own, so a fitted subject can keep its covariates.
        own_rows = parameters.fitted_subject
        given_by_the_user = set(sources.grid)
    else:
        own_rows = None
        given_by_the_user = sources.names  # These are the grid's covariates and the table's.
    strata = draw_strata(sources.grid, sources.patients, len(parameters.points), basis.rng, own_rows)

    # The covariates that the user gave are checked against the range that the population was studied in.
    notes = [
        *parameters.notes,
        *covariate_range_warnings(basis.population.studied, strata, given_by_the_user),
        *few_patients_warnings(strata),
    ]
    return Cohort(
        points=parameters.points,
        weights=parameters.weights,
        strata=strata,
        is_drawn=is_drawn,
        source=parameters.source,
        notes=notes,
    )


def _needs_draws(basis: StudyBasis) -> bool:
    """Whether subjects must be drawn. Otherwise a weighted sum over the support points is exact.

    A simulation reports single subjects, and so always draws them.
    """
    return (
        basis.request.is_simulation
        or basis.covariates.vary_within_a_stratum
        or basis.request.population in ("split", "posterior")
        or not basis.population.distribution.is_discrete
    )


def _support_points(population: Population) -> _CohortParameters:
    """The support points that have any weight."""
    distribution = population.distribution
    has_weight = distribution.weights > 0
    return _CohortParameters(distribution.points[has_weight], distribution.weights[has_weight], distribution.words)


def _from_the_posteriors(population: Population, count: int, rng: np.random.Generator) -> _CohortParameters:
    """Draw pairs of a fitted subject and a point, by that subject's posterior weight on the point."""
    points, weights = population.points_of_fitted_subjects()
    # The weights have a row for each fitted subject. These are `count` indices into that flattened matrix.
    pairs = systematic_resample(weights.ravel(), count, rng)
    fitted_subject, point = np.divmod(pairs, weights.shape[1])
    return _CohortParameters(points[fitted_subject, point], np.ones(len(pairs)), OWN_POSTERIORS, fitted_subject)


def _from_the_population(
    population: Population, count: int, split: bool, rng: np.random.Generator
) -> _CohortParameters:
    """Draw from the distribution. With `split`, a draw comes from a normal around a support point, as in Pmetrics."""
    points, notes = draw_subjects(population, count, split, rng)
    return _CohortParameters(points, np.ones(len(points)), source_of_draws(population, split), notes=notes)
