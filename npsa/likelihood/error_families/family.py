"""What a family of residual error must offer, to the analyses and to the compiled loops of a fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from npsa.likelihood.error_families.standard_deviation import standard_deviations
from pkmodels.arrays import Floats, Integers, Records
from pkmodels.native.jit import Entry, Instance, Struct, records

TERMS = Struct(
    "log_likelihood perfect_fit shortfall add_scores",  # the addresses of the family's `CompiledFamily`
    "is_plain_normal",  # 1 if the normal family serves all outputs, and its first three are called directly
    "samples first_samples",  # the sample table, and where each subject starts in it
    "first_scale scales",  # the first column of a row that holds a gamma or a lambda, and how many do
    "memory",  # the address of the family's own working memory
    "next",  # the address of the next family's record, or 0
    floats="result",
)
"""One family's part of a likelihood, for one thread. In its sample table, other families' samples are unmeasured."""
terms_at = records(TERMS.dtype)


@dataclass(frozen=True)
class CompiledFamily:
    """The compiled functions that a fit calls. Each takes the address of a `TERMS` record and a subject's number.

    A `row` is the address of a point followed by the shared unknowns. The first three put a number in `terms.result`.

    - `log_likelihood(terms, subject, predictions, row)` is minus infinity where the samples are impossible.
    - `perfect_fit(terms, subject, row)` is the log-likelihood if every sample were predicted exactly. A family whose
      solves must never stop early gives infinity.
    - `shortfall(terms, subject, sample, prediction, row)` is how far one sample takes the log-likelihood below that,
      at least. A solve stops early once the shortfalls rule its point out, so this must never be too large.
    - `add_scores(terms, subject, size, rows, stride, predictions, width, steps, gradient, information)` adds the
      subject's terms to the gradient and to the information matrix of Fisher scoring. There are `size + 1` rows,
      `stride` apart, with their predictions `width` apart: the subject's own, and then one for each of the `steps`.
    """

    log_likelihood: Entry
    perfect_fit: Entry
    shortfall: Entry
    add_scores: Entry


class ErrorFamily(ABC):
    """The distribution of a measurement around its prediction, given the SD of the residual error.

    The methods work on arrays that broadcast together. Where there is `censoring`, it is 1 for a sample that is known
    only to lie below its value, -1 for one above it, and otherwise 0.
    """

    compiled: CompiledFamily
    blunder_share: float = 0.0
    """The share of measurements that are blunders."""
    blunder_sd: float = 0.0
    """The SD of a blunder about its prediction, on a log scale."""
    has_heavy_tails: bool = False
    """Whether a measurement that is far from its prediction counts for less than one that is near."""

    @property
    def without_blunders(self) -> "ErrorFamily":
        """The family of the measurements that are no blunders."""
        return self

    @abstractmethod
    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        """The logarithm of the density of each measurement."""

    @abstractmethod
    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        """The distribution function: the chance of a measurement at or below each value."""

    @abstractmethod
    def quantile(self, share: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        """The value at or below which this share of the measurements lies."""

    @abstractmethod
    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        """A simulated measurement for each prediction."""

    @abstractmethod
    def weighted_residuals(self, values: Floats, predictions: Floats, sd: Floats) -> Floats:
        """Each measurement's residual, on a scale on which it is standard normal if the model is right."""

    def quantile_bounds(self, share: float, predictions: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """A lower and an upper bound on `quantile`. They are quick to compute even where that is not."""
        quantiles = self.quantile(share, predictions, sd)
        return quantiles, quantiles

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        """The logarithm of the chance of a measurement beyond each limit, on the side that `censoring` says."""
        below = self.cdf(limits, predictions, sd)
        return np.log(np.where(np.greater(censoring, 0), below, 1 - below))

    def log_terms(self, values: Floats, censoring: Floats, predictions: Floats, sd: Floats) -> Floats:
        """The log-likelihood of each sample, censored or not.

        It is -inf where the sample is impossible, where the SD is not above 0, and where any of the numbers is NaN.
        """
        with np.errstate(all="ignore"):
            terms = self.log_density(values, predictions, sd)
            if np.any(censoring):
                *arrays, terms = np.broadcast_arrays(values, censoring, predictions, sd, terms)
                is_censored = arrays[1] != 0
                terms = terms.copy()
                terms[is_censored] = self.log_tail(*(array[is_censored] for array in arrays))
            return np.where((terms < np.inf) & np.greater(sd, 0), terms, -np.inf)

    def draw_censored(
        self, limits: Floats, censoring: Floats, predictions: Floats, sd: Floats, rng: np.random.Generator
    ) -> Floats:
        """A simulated measurement for each prediction, given that it lies beyond its limit."""
        below = self.cdf(limits, predictions, sd)
        lots = rng.random(len(limits))
        shares = np.where(censoring > 0, lots * below, below + lots * (1 - below))
        return self.quantile(shares, predictions, sd)

    def log_weights(self, values: Floats, predictions: Floats, sd: Floats, sd_from: str) -> Floats:
        """The log density, for weighing predictions against each other. Terms that they all share may be dropped."""
        return self.log_density(values, predictions, sd)

    def log_likelihoods(self, samples: Records, predictions: Floats, row: Floats) -> Floats:
        """The log-likelihood of one subject's samples, for each row of predictions. A failed solve's is -inf."""
        sd = standard_deviations(samples, predictions, row)
        values = samples["value"]
        terms = self.log_terms(values, samples["censoring"], predictions, sd)
        totals = terms[:, ~np.isnan(values)].sum(axis=1)
        return np.where(np.isnan(predictions[:, 0]), -np.inf, totals)

    def new_memory(self, samples: Records, first_samples: Integers, scales: int, stride: int) -> Instance | None:
        """Working memory for one thread's compiled functions, if they need any."""
        return None
