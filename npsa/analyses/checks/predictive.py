"""Checks that set the observations against replicates simulated from the fit: VPC and NPDE."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import solve_triangular

from npsa.analyses.checks.bins import binned
from npsa.inputs.administrations import last_doses_of_drug
from npsa.likelihood.predictions import observation_rows, subject_predictions
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_mean
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

# A correction by a larger factor than this must not widen a sample's simulated range too far: to at most
# `_MOST_WIDENING` times the widest uncorrected range in its bin.
_SAFE_FACTOR = 3
_MOST_WIDENING = 1.5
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

    `limits` has a row of lower limits of quantification, and one of upper limits.
    The doses of the `unsteady` subjects reach no steady state at some of the points.
    """

    rows: pd.DataFrame
    simulated: Floats
    limits: Floats
    unsteady: list[str]


def replicate(fitted: Population, count: int, strata: Sequence[str], rng: np.random.Generator) -> Replicates:
    """`strata` are by row. A censored sample gets a value drawn from its subject's posterior, beyond its limit."""
    data, solver = fitted.data, fitted.bound_to(fitted.data).for_prediction()
    possible, true, typical, unsteady = fitted.distribution.weights > 0, [], [], []
    points, weights = fitted.distribution.points[possible], fitted.distribution.weights[possible]
    for number, subject in enumerate(data.subjects):
        if is_drawn := not fitted.distribution.is_discrete:
            points, weights = fitted.distribution.draw(count, rng), np.ones(count)
        predicted = subject_predictions(solver, number, fitted.rows(points))
        if not (steady := np.isfinite(predicted).all(axis=1)).all():
            unsteady.append(subject.id)
        shares = weights * steady / (weights @ steady)
        true.append(predicted if is_drawn and steady.all() else predicted[rng.choice(len(points), count, p=shares)])
        typical.append(weighted_mean(predicted, shares))
    rows = observation_rows(data).assign(pop_mean=np.concatenate(typical), after_dose=last_doses_of_drug(data)[0])
    limits = np.array([_limits(rows, censoring) for censoring in ("bloq", "aloq")])
    error = fitted.residual_error(data)
    if ((rows["cens"] != "none") & rows["obs"].notna()).any():
        rows["obs"] = error.with_censored_drawn(_at_posterior_draws(fitted, rng), rng)
    measured = rows["obs"].notna().to_numpy()
    simulated = error.draw(np.hstack(true), rng)[:, measured]
    rows = rows.assign(stratum=strata)[measured].reset_index(drop=True)
    return Replicates(rows, simulated, limits[:, measured], unsteady)


def _at_posterior_draws(fitted: Population, rng: np.random.Generator) -> Floats:
    """Each observation row's prediction, at one draw from its subject's posterior."""
    subjects = Subjects(fitted.bound_to(fitted.data), 1)

    def drawn(number: int, learner: Learner) -> Floats:
        posterior = learner.posterior(np.ones(len(subjects.samples[number]), bool), 100)
        return posterior.predictions[rng.choice(len(posterior.weights), p=posterior.weights)]

    return np.concatenate(for_each_subject(fitted, subjects, drawn, int(rng.integers(1 << 31))))


def _limits(rows: pd.DataFrame, censoring: str) -> Floats:
    """Each row's limit: its own, or else the usual one of its subject or of its output. NaN if there is none."""
    limits = own = rows["obs"].where(rows["cens"] == censoring)
    for group in (["id", "outeq"], ["outeq"]):
        limits = limits.fillna(own.groupby([rows[name] for name in group]).transform("median"))
    return limits.to_numpy()


def _bins(rows: pd.DataFrame, order: Sequence[str], axis: str, most: int) -> Iterator[pd.DataFrame]:
    """The rows of each bin, by output and then by stratum in that `order`."""
    for _, group in rows.groupby([rows["outeq"], rows["stratum"].map(order.index)]):
        yield from (own for _, own in group.groupby(binned(group[axis].to_numpy(), most)))


def vpc(replicates: Replicates, order: Sequence[str], axis: str, bins: int) -> tuple[pd.DataFrame, Floats]:
    """Each bin's observed percentiles with the simulated ones' 95% intervals; and each row's corrected observation."""
    rows = replicates.rows
    # An output that is predicted below 0, such as a logarithm, has no ratios. The margin allows for a solver's error.
    predictions = rows.groupby("outeq")["pop_mean"]
    is_signed = predictions.min() < -1e-6 * predictions.max().abs()
    table = []
    corrected = np.full(len(rows), np.nan)
    for own in _bins(rows, order, axis, bins):
        outeq = own["outeq"].iloc[0]
        stratum = own["stratum"].iloc[0]
        times = own[axis]
        plain = np.vstack([own["obs"], replicates.simulated[:, own.index]])
        correct = _shifted if is_signed[outeq] else _scaled
        adjusted = correct(plain, own["pop_mean"].to_numpy())
        corrected[own.index] = adjusted[0]
        for kind, values in (("plain", plain), ("corrected", adjusted)):
            usable = ~np.isnan(values[0])
            if not usable.any():
                continue
            place = (outeq, kind, times.median(), times.min(), times.max(), usable.sum())
            for percentile in PERCENTILES:
                observed, *simulated = np.percentile(values[:, usable], percentile, axis=1)
                table.append((*place, percentile, observed, *np.percentile(simulated, [2.5, 50, 97.5]), stratum))
    columns = ["outeq", "kind", axis, "first", "last", "n", "percentile", "observed", "low", "simulated", "high"]
    return pd.DataFrame(table, columns=[*columns, "stratum"]), corrected


def _scaled(values: Floats, population: Floats) -> Floats:
    """One bin's values, prediction-corrected as by Bergstrand and colleagues (AAPS J 2011; 13: 143-151).

    `values` has the observations in its first row, and a replicate in each other. Each column is multiplied by the
    bin's median population prediction, and divided by its own.

    That assumes that a sample's variability is in proportion to its prediction. It is far from so where the prediction
    is small, as around a lag time or near the assay's limit, and the ratio would then only magnify noise. Such a column
    becomes NaN. It is chosen from the replicates alone, so the check stays fair.
    """
    positive = population > 0
    if not positive.any():
        return np.full_like(values, np.nan)
    factors = np.median(population[positive]) / np.where(positive, population, np.nan)
    low, high = np.percentile(values[1:], [0.5, 99.5], axis=0)
    ranges = high - low
    is_magnified = (factors > _SAFE_FACTOR) & (factors * ranges > _MOST_WIDENING * ranges.max())
    return values * np.where(is_magnified, np.nan, factors)


def _shifted(values: Floats, population: Floats) -> Floats:
    """The same correction for values on a logarithmic scale, where a ratio is a difference."""
    return values + np.median(population) - population


def censored_shares(replicates: Replicates, order: Sequence[str], axis: str, bins: int) -> pd.DataFrame:
    """Each bin's share of censored samples, with the simulated share's 95% interval, for outputs that have any."""
    (lower, upper), table = replicates.limits, []
    beyond = (replicates.simulated < lower) | (replicates.simulated > upper)
    for own in _bins(replicates.rows[~np.isnan(replicates.limits).all(axis=0)], order, axis, bins):
        place = (own["outeq"].iloc[0], own["stratum"].iloc[0], own[axis].median(), len(own))
        band = np.percentile(beyond[:, own.index].mean(axis=1), [2.5, 50, 97.5])
        table.append((*place, (own["cens"] != "none").mean(), *band))
    return pd.DataFrame(table, columns=["outeq", "stratum", axis, "n", "observed", "low", "simulated", "high"])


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
