"""Forward selection and backward elimination."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scipy import stats

from npsa.analyses.covariates.draws import Sampler
from npsa.analyses.covariates.mixtures import Mixtures, RelationTest, quickly, thoroughly
from npsa.analyses.covariates.regression import Fit, Regression
from npsa.analyses.covariates.relations import Relation, Term, terms_of
from npsa.populations.smooth import SmoothFit

_LOOKED_AT_AGAIN = 2  # of the strongest relations in a step
_POWER_UNLESS = 4.0  # the gain by which the exponential form must beat the power, which is the usual one
_MOST_ROUNDS = 6
_SETTLED = 1.5  # in log-likelihood gained on new draws, and in standard errors of gamma or lambda


@dataclass(frozen=True)
class RelationEstimate:
    """A coefficient, with half its 95% interval, and the test of its relation beside the other selected ones."""

    term: Term
    value: float
    margin: float
    test: RelationTest
    selected: bool


class CovariateSearch:
    """`steps` are the tests on which a relation was "added", "removed" or "changed to". `base` has no relation."""

    def __init__(self, smooth: SmoothFit, seed: int, threads: int, tell: Callable[[str], None]) -> None:
        self._sampler, self._tell = Sampler(smooth, seed, threads), tell
        self.design, self.settled = self._sampler.design, True
        self.steps: list[tuple[str, RelationTest]] = []
        self._tests: dict[Relation, RelationTest] = {}
        tell("Covariates, the model without any")
        self._settle(Mixtures((), (Fit.like(smooth.mixture.normals),), self.design.subjects))
        self.base = self.current.best

    @property
    def hard_to_sample(self) -> list[str]:
        return self._sampler.hard_to_sample

    def run(self, tried: Sequence[Relation], forced: Sequence[Relation], forward: float, backward: float) -> None:
        """A relation enters if its p is below `forward`, and stays if it is below `backward`."""
        if forced:
            self._prepare(forced)
            self._settle(self._thorough(forced, self.current))
        while strongest := self._strongest(tried, forward):
            self.steps.append(("added", strongest))
            self._settle(strongest.larger)
        while free := [each for each in self.current.relations if each not in forced]:
            self._tell("Covariates, trying to do without each")
            weakest = max(map(self._without, free), key=lambda test: test.rank)
            if weakest.p < backward:
                break
            self.steps.append(("removed", weakest))
            self._settle(weakest.smaller)
        for relation in [each for each in self.current.relations if each not in forced]:
            # The first form was chosen before the later relations were in.
            for other in (each for each in tried if each.pair == relation.pair and each != relation):
                if _preference(test := self._in_place_of(relation, other)) > _preference(self._without(relation)):
                    self.steps.append(("changed to", test))
                    self._settle(test.larger)

    def estimates(self, tried: Sequence[Relation]) -> Iterator[RelationEstimate]:
        """Of the selected relations, and then of each other one if it were added, or took its other form's place."""
        self._tell("Covariates, the intervals")
        self._prepare(tried)
        tests = {each.pair: self._without(each) for each in self.current.relations}
        informations = {len(fit.means): self._regression.information(fit) for fit in self.current.fits}
        errors = self._regression.standard_errors(best := self.current.best, informations[len(best.means)])
        for test in tests.values():
            yield from self._estimates(test, best, errors, selected=True)
        for relation in (each for each in tried if each not in self.current.relations):
            if relation.pair in tests:
                test, known = self._in_place_of(tests[relation.pair].added[0], relation), {}
            else:
                test, known = self._with(relation), informations
            fit = test.larger.best
            information = self._regression.information(fit, known.get(len(fit.means)) if test.gain < 4 else None)
            yield from self._estimates(test, fit, self._regression.standard_errors(fit, information), selected=False)

    @staticmethod
    def _estimates(
        test: RelationTest, fit: Fit, errors: dict[Term, float], selected: bool
    ) -> Iterator[RelationEstimate]:
        width = stats.t.ppf(0.975, test.freedom) * math.sqrt(test.larger.subjects / test.freedom)
        for term in terms_of(test.added):
            yield RelationEstimate(term, fit.coefficients[term], width * errors[term], test, selected)

    def _settle(self, mixtures: Mixtures) -> None:
        """Make this the current model: draw around it and fit it, until new draws no longer move it."""
        for _ in range(_MOST_ROUNDS):
            self._draws, step = self._sampler.draws(start := mixtures.best)
            self._prepare(())
            mixtures = self._thorough(mixtures.relations, mixtures)
            gained = mixtures.best.value - self._regression.value(start)
            if is_settled := max(step, gained) < _SETTLED:
                break
        self.current, self.settled, self._tests = mixtures, is_settled, {}

    def _prepare(self, relations: Sequence[Relation]) -> None:
        self._draws = self._sampler.with_derivatives(self._draws, terms_of(relations))
        self._regression = Regression(self._draws, self.design, self._sampler.check)

    def _thorough(self, relations: Sequence[Relation], *near: Mixtures) -> Mixtures:
        return thoroughly(self._regression, self.design, relations, *near)

    def _strongest(self, tried: Sequence[Relation], forward: float) -> RelationTest | None:
        """The test of the best relation to add; or of two, if only together are they strong enough."""
        taken = {each.pair for each in self.current.relations}
        self._prepare(left := [each for each in tried if each.pair not in taken])
        forms: dict[tuple[str, str], list[RelationTest]] = {}
        for number, relation in enumerate(left):
            if number % 10 == 0:
                self._tell(f"Covariates, step {len(self.steps) + 1}, relation {number + 1} of {len(left)}")
            forms.setdefault(relation.pair, []).append(self._with(relation))
        ranked = sorted((max(own, key=_preference) for own in forms.values()), key=lambda test: test.rank)
        for tests in (ranked, self._pairs(ranked)):
            promising = [test for test in tests if test.p < 5 * forward][:_LOOKED_AT_AGAIN]
            best = min(map(self._again, promising), key=lambda test: test.rank, default=None)
            if best and best.p < forward:
                return best
        return None

    def _pairs(self, ranked: Sequence[RelationTest]) -> Iterator[RelationTest]:
        """Each covariate on two parameters. One that scales both, as weight may, can pass for their correlation."""
        relations, tests = [test.added[0] for test in ranked], []
        for column in dict.fromkeys(each.column for each in relations):
            if len(own := [each for each in relations if each.column is column][:2]) == 2:
                tests.append(self._quick(own))
        yield from sorted(tests, key=lambda test: test.rank)

    def _quick(self, added: Sequence[Relation]) -> RelationTest:
        larger = quickly(self._regression, self.design, self.current, [*self.current.relations, *added])
        return RelationTest(self.current, larger)

    def _with(self, relation: Relation) -> RelationTest:
        if relation not in self._tests:
            self._tests[relation] = self._quick([relation])
        return self._tests[relation]

    def _again(self, test: RelationTest) -> RelationTest:
        """A gain must not come from a better mixture alone, so each side starts from the other's too."""
        larger = self._thorough(test.larger.relations, test.larger)
        again = RelationTest(self._thorough(test.smaller.relations, test.smaller, larger), larger)
        if len(test.added) == 1:
            self._tests[test.added[0]] = again
        return again

    def _in_place_of(self, selected: Relation, other: Relation) -> RelationTest:
        if other not in self._tests:
            self._prepare([other])
            smaller = self._without(selected).smaller
            self._tests[other] = RelationTest(
                smaller, self._thorough([*smaller.relations, other], smaller, self.current)
            )
        return self._tests[other]

    def _without(self, relation: Relation) -> RelationTest:
        if relation not in self._tests:
            others = [each for each in self.current.relations if each != relation]
            self._tests[relation] = RelationTest(self._thorough(others, self.current), self.current)
        return self._tests[relation]


def _preference(test: RelationTest) -> float:
    return test.gain + _POWER_UNLESS * (test.added[0].form == "power")
