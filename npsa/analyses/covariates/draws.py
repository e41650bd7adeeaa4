"""Samples the subjects' likelihoods, for every population that one step of the search may try.

A draw is a subject's own parameters, at the mean of its covariates. The difference that a covariate makes between
subjects then only moves the population, and needs no solve. Only its changes within a subject need one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from io_pmetrics.models.reader import parse_model_text
from npsa.analyses.covariates.model_file import with_relations
from npsa.analyses.covariates.regression import Design, Draws, Fit
from npsa.analyses.covariates.relations import Term
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.populations.cloud import Function, Weighted
from npsa.populations.estimation import LEAST_EFFECTIVE, new_clouds
from npsa.populations.normals import Normals
from npsa.populations.shared_unknowns import error_step
from npsa.populations.smooth import SmoothFit
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located

_ALL_DRAWS, _FEWEST, _MOST = 100_000, 500, 1500  # in all, and for each subject
_WIDENING, _TAILS = 1.15, (0.08, 0.005)
_NUDGE = 0.01  # of a coefficient's natural size, for its derivatives
_NO_BETA = np.empty(0)


class Sampler:
    """The model's own fixed effects stay at the smooth population's values. Gamma and lambda follow the search."""

    def __init__(self, smooth: SmoothFit, seed: int, threads: int) -> None:
        self._smooth, self._threads, self._rng = smooth, threads, np.random.default_rng(seed)
        self._subjects = subjects = Subjects(smooth.population.bound_to(smooth.population.data), threads)
        self._likelihood = PKLikelihood([subjects.accuracy.for_search()])
        self._beta, self._clouds = subjects.beta, new_clouds(subjects, seed)
        self._solving = cache(self._with_terms)
        self._found: list[Weighted] = []
        self.design = Design(subjects.model.names, subjects.scale, len(subjects))
        self.check = subjects.accuracy.system.halt.check

    @property
    def hard_to_sample(self) -> list[str]:
        pairs = zip(self._subjects.data.subjects, self._found, strict=True)
        return [subject.id for subject, found in pairs if found.effective < LEAST_EFFECTIVE / 4]

    def draws(self, fit: Fit) -> tuple[Draws, float]:
        """New draws around a fit, and the length in standard errors of the step that gamma or lambda then took."""
        subjects, shifts, own = self._subjects, self.design.shifts(fit.coefficients), fit.population
        drifting = {term: value for term, value in fit.coefficients.items() if term.drifts}
        count = int(np.clip(_ALL_DRAWS // len(subjects), _FEWEST, _MOST))
        # A relation may be taken out again, so the population without any is covered too.
        whole = self._smooth.mixture.normals.reduced(3)

        def sampled(k: int, solve: Function) -> tuple[Weighted, Floats]:
            reference = Normals.blend([own.shifted(shifts[k]), whole], [0.65, 0.35]).widened(_WIDENING, _TAILS)
            cloud, score = self._clouds[k], subjects.scoring(subjects.samples[k], self._beta)
            predict = partial(self._predictions, solve, k, drifting)
            cloud.restart(reference)
            for effective in (150, 800):
                cloud.refine(reference, predict, score, effective)
                if (found := cloud.fresh(reference, predict, score, count)).effective > count / 5:
                    break
            if not found.effective:
                problem = "no draw explains this subject with these relations. Check its covariates."
                raise InputError(located(problem, subjects.data.source, subject=subjects.data.subjects[k].id))
            with np.errstate(divide="ignore"):
                return found, np.log(found.weights / reference.density(found.transformed))

        self._found, logs = map(list, zip(*self._solving(tuple(drifting)).each(sampled, _NO_BETA), strict=True))
        posteriors = [
            Weighted.of(
                each.transformed, each.predictions, log + np.log(own.density(each.transformed - shift) + 1e-300)
            )
            for each, log, shift in zip(self._found, logs, shifts, strict=True)
        ]
        before = self._scores()
        self._beta, step = error_step(subjects, self._likelihood, posteriors, self._beta, self._rng)
        logs = np.array(logs) + np.maximum(self._scores(), -1e6) - np.maximum(before, -1e6)
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -80))
        places = np.array([each.transformed.T for each in self._found], order="C")
        return self.with_derivatives(Draws(places, weights, drifting), list(drifting)), step

    def with_derivatives(self, draws: Draws, terms: Sequence[Term]) -> Draws:
        """The latest draws, ready for these terms too. A model is compiled for each covariate that drifts."""
        wanted = [term for term in terms if term.drifts and term not in draws.slopes]
        slopes, curvatures = dict(draws.slopes), dict(draws.curvatures)
        for column in dict.fromkeys(term.relation.column for term in wanted):
            new = [term for term in wanted if term.relation.column is column]
            coefficients = dict.fromkeys(new, 0.0) | dict(draws.solved_at)
            pairs = [(term, other) for term in new for other in dict.fromkeys([term, *draws.solved_at])]
            work = partial(self._derivatives, coefficients, new, pairs)
            found = np.stack(self._solving(tuple(coefficients)).each(work, _NO_BETA), axis=1)
            slopes |= dict(zip(new, found, strict=False))
            for (term, other), values in zip(pairs, found[len(new) :], strict=True):
                curvatures[term, other] = curvatures[other, term] = values
        return replace(draws, slopes=slopes, curvatures=curvatures)

    def _derivatives(
        self, at: Mapping[Term, float], terms: list[Term], pairs: list[tuple[Term, Term]], k: int, solve: Function
    ) -> Floats:
        """One subject's rows of slopes, and then of curvatures. Predictions are taken as linear in the coefficients."""
        places, score = self._found[k].transformed, self._subjects.scoring(self._subjects.samples[k], self._beta)
        if not terms[0].relation.column.changes[k]:
            return np.zeros((len(terms) + len(pairs), len(places)), np.float32)
        middle, steps = self._predictions(solve, k, at, places), {t: _NUDGE * self.design.natural_size(t) for t in at}
        moves = {
            term: self._predictions(solve, k, {**at, term: at[term] + steps[term]}, places) - middle for term in at
        }
        with np.errstate(invalid="ignore"):
            level, up = score(middle), {term: score(middle + move) for term, move in moves.items()}
            rows = [(up[term] - score(middle - moves[term])) / (2 * steps[term]) for term in terms]
            for a, b in pairs:
                curvature = (score(middle + moves[a] + moves[b]) - up[a] - up[b] + level) / (steps[a] * steps[b])
                rows.append(np.minimum(curvature, 0) if a is b else curvature)  # or a far step would gain without limit
        return (np.nan_to_num(rows, posinf=0, neginf=0) * (self._found[k].weights > 1e-12)).astype(np.float32)

    def _predictions(self, solve: Function, k: int, coefficients: Mapping[Term, float], places: Floats) -> Floats:
        """The model applies the whole of each relation, so the subject's mean effect is taken out of its draws."""
        points = self._subjects.scale.points(places)
        for term, value in coefficients.items():
            own, effect = points[:, self.design.place_of(term)], value * term.by_subject[k]
            own[:] = own - effect if term.relation.adds else own * np.exp(-effect)
        shared = [*self._beta[: self._likelihood.fixed_effects], *coefficients.values()]
        return solve(np.hstack([points, np.tile(shared, (len(points), 1))]))

    def _scores(self) -> Floats:
        pairs = zip(self._subjects.samples, self._found, strict=True)
        return np.array([self._subjects.scoring(samples, self._beta)(each.predictions) for samples, each in pairs])

    def _with_terms(self, terms: tuple[Term, ...]) -> Subjects:
        if not terms:
            return self._subjects
        population = self._smooth.population
        text = with_relations(population.model, dict.fromkeys(terms, 0.0), estimated=True)
        model = parse_model_text(text, population.model.source).with_sd_from(population.model.error.sd_from)
        return Subjects(Accuracy(population.data, model, population.origin.solver), self._threads)
