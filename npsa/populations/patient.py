"""One patient's posterior, and the reasons to doubt it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from npsa.fitters.numerics.mixture import require_explained
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.fitted import Fitted
from npsa.results.mistyped_rows import Population, floors, log_misses, suspect_rows
from npsa.results.statistics import misfits
from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data

_IMPLAUSIBLE = 1e-3  # the chance of the patient's residuals at the point that fits them best
_FEW_POINTS = 3.0  # the posterior's effective number
_OUT_OF_REACH = 2.0  # SDs beyond every point's prediction


def posterior_of(fitted: Fitted, data: Data) -> tuple[Floats, list[str]]:
    """The weights of the run's points, given the levels of the one subject in `data`; and warnings."""
    accuracy, samples = fitted.bound_to(data), data.subjects[0].observations
    observed = np.array([sample.value for sample in samples], float)
    if np.isnan(observed).all():
        unsampled = "The patient has no measured sample, so the doses suit the population."
        return fitted.weights, [*accuracy.notes, *fitted.odd_doses(data), Note(unsampled, Kind.ADVICE)]
    likelihood, rows = PKLikelihood([accuracy.for_result()]), fitted.rows(fitted.points)
    [values] = likelihood.matrix(fitted.points, likelihood.beta_start)
    values[fitted.weights == 0] = -np.inf
    require_explained(likelihood, values.max(keepdims=True), fitted.points[fitted.weights > 0], likelihood.beta_start)
    posterior = fitted.weights * np.exp(values - values.max())
    posterior /= posterior.sum()

    predictions = subject_predictions(accuracy.for_prediction(), 0, rows, strict=False)
    best, censoring = predictions[values.argmax()], np.array([sample.censoring for sample in samples], float)
    errors = misfits(observed, best, fitted.sd(data, best), censoring)[~np.isnan(observed)]
    notes = list(accuracy.notes)
    if chdtrc(len(errors), errors @ errors) < _IMPLAUSIBLE:
        notes.append(
            f"No support point explains this patient: at the best one, a sample is {np.abs(errors).max():.3g} SDs off. "
            "The doses and their spread are not to be trusted. Check the history, or fit again with this patient."
        )
    notes += noted(
        Kind.EXTRAPOLATION, _out_of_reach(fitted, data, observed, censoring, predictions[np.isfinite(values)])
    )
    floor = floors(data, likelihood.noise_at_zero(likelihood.beta_start), fitted.data)
    population = Population(rows, fitted.weights[None], {0: predictions}, [floor])
    notes += suspect_rows(accuracy, population, _misses_of_the_run(fitted), fitted.data)
    if 1 / (posterior @ posterior) < _FEW_POINTS:
        notes.append(
            f"The posterior puts {posterior.max():.0%} on one support point. The patient probably lies between points, "
            "so the predicted spread is too narrow."
        )
    return posterior, noted(Kind.ADVICE, notes)


def _misses_of_the_run(fitted: Fitted) -> Floats:
    pred = fitted.result.pred
    floor = floors(fitted.data, fitted.sd(fitted.data, np.zeros(len(pred)), "prediction"), fitted.data)
    return log_misses(pred["obs"].where(pred["cens"] == "none").to_numpy(), pred["post_mean"].to_numpy(), floor)


def _out_of_reach(fitted: Fitted, data: Data, observed: Floats, censoring: Floats, possible: Floats) -> Iterator[str]:
    """Warn of a level beyond every point's prediction, since the posterior can only favour the nearest point."""
    nearest, [patient] = observed.clip(possible.min(axis=0), possible.max(axis=0)), data.subjects
    # An SD taken from a level that is far too high would excuse that level.
    sd = np.fmin(fitted.sd(data, nearest), fitted.sd(data, nearest, "prediction"))
    errors = misfits(observed, nearest, sd, censoring)
    for k in np.flatnonzero(np.abs(errors) > _OUT_OF_REACH)[:3]:
        side, wrong = ("more", "high") if errors[k] > 0 else ("less", "low")
        yield located(
            f"OUT is {observed[k]:g}, but no one in the population would have {side} than {nearest[k]:.3g} there. "
            f"The advice is for a patient with that level, and may be far too {wrong}. Check the level and the doses.",
            data.source,
            patient.observations[k].line,
            patient.id,
        )
