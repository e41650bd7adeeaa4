"""One patient's posterior, and the reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from npsa.fitters.numerics.mixture import require_explained
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.likelihood.team import one_blas_thread
from npsa.populations.cloud import Weighted
from npsa.populations.distributions import NormalMixture
from npsa.populations.learning import for_each_subject
from npsa.populations.normals import systematic
from npsa.populations.population import Population
from npsa.populations.subjects import Subjects
from npsa.results.mistyped_rows import ReferencePoints, floors, log_misses, suspect_rows
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.subjects import Data

_IMPLAUSIBLE = 1e-3  # the chance of the patient's residuals at the point that fits them best
_FEW_POINTS = 3.0  # the posterior's effective number
_OUT_OF_REACH = 2.0  # SDs beyond every point's prediction
_KEPT = 1000  # draws of a posterior under the smooth population
_EFFECTIVE, _EFFECTIVE_IF_EXACT, _TOO_FEW = 2000, 6000, 200  # effective sample sizes, before thinning
_UNUSUAL = 0.005  # the share of the population that is as far out as the patient
_AT_AN_EDGE = 0.3  # the share of a posterior that an edge of a range holds back


@dataclass(frozen=True)
class Posterior:
    """`source` is a sentence that says what the points are. `warnings` are the reasons to doubt them."""

    points: Floats
    weights: Floats
    source: str
    warnings: list[str]


def posterior_of(fitted: Population, data: Data, seed: int) -> Posterior:
    """Given the levels of the one subject in `data`."""
    accuracy, source = fitted.bound_to(data), f"The advice rests on {fitted.distribution.words}"
    if all(sample.value is None for sample in data.subjects[0].observations):
        points, weights = fitted.distribution.points, fitted.distribution.weights
        if not fitted.distribution.is_discrete:
            points, weights = fitted.distribution.draw(_KEPT, np.random.default_rng(seed)), np.full(_KEPT, 1 / _KEPT)
        unsampled = Note(
            "The patient has no measured sample, so the doses suit the population.", Kind.ADVICE, Level.NOTE
        )
        return Posterior(points, weights, f"{source}.", [*fitted.odd_doses(data), unsampled])
    if isinstance(fitted.distribution, NormalMixture):
        points, weights, effective, doubts = _on_draws(fitted, fitted.distribution, accuracy, seed)
        source += f" (the posterior's effective sample size is {effective:.0f})"
    else:
        points, (weights, doubts) = fitted.distribution.points, _on_points(fitted, accuracy)
    # The search for mistyped rows is made for support points, whose spread it widens by itself.
    suspects = _suspect_rows(fitted.unsmoothed, data)
    return Posterior(points, weights, f"{source}.", noted(Kind.ADVICE, [*doubts, *suspects]))


def _on_points(fitted: Population, accuracy: Accuracy) -> tuple[Floats, list[str]]:
    likelihood, data = PKLikelihood([accuracy.for_result()]), accuracy.system.data
    [values] = likelihood.matrix(fitted.distribution.points, likelihood.beta_start)
    values[fitted.distribution.weights == 0] = -np.inf
    require_explained(
        likelihood,
        values.max(keepdims=True),
        fitted.distribution.points[fitted.distribution.weights > 0],
        likelihood.beta_start,
    )
    posterior = fitted.distribution.weights * np.exp(values - values.max())
    posterior /= posterior.sum()
    predictions = subject_predictions(
        accuracy.for_prediction(), 0, fitted.rows(fitted.distribution.points), strict=False
    )
    notes = _unexplained(fitted, data, predictions[values.argmax()], "No support point explains")
    notes += noted(Kind.EXTRAPOLATION, _out_of_reach(fitted, data, predictions[np.isfinite(values)]))
    if 1 / (posterior @ posterior) < _FEW_POINTS:
        notes.append(
            f"The posterior puts {posterior.max():.0%} on one support point. The patient probably lies between points, "
            "so the predicted spread is too narrow."
        )
    return posterior, notes


def _on_draws(
    fitted: Population, mixture: NormalMixture, accuracy: Accuracy, seed: int
) -> tuple[Floats, Floats, float, list[str]]:
    """Points, their weights, the effective sample size and warnings."""
    subjects = Subjects(accuracy, 1)
    data = accuracy.system.data
    [samples], wanted = subjects.samples, _EFFECTIVE_IF_EXACT if accuracy.exact else _EFFECTIVE
    known = np.ones(len(samples), bool)
    with one_blas_thread():  # The patient's ID is left out of the seed, so that it cannot change the dose.
        [found] = for_each_subject(fitted, subjects, lambda _, each: each.posterior(known, wanted), seed, by_id=False)
    if not found.effective:
        likelihood = PKLikelihood([accuracy.for_search()])
        require_explained(likelihood, np.array([-np.inf]), fitted.distribution.points, likelihood.beta_start)
    # Thinning in the order of the last level keeps its distribution, and so that of the next, nearly as it was.
    order = np.argsort(found.predictions[:, np.flatnonzero(~np.isnan(samples["value"]))[-1]])
    chosen, counts = np.unique(systematic(found.weights[order], _KEPT, np.random.default_rng(seed)), return_counts=True)
    transformed, predictions = found.transformed[order[chosen]], found.predictions[order[chosen]]
    best = predictions[subjects.scoring(samples, subjects.beta)(predictions).argmax()]
    notes = _unexplained(fitted, data, best, "No one in the population explains")
    solved = found.predictions[np.isfinite(found.predictions).all(axis=1)]
    notes += noted(
        Kind.EXTRAPOLATION, [*_out_of_reach(fitted, data, solved), *_unusual(mixture, fitted.model.names, found)]
    )
    if found.effective < _TOO_FEW:
        text = (
            f"The posterior was hard to sample: its draws are worth only {found.effective:.0f} independent ones. "
            "The doses are rough, and their spread may be too narrow."
        )
        notes.append(Note(text, Kind.SAMPLING))
    return mixture.scale.points(transformed), counts / _KEPT, found.effective, notes


def _unusual(mixture: NormalMixture, names: list[str], posterior: Weighted) -> Iterator[str]:
    """Warn of a posterior in the population's tails, or against an edge. It follows the levels, right or wrong."""
    normals = mixture.normals
    others = normals.draw_evenly(4000, np.random.default_rng(0))
    [density] = weighted_median(normals.density(posterior.transformed)[:, None], posterior.weights)
    middle = weighted_median(posterior.transformed, posterior.weights)
    below = (others < middle).mean(axis=0)
    k = int(np.abs(below - 0.5).argmax())
    if min(below[k], 1 - below[k], (normals.density(others) < density).mean()) < _UNUSUAL:
        value, (low, high) = mixture.scale.points(middle)[k], np.quantile(mixture.points[:, k], [0.05, 0.95])
        yield (
            f"This patient is unlike nearly all of the population: {names[k]} is about {value:.3g}, where 90% have "
            f"{low:.3g} to {high:.3g}. The advice follows the patient's levels, so check the unit and the decimal "
            "point of each OUT, DOSE and covariate."
        )
    edges = zip(
        ("lower", "upper"), mixture.scale.at_edges(posterior.transformed), mixture.scale.at_edges(others), strict=True
    )
    for side, own, usual in edges:
        for k in np.flatnonzero(posterior.weights @ own > _AT_AN_EDGE + usual.mean(axis=0)).tolist():
            yield (
                f"The patient's {names[k]} is held at the {side} end of its range, and may lie beyond it. The doses "
                "are then wrong. Check the levels and the doses, or fit again with a wider range."
            )


def _unexplained(fitted: Population, data: Data, best: Floats, opening: str) -> list[str]:
    error = fitted.residual_error(data)
    errors = error.weighted_residuals(best)[~np.isnan(error.samples["value"])]
    if chdtrc(len(errors), errors @ errors) >= _IMPLAUSIBLE:
        return []
    return [
        f"{opening} this patient: at the best one, a sample is {np.abs(errors).max():.3g} SDs off. "
        "The doses and their spread are not to be trusted. Check the history, or fit again with this patient."
    ]


def _suspect_rows(fitted: Population, data: Data) -> list[str]:
    accuracy, rows = fitted.bound_to(data), fitted.rows(fitted.distribution.points)
    likelihood = PKLikelihood([solver := accuracy.for_prediction()])
    floor = floors(data, likelihood.residual_error(likelihood.beta_start).sd_at_zero(), fitted.data)
    reference = ReferencePoints(
        rows, fitted.distribution.weights[None], {0: subject_predictions(solver, 0, rows, strict=False)}, [floor]
    )
    return suspect_rows(accuracy, reference, _misses_of_the_run(fitted), fitted.data)


def _misses_of_the_run(fitted: Population) -> Floats:
    if not fitted.data.subjects:  # a population from the literature
        return np.empty(0)
    pred = fitted.run.pred
    floor = floors(fitted.data, fitted.residual_error(fitted.data).sd_at_zero(), fitted.data)
    return log_misses(pred["obs"].where(pred["cens"] == "none").to_numpy(), pred["post_mean"].to_numpy(), floor)


def _out_of_reach(fitted: Population, data: Data, possible: Floats) -> Iterator[str]:
    """Warn of a level beyond every point's prediction, since the posterior can only favour the nearest point."""
    error = fitted.residual_error(data)
    observed = error.samples["value"]
    nearest, [patient] = observed.clip(possible.min(axis=0), possible.max(axis=0)), data.subjects
    # An SD taken from a level that is far too high would excuse that level.
    sd = np.fmin(error.sd(nearest), error.of_true_values().sd(nearest))
    errors = error.weighted_residuals(nearest, sd)
    for k in np.flatnonzero(np.abs(errors) > _OUT_OF_REACH)[:3]:
        side, wrong = ("more", "high") if errors[k] > 0 else ("less", "low")
        yield located(
            f"OUT is {observed[k]:g}, but no one in the population would have {side} than {nearest[k]:.3g} there. "
            f"The advice is for a patient with that level, and may be far too {wrong}. Check the level and the doses.",
            data.source,
            patient.observations[k].line,
            patient.id,
        )
