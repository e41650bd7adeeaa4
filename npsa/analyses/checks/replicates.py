"""Simulates a fitted study many times over, with its own doses and sampling times, for the VPC and the NPDE.

A `Population` is a model with its study's `data` and the `distribution` of its parameters between subjects. A point is
one value for each random parameter, and `population.rows` adds the fixed effects to points, as a solver needs.
`bound_to` joins the model to data, and `for_prediction` makes a solver of that. A sample's `cens` is "none", or "bloq"
or "aloq" if it is below or above a limit of quantification. One that was not measured has NaN for `obs`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.inputs.administrations import last_doses_of_drug
from npsa.likelihood.predictions import observation_rows, subject_predictions
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_mean
from pkmodels.arrays import Floats
from pkmodels.solvers.solver import Solver

_EFFECTIVE_SAMPLE_SIZE = 100  # This is asked of a posterior from which just one draw is taken.


@dataclass(frozen=True)
class Replicates:
    """A study's measured observations, beside simulated ones.

    - `rows` has a row for each measured observation, and is indexed from 0. It has the value `obs`, the mean
      population prediction `pop_mean`, the time `after_dose` and the `stratum`. A censored row's `obs` is a
      random value beyond its limit.
    - `simulated` has a row for each replicate, and a column for each of the `rows`. It includes the residual error,
      and is not censored.
    - `lower_limits` and `upper_limits` are each row's limits of quantification, or NaN where none is known.
    - `without_steady_state` has the IDs of the subjects whose doses reach no steady state in part of the population.
    """

    rows: pd.DataFrame
    simulated: Floats
    lower_limits: Floats
    upper_limits: Floats
    without_steady_state: list[str]


class _SubjectReplicates(NamedTuple):
    """One subject's simulated levels before residual error, with a row for each replicate and a column per sample.

    `population_mean` is each sample's mean prediction. Both leave out any point at which the subject's doses reach no
    steady state, and `is_solved_everywhere` is true if there was no such point.
    """

    true_levels: Floats
    population_mean: Floats
    is_solved_everywhere: bool


def simulate_replicates(
    population: Population,
    count: int,
    stratum_by_row: Sequence[str],
    rng: np.random.Generator,
    at_posterior_draws: Floats | None = None,
) -> Replicates:
    """Simulate the population's own study `count` times.

    A censored observation is given a value beyond its limit, drawn from its subject's posterior, so that it can be
    ranked among the simulated ones. `stratum_by_row` names the stratum of each observation row, measured or not.
    A caller that has sampled the posteriors already gives each row's prediction `at_posterior_draws`.
    """
    data = population.data
    solver = population.bound_to(data).for_prediction()
    true_levels = []
    population_means = []
    without_steady_state = []
    for number, subject in enumerate(data.subjects):
        replicates = _replicate_subject(population, solver, number, count, rng)
        true_levels.append(replicates.true_levels)
        population_means.append(replicates.population_mean)
        if not replicates.is_solved_everywhere:
            without_steady_state.append(subject.id)

    times_after_dose, _amounts = last_doses_of_drug(data)
    rows = observation_rows(data).assign(pop_mean=np.concatenate(population_means), after_dose=times_after_dose)
    # A censored row has its limit as its value, so the limits are read before those values are replaced.
    lower_limits = _limits_of_quantification(rows, "bloq")
    upper_limits = _limits_of_quantification(rows, "aloq")
    residual_error = population.residual_error(data)
    is_censored = (rows["cens"] != "none") & rows["obs"].notna()
    if is_censored.any():
        if at_posterior_draws is None:
            at_posterior_draws = _predictions_at_posterior_draws(population, rng)
        rows["obs"] = residual_error.with_censored_drawn(at_posterior_draws, rng)

    is_measured = rows["obs"].notna().to_numpy()
    simulated = residual_error.draw(np.hstack(true_levels), rng)
    return Replicates(
        rows=rows.assign(stratum=stratum_by_row)[is_measured].reset_index(drop=True),
        simulated=simulated[:, is_measured],
        lower_limits=lower_limits[is_measured],
        upper_limits=upper_limits[is_measured],
        without_steady_state=without_steady_state,
    )


def _replicate_subject(
    population: Population, solver: Solver, subject_number: int, count: int, rng: np.random.Generator
) -> _SubjectReplicates:
    """Predict one subject's samples for `count` random members of the population.

    Support points are each solved once, and then drawn by their weights. A continuous distribution is drawn from first.
    """
    distribution = population.distribution
    if distribution.is_discrete:
        has_weight = distribution.weights > 0
        points = distribution.points[has_weight]
        weights = distribution.weights[has_weight]
    else:
        points = distribution.draw(count, rng)
        weights = np.ones(count)

    # A point with no steady state gets a row of NaN. Any other failure to solve raises an error.
    predictions = subject_predictions(solver, subject_number, population.rows(points))
    is_solved = np.isfinite(predictions).all(axis=1)
    is_solved_everywhere = bool(is_solved.all())
    probabilities = weights * is_solved / (weights @ is_solved)
    if distribution.is_discrete or not is_solved_everywhere:
        true_levels = predictions[rng.choice(len(points), count, p=probabilities)]
    else:
        true_levels = predictions
    return _SubjectReplicates(true_levels, weighted_mean(predictions, probabilities), is_solved_everywhere)


def _predictions_at_posterior_draws(population: Population, rng: np.random.Generator) -> Floats:
    """Each observation row's prediction, at one draw from its subject's posterior."""
    subjects = Subjects(population.bound_to(population.data), threads=1)

    def predictions_at_one_draw(subject_number: int, learner: Learner) -> Floats:
        """One subject's predictions. Its `learner` gives its posterior as weighted draws with their predictions."""
        every_sample = np.ones(len(subjects.samples[subject_number]), bool)
        posterior = learner.posterior(every_sample, _EFFECTIVE_SAMPLE_SIZE)
        draw = rng.choice(len(posterior.weights), p=posterior.weights)
        return posterior.predictions[draw]

    seed = int(rng.integers(1 << 31))
    return np.concatenate(for_each_subject(population, subjects, predictions_at_one_draw, seed))


def _limits_of_quantification(rows: pd.DataFrame, censoring: str) -> Floats:
    """Each row's lower limit if `censoring` is "bloq", or its upper limit if that is "aloq".

    Only a censored row states its limit. Any other row takes the median of those stated for its subject and output, or
    failing that for its output. It is NaN if the output has none.
    """
    stated = rows["obs"].where(rows["cens"] == censoring)
    of_the_subject = stated.groupby([rows["id"], rows["outeq"]]).transform("median")
    of_the_output = stated.groupby(rows["outeq"]).transform("median")
    return stated.fillna(of_the_subject).fillna(of_the_output).to_numpy()
