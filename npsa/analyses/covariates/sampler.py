"""Samples the subjects' likelihoods, for every population that one step of the covariate search may try.

This is steps 1, 2 and 4 of the likelihood in docs/covariates.md, and the only part of the search that solves the model.
A draw is a subject's own parameters, as transformed values, at the mean of its covariates. The difference that a
covariate makes between subjects then only moves the population, and needs no solve. Only its changes within a subject
need one.

A term is the part of a relation that has one coefficient. Beta has the unknowns that all subjects share: the model's
fixed effects, and then the gamma or lambda of the residual error. A `solve` gives one subject's predictions, as draws x
samples, and a `score` turns those into a log-likelihood for each draw.

Transformed values are parameters on an unbounded scale, which is mostly their logarithm. A coefficient's natural size
is the SD of its prior. Each subject has a `PosteriorSampler`, for adaptive importance sampling: `restart` forgets its
draws, `refine` adapts its proposal until they have an effective sample size, and `fresh` makes new draws from that
proposal.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from io_pmetrics.models.reader import parse_model_text
from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.draws import LikelihoodDraws, relative_weights
from npsa.analyses.covariates.mixture_fit import MixtureFit
from npsa.analyses.covariates.model_file import with_relations
from npsa.analyses.covariates.relations import Coefficients, CovariateTerm
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import RowFunction, Scorer, WeightedDraws
from npsa.populations.rounds import LEAST_EFFECTIVE, new_samplers
from npsa.populations.shared_unknowns import error_step
from npsa.populations.smooth import SmoothFit
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.variation import NO_VARIATION

_DRAWS_IN_ALL = 100_000  # These are shared among the subjects, within the next two limits for each.
_FEWEST_DRAWS = 500
_MOST_DRAWS = 1500
_ADAPTATION_SIZES = (150, 800)  # A proposal is adapted to the first effective sample size, and if need be the second.

# A subject's posterior is sampled under a prior that covers every population that a step of the search may try.
_PRIOR_SHARES = (0.65, 0.35)  # It blends the subject's own population with the study's, in these shares.
_PRIOR_WIDENING = 1.15  # Its SDs are multiplied by this.
_PRIOR_TAILS = (0.08, 0.005)  # These shares of it have twice and four times the SDs.
_STUDY_COMPONENTS = 3  # The study's population is reduced to so many normals for it.

_DIFFERENCE_STEP = 0.01  # A coefficient is moved by this share of its natural size to find derivatives.
_LEAST_LOG_LIKELIHOOD = -1e6  # This stands in for minus infinity where two log-likelihoods are subtracted.
_MOST_GAIN_OF_A_DRAW = 2.0  # In log-likelihood, by a time-varying term, until the draws are made again.
_REACH_OF_A_QUADRATIC = 1.5  # In natural sizes of the coefficient.
_NO_BETA = np.empty(0)  # The rows that are solved here have their fixed effects already.

_TermPair = tuple[CovariateTerm, CovariateTerm]


class _SubjectDraws(NamedTuple):
    """One subject's draws."""

    posterior: WeightedDraws
    """The draws with their predictions, and their weights under the wide prior that they were sampled with."""
    log_weights: Floats
    """The logarithms of those weights with that prior divided out, which serve any population."""


class LikelihoodSampler:
    """Makes the weighted draws that a covariate search fits its populations to.

    It starts from a run's `smooth` population, at whose values the model's own fixed effects stay. Gamma and lambda
    follow the search. `check_for_stop` raises if the user has stopped the work.
    """

    def __init__(self, smooth: SmoothFit, seed: int, threads: int) -> None:
        """Prepare to sample the fitted subjects, starting from the run's population as a mixture of normals.

        The model is joined to the run's own data, and solved at the quick tolerance that searches use.
        """
        self._smooth = smooth
        self._threads = threads
        self._rng = np.random.default_rng(seed)
        # The search leaves out any variation within subjects, which its residual error then takes up.
        population = replace(smooth.population, variation=NO_VARIATION)
        self._subjects = Subjects(population.bound_to(population.data), threads)
        self._subjects_by_terms: dict[tuple[CovariateTerm, ...], Subjects] = {(): self._subjects}
        self._likelihood = PKLikelihood([self._subjects.accuracy.for_search()])
        self._beta = self._subjects.beta
        self._samplers = new_samplers(self._subjects, seed)  # There is one for each subject.
        self._latest: list[_SubjectDraws] = []
        self.design = CovariateDesign(self._subjects.model.names, self._subjects.scale, len(self._subjects))
        self.check_for_stop = self._subjects.accuracy.system.halt.check

    @property
    def hard_to_sample(self) -> list[str]:
        """The IDs of the subjects whose latest draws have a small effective sample size."""
        ids = []
        for subject, draws in zip(self._subjects.data.subjects, self._latest, strict=True):
            if draws.posterior.effective < LEAST_EFFECTIVE / 4:
                ids.append(subject.id)
        return ids

    def draws_around(self, fit: MixtureFit) -> tuple[LikelihoodDraws, float]:
        """New draws around a fit, and the length in standard errors of the step that gamma or lambda then took."""
        time_varying = {term: value for term, value in fit.coefficients.items() if term.is_time_varying}
        shifts = self.design.shifts(fit.coefficients)  # subjects x parameters
        fitted_normals = fit.normals
        # A relation may be taken out again, so the population without any is covered too.
        study_normals = self._smooth.mixture.normals.reduced(_STUDY_COMPONENTS)

        def sample(subject: int, solve: RowFunction) -> _SubjectDraws:
            blend = Normals.blend([fitted_normals.shifted(shifts[subject]), study_normals], _PRIOR_SHARES)
            prior = blend.widened(_PRIOR_WIDENING, _PRIOR_TAILS)
            return self._sample_subject(
                subject, prior, predict=partial(self._predictions, solve, subject, time_varying)
            )

        self._latest = self._subjects_with(tuple(time_varying)).each(sample, _NO_BETA)

        before = self._log_likelihoods()
        step = self._move_residual_error(fitted_normals, shifts)
        after = self._log_likelihoods()
        log_weights = np.array([draws.log_weights for draws in self._latest]) + after - before  # subjects x draws

        transformed = np.array([draws.posterior.transformed.T for draws in self._latest], order="C")
        new_draws = LikelihoodDraws(transformed, relative_weights(log_weights), solved_at=time_varying)
        return self.with_derivatives(new_draws, list(time_varying)), step

    def with_derivatives(self, draws: LikelihoodDraws, terms: Sequence[CovariateTerm]) -> LikelihoodDraws:
        """The latest `draws`, with the slopes and curvatures that they lack for the time-varying ones of these terms.

        A model is compiled for each covariate of those.
        """
        missing = [term for term in terms if term.is_time_varying and term not in draws.slopes]
        slopes = dict(draws.slopes)
        curvatures = dict(draws.curvatures)
        for column in dict.fromkeys(term.relation.column for term in missing):
            new_terms = [term for term in missing if term.relation.column is column]
            coefficients = dict.fromkeys(new_terms, 0.0) | dict(draws.solved_at)
            pairs: list[_TermPair] = []
            for term in new_terms:
                partners = dict.fromkeys([term, *draws.solved_at])
                pairs += [(term, partner) for partner in partners]

            work = partial(self._subject_derivatives, coefficients, new_terms, pairs)
            by_subject = self._subjects_with(tuple(coefficients)).each(work, _NO_BETA)
            derivatives = np.stack(by_subject, axis=1)  # (terms, then pairs) x subjects x draws
            for term, slope in zip(new_terms, derivatives[: len(new_terms)], strict=True):
                slopes[term] = slope
            for (term, partner), curvature in zip(pairs, derivatives[len(new_terms) :], strict=True):
                curvatures[term, partner] = curvature
                curvatures[partner, term] = curvature
        reaches = {term: _REACH_OF_A_QUADRATIC * self.design.natural_size(term) for term in slopes}
        return replace(draws, slopes=slopes, curvatures=curvatures, reaches=reaches)

    def _sample_subject(self, subject: int, prior: Normals, predict: RowFunction) -> _SubjectDraws:
        """Draw from one subject's posterior under this prior. `predict` gives its predictions at transformed values."""
        draw_count = int(np.clip(_DRAWS_IN_ALL // len(self._subjects), _FEWEST_DRAWS, _MOST_DRAWS))
        score = self._score_of(subject)
        sampler = self._samplers[subject]
        sampler.restart(prior)
        for effective_sample_size in _ADAPTATION_SIZES:
            sampler.refine(prior, predict, score, effective_sample_size)
            posterior = sampler.fresh(prior, predict, score, draw_count)
            if posterior.effective > draw_count / 5:
                break
        if not posterior.effective:
            data = self._subjects.data
            problem = "no draw explains this subject with these relations. Check its covariates."
            raise InputError(located(problem, data.source, subject=data.subjects[subject].id))
        with np.errstate(divide="ignore"):
            log_weights = np.log(posterior.weights / prior.density(posterior.transformed))
        return _SubjectDraws(posterior, log_weights)

    def _move_residual_error(self, normals: Normals, shifts: Floats) -> float:
        """Move gamma or lambda to suit the latest draws, and return the length of that step in standard errors.

        Each subject's population is `normals`, moved by its row of `shifts`.
        """
        posteriors = []
        for draws, shift in zip(self._latest, shifts, strict=True):
            transformed = draws.posterior.transformed
            log_densities = np.log(normals.density(transformed - shift) + 1e-300)
            posteriors.append(
                WeightedDraws.of(transformed, draws.posterior.predictions, draws.log_weights + log_densities)
            )
        self._beta, step = error_step(self._subjects, self._likelihood, posteriors, self._beta, self._rng)
        return step

    def _subject_derivatives(
        self,
        coefficients: Coefficients,
        terms: list[CovariateTerm],
        pairs: list[_TermPair],
        subject: int,
        solve: RowFunction,
    ) -> Floats:
        """The derivatives of the log-likelihood of one subject's latest draws, by differences about `coefficients`.

        There is a column for each draw, a row for the slope of each of the `terms`, which are all of one covariate, and
        then a row for the curvature of each of the `pairs`. Predictions are taken as linear in the coefficients, so
        each coefficient costs one solve.
        """
        posterior = self._latest[subject].posterior
        transformed = posterior.transformed
        if not terms[0].relation.column.values.changes_in_time[subject]:
            return np.zeros((len(terms) + len(pairs), len(transformed)), np.float32)

        predictions = self._predictions(solve, subject, coefficients, transformed)
        steps = {term: _DIFFERENCE_STEP * self.design.natural_size(term) for term in coefficients}
        changes = {}  # in the predictions, when each coefficient takes its step
        for term, value in coefficients.items():
            stepped = {**coefficients, term: value + steps[term]}
            changes[term] = self._predictions(solve, subject, stepped, transformed) - predictions

        score = self._score_of(subject)
        rows = []
        with np.errstate(invalid="ignore"):
            at_middle = score(predictions)
            after_step = {term: score(predictions + change) for term, change in changes.items()}
            for term in terms:
                after_step_back = score(predictions - changes[term])
                rows.append((after_step[term] - after_step_back) / (2 * steps[term]))
            for first, second in pairs:
                after_both = score(predictions + changes[first] + changes[second])
                second_difference = after_both - after_step[first] - after_step[second] + at_middle
                curvature = second_difference / (steps[first] * steps[second])
                if first is second:
                    # Under heavy tails a draw may have a slope and no curvature, and would gain without limit.
                    slope = (after_step[first] - at_middle) / steps[first]
                    curvature = np.minimum(curvature, -(slope**2) / (2 * _MOST_GAIN_OF_A_DRAW))
                rows.append(curvature)
        has_weight = posterior.weights > 1e-12
        return (np.nan_to_num(rows, posinf=0, neginf=0) * has_weight).astype(np.float32)

    def _predictions(self, solve: RowFunction, subject: int, coefficients: Coefficients, transformed: Floats) -> Floats:
        """One subject's predictions at draws (draws x parameters), from a model that has the terms of `coefficients`.

        That model applies the whole of each relation, so the subject's mean effect is first taken out of the draws.
        """
        points = self._subjects.scale.points(transformed)
        for term, value in coefficients.items():
            parameter = self.design.parameter_index(term)
            mean_effect = value * term.mean_regressors[subject]
            if term.relation.is_additive:
                points[:, parameter] -= mean_effect
            else:
                points[:, parameter] *= np.exp(-mean_effect)
        fixed_effects = [*self._beta[: self._likelihood.fixed_effects], *coefficients.values()]
        return solve(np.hstack([points, np.tile(fixed_effects, (len(points), 1))]))

    def _score_of(self, subject: int) -> Scorer:
        """The function that gives this subject's log-likelihood for each row of predictions, at the present beta."""
        return self._subjects.scoring(self._subjects.samples[subject], self._beta)

    def _log_likelihoods(self) -> Floats:
        """The log-likelihood of each of the latest draws at the present beta, as subjects x draws. It is finite."""
        rows = [self._score_of(subject)(draws.posterior.predictions) for subject, draws in enumerate(self._latest)]
        return np.maximum(np.array(rows), _LEAST_LOG_LIKELIHOOD)

    def _subjects_with(self, terms: tuple[CovariateTerm, ...]) -> Subjects:
        """The subjects, ready to be solved by a model that has these terms' coefficients as its last fixed effects."""
        if terms not in self._subjects_by_terms:
            population = self._smooth.population
            text = with_relations(population.model, dict.fromkeys(terms, 0.0))
            model = parse_model_text(text, population.model.source).with_sd_from(population.model.error.sd_from)
            accuracy = Accuracy(population.data, model, population.origin.solver)
            self._subjects_by_terms[terms] = Subjects(accuracy, self._threads)
        return self._subjects_by_terms[terms]
