"""Fits one set of covariate relations with one normal and with several, and chooses the number of normals.

This is Schwarz's criterion under "The likelihood" in docs/covariates.md. A mixture can stand in for a covariate, as two
groups can for a genotype. So a set's likelihood is that of its best number of normals, or components, and a relation is
judged together with the components that it makes needless.

A fit's `objective` is its log-likelihood plus the log of weak priors, and `regression.fitted` maximises that from a
start. Its `means` are for a subject at the covariates' reference values, and `design.shifts` says how far coefficients
move each subject from there. Both are on an unbounded scale, which is mostly the logarithm. Its `whitener` turns
deviations from a mean into independent standard normal values.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.mixture_fit import MixtureFit
from npsa.analyses.covariates.regression import CovariateRegression
from npsa.analyses.covariates.relations import Relation, terms_of
from npsa.populations.candidates import best_cut
from pkmodels.arrays import Booleans, Floats

_MOST_COMPONENTS = 3
_SUBJECTS_PER_COMPONENT = 5  # A study needs so many for each component.
_SPLITS_TRIED = 2  # So many ways to split a component are tried as starts for one more.


@dataclass(frozen=True)
class CovariateModel:
    """A set of relations, with its fits for different numbers of components. That with one normal comes first."""

    relations: tuple[Relation, ...]
    fits: tuple[MixtureFit, ...]
    subject_count: int

    def schwarz_criterion(self, fit: MixtureFit) -> float:
        """The fit's objective, less Schwarz's penalty for its components alone. Larger is better."""
        means_and_weights = fit.means.size + fit.component_count
        return fit.objective - means_and_weights * math.log(self.subject_count) / 2

    @property
    def best(self) -> MixtureFit:
        """The fit whose number of components the criterion prefers."""
        return max(self.fits, key=self.schwarz_criterion)

    def starts_for(self, relations: Sequence[Relation], design: CovariateDesign) -> list[MixtureFit]:
        """Its fits as starts for another set of relations, where a new coefficient is 0.

        The means make up for any relation that is dropped, so that the middle of the study stays where it is.
        """
        starts = []
        for fit in self.fits:
            coefficients = {term: fit.coefficients.get(term, 0.0) for term in terms_of(relations)}
            lost_shift = (design.shifts(fit.coefficients) - design.shifts(coefficients)).mean(axis=0)
            starts.append(replace(fit, means=fit.means + lost_shift, coefficients=coefficients))
        return starts


class _ComponentSplit(NamedTuple):
    """A way to split the subjects of one component in two, at a value of one parameter."""

    component: int
    explained: float  # the sum of squares that the split explains, over that parameter's variance
    members: Floats  # the component's subjects x parameters
    is_above: Booleans  # for each of those subjects, whether it lies above the cut


def fitted_quickly(
    regression: CovariateRegression,
    relations: Sequence[Relation],
    near: CovariateModel,
    informations: Mapping[int, Floats] | None = None,
) -> CovariateModel:
    """Fit the relations from two fits of a model that is `near` them: that with one normal, and its best.

    If the relations begin with that model's own, the `informations` of its fits, by their components, save time.
    """
    fits = []
    for start in near.starts_for(relations, regression.design):
        if start.component_count in (1, near.best.component_count):
            known = None if informations is None else informations[start.component_count]
            fits.append(regression.fitted(start, known))
    return CovariateModel(tuple(relations), tuple(fits), near.subject_count)


def fitted_thoroughly(
    regression: CovariateRegression, relations: Sequence[Relation], near: Sequence[CovariateModel]
) -> CovariateModel:
    """Fit the relations with one normal, and then with one more for as long as the last one has paid for itself.

    One normal starts from the first model that is `near`. A mixture starts from every fit of those models that has as
    many components, and from new splits of the mixture before it.
    """
    subject_count = regression.design.subject_count
    near_starts = [start for model in near for start in model.starts_for(relations, regression.design)]
    model = CovariateModel(tuple(relations), (regression.fitted(near_starts[0]),), subject_count)

    most_components = min(_MOST_COMPONENTS, subject_count // _SUBJECTS_PER_COMPONENT)
    for component_count in range(2, most_components + 1):
        largest = model.fits[-1]
        if model.best is not largest:
            break
        starts = [start for start in near_starts if start.component_count == component_count]
        starts += _starts_with_one_more_component(regression, largest)
        fits = [regression.fitted(start) for start in starts]
        model = replace(model, fits=(*model.fits, max(fits, key=lambda fit: fit.objective)))
    return model


def _starts_with_one_more_component(regression: CovariateRegression, fit: MixtureFit) -> list[MixtureFit]:
    """The fit with one component split in two, in each of the few ways that explain most."""
    splits = _possible_splits(fit, regression.unshifted_posterior_means(fit))
    if not splits:  # All subjects are alike, so the first component is repeated.
        return [replace(fit, weights=np.append(fit.weights, 1) / 2, means=np.vstack([fit.means, fit.means[0]]))]
    splits.sort(key=lambda split: -split.explained)
    return [_with_split(fit, split) for split in splits[:_SPLITS_TRIED]]


def _possible_splits(fit: MixtureFit, subject_means: Floats) -> list[_ComponentSplit]:
    """The best split of each component along each parameter. A subject belongs to the component nearest to it.

    `subject_means` is subjects x parameters: their posterior means, without the shifts of their covariates.
    """
    whitened_distances = (subject_means[:, None] - fit.means) @ fit.whitener.T  # subjects x components x parameters
    nearest_components = (whitened_distances**2).sum(axis=2).argmin(axis=1)
    variances = np.diag(fit.covariance)
    splits = []
    for component in np.unique(nearest_components):
        members = subject_means[nearest_components == component]
        for values, variance in zip(members.T, variances, strict=True):
            sum_of_squares, cut = best_cut(values)
            is_above = values > cut
            if is_above.any() and not is_above.all():
                splits.append(_ComponentSplit(component, sum_of_squares / variance, members, is_above))
    return splits


def _with_split(fit: MixtureFit, split: _ComponentSplit) -> MixtureFit:
    """The fit with one component replaced by two, each at the mean of its side of the split and with its share."""
    lower_mean = split.members[~split.is_above].mean(axis=0)
    upper_mean = split.members[split.is_above].mean(axis=0)
    new_weights = fit.weights[split.component] * np.bincount(split.is_above) / len(split.is_above)
    other_weights = np.delete(fit.weights, split.component)
    other_means = np.delete(fit.means, split.component, axis=0)
    weights = np.append(other_weights, new_weights)
    return replace(fit, weights=weights, means=np.vstack([other_means, lower_mean, upper_mean]))
