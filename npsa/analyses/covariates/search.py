"""Selects covariate relations forwards and then backwards, and estimates their coefficients.

This is "The tests" in docs/covariates.md, with the rounds of step 4 of the likelihood. Models are fitted to weighted
draws from each subject's likelihood, which are made again whenever the current model changes. A relation's `pair` is
its parameter and its covariate, and a model has at most one relation, in one form, for each pair.

The population is a mixture of normals, or components, and the search starts from the run's *smooth* one, which has no
relations. A model has a fit for each of several numbers of components, and `best` is the one that Schwarz's criterion
prefers. A test compares a `smaller` model with a `larger` one. Its `gain` is twice the rise in that criterion, and
`weakness` sorts tests by rising p. A *quick* fit keeps to one normal and the present best number of components, and a
*thorough* one searches for that number again. Both start from the models that are `near`. An *information* is
minus the Hessian of a fit's objective.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy import stats

from npsa.analyses.covariates.likelihood_ratio import RelationTest, weakness
from npsa.analyses.covariates.mixture_fit import MixtureFit
from npsa.analyses.covariates.mixtures import CovariateModel, fitted_quickly, fitted_thoroughly
from npsa.analyses.covariates.regression import CovariateRegression
from npsa.analyses.covariates.relations import POWER, CovariateTerm, Relation, terms_of
from npsa.analyses.covariates.sampler import LikelihoodSampler
from npsa.populations.smooth import SmoothFit
from pkmodels.arrays import Floats

_PROMISING_FACTOR = 5  # A quick test is promising if its p is within this factor of the threshold.
_MOST_RETESTED = 2  # So many of the promising tests in a step are made again, thoroughly.
_SHORTLISTED_PAIRS = 3  # A step first tests so many pairs, which have the largest score statistics.
_POWER_ADVANTAGE = 4.0  # The exponential form must beat the power, which is the usual one, by this gain.
_MOST_ROUNDS = 6  # New draws are made at most so many times for one model.
_SETTLED = 1.5  # Once settled, new draws gain less log-likelihood, and move gamma or lambda by fewer standard errors.
_SMALL_GAIN = 4  # A relation that gains less hardly changes the information about the rest of the model.
_RELATIONS_PER_REPORT = 10  # Progress is reported once for so many.


@dataclass(frozen=True)
class RelationEstimate:
    """The estimate of one coefficient of a relation."""

    term: CovariateTerm
    value: float
    margin: float  # half the width of its 95% interval
    test: RelationTest  # of its relation, beside the other selected ones
    selected: bool


class SelectionStep(NamedTuple):
    """A change of the model, and the test on which its relations were "added", "removed" or "changed to"."""

    action: str
    test: RelationTest


class CovariateSearch:
    """A stepwise search for covariate relations, from a run's `smooth` population. `tell` is given its progress.

    Making one fits the model without relations, whose best fit is `base_fit`. After `select`, `current` is the selected
    model, `steps` are the changes that led to it, and `is_settled` says whether new draws had stopped moving it.
    """

    def __init__(self, smooth: SmoothFit, seed: int, threads: int, tell: Callable[[str], None]) -> None:
        self._sampler = LikelihoodSampler(smooth, seed, threads)
        self._tell = tell
        self.design = self._sampler.design
        self.steps: list[SelectionStep] = []
        self.is_settled = True
        # Each relation's test against the current model is kept until that model changes.
        self._tests: dict[Relation, RelationTest] = {}
        self._informations: dict[int, Floats] = {}

        tell("Covariates, the model without any")
        start = MixtureFit.one_normal_like(smooth.mixture.normals)
        self._make_current(CovariateModel(relations=(), fits=(start,), subject_count=self.design.subject_count))
        self.base_fit = self.current.best

    @property
    def hard_to_sample(self) -> list[str]:
        """The IDs of the subjects whose latest draws have a small effective sample size."""
        return self._sampler.hard_to_sample

    def select(self, tried: Sequence[Relation], forced: Sequence[Relation], forward: float, backward: float) -> None:
        """Put in the `forced` relations, and select among the `tried` ones.

        A relation enters if its p is below `forward`, and stays if it is below `backward`.
        """
        if forced:
            self._prepare_draws_for(forced)
            self._make_current(fitted_thoroughly(self._regression, forced, near=[self.current]))
        self._select_forwards(tried, forward)
        self._eliminate_backwards(forced, backward)
        self._reconsider_forms(tried, forced)

    def estimates(self, tried: Sequence[Relation]) -> Iterator[RelationEstimate]:
        """The coefficients of the selected relations, and then those of the other `tried` ones.

        Each of the others is estimated as if it were added to the model, or took the place of its selected form.
        """
        self._tell("Covariates, the intervals")
        self._prepare_draws_for(tried)
        selected_tests = [self._test_of_removing(relation) for relation in self.current.relations]
        informations = self._current_informations()
        best = self.current.best
        for test in selected_tests:
            yield from self._estimates_of(test, informations[best.component_count], selected=True)

        selected_by_pair = {relation.pair: relation for relation in self.current.relations}
        for relation in tried:
            if relation in self.current.relations:
                continue
            known_information = None
            if relation.pair in selected_by_pair:
                test = self._test_of_other_form(selected_by_pair[relation.pair], relation)
            else:
                test = self._test_of_adding(relation)
                if test.gain < _SMALL_GAIN:
                    known_information = informations.get(test.larger.best.component_count)
            information = self._regression.information(test.larger.best, known_information)
            yield from self._estimates_of(test, information, selected=False)

    def _estimates_of(self, test: RelationTest, information: Floats, selected: bool) -> Iterator[RelationEstimate]:
        """The coefficients of the tested relation in the larger model's best fit, whose `information` this is."""
        fit = test.larger.best
        standard_errors = self._regression.standard_errors(fit, information)
        # Maximum likelihood understates a variance by the degrees of freedom that the fit has used.
        correction = math.sqrt(test.larger.subject_count / test.degrees_of_freedom)
        errors_in_margin = stats.t.ppf(0.975, test.degrees_of_freedom) * correction
        for term in terms_of(test.added):
            margin = errors_in_margin * standard_errors[term]
            yield RelationEstimate(term, fit.coefficients[term], margin, test, selected)

    def _select_forwards(self, tried: Sequence[Relation], forward: float) -> None:
        """Add the strongest relation, for as long as there is one whose p is below `forward`."""
        while True:
            strongest = self._strongest_addition(tried, forward)
            if strongest is None:
                return
            self.steps.append(SelectionStep("added", strongest))
            self._make_current(strongest.larger)

    def _eliminate_backwards(self, forced: Sequence[Relation], backward: float) -> None:
        """Remove the weakest relation that is not forced, until the p of each is below `backward`."""
        while True:
            removable = [relation for relation in self.current.relations if relation not in forced]
            if not removable:
                return
            self._tell("Covariates, trying to do without each")
            tests = [self._test_of_removing(relation) for relation in removable]
            weakest = max(tests, key=weakness)
            if weakest.p < backward:
                return
            self.steps.append(SelectionStep("removed", weakest))
            self._make_current(weakest.smaller)

    def _reconsider_forms(self, tried: Sequence[Relation], forced: Sequence[Relation]) -> None:
        """Change a selected relation to its other form if that is better with the later relations in."""
        selected = [relation for relation in self.current.relations if relation not in forced]
        for relation in selected:
            other_forms = [other for other in tried if other.pair == relation.pair and other != relation]
            for other in other_forms:
                test = self._test_of_other_form(relation, other)
                if _merit_of_form(test) > _merit_of_form(self._test_of_removing(relation)):
                    self.steps.append(SelectionStep("changed to", test))
                    self._make_current(test.larger)

    def _make_current(self, model: CovariateModel) -> None:
        """Make this the current model: draw around it and fit it, until new draws no longer move it."""
        for _ in range(_MOST_ROUNDS):
            start = model.best
            self._draws, residual_error_step = self._sampler.draws_around(start)
            self._regression = CovariateRegression(self._draws, self.design, self._sampler.check_for_stop)
            model = fitted_thoroughly(self._regression, model.relations, near=[model])
            gained = model.best.objective - self._regression.objective(start).value
            self.is_settled = max(residual_error_step, gained) < _SETTLED
            if self.is_settled:
                break
        self.current = model
        self._tests = {}
        self._informations = {}

    def _current_informations(self) -> dict[int, Floats]:
        """The information of the current model's fit with one normal and of its best, by their number of components."""
        if not self._informations:
            for fit in self.current.fits:
                if fit.component_count in (1, self.current.best.component_count):
                    self._informations[fit.component_count] = self._regression.information(fit)
        return self._informations

    @property
    def _shows_a_mixture(self) -> bool:
        """Whether several normals are preferred without any relation or with the current ones.

        If they are with neither, no test searches for a mixture, which would take most of its time.
        """
        return self.base_fit.component_count > 1 or self.current.best.component_count > 1

    def _fitted_near(self, relations: Sequence[Relation], near: Sequence[CovariateModel]) -> CovariateModel:
        if self._shows_a_mixture:
            return fitted_thoroughly(self._regression, relations, near)
        return fitted_quickly(self._regression, relations, near[0])

    def _prepare_draws_for(self, relations: Sequence[Relation]) -> None:
        """Give the draws the derivatives that are needed to fit those of these relations that vary in time."""
        self._draws = self._sampler.with_derivatives(self._draws, terms_of(relations))
        self._regression = CovariateRegression(self._draws, self.design, self._sampler.check_for_stop)

    def _strongest_addition(self, tried: Sequence[Relation], forward: float) -> RelationTest | None:
        """The test of the best relation to add, or of two if only together are they strong enough, or else None."""
        taken_pairs = {relation.pair for relation in self.current.relations}
        candidates = [relation for relation in tried if relation.pair not in taken_pairs]
        if not candidates:
            return None
        self._prepare_draws_for(candidates)
        # The shortlist only decides the order in which relations enter. The search ends only when all have been tested.
        strongest = self._strongest_confirmed(self._tests_of_single_additions(self._shortlist(candidates)), forward)
        if strongest is not None:
            return strongest
        singles = self._tests_of_single_additions(candidates)
        strongest = self._strongest_confirmed(singles, forward)
        if strongest is None:
            strongest = self._strongest_confirmed(self._tests_of_double_additions(singles), forward)
        return strongest

    def _shortlist(self, candidates: Sequence[Relation]) -> list[Relation]:
        """Every form of the few pairs whose score statistics promise most.

        A mixture that stands in for a covariate leaves it no score, so with one there is no short cut.
        """
        if self.current.best.component_count > 1:
            return list(candidates)
        statistics = self._regression.score_statistics(self.current.best, terms_of(candidates))
        strongest_first = sorted(candidates, key=lambda relation: -sum(statistics[term] for term in relation.terms))
        pairs = list(dict.fromkeys(relation.pair for relation in strongest_first))[:_SHORTLISTED_PAIRS]
        return [relation for relation in candidates if relation.pair in pairs]

    def _tests_of_single_additions(self, candidates: Sequence[Relation]) -> list[RelationTest]:
        """A quick test for each pair among the candidates, in its better form. The strongest is first."""
        tests_by_pair: dict[tuple[str, str], list[RelationTest]] = {}
        for number, relation in enumerate(candidates):
            if number % _RELATIONS_PER_REPORT == 0:
                self._tell(f"Covariates, step {len(self.steps) + 1}, relation {number + 1} of {len(candidates)}")
            tests_by_pair.setdefault(relation.pair, []).append(self._test_of_adding(relation))
        of_better_forms = [max(tests, key=_merit_of_form) for tests in tests_by_pair.values()]
        return sorted(of_better_forms, key=weakness)

    def _tests_of_double_additions(self, singles: Sequence[RelationTest]) -> list[RelationTest]:
        """A quick test of each covariate on the two parameters that come first in `singles`. The strongest is first.

        A covariate that scales both, as weight may, can pass for their correlation.
        """
        relations = [test.added[0] for test in singles]
        tests = []
        for column in dict.fromkeys(relation.column for relation in relations):
            of_column = [relation for relation in relations if relation.column is column]
            if len(of_column) >= 2:
                tests.append(self._quick_test(of_column[:2]))
        return sorted(tests, key=weakness)

    def _strongest_confirmed(self, quick_tests: Sequence[RelationTest], forward: float) -> RelationTest | None:
        """Make the first few promising tests again, thoroughly. Return the strongest if its p is below `forward`."""
        promising = [test for test in quick_tests if test.p < _PROMISING_FACTOR * forward]
        thorough_tests = [self._retested_thoroughly(test) for test in promising[:_MOST_RETESTED]]
        strongest = min(thorough_tests, key=weakness, default=None)
        if strongest is not None and strongest.p < forward:
            return strongest
        return None

    def _quick_test(self, added: Sequence[Relation]) -> RelationTest:
        """The test of adding these relations to the current model, with no search for another mixture."""
        relations = [*self.current.relations, *added]
        larger = fitted_quickly(self._regression, relations, self.current, self._current_informations())
        return RelationTest(self.current, larger)

    def _retested_thoroughly(self, test: RelationTest) -> RelationTest:
        """The same test, with a search for the best mixture on each side. That of a single relation is kept."""
        if not self._shows_a_mixture:
            return test
        larger = fitted_thoroughly(self._regression, test.larger.relations, near=[test.larger])
        # A gain must not come from a better mixture alone, so the smaller model starts from the larger one's too.
        smaller = fitted_thoroughly(self._regression, test.smaller.relations, near=[test.smaller, larger])
        thorough_test = RelationTest(smaller, larger)
        if len(test.added) == 1:
            self._tests[test.added[0]] = thorough_test
        return thorough_test

    def _test_of_adding(self, relation: Relation) -> RelationTest:
        """The test of a relation that the current model lacks. It is a quick one, unless a thorough one was kept."""
        if relation not in self._tests:
            self._tests[relation] = self._quick_test([relation])
        return self._tests[relation]

    def _test_of_removing(self, relation: Relation) -> RelationTest:
        """The test of one of the current model's relations, against that model without it."""
        if relation not in self._tests:
            others = [other for other in self.current.relations if other != relation]
            smaller = self._fitted_near(others, near=[self.current])
            self._tests[relation] = RelationTest(smaller, self.current)
        return self._tests[relation]

    def _test_of_other_form(self, selected: Relation, other_form: Relation) -> RelationTest:
        """The test of `other_form` in the place of a `selected` relation, against the current model with neither."""
        if other_form not in self._tests:
            self._prepare_draws_for([other_form])
            smaller = self._test_of_removing(selected).smaller
            larger = self._fitted_near([*smaller.relations, other_form], near=[smaller, self.current])
            self._tests[other_form] = RelationTest(smaller, larger)
        return self._tests[other_form]


def _merit_of_form(test: RelationTest) -> float:
    """The gain of a test of one relation, with the advantage that the power has in the choice between its forms."""
    if test.added[0].form == POWER:
        return test.gain + _POWER_ADVANTAGE
    return test.gain
