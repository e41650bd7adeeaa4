"""Each level of new subjects, predicted from their earlier ones."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.exposure.regimens import continuation_notes
from npsa.analyses.patient.known_covariates import AsKnown, as_known, late_covariate_warnings
from npsa.inputs.data_checks import washout_notes
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.predictions import observation_rows
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.team import one_blas_thread
from npsa.populations.cloud import Weighted
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Booleans, Floats
from pkmodels.continuation import continued, continuing_doses
from pkmodels.errors import InputError, listing
from pkmodels.model import Covariate
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data, Occasion, Subject

GIVEN = ("earlier", "none", "all")
_COLUMNS = ["mean", "median", "p05", "p95", "obs_p05", "obs_p95"]
_EFFECTIVE, _EFFECTIVE_IF_EXACT = 500, 1500  # closed forms are solved so quickly that they can afford more
_NOISY_VALUES = 200  # the most true values to which noise is added
_AT_ONCE = 250  # subjects
_BRACKET = 0.02275013194817922  # A quantile is sought between each level's own of this share and of 1 less this.
_LEAST_LOG_DENSITY = -450.0  # so that no step of Newton's method divides by 0
_FAR_OUT = 1e-4  # the chance of a level so far from its forecast


@dataclass(frozen=True)
class Forecast:
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    population: str
    given: str
    error_words: str


@dataclass(frozen=True)
class _Found:
    """One subject's rows of _COLUMNS, and for each row the samples known and the chance of a lower observation."""

    values: Floats
    known: Floats
    lower: Floats
    log_likelihood: float
    error: float
    effective: float  # the least of its posteriors'
    unsolved: float  # the share of the population that has no prediction


def require_given(given: str) -> None:
    if given not in GIVEN:
        raise InputError(f"`given` is {given!r}, but must be 'earlier', 'none' or 'all'.")


def forecast(
    fitted: Population, data: Data, given: str, seed: int, threads: int, tell: Callable[[str], None]
) -> Forecast:
    data, notes = _with_regimens_kept_up(data)
    accuracy = fitted.bound_to(data)
    effective = _EFFECTIVE_IF_EXACT if accuracy.exact else _EFFECTIVE
    # Given all of its samples, a subject is looked back on and not forecast, so all of its covariates serve too.
    covariates = [] if given == "all" else list(fitted.model.used_covariates.values())
    notes += late_covariate_warnings(data, covariates)
    found: list[_Found] = []
    with one_blas_thread():
        for first in range(0, len(data.subjects), _AT_ONCE):
            batch = replace(data, subjects=data.subjects[first : first + _AT_ONCE])
            tell(f"Forecasting subjects {first + 1} to {first + len(batch.subjects)} of {len(data.subjects)}")
            found += _forecasts_of(fitted, batch, covariates, given, effective, seed, threads)

    rows = observation_rows(data)
    table = rows[["id", "block", "time", "outeq", "obs"]].copy()
    table[_COLUMNS] = np.vstack([each.values for each in found])
    table["known"], table["cens"] = np.concatenate([each.known for each in found]).astype(int), rows["cens"]
    table["obs_quantile"] = np.concatenate([each.lower for each in found])
    by_subject = pd.DataFrame(
        [(s.id, f.log_likelihood, f.error, f.effective) for s, f in zip(data.subjects, found, strict=True)],
        columns=["id", "log_likelihood", "monte_carlo_error", "effective_size"],
    )
    if fitted.distribution.is_discrete:
        by_subject["monte_carlo_error"] = 0.0
    notes += [*accuracy.notes, *fitted.odd_doses(data), *_doubts(fitted, data, table, found, effective)]
    notes += [*fitted.studied.dose_warnings(data), *fitted.studied.unchecked_notes()]
    tables = {"forecast": table, "subjects": by_subject, "performance": performance(table)}
    return Forecast(tables, fitted.warnings(notes), fitted.distribution.words, given, fitted.error_words)


def _forecasts_of(
    fitted: Population, data: Data, covariates: list[Covariate], given: str, effective: int, seed: int, threads: int
) -> list[_Found]:
    """Each version of a subject, with the `covariates` that were known at some time, is solved by itself."""
    by_subject = [as_known(data, subject, covariates) for subject in data.subjects]
    versions = [version for own in by_subject for version in own]
    subjects = Subjects(fitted.bound_to(replace(data, subjects=tuple(each.subject for each in versions))), threads)

    def work(number: int, learner: Learner) -> _Found:
        version = versions[number]
        error = subjects.residual_error(subjects.samples[number], subjects.beta)
        found = _subject(version, error, learner, given, effective)
        if version.is_whole and not np.isnan(subjects.samples[number]["value"]).all():
            posterior = learner.likelihood()
            return replace(found, log_likelihood=posterior.log_likelihood, error=math.sqrt(posterior.variance))
        return found

    solved = iter(for_each_subject(fitted, subjects, work, seed))
    return [_joined(own, [next(solved) for _ in own]) for own in by_subject]


def _joined(versions: list[AsKnown], found: list[_Found]) -> _Found:
    """One subject's rows, each from its own version. The likelihood is that of the first, which is whole."""
    whole = found[0]
    for version, own in zip(versions[1:], found[1:], strict=True):
        whole.values[version.rows] = own.values[version.rows]
        whole.known[version.rows] = own.known[version.rows]
        whole.lower[version.rows] = own.lower[version.rows]
    return replace(whole, effective=min(own.effective for own in found), unsolved=max(own.unsolved for own in found))


def _with_regimens_kept_up(data: Data) -> tuple[Data, list[str]]:
    """Measured levels are read as in a fit. A steady state goes on only to reach rows that are to be predicted."""
    notes = list(noted(Kind.REGIMEN, washout_notes(_measured_only(data))))

    def kept_up(subject: Subject, occasion: Occasion) -> Occasion:
        measured = [sample.time for sample in occasion.observations if sample.value is not None]
        if not occasion.observations or (measured and continuing_doses(occasion, max(measured))):
            return occasion
        until = max(sample.time for sample in occasion.observations)
        notes.extend(continuation_notes(data, subject, continuing_doses(occasion, until)))
        return continued(occasion, until)

    subjects = [replace(s, occasions=tuple(kept_up(s, each) for each in s.occasions)) for s in data.subjects]
    if len(notes) > 5:
        notes[5:] = [Note(f"The steady states of {len(notes) - 5} more occasion(s) were taken to go on.", Kind.REGIMEN)]
    return replace(data, subjects=tuple(subjects)), notes


def _measured_only(data: Data) -> Data:
    def measured(occasion: Occasion) -> Occasion:
        return replace(occasion, observations=tuple(each for each in occasion.observations if each.value is not None))

    return replace(data, subjects=tuple(replace(s, occasions=tuple(map(measured, s.occasions))) for s in data.subjects))


def _stages(subject: Subject, measured: Booleans, given: str) -> Iterator[tuple[Booleans, Booleans]]:
    """The samples that are known, and the rows that are predicted from just those."""
    if given != "earlier":
        yield measured & (given == "all"), np.ones(len(measured), bool)
        return
    moments = [(block, sample.time) for block, each in enumerate(subject.occasions) for sample in each.observations]
    order = {moment: rank for rank, moment in enumerate(sorted(set(moments)))}
    ranks = np.array([order[moment] for moment in moments], int)
    counts = np.searchsorted(np.sort(ranks[measured]), ranks)
    for count in np.unique(counts):
        yield measured & (counts < count), counts == count


def _subject(version: AsKnown, error: ResidualError, learner: Learner, given: str, effective: int) -> _Found:
    samples = error.samples
    count, measured = len(samples), ~np.isnan(samples["value"])
    values, known, lower = np.full((count, len(_COLUMNS)), np.nan), np.zeros(count), np.full(count, np.nan)
    sizes, unsolved, levels, shares = [], 0.0, np.zeros((count, _NOISY_VALUES)), np.zeros((count, _NOISY_VALUES))
    for conditions, stage in _stages(version.subject, measured, given):
        rows = stage & version.rows
        if not rows.any():
            continue
        posterior, known[rows] = learner.posterior(conditions, effective), conditions.sum()
        sizes.append(posterior.effective)
        if not conditions.any():  # with nothing to explain, only a failed solve loses likelihood
            unsolved = float(-np.expm1(posterior.log_likelihood)) * np.isnan(posterior.predictions[:, 0]).any()
        for k in np.flatnonzero(rows).tolist() if posterior.effective else ():
            values[k, :4], levels[k], shares[k] = _summarised(posterior, k)
    # Noise has the SD of the true value, since a level that is not yet measured has no other.
    sd = error.of_true_values().sd(levels.T).T.clip(1e-12)
    for family, own in error.by_family():
        rows = own & shares.any(axis=1)
        for column, share in ((4, 0.05), (5, 0.95)):
            values[rows, column] = _noisy_quantile(family, levels[rows], sd[rows], shares[rows], share)
        lower[rows] = (shares[rows] * family.cdf(samples["value"][rows, None], levels[rows], sd[rows])).sum(axis=1)
    return _Found(values, known, lower, 0.0, 0.0, min(sizes, default=math.inf), unsolved)


def _summarised(posterior: Weighted, column: int) -> tuple[list[float], Floats, Floats]:
    """One row's mean, median, p05 and p95; and its distribution, gathered into at most _NOISY_VALUES with shares."""
    possible = np.flatnonzero(posterior.weights > 1e-12)
    order = possible[np.argsort(posterior.predictions[possible, column])]
    values, weights = posterior.predictions[order, column], posterior.weights[order]
    reached = np.cumsum(weights)
    quantiles = values[np.searchsorted(reached, reached[-1] * np.array([0.5, 0.05, 0.95]))]
    # The strata are narrowest in the tails, where the values lie furthest apart.
    strata = (np.arccos(1 - 2 * (reached - weights / 2) / reached[-1]) * (_NOISY_VALUES / np.pi)).astype(int)
    strata = np.arange(len(values)) if len(values) <= _NOISY_VALUES else strata.clip(0, _NOISY_VALUES - 1)
    shares, sums = (np.bincount(strata, each, _NOISY_VALUES) for each in (weights, weights * values))
    levels = np.where(shares > 0, sums / np.maximum(shares, 1e-300), quantiles[0])
    return [sums.sum() / reached[-1], *quantiles], levels, shares / reached[-1]


def _noisy_quantile(family: ErrorFamily, levels: Floats, sd: Floats, shares: Floats, share: float) -> Floats:
    """A quantile of each row's measurement, which lies around each of its `levels` with the chances `shares`.

    It is found by Newton's method. A step that would leave the bracket halves it instead.
    """
    low = family.quantile(_BRACKET, levels, sd).min(axis=1)
    high = family.quantile(1 - _BRACKET, levels, sd).max(axis=1)
    rough = family.quantile(share, levels, 0.7 * sd)
    guess = rough[np.arange(len(rough)), (shares.cumsum(axis=1) >= share).argmax(axis=1)]
    for _ in range(60):
        miss = (shares * family.cdf(guess[:, None], levels, sd)).sum(axis=1) - share
        done = (np.abs(miss) < 1e-7) | (high - low <= 1e-9 * np.abs(guess))
        if done.all():
            break
        low, high = np.where(miss < 0, guess, low), np.where(miss < 0, high, guess)
        densities = np.exp(family.log_density(guess[:, None], levels, sd).clip(_LEAST_LOG_DENSITY))
        newton = guess - miss / (shares * densities).sum(axis=1)
        guess = np.where(done, guess, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
    return guess


def performance(table: pd.DataFrame) -> pd.DataFrame:
    """By output and number of samples known: how the medians and the intervals did against uncensored observations."""
    scored, found = table[table["obs"].notna() & table["median"].notna() & (table["cens"] == "none")], []
    for (outeq, known), rows in scored.groupby(["outeq", "known"]):
        errors = rows["median"] - rows["obs"]
        relative = (errors / rows["obs"])[rows["obs"] > 0]
        covered = rows["obs"].between(rows["obs_p05"], rows["obs_p95"]).mean()
        sizes = (relative.median(), relative.abs().median(), errors.mean(), math.sqrt((errors**2).mean()))
        found.append((outeq, known, len(rows), *sizes, covered))
    return pd.DataFrame(found, columns=["outeq", "known", "n", "bias", "imprecision", "mean_error", "rmse", "coverage"])


def _doubts(fitted: Population, data: Data, table: pd.DataFrame, found: list[_Found], effective: int) -> Iterator[str]:
    def who(test: Callable[[_Found], bool]) -> str:
        return listing(subject.id for subject, each in zip(data.subjects, found, strict=True) if test(each))

    if lost := who(lambda each: each.effective == 0 or each.log_likelihood == -math.inf):
        text = (
            f"No one in the population explains subject {lost}. Its log-likelihood, and the forecasts that rest on "
            "those samples, are left empty or infinite. Check its doses and levels."
        )
        yield Note(text, Kind.UNEXPLAINED_SUBJECT)
    if not fitted.distribution.is_discrete and (hard := who(lambda each: 0 < each.effective < effective / 5)):
        yield Note(f"The posterior of subject {hard} was hard to sample, so its forecasts are rough.", Kind.SAMPLING)
    if unsolved := who(lambda each: each.unsolved > 0.01):
        text = (
            f"In part of the population, the doses of subject {unsolved} reach no steady state or cannot be solved. "
            "Its forecasts leave that part out, and may be far too low for it."
        )
        yield Note(text, Kind.NO_STEADY_STATE)
    lines = np.array([sample.line or 0 for subject in data.subjects for sample in subject.observations])
    chances = 2 * np.minimum(table["obs_quantile"], 1 - table["obs_quantile"]).where(table["cens"] == "none")
    if (far := (chances < min(_FAR_OUT, 0.05 / max(chances.count(), 1))).to_numpy()).any():
        places = listing(f"{line} (subject {id})" for line, id in zip(lines[far], table["id"][far], strict=True))
        text = f"{data.source}: OUT is far from its forecast at line {places}. Check those levels and the doses before."
        yield Note(text, Kind.SUSPECT_ROW)
    if shared := {s.id for s in data.subjects} & {s.id for s in fitted.data.subjects}:
        levels = {s.id: [(each.time, each.value) for each in s.observations] for s in fitted.data.subjects}
        again = [
            s.id
            for s in data.subjects
            if s.id in shared and [(o.time, o.value) for o in s.observations] == levels[s.id]
        ]
        if again:
            yield Note(f"Subject {listing(again)} was in the fit, so its forecasts flatter the model.", Kind.MISFIT)
