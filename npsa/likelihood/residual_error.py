"""The residual error of some observation rows. It hands each row to the error family of its output."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.registry import families_of, without_tails
from npsa.likelihood.error_families.standard_deviation import standard_deviations
from npsa.likelihood.samples import sample_table
from pkmodels.arrays import Booleans, Floats, Records
from pkmodels.errors import Faults
from pkmodels.model import Model
from pkmodels.subjects import Data


@dataclass(frozen=True)
class ResidualError:
    """The residual error of the `samples`, with a family for each output, at the shared unknowns in `row`.

    In the methods, the last axis of an array runs over the samples.
    """

    families: Sequence[ErrorFamily]
    samples: Records
    row: Floats

    @classmethod
    def of(cls, data: Data, model: Model) -> "ResidualError":
        """For all of the data's observation rows, with each gamma or lambda at the value that the model has."""
        faults = Faults()
        samples = sample_table(data, model.with_error_fixed(), faults)
        faults.raise_any()
        return cls(families_of(model), samples, np.zeros(1))

    def of_true_values(self) -> "ResidualError":
        """The same with every SD taken from the prediction. A level that is yet to be measured has no other."""
        samples = self.samples.copy()
        samples["from_prediction"] = 1
        return replace(self, samples=samples)

    def given_only(self, known: Booleans | bool) -> "ResidualError":
        """The same with only the `known` samples measured."""
        samples = self.samples.copy()
        samples["value"] = np.where(known, samples["value"], np.nan)
        return replace(self, samples=samples)

    @property
    def has_heavy_tails(self) -> bool:
        return any(family.has_heavy_tails for family in self.families)

    def believing(self, rows: Booleans) -> "ResidualError":
        """The same with no blunders and no heavy tails in these rows, whose SDs are taken from the prediction.

        Nothing then excuses such a level. It counts as one of a further output, which has a family of its own.
        """
        samples = self.samples.copy()
        samples["output"][rows] += len(self.families)
        samples["from_prediction"][rows] = 1
        light_families = [without_tails(family)[0] for family in self.families]
        return replace(self, families=[*self.families, *light_families], samples=samples)

    def with_light_tails(self) -> "ResidualError":
        """The error for a check that heavy tails must not weaken: with no blunders, and normal in place of Student's t.

        That normal has the variance of t. Each gamma and lambda must be fixed, as `of` leaves them.
        """
        families, factors = zip(*(without_tails(family) for family in self.families), strict=True)
        samples = self.samples.copy()
        sample_factors = np.array(factors)[samples["output"]]
        for name in ("c0", "c1", "c2", "c3", "lambda_beside"):
            samples[name] *= sample_factors
        samples["factor"] *= np.where(samples["additive"], sample_factors, 1)
        return replace(self, families=families, samples=samples)

    def family_of_row(self, row: int) -> ErrorFamily:
        return self.families[self.samples["output"][row]]

    def by_family(self) -> Iterator[tuple[ErrorFamily, Booleans]]:
        """Each of the outputs' families, with the samples that belong to it."""
        for family in dict.fromkeys(self.families):
            is_its_output = np.array([each is family for each in self.families])
            yield family, is_its_output[self.samples["output"]]

    def tables_by_family(self) -> list[tuple[ErrorFamily, Records]]:
        """Each family with a copy of the samples in which only its own are measured."""
        return [(family, self.given_only(own).samples) for family, own in self.by_family()]

    def sd(self, predictions: Floats) -> Floats:
        """The SD of each sample's error, given its prediction."""
        return standard_deviations(self.samples, predictions, self.row)

    def sd_at_zero(self) -> Floats:
        """The SD that each sample would have if its level were 0."""
        return self.of_true_values().sd(np.zeros(len(self.samples)))

    def scorer(self) -> Callable[[Floats], Floats]:
        """A function that gives the log-likelihood of the samples, for each row of predictions."""
        first, *others = dict.fromkeys(self.families)
        if not others:
            return lambda predictions: first.log_likelihoods(self.samples, predictions, self.row)
        parts = self.tables_by_family()

        def score(predictions: Floats) -> Floats:
            return np.sum([family.log_likelihoods(samples, predictions, self.row) for family, samples in parts], axis=0)

        return score

    def perfect_log_densities(self) -> Floats:
        """Each sample's log density if it were predicted exactly, or 0 if it is censored or was not measured."""
        values = self.samples["value"]
        sd = self.sd(values)
        densities = np.zeros(len(values))
        is_exact = ~np.isnan(values) & (self.samples["censoring"] == 0)
        for family, own in self.by_family():
            rows = own & is_exact
            with np.errstate(divide="ignore", invalid="ignore"):
                densities[rows] = family.log_density(values[rows], values[rows], sd[rows])
        return densities

    def weighted_residuals(self, predictions: Floats, sd: Floats | None = None) -> Floats:
        """Each sample's residual, which is standard normal if the model is right. `sd` replaces the samples' own.

        A censored sample disagrees only with a prediction on the wrong side of its limit, and otherwise has 0.
        """
        if sd is None:
            sd = self.sd(predictions)
        residuals = np.empty(len(self.samples))
        with np.errstate(divide="ignore", invalid="ignore"):
            for family, own in self.by_family():
                residuals[own] = family.weighted_residuals(self.samples["value"][own], predictions[own], sd[own])
            return np.where(residuals * self.samples["censoring"] > 0, 0, residuals)

    def draw(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        """Simulated measurements. Their SD is that of the true value, wherever the fit took it from."""
        sd = self.of_true_values().sd(predictions).clip(0)
        measurements = np.empty(predictions.shape)
        for family, own in self.by_family():
            measurements[..., own] = family.draw(predictions[..., own], sd[..., own], rng)
        return measurements

    def with_censored_drawn(self, predictions: Floats, rng: np.random.Generator) -> Floats:
        """The samples' values, with each censored one replaced by a simulated measurement beyond its limit."""
        values = self.samples["value"].copy()
        censoring = self.samples["censoring"]
        sd = self.of_true_values().sd(predictions).clip(1e-12)
        for family, own in self.by_family():
            rows = own & (censoring != 0) & ~np.isnan(values)
            values[rows] = family.draw_censored(values[rows], censoring[rows], predictions[rows], sd[rows], rng)
        return values
