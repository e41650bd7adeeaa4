"""Chooses the residual error and the variation within subjects that a study's data ask for.

The search is stepwise. It begins with the model as it is stated, and takes a change only if that raises the *support*:
the log evidence of `linear_fit.py`, plus the log odds of the hypothesis before the data are seen. A term of variation
is fitted only if its score test gives it a chance. Whatever the model states is kept.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from npsa.inputs.smooth_request import ERROR_SHAPES
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.normals import Normals
from npsa.populations.within.choice import Choice
from npsa.populations.within.design import later_visits, visible_kinds
from npsa.populations.within.hypotheses import (
    Hypothesis,
    Tails,
    elimination_parameters,
    key_of,
    log_odds_of,
    usual_memory,
)
from npsa.populations.within.linear_fit import LinearFit, LinearFitter
from npsa.populations.within.linear_likelihood import TermTest
from npsa.populations.within.linearisation import LinearStudy
from npsa.populations.within.paths import periods_for_posterior
from pkmodels.arrays import Floats
from pkmodels.model import Model
from pkmodels.multipliers import quantities_that_can_vary
from pkmodels.subjects import Data
from pkmodels.variation import BIOAVAILABILITY, Term, TermKind, Variation

_LEAST_GAIN = 1.0  # A further term must add this much support. It is then about three times as likely as not.
_PROMISING = 1.5  # A term is fitted if its score test, with its log odds, promises this much.
_RIVAL_SHARE = 0.6  # So is the next best, if it promises this share of what the best does.
_DOUBTFUL_SHARE_OF_GAIN = 0.15  # A term of anything but clearance must beat its rival by this share of its own gain.
_DOUBT_OF_MIMIC = 2.0  # A drift that may only mimic a term between visits must add this much more support.
_DOUBT_OF_WHOLE_DOSES = 1.0  # The same for the bioavailability of doses that go into a vein.
# Patients who differ between visits in anything most likely do in clearance too. Without that term, another would take
# up its variance, with an interval that is too high and too narrow.
_FAVOUR_OF_CLEARANCE = 1.0
_MOST_TERMS = 6
_CLEAR_CASE = 10.0  # A plainer hypothesis whose support falls short by less is tried with the exact likelihood too.
_TAILS_OF_SHAPE: dict[str, Tails] = {
    "combined": "none",
    "lognormal": "lognormal",
    "student": "student",
    "blunders": "blunders",
}


def with_first_error(accuracy: Accuracy, residual_error: str) -> Model:
    """The model as the search first takes it: with the SD from the prediction, if there is a choice and that can be.

    An SD that is taken from the level itself trusts low levels more than high ones, and so biases every forecast down.
    """
    model = accuracy.system.model
    data = accuracy.system.data
    may_change = residual_error in ERROR_SHAPES or _chooses_error(model, residual_error)
    if may_change and _has_sd_at_every_prediction(ResidualError.of(data, model)):
        return model.with_sd_from("prediction")
    return model


def _has_sd_at_every_prediction(error: ResidualError) -> bool:
    """Whether each measured sample has an SD above 0, at any prediction from 0 to well above its level."""
    values = error.samples["value"]
    predictions = np.outer(np.linspace(0, 3, 7), np.nan_to_num(values))
    return bool((error.of_true_values().sd(predictions)[:, ~np.isnan(values)] > 0).all())


def choose(
    accuracy: Accuracy,
    population: Normals,
    transformed: Floats,
    model: Model,
    day: float,
    may_be_from_observation: bool,
    residual_error: str,
    threads: int,
) -> Choice | None:
    """The residual error and the variation for a study, or None if the model is best left with its own error and none.

    `accuracy` has the data with no variation. `model` has the fixed effects and the residual error that go with the one
    normal of the `population`, and `transformed` has each subject's posterior mean. `day` is the length of one.
    The SD `may_be_from_observation` if the fit had it so. `residual_error` is that of a `SmoothRequest`.
    """
    data = accuracy.system.data
    stated = model.variation
    kinds = _kinds_to_choose(model, data, day)
    quantities = [name for name in quantities_that_can_vary(model) if name not in _fixed_effect_names(model)]
    stated_keys = {key_of(term) for term in stated.terms}
    candidates = [Term(name, kind) for kind in kinds for name in quantities if (name, kind) not in stated_keys]
    if not _has_absorbed_doses(model, data):
        # A dose into a vein is given whole. A drift of its bioavailability could only hide that of clearance.
        candidates = [term for term in candidates if term != Term(BIOAVAILABILITY, "drift")]
    chooses_error = _chooses_error(model, residual_error)
    if not (stated.terms or candidates or chooses_error or residual_error in ERROR_SHAPES):
        return None

    search = _Search(accuracy, model, candidates, day, population, transformed, threads)
    if residual_error in ERROR_SHAPES:
        search.impose_error(residual_error)
    if chooses_error:
        search.choose_tails()
    search.add_terms()
    if chooses_error:
        search.choose_error(may_be_from_observation and model.error.sd_from == "prediction")
    search.add_terms()
    return search.choice(chooses_error)


def fit_as_estimated(
    accuracy: Accuracy, model: Model, variation: Variation, population: Normals, transformed: Floats, threads: int
) -> tuple[LinearFitter, LinearFit]:
    """The linear model of a study whose residual error and variation are not in question, and its fit.

    `transformed` has each subject's posterior mean.
    """
    data = accuracy.system.data
    periods = [periods_for_posterior(subject, variation) for subject in data.subjects]
    study = LinearStudy(Accuracy(data, model, accuracy.solver), variation.quantities, periods, threads)
    fitter = LinearFitter(study, population)
    hypothesis = replace(Hypothesis.as_stated(model.error), terms=variation.terms)
    return fitter, fitter.fit(fitter.first_state(hypothesis, transformed), hypothesis)


def _has_absorbed_doses(model: Model, data: Data) -> bool:
    inputs = {dose.input for subject in data.subjects for dose in subject.doses if dose.amount and not dose.duration}
    return any(model.is_absorbed(input) for input in inputs)


def _fixed_effect_names(model: Model) -> list[str]:
    return [effect.name for effect in model.fixed_effects]


def sought(model: Model, data: Data, day: float, residual_error: str) -> list[str]:
    """What these data are left to choose: any of "error", "visits" and "drift"."""
    kinds: list[str] = [*_kinds_to_choose(model, data, day)]
    return ["error", *kinds] if _chooses_error(model, residual_error) else kinds


def _kinds_to_choose(model: Model, data: Data, day: float) -> list[TermKind]:
    """The kinds of term that the data may add to those that the model states."""
    if not model.variation.left_to_choose:
        return []
    return visible_kinds(data, model.variation.visit_column, day)


def _chooses_error(model: Model, residual_error: str) -> bool:
    """Whether the data choose the residual error. A model that says more of it than Pmetrics can leaves no choice."""
    if residual_error != "auto":
        return False
    error = model.error
    insists_on_observation = error.states_sd_from and error.sd_from == "observation"
    return not (error.families or error.lambdas or error.blunder_share or insists_on_observation)


class _Search:
    """A search in progress, whose `_best` is the fit with the most support so far."""

    def __init__(
        self,
        accuracy: Accuracy,
        model: Model,
        candidates: list[Term],
        day: float,
        population: Normals,
        transformed: Floats,
        threads: int,
    ) -> None:
        self._model = model
        self._candidates = candidates
        self._day = day
        self._later_visits = later_visits(accuracy.system.data, model.variation.visit_column)
        stated = Hypothesis.as_stated(model.error)
        for term in model.variation.terms:
            stated = stated.with_term(term, day)

        # The periods must serve every term that may be tried.
        everything = stated
        for term in candidates:
            everything = everything.with_term(term, day)
        variation = replace(model.variation, terms=everything.terms)
        periods = [periods_for_posterior(subject, variation) for subject in accuracy.system.data.subjects]
        self._study = LinearStudy(accuracy, variation.quantities, periods, threads)
        self._fitter = LinearFitter(self._study, population)

        self._best = self._fitter.fit(self._fitter.first_state(stated, transformed), stated)
        self._as_asked = self._best if stated.terms else None
        self._gains: dict[tuple[str, str], float] = {}
        self._is_tested = False
        self._terms_when_tails_were_tried = stated.terms

    @property
    def _hypothesis(self) -> Hypothesis:
        return self._best.state.hypothesis

    def _support(self, fit: LinearFit) -> float:
        return fit.log_evidence + fit.state.hypothesis.log_prior_odds(self._model)

    def _fit(self, hypothesis: Hypothesis) -> LinearFit:
        return self._fitter.fit(self._best.state, hypothesis)

    def _try(self, hypothesis: Hypothesis) -> LinearFit:
        """Fit a hypothesis, and keep it if it has more support than the best."""
        fit = self._fit(hypothesis)
        if self._support(fit) > self._support(self._best):
            self._best = fit
            self._is_tested = False
        return fit

    def impose_error(self, shape: str) -> None:
        """Take the error that the user names, whatever its support. Student's t and blunders keep the model's SD."""
        hypothesis = self._hypothesis
        error = self._study.residual_error(hypothesis.error)
        lacks_a_part = shape in ("combined", "lognormal") and not hypothesis.error.lambdas
        if lacks_a_part or not _has_sd_at_every_prediction(error):
            hypothesis = hypothesis.with_two_parts(error, even_if_fixed=True)
        self._best = self._fit(hypothesis.with_tails(_TAILS_OF_SHAPE[shape]))
        self._as_asked = self._best

    def choose_tails(self) -> None:
        """Allow for blunders first if there are any, since a few of them would hide any variation."""
        self._try_tails("blunders")
        self._terms_when_tails_were_tried = self._hypothesis.terms

    def _try_tails(self, tails: Tails) -> None:
        """Tails take their SD from the prediction. Where the assay's polynomial has none at 0, that takes two parts."""
        hypothesis = self._hypothesis
        error = self._study.residual_error(hypothesis.error)
        if not _has_sd_at_every_prediction(error):
            if not hypothesis.error.unknowns:
                return
            hypothesis = hypothesis.with_two_parts(error)
        self._try(hypothesis.with_tails(tails))

    def add_terms(self) -> None:
        """Add the terms that the data ask for, one at a time."""
        while not self._is_tested and len(self._hypothesis.terms) < _MOST_TERMS:
            self._is_tested = True
            worthwhile = []
            for term, test in self._promising().items():
                first_sd = min(max(math.sqrt(test.variance), 0.05), 0.35)
                fit = self._fit(self._hypothesis.with_term(term, self._day, first_sd))
                if self._gain_of(term, fit, self._best, test) > _LEAST_GAIN:
                    worthwhile.append(fit)
            if worthwhile:
                self._best = max(worthwhile, key=self._standing_among_rivals)
                self._is_tested = False

    def _gain_of(self, term: Term, fit: LinearFit, without: LinearFit, test: TermTest | None = None) -> float:
        """The support that a term of a fit adds to the fit `without` it, at which it may have had its `test`.

        Each fit is made linear about centres of its own, which in a large study puts an error of 2 or 3 into the
        difference of their evidences. Slopes have far less. They serve for a faint term whose only unknown is its SD,
        if the logarithm of a level is nearly linear in it.
        """
        is_nearly_linear = term.quantity in (BIOAVAILABILITY, *elimination_parameters(self._model))
        if term.kind == "visits" and is_nearly_linear:
            test = test or self._fitter.tests_of(without, [replace(term, sd=None)])[0]
            evidence = fit.evidence_from_slopes(term, test, self._later_visits)
            if evidence is not None:
                return evidence + self._log_odds_of(term)
        return fit.log_evidence - without.log_evidence + self._log_odds_of(term)

    def _log_odds_of(self, term: Term) -> float:
        odds = log_odds_of(term, self._model)
        if term.kind == "drift" and self._drift_can_mimic_visits():
            return odds - _DOUBT_OF_MIMIC
        if term.quantity == BIOAVAILABILITY and not _has_absorbed_doses(self._model, self._study.data):
            return odds - _DOUBT_OF_WHOLE_DOSES
        if term.kind == "visits" and term.quantity in elimination_parameters(self._model):
            others = [other for other in self._hypothesis.terms if other.quantity != term.quantity]
            if any(other.kind == "visits" for other in others):
                return odds + _FAVOUR_OF_CLEARANCE
        return odds

    def _drift_can_mimic_visits(self) -> bool:
        """Whether drift begins afresh at every reset, so that with a long memory it is a term between visits."""
        has_visits = any(term.kind == "visits" for term in self._candidates)
        return has_visits and all(np.array_equal(periods.stays, periods.visits) for periods in self._study.periods)

    def _standing_among_rivals(self, fit: LinearFit) -> float:
        """The support that a fit's last term adds. Any term but one of clearance must be clearly ahead.

        Rivals explain much the same thing, and the linear model's error grows with how much that is.
        """
        term = fit.state.hypothesis.terms[-1]
        gain = fit.log_evidence - self._best.log_evidence + self._log_odds_of(term)
        if term.quantity in elimination_parameters(self._model):
            return gain
        return gain - _DOUBTFUL_SHARE_OF_GAIN * abs(gain)

    def _promising(self) -> dict[Term, TermTest]:
        """The absent term that promises most, and its closest rival if it has one, each with its score test."""
        present = {key_of(term) for term in self._hypothesis.terms}
        absent = [term for term in self._candidates if key_of(term) not in present]
        if not absent:
            return {}
        to_test = [replace(term, memory=usual_memory(self._day)) if term.kind == "drift" else term for term in absent]
        tests = dict(zip(absent, self._fitter.tests_of(self._best, to_test), strict=True))
        promises = {
            term: test.gain + self._log_odds_of(term)
            for term, test in tests.items()
            if not self._waits_for_visits(term, tests)
        }
        least = max(_PROMISING, _RIVAL_SHARE * max(promises.values()))
        best_two = sorted(promises, key=lambda term: -promises[term])[:2]
        return {term: tests[term] for term in best_two if promises[term] >= least}

    def _waits_for_visits(self, term: Term, tests: Mapping[Term, TermTest]) -> bool:
        """Whether this is a drift that promises little more than the term between visits that it may only mimic.

        That plainer term goes first. The drift must then earn its place by what happens within the visits.
        """
        if term.kind != "drift" or not self._drift_can_mimic_visits():
            return False
        of_visits = tests.get(Term(term.quantity, "visits"))
        return of_visits is not None and of_visits.gain >= _RIVAL_SHARE * tests[term].gain

    def choose_error(self, may_be_from_observation: bool) -> None:
        """Try other tails, then another SD, and then a log-normal shape."""
        if self._hypothesis.terms != self._terms_when_tails_were_tried:
            self._try_tails("none" if self._hypothesis.error.blunder_share else "blunders")
        self._try_tails("student")
        if self._model.error.unknowns:  # An SD that the user has fixed stays.
            self._choose_two_parts()
        error = self._hypothesis.error
        is_as_fitted = not (self._hypothesis.terms or error.needs_sd_from_prediction or error.lambdas)
        if may_be_from_observation and is_as_fitted:
            self._try(replace(self._hypothesis, error=replace(error, sd_from="observation")))

    def _choose_two_parts(self) -> None:
        two_parts = self._best
        if not self._hypothesis.error.lambdas:
            two_parts = self._try(self._hypothesis.with_two_parts(self._study.residual_error(self._hypothesis.error)))
        if two_parts is self._best and self._hypothesis.error.needs_sd_from_prediction:
            self._try_tails("none")  # The tails may only have made up for the wrong SD.
        self._try(two_parts.state.hypothesis.with_tails("lognormal"))

    def _drop_idle_terms(self) -> None:
        """Find what each chosen term adds to all the others, and drop any that a later change has made idle."""
        stated = {key_of(term) for term in self._model.variation.terms}
        for term in self._hypothesis.terms:
            if key_of(term) in stated:
                continue
            without = self._fit(self._hypothesis.without_term(term))
            self._gains[key_of(term)] = self._gain_of(term, self._best, without)
            if self._gains[key_of(term)] <= _LEAST_GAIN:
                self._best = without
                self._drop_idle_terms()  # Each of the others may now add more than it did beside this one.
                return

    def choice(self, chooses_error: bool) -> Choice | None:
        self._drop_idle_terms()
        hypothesis = self._hypothesis
        has_own_error = hypothesis.error.with_unknowns(self._model.error.unknowns) == self._model.error
        if has_own_error and not hypothesis.terms:
            return None
        is_asked_for = self._as_asked is not None
        choice = Choice(self._model, self._best, self._fitter, self._gains, self._later_visits, is_asked_for)

        rivals = []
        if chooses_error and hypothesis.terms:
            # Where variation swamps the error, the linear model is a poor judge of its tails.
            if hypothesis.error.needs_sd_from_prediction:
                rivals.append(replace(choice, fit=self._fit(hypothesis.with_tails("none"))))
            elif _has_sd_at_every_prediction(self._study.residual_error(hypothesis.error)):
                rivals.append(replace(choice, fit=self._fit(hypothesis.with_tails("student"))))
        if self._as_asked is not None and self._as_asked.state.hypothesis.priors.keys() != hypothesis.priors.keys():
            rivals.append(replace(choice, fit=self._as_asked))
        return replace(choice, rivals=tuple(rival for rival in rivals if _is_close(rival, choice)))


def _is_close(rival: Choice, choice: Choice) -> bool:
    """Whether the exact likelihood might yet prefer the rival. The linear model errs in favour of heavy tails."""
    shortfall = choice.fit.log_evidence + choice.log_odds - rival.fit.log_evidence - rival.log_odds
    if rival.hypothesis.error.needs_sd_from_prediction and not choice.hypothesis.error.needs_sd_from_prediction:
        return shortfall < 0
    return shortfall < _CLEAR_CASE
