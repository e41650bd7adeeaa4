"""The reasons not to trust one patient's posterior. Each function gives a list of warnings, which is usually empty.

- `data` holds that one patient. An array of *predictions* has a column for each of the patient's observation rows.
- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. A continuous population is
  a mixture of normals of those, and a posterior under it is a set of weighted draws of them.
- The *effective sample size* is the number of draws of equal weight that weighted draws are worth.
- A *level* is a sample's measured value, which is the limit for a censored sample. A censored sample's weighted
  residual is 0 unless the prediction is on the wrong side of that limit.
- `scale.points` turns transformed values into parameters. One beyond an edge of its range is *held* at that edge.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.distributions import NormalMixture
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.results.mistyped_rows import ReferencePoints, floors, log_misses, suspect_rows
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data
from pkmodels.variation import NO_VARIATION

# A patient is unexplained if, even at the point that fits best, residuals as large have a smaller chance than this.
_IMPLAUSIBLE = 1e-3
# A posterior on support points is too narrow if its effective number of points is less than this.
_FEW_POINTS = 3.0
# A sampled posterior is rough if its effective sample size is less than this.
_SMALL_EFFECTIVE_SIZE = 200
# A level is out of reach if it is more SDs of the residual error than this beyond every prediction.
_OUT_OF_REACH_SDS = 2.0
# No more levels than this are named as out of reach.
_MOST_LEVELS_NAMED = 3
# A patient is unusual if a smaller share of the population than this is as far out.
_UNUSUAL_SHARE = 0.005
# An edge of a range holds a patient back if it holds this much more of the posterior than of the population.
_EXCESS_SHARE_AT_AN_EDGE = 0.3
# The draws from the population with which a patient is compared.
_POPULATION_DRAWS = 4000


def unexplained_warnings(population: Population, data: Data, best_predictions: Floats, opening: str) -> list[str]:
    """A warning if even the predictions that fit best leave residuals that fail a chi-squared test.

    `opening` is the start of its first sentence, which goes on with "this patient". Heavy tails excuse no level here.
    """
    full_error = population.residual_error(data)
    error = full_error.with_light_tails()
    is_measured = ~np.isnan(error.samples["value"])
    residuals = error.weighted_residuals(best_predictions)[is_measured]
    p_value = chdtrc(len(residuals), residuals @ residuals)
    if p_value >= _IMPLAUSIBLE:
        return []
    finding = f"{opening} this patient: at the best one, a sample is {np.abs(residuals).max():.3g} SDs off."
    if full_error.has_heavy_tails:
        return [f"{finding} The doses give such a sample little weight. Check the history."]
    return [
        f"{finding} The doses and their uncertainty are not to be trusted. "
        "Check the history, or fit again with this patient."
    ]


def out_of_reach_warnings(population: Population, data: Data, predictions: Floats) -> list[str]:
    """A warning for each level that is clearly beyond all `predictions`, which have a row for each point.

    The posterior can then only favour the nearest point. Only the first `_MOST_LEVELS_NAMED` such levels are named.
    """
    [patient] = data.subjects
    error = population.residual_error(data).with_light_tails()
    observed = error.samples["value"]
    nearest = observed.clip(predictions.min(axis=0), predictions.max(axis=0))
    # An SD taken from a level that is far too high would excuse that level. `of_true_values` takes the SD from the
    # prediction instead, and the smaller of the two serves.
    sd = np.fmin(error.sd(nearest), error.of_true_values().sd(nearest))
    residuals = error.weighted_residuals(nearest, sd)
    out_of_reach = np.flatnonzero(np.abs(residuals) > _OUT_OF_REACH_SDS)

    warnings = []
    for k in out_of_reach[:_MOST_LEVELS_NAMED]:
        is_above = residuals[k] > 0
        more_or_less = "more" if is_above else "less"
        high_or_low = "high" if is_above else "low"
        text = (
            f"OUT is {observed[k]:g}, but no one in the population would have {more_or_less} than {nearest[k]:.3g} "
            f"there. The advice is for a patient with that level, and may be far too {high_or_low}. "
            "Check the level and the doses."
        )
        warnings.append(located(text, data.source, line=patient.observations[k].line, subject=patient.id))
    return noted(Kind.EXTRAPOLATION, warnings)


def few_points_warnings(weights: Floats) -> list[str]:
    """A warning if a posterior with these weights on the support points rests on very few of them."""
    effective_points = 1 / (weights @ weights)
    if effective_points < _FEW_POINTS:
        return [
            f"The posterior puts {weights.max():.0%} on one support point. The patient probably lies between points, "
            "so the predicted intervals are too narrow."
        ]
    return []


def hard_to_sample_warnings(posterior: WeightedDraws) -> list[str]:
    """A warning if the sampler fell far short of the effective sample size that was sought."""
    if posterior.effective < _SMALL_EFFECTIVE_SIZE:
        text = (
            f"The posterior was hard to sample: its effective sample size is only {posterior.effective:.0f}. "
            "The doses are rough, and their intervals may be too narrow."
        )
        return [Note(text, Kind.SAMPLING)]
    return []


def unusual_patient_warnings(mixture: NormalMixture, names: list[str], posterior: WeightedDraws) -> list[str]:
    """Warnings if a posterior is in the population's tails, or against an edge of a parameter's range.

    A posterior follows the levels, whether they are right or wrong. `names` are those of the parameters.
    """
    population_draws = mixture.normals.draw_evenly(_POPULATION_DRAWS, np.random.default_rng(0))
    in_the_tails = _tail_warnings(mixture, names, posterior, population_draws)
    at_an_edge = _edge_warnings(mixture, names, posterior, population_draws)
    return noted(Kind.EXTRAPOLATION, [*in_the_tails, *at_an_edge])


def _tail_warnings(
    mixture: NormalMixture, names: list[str], posterior: WeightedDraws, population_draws: Floats
) -> list[str]:
    """A warning if the patient is extreme in one parameter, or lies where the population's density is very low.

    It names the parameter in which the patient is most extreme. `population_draws` are transformed values.
    """
    medians = weighted_median(posterior.transformed, posterior.weights)
    shares_below = (population_draws < medians).mean(axis=0)
    most_extreme = int(np.abs(shares_below - 0.5).argmax())
    share_below = shares_below[most_extreme]

    densities = mixture.normals.density(posterior.transformed)
    [median_density] = weighted_median(densities[:, None], posterior.weights)
    share_at_lower_density = (mixture.normals.density(population_draws) < median_density).mean()

    if min(share_below, 1 - share_below, share_at_lower_density) >= _UNUSUAL_SHARE:
        return []
    value = mixture.scale.points(medians)[most_extreme]
    low, high = np.quantile(mixture.points[:, most_extreme], [0.05, 0.95])
    return [
        f"This patient is unlike nearly all of the population: {names[most_extreme]} is about {value:.3g}, where 90% "
        f"have {low:.3g} to {high:.3g}. The advice follows the patient's levels, so check the unit and the decimal "
        "point of each OUT, DOSE and covariate."
    ]


def _edge_warnings(
    mixture: NormalMixture, names: list[str], posterior: WeightedDraws, population_draws: Floats
) -> list[str]:
    """A warning for each edge of a range that holds back much more of the posterior than of the population."""
    held_in_posterior = mixture.scale.at_edges(posterior.transformed)
    held_in_population = mixture.scale.at_edges(population_draws)
    warnings = []
    for edge, side in enumerate(("lower", "upper")):
        shares_of_posterior = posterior.weights @ held_in_posterior[edge]
        shares_of_population = held_in_population[edge].mean(axis=0)
        is_held_back = shares_of_posterior > _EXCESS_SHARE_AT_AN_EDGE + shares_of_population
        for k in np.flatnonzero(is_held_back).tolist():
            warnings.append(
                f"The patient's {names[k]} is held at the {side} end of its range, and may lie beyond it. The doses "
                "are then wrong. Check the levels and the doses, or fit again with a wider range."
            )
    return warnings


def mistyped_row_warnings(population: Population, data: Data) -> list[str]:
    """Warnings of levels and doses that look mistyped, judged by the predictions at the population's points."""
    # The search solves again with other doses and compares, so the points must not be given random paths.
    population = replace(population, variation=NO_VARIATION, periods=None)
    accuracy = population.bound_to(data)
    rows = population.rows(population.distribution.points)  # Each point is followed by the fixed effects.
    solver = accuracy.for_prediction()
    likelihood = PKLikelihood([solver])
    # These are the SDs that the samples would have at a level of 0, under the population's residual error.
    sds_at_zero = likelihood.residual_error(likelihood.beta_start).sd_at_zero()
    # A floor is added to each level before its logarithm is taken, so that levels near 0 are all alike.
    level_floors = floors(data, sds_at_zero, population.data)
    # Without `strict`, a point at which the model cannot be solved raises no error.
    predictions = subject_predictions(solver, subject=0, points=rows, strict=False)
    # The search takes weights, predictions and floors for each of several subjects, of which the patient is number 0.
    reference = ReferencePoints(
        rows, weights=population.distribution.weights[None], predictions={0: predictions}, floors=[level_floors]
    )
    return suspect_rows(accuracy, reference, misses=_log_misses_of_the_run(population), fitted=population.data)


def _log_misses_of_the_run(population: Population) -> Floats:
    """How far each fitted level is from its subject's posterior prediction, on the log scale, or NaN if it is censored.

    That shows how large a miss is ordinary. A population from the literature has no levels.
    """
    if not population.data.subjects:
        return np.empty(0)
    pred = population.run.pred
    uncensored = pred["obs"].where(pred["cens"] == "none").to_numpy()
    sds_at_zero = population.with_sd_from("prediction").residual_error(population.data).sd_at_zero()
    level_floors = floors(population.data, sds_at_zero, population.data)
    return log_misses(uncensored, pred["post_mean"].to_numpy(), level_floors)
