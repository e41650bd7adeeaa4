"""The fits of one set of relations, with one normal and with several, and the test between two such sets.

A mixture can stand in for a covariate, as two groups can for a genotype. So a set's likelihood is that of its best
number of components, and a relation is judged together with the components that it makes needless.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from npsa.analyses.covariates.regression import Design, Fit, Regression
from npsa.analyses.covariates.relations import Relation, terms_of
from npsa.populations.candidates import best_cut

_MOST_COMPONENTS, _SUBJECTS_FOR_EACH = 3, 5
_DIVISIONS = 2  # tried as starts for one more component


@dataclass(frozen=True)
class Mixtures:
    """`fits` has the one with a single normal first."""

    relations: tuple[Relation, ...]
    fits: tuple[Fit, ...]
    subjects: int

    def score(self, fit: Fit) -> float:
        """Schwarz's criterion, for the components alone."""
        return fit.value - (fit.means.size + len(fit.means)) * math.log(self.subjects) / 2

    @property
    def best(self) -> Fit:
        return max(self.fits, key=self.score)

    def starts_for(self, relations: Sequence[Relation], design: Design) -> list[Fit]:
        """Its fits with other relations. The means move, so that the middle of the study stays where it is."""
        starts = []
        for fit in self.fits:
            kept = {term: fit.coefficients.get(term, 0.0) for term in terms_of(relations)}
            moved = (design.shifts(fit.coefficients) - design.shifts(kept)).mean(axis=0)
            starts.append(replace(fit, means=fit.means + moved, coefficients=kept))
        return starts


@dataclass(frozen=True)
class RelationTest:
    """A likelihood ratio test. `gain` is twice the rise in log-likelihood from the `smaller` set to the `larger`."""

    smaller: Mixtures
    larger: Mixtures

    @property
    def gain(self) -> float:
        return max(2 * (self.larger.score(self.larger.best) - self.smaller.score(self.smaller.best)), 0.0)

    @property
    def added(self) -> list[Relation]:
        return [each for each in self.larger.relations if each not in self.smaller.relations]

    @property
    def freedom(self) -> int:
        """What a regression of one parameter would have left, with the other parameters among its regressors."""
        fit, names = self.larger.best, {each.parameter for each in self.added}
        own = sum(term.relation.parameter in names for term in fit.coefficients)
        return max(self.larger.subjects - len(fit.whitener) - (len(fit.means) - 1) - own, 2)

    @property
    def p(self) -> float:
        """Chi-squared would be too generous in a small study, so the ratio is turned into such a regression's F."""
        count = len(terms_of(self.added))
        ratio = math.expm1(min(self.gain / self.larger.subjects, 500)) * self.freedom / count
        return float(stats.f.sf(ratio, count, self.freedom))

    @property
    def rank(self) -> tuple[float, float]:
        """The strongest comes first."""
        return self.p, -self.gain


def quickly(regression: Regression, design: Design, near: Mixtures, relations: Sequence[Relation]) -> Mixtures:
    """From the fits of a set that is `near`: that with one normal, and the best."""
    starts = [fit for fit in near.starts_for(relations, design) if len(fit.means) in (1, len(near.best.means))]
    return Mixtures(tuple(relations), tuple(map(regression.fitted, starts)), near.subjects)


def thoroughly(regression: Regression, design: Design, relations: Sequence[Relation], *near: Mixtures) -> Mixtures:
    """From all the fits of those sets, and from new divisions of the subjects."""
    starts = [fit for each in near for fit in each.starts_for(relations, design)]
    found = Mixtures(tuple(relations), (regression.fitted(starts[0]),), near[0].subjects)
    for count in range(2, min(_MOST_COMPONENTS, found.subjects // _SUBJECTS_FOR_EACH) + 1):
        if found.best is not found.fits[-1]:
            break
        tried = [*(fit for fit in starts if len(fit.means) == count), *_divided(regression, found.fits[-1])]
        found = replace(found, fits=(*found.fits, max(map(regression.fitted, tried), key=lambda fit: fit.value)))
    return found


def _divided(regression: Regression, fit: Fit) -> Iterator[Fit]:
    """With one component cut in two, along each of the parameters in which a cut explains most."""
    places, cuts = regression.residuals(fit), []
    labels = (((places[:, None] - fit.means) @ fit.whitener.T) ** 2).sum(axis=2).argmin(axis=1)
    for label in np.unique(labels):
        own = places[labels == label]
        for values, variance in zip(own.T, np.diag(fit.population.covariances[0]), strict=True):
            explained, cut = best_cut(values)
            if 0 < (above := values > cut).sum() < len(values):
                cuts.append((explained / variance, label, own[~above].mean(axis=0), own[above].mean(axis=0), above))
    for _, label, low, high, above in sorted(cuts, key=lambda each: -each[0])[:_DIVISIONS]:
        weights = np.append(np.delete(fit.weights, label), fit.weights[label] * np.bincount(above) / len(above))
        yield replace(fit, weights=weights, means=np.vstack([np.delete(fit.means, label, axis=0), low, high]))
    if not cuts:  # all subjects are alike
        yield replace(fit, weights=np.append(fit.weights, 1) / 2, means=np.vstack([fit.means, fit.means[0]]))
