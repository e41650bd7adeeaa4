"""What the data may choose among: residual errors and terms of variation within subjects, each with its priors.

A *hypothesis* is one residual error with some terms. Its *unknowns* are the numbers in those that are estimated, and
each has a log-normal prior. The priors are wide. They matter where the data say little, and they are what a hypothesis
pays for each further unknown when it is compared with a simpler one.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel, ErrorScale, OutputAssay
from pkmodels.expressions import indices
from pkmodels.model import Model
from pkmodels.variation import BIOAVAILABILITY, Term

Tails = Literal["none", "blunders", "student", "lognormal"]


class Prior(NamedTuple):
    """A log-normal prior, by its `median` and the SD of its logarithm, for an unknown that stays within two limits."""

    median: float
    log_sd: float
    lower: float = 0.0
    upper: float = math.inf

    def within_limits(self, value: float) -> float:
        return min(max(value, self.lower), self.upper)


class Estimand(NamedTuple):
    """One estimated number. Its `owner` is the name of a gamma or a lambda, or a term's quantity and kind."""

    role: Literal["scale", "blunder_share", "blunder_sd", "sd", "memory"]
    owner: str | tuple[str, str] = ""


SD_PRIOR = Prior(median=0.2, log_sd=0.7, lower=0.01, upper=1.2)
_BLUNDER_SHARE_PRIOR = Prior(median=0.02, log_sd=1.0, lower=0.002, upper=0.15)
# A level that is off by much less than twofold is not a blunder, but a heavy tail.
_BLUNDER_SD_PRIOR = Prior(median=ErrorModel.blunder_sd, log_sd=0.3, lower=0.7, upper=3.0)
_SCALE_LOG_SD = 1.2
_MEMORY_DAYS = 6.0
_MEMORY_LOG_SD = 1.0
# What wanders within hours is the shape of the curve, which is for the structural model to get right.
_LEAST_MEMORY_DAYS = 1.0
_MOST_MEMORY_DAYS = 200.0

# These are log odds that a term is there, before the data are seen. Clearance is what is known to change in patients.
_LOG_ODDS_OF_CLEARANCE = 0.0
_LOG_ODDS_OF_BIOAVAILABILITY_BY_VISIT = -0.5
_LOG_ODDS_OF_ANOTHER_BY_VISIT = -1.5
# A drift of anything else can hide a clearance that is falling, and so must earn its place.
_LOG_ODDS_OF_ANOTHER_DRIFT = -3.5
# The same for an error with another SD or another shape than the model's own, for which there should be a clear case.
_LOG_ODDS_OF_ANOTHER_SD = -2.5
_LOG_ODDS_OF_HEAVY_TAILS = -1.5
_NAME_OF_ELIMINATION = re.compile(r"(cl|ke|k10|k20|vm)\w*")


@dataclass(frozen=True)
class Hypothesis:
    """A residual error and some terms, with a value for everything, and `priors` for what is estimated."""

    error: ErrorModel
    terms: tuple[Term, ...]
    priors: Mapping[Estimand, Prior]

    @classmethod
    def as_stated(cls, error: ErrorModel) -> "Hypothesis":
        """The model's own residual error, with no variation."""
        return cls(error, (), _scale_priors(error))

    def value(self, unknown: Estimand) -> float:
        if unknown.role == "scale":
            return self.error.unknowns[str(unknown.owner)]
        if unknown.role in ("blunder_share", "blunder_sd"):
            return getattr(self.error, unknown.role)
        [term] = [term for term in self.terms if key_of(term) == unknown.owner]
        return getattr(term, unknown.role)

    def with_values(self, values: Mapping[Estimand, float]) -> "Hypothesis":
        scales = {str(unknown.owner): value for unknown, value in values.items() if unknown.role == "scale"}
        error = replace(
            self.error.with_unknowns(scales),
            blunder_share=values.get(Estimand("blunder_share"), self.error.blunder_share),
            blunder_sd=values.get(Estimand("blunder_sd"), self.error.blunder_sd),
        )
        terms = []
        for term in self.terms:
            sd = values.get(Estimand("sd", key_of(term)), term.sd)
            memory = values.get(Estimand("memory", key_of(term)), term.memory)
            terms.append(replace(term, sd=sd, memory=memory))
        return replace(self, error=error, terms=tuple(terms))

    def with_term(self, term: Term, day: float, first_sd: float = SD_PRIOR.median) -> "Hypothesis":
        """With one more term. What that leaves open is estimated. `day` is the length of one in the data's time."""
        priors = dict(self.priors)
        if term.sd is None:
            priors[Estimand("sd", key_of(term))] = SD_PRIOR
            term = replace(term, sd=first_sd)
        if term.kind == "drift" and term.memory is None:
            limits = (_LEAST_MEMORY_DAYS * day, _MOST_MEMORY_DAYS * day)
            priors[Estimand("memory", key_of(term))] = Prior(usual_memory(day), _MEMORY_LOG_SD, *limits)
            term = replace(term, memory=usual_memory(day))
        return Hypothesis(self.error, (*self.terms, term), priors)

    def without_term(self, term: Term) -> "Hypothesis":
        terms = tuple(other for other in self.terms if key_of(other) != key_of(term))
        priors = {unknown: prior for unknown, prior in self.priors.items() if unknown.owner != key_of(term)}
        return Hypothesis(self.error, terms, priors)

    def with_tails(self, tails: Tails) -> "Hypothesis":
        """With the same SD, and these tails in place of its own.

        A log-normal level cannot be 0. So that a later patient's can, that shape always comes with some blunders.
        """
        priors = {unknown: prior for unknown, prior in self.priors.items() if not unknown.role.startswith("blunder")}
        families = (tails,) if tails in ("student", "lognormal") else ()
        error = replace(self.error, families=families, blunder_share=0.0, blunder_sd=_BLUNDER_SD_PRIOR.median)
        if tails in ("blunders", "lognormal"):
            priors[Estimand("blunder_share")] = _BLUNDER_SHARE_PRIOR
            priors[Estimand("blunder_sd")] = _BLUNDER_SD_PRIOR
            error = replace(error, blunder_share=_BLUNDER_SHARE_PRIOR.median)
        return Hypothesis(error, self.terms, priors)

    def with_two_parts(self, present: ResidualError, even_if_fixed: bool = False) -> "Hypothesis":
        """With a proportional and an additive part for each output, in place of the assay's polynomial.

        They start from the `present` error of the measured samples. An output that has none of those stays as it is,
        and so does one whose SD the user has fixed, unless `even_if_fixed`.
        """
        values = present.samples["value"]
        sds = present.sd(values)
        sds_at_zero = present.sd_at_zero()
        scales = list(self.error.by_output)
        assays = list(self.error.assays)
        lambdas: list[ErrorScale | None] = [None] * len(scales)
        for output in range(len(scales)):
            own = (present.samples["output"] == output) & (values != 0)
            if not own.any():
                if (scales[output], assays[output]) != NO_ERROR_MODEL:
                    scales[output] = replace(scales[output], fixed=True)
                continue
            if scales[output].fixed and not even_if_fixed:
                continue
            cv = np.clip(np.median(sds[own] / np.abs(values[own])), 0.02, 0.5)
            least_sd = np.quantile(sds[own], 0.05)
            additive_sd = np.clip(np.median(sds_at_zero[own]), 0.3 * least_sd, least_sd)
            # Gamma goes on multiplying the assay's own CV, if it has one, and so keeps its meaning.
            assay_cv = assays[output].coefficients[1] if assays[output].coefficients[1] > 0 else 1.0
            scales[output] = ErrorScale("gamma", 0.9 * float(cv) / assay_cv, fixed=False)
            assays[output] = OutputAssay((0.0, assay_cv, 0.0, 0.0), overrides=True)
            # A level of exactly 0 was too low to measure. Such levels would drive an estimated additive part to 0.
            has_zeros = bool(((present.samples["output"] == output) & (values == 0)).any())
            lambdas[output] = ErrorScale("lambda", float(additive_sd), fixed=has_zeros)
        error = replace(
            self.error, scales=tuple(scales), assays=tuple(assays), lambdas=tuple(lambdas), sd_from="prediction"
        )
        priors = {unknown: prior for unknown, prior in self.priors.items() if unknown.role != "scale"}
        return Hypothesis(error, self.terms, _scale_priors(error) | priors)

    def log_prior_odds(self, model: Model) -> float:
        """The log odds of this hypothesis against the model as it is stated, before the data are seen."""
        stated = {key_of(term) for term in model.variation.terms}
        odds = sum(log_odds_of(term, model) for term in self.terms if key_of(term) not in stated)
        if self.error.assays != model.error.assays or self.error.lambdas != model.error.lambdas:
            odds += _LOG_ODDS_OF_ANOTHER_SD
        has_other_shape = self.error.needs_sd_from_prediction and not model.error.needs_sd_from_prediction
        if has_other_shape or self.error.sd_from != model.error.sd_from:
            odds += _LOG_ODDS_OF_HEAVY_TAILS
        return odds


def key_of(term: Term) -> tuple[str, str]:
    return term.quantity, term.kind


def usual_memory(day: float) -> float:
    return _MEMORY_DAYS * day


def _scale_priors(error: ErrorModel) -> dict[Estimand, Prior]:
    """A prior about the present value of each gamma or lambda that is estimated."""
    return {Estimand("scale", name): Prior(value, _SCALE_LOG_SD) for name, value in error.unknowns.items()}


def log_odds_of(term: Term, model: Model) -> float:
    """The log odds that a term is there, before the data are seen."""
    if term.quantity in elimination_parameters(model):
        return _LOG_ODDS_OF_CLEARANCE
    if key_of(term) == (BIOAVAILABILITY, "visits"):
        return _LOG_ODDS_OF_BIOAVAILABILITY_BY_VISIT
    if term.kind == "visits":
        return _LOG_ODDS_OF_ANOTHER_BY_VISIT
    return _LOG_ODDS_OF_ANOTHER_DRIFT


def elimination_parameters(model: Model) -> list[str]:
    """The random parameters that set how fast the drug is cleared.

    In a compartment model they are those of Ke that scale no output, as a volume does. Equations of the user's own
    can only be judged by their parameters' names.
    """
    if model.compartments is None:
        return [name for name in model.names if _NAME_OF_ELIMINATION.fullmatch(name)]
    of_elimination = indices([model.compartments.ke], "parameter") - indices(model.outputs, "parameter")
    return [name for index, name in enumerate(model.names) if index in of_elimination]
