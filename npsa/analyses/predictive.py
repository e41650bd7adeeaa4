"""Checks that set the observations against replicates simulated from the fit: VPC and NPDE."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_triangular

from npsa.analyses.curves import single_doses
from npsa.likelihood.predictions import observation_rows, subject_predictions
from npsa.populations.fitted import Fitted
from npsa.populations.learning import Learner, for_each_subject
from npsa.populations.smooth import Smoothed
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_mean
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError

_FEWEST_IN_BIN = 10
PERCENTILES = (2.5, 50.0, 97.5)
TESTS = {
    "p_mean": "a mean other than 0",
    "p_variance": "a variance other than 1",
    "p_normal": "a shape that is not normal",
    "p_trend": "a trend in time",
}


@dataclass(frozen=True)
class Replicates:
    """`rows` are the measured observations; `simulated` has a row per replicate, and a column for each of them.

    The doses of the `unsteady` subjects reach no steady state at some of the points.
    """

    rows: pd.DataFrame
    simulated: Floats
    unsteady: list[str]


def replicate(fitted: Fitted, count: int, rng: np.random.Generator) -> Replicates:
    """A censored sample gets a value drawn from its subject's posterior, beyond its limit."""
    data, solver = fitted.data, fitted.bound_to(fitted.data).for_prediction()
    possible, true, population, unsteady = fitted.weights > 0, [], [], []
    points, weights = fitted.points[possible], fitted.weights[possible]
    for number, subject in enumerate(data.subjects):
        if is_drawn := isinstance(fitted, Smoothed):
            points, weights = fitted.draw(count, rng), np.ones(count)
        predicted = subject_predictions(solver, number, fitted.rows(points))
        if not (steady := np.isfinite(predicted).all(axis=1)).all():
            unsteady.append(subject.id)
        shares = weights * steady / (weights @ steady)
        true.append(predicted if is_drawn and steady.all() else predicted[rng.choice(len(points), count, p=shares)])
        population.append(weighted_mean(predicted, shares))
    rows = observation_rows(data).assign(pop_mean=np.concatenate(population), after_dose=_times_after_dose(fitted))
    side = rows["cens"].map({"none": 0, "bloq": 1, "aloq": -1}).to_numpy()
    if (censored := (side != 0) & rows["obs"].notna().to_numpy()).any():
        centre = _at_posterior_draws(fitted, rng)
        sd = fitted.sd(data, centre, "prediction").clip(1e-12)
        limit = (side * (rows["obs"].to_numpy() - centre) / sd)[censored]
        rows.loc[censored, "obs"] = centre[censored] + (side * sd)[censored] * stats.truncnorm.rvs(
            -np.inf, limit, random_state=rng
        )
    measured = rows["obs"].notna().to_numpy()
    simulated = fitted.with_noise(data, np.hstack(true), rng)[:, measured]
    return Replicates(rows[measured].reset_index(drop=True), simulated, unsteady)


def _at_posterior_draws(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Each observation row's prediction, at one draw from its subject's posterior."""
    subjects = Subjects(fitted.bound_to(fitted.data), 1)

    def drawn(number: int, learner: Learner) -> Floats:
        posterior = learner.posterior(np.ones(len(subjects.samples[number]), bool), 100)
        return posterior.predictions[rng.choice(len(posterior.weights), p=posterior.weights)]

    return np.concatenate(for_each_subject(fitted, subjects, drawn, int(rng.integers(1 << 31))))


def _times_after_dose(fitted: Fitted) -> list[float]:
    """A sample at a dose's time belongs to the dose before."""
    after = []
    for occasion in (each for subject in fitted.data.subjects for each in subject.occasions):
        before = min((dose.time - dose.interval for dose in occasion.doses if dose.steady_state), default=np.inf)
        starts = [start for start, _, _ in single_doses(occasion, min(before, occasion.start))]
        for sample in occasion.observations:
            place = bisect_left(starts, sample.time)
            after.append(sample.time - (starts[place - 1] if place else occasion.start))
    return after


def binned(times: Floats, most: int) -> Integers:
    """Each time's bin, by k-means from the quantiles. A bin too small for percentiles joins its neighbours."""
    centres, least = np.unique(times), min(_FEWEST_IN_BIN, len(times) // (2 * most))
    if len(centres) > most:
        centres = np.unique(np.quantile(times, (np.arange(most) + 0.5) / most))
    for _ in range(50 + most):
        bins = np.unique(np.searchsorted(0.5 * (centres[1:] + centres[:-1]), times), return_inverse=True)[1]
        counts = np.bincount(bins)
        centres = np.delete(np.bincount(bins, times) / counts, [counts.argmin()] if counts.min() < least else [])
    return bins


def vpc(replicates: Replicates, axis: str, bins: int) -> tuple[pd.DataFrame, Floats]:
    """Each bin's observed percentiles with the simulated ones' 95% intervals; and each row's corrected observation."""
    table, corrected = [], np.full(len(replicates.rows), np.nan)
    for outeq, rows in replicates.rows.groupby("outeq"):
        for _, own in rows.groupby(binned(rows[axis].to_numpy(), bins)):
            population = own["pop_mean"].to_numpy()
            # A prediction of next to nothing, as before the first dose, gives no factor to correct by.
            factors = np.median(population) / np.where(
                population > 1e-3 * np.median(population.clip(0)), population, np.nan
            )
            corrected[own.index] = own["obs"] * factors
            for kind, factor in (("plain", np.ones(len(own))), ("corrected", factors)):
                if (usable := factor > 0).any():
                    observed = np.percentile((own["obs"].to_numpy() * factor)[usable], PERCENTILES)
                    simulated = np.percentile(
                        (replicates.simulated[:, own.index] * factor)[:, usable], PERCENTILES, axis=1
                    )
                    place = (outeq, kind, own[axis].median(), own[axis].min(), own[axis].max(), usable.sum())
                    intervals = np.percentile(simulated, [2.5, 50, 97.5], axis=1).T
                    table += [
                        (*place, p, seen, *band) for p, seen, band in zip(PERCENTILES, observed, intervals, strict=True)
                    ]
    columns = ["outeq", "kind", axis, "first", "last", "n", "percentile", "observed", "low", "simulated", "high"]
    return pd.DataFrame(table, columns=columns), corrected


def npde(replicates: Replicates, rng: np.random.Generator) -> Floats:
    """Normalised prediction distribution errors, decorrelated within each subject."""
    errors, count = np.empty(len(replicates.rows)), len(replicates.simulated)
    for id, own in replicates.rows.groupby("id", sort=False):
        if count < 5 * len(own):
            raise InputError(f"subject {id} has {len(own)} samples, so NPDE needs at least {5 * len(own)} simulations.")
        values = np.vstack([own["obs"], replicates.simulated[:, own.index]])
        # The observation is treated just as the replicates are, so that under the model its rank is uniform.
        values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
        factor = np.linalg.cholesky(values.T @ values / len(values) + 1e-10 * np.eye(len(own)))
        plain = solve_triangular(factor, values.T, lower=True)
        lower, tied = (plain[:, 1:] < plain[:, :1]).sum(axis=1), (plain == plain[:, :1]).sum(axis=1)
        errors[own.index] = stats.norm.ppf((lower + np.where(tied > 1, tied * rng.random(len(own)), 0.5)) / len(values))
    return errors


def npde_tests(rows: pd.DataFrame, axis: str, bins: int) -> pd.DataFrame:
    """By output: the errors' mean and variance, and the chance of each kind of departure under a right model."""
    table = []
    for outeq, own in rows.groupby("outeq"):
        errors, n = own["npde"].to_numpy(), len(own)
        chances = dict.fromkeys(TESTS, np.nan)
        if n >= 8 and np.ptp(errors) > 0:
            spread, by_bin = stats.chi2(n - 1), own.groupby(binned(own[axis].to_numpy(), bins))["npde"]
            squares, groups = n * errors.var(), [group for _, group in by_bin]
            chances["p_mean"] = stats.ttest_1samp(errors, 0).pvalue
            chances["p_variance"] = 2 * min(spread.cdf(squares), spread.sf(squares))
            chances["p_normal"] = stats.shapiro(errors[:: n // 5000 + 1]).pvalue
            chances["p_trend"] = stats.kruskal(*groups).pvalue if len(groups) > 1 else np.nan
        table.append({"outeq": outeq, "n": n, "mean": errors.mean(), "variance": own["npde"].var(), **chances})
    return pd.DataFrame(table)
