"""The levels that a typical subject would show under each design of a study, and how they change with the location.

The *location* is the population's mean, as transformed values, and the fixed effects. Levels are *whitened*: they are
divided by the root of the covariance that between-subject variability, variation within subjects and residual error
give to a subject's samples. Half of the sum of their squared changes is then what a change of the location is expected
to cost in log-likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npsa.populations.normals import Normals
from npsa.populations.within.linear_fit import LinearFit, LinearFitter
from npsa.populations.within.linear_likelihood import covariance_in_periods
from npsa.populations.within.linearisation import LinearBatch
from pkmodels.arrays import Floats
from pkmodels.model import Model
from pkmodels.variation import Variation


class WhitenedLevels(NamedTuple):
    """A value for each sample, and its slopes along the mean and then the fixed effects in their own units."""

    levels: Floats
    slopes: Floats


class TypicalLevels:
    """The whitened levels of a study, whose estimates are the `model`, the `variation` and the `population`.

    `fit` is that of the same residual error and terms in the linear model. Every subject is made linear about the mean.
    About their own estimates, subjects with one trough each would seem to tell clearance from volume, though the
    differences between them only show the between-subject variability.
    """

    def __init__(
        self, model: Model, variation: Variation, population: Normals, fitter: LinearFitter, fit: LinearFit
    ) -> None:
        self._study = fitter.study
        mean, covariance = population.moments()
        effects = np.array([effect.start for effect in model.fixed_effects])
        linear_batches = self._linearised(mean, effects, variation.quantities)
        self._whiteners = []
        for batch, linear in zip(self._study.batches, linear_batches, strict=True):
            covariances = linear.parameter_slopes @ covariance @ linear.parameter_slopes.transpose(0, 2, 1)
            for term in variation.terms:
                path_slopes = linear.path_slopes[term.quantity]
                covariances += path_slopes @ covariance_in_periods(term, batch.periods) @ path_slopes.transpose(0, 2, 1)
            # The sites allow for censoring, blunders and heavy tails.
            site_variances = batch.gathered(fit.state.sites.variances, filling=1.0)
            covariances += site_variances[:, :, None] * np.eye(site_variances.shape[1])
            self._whiteners.append(np.linalg.inv(np.linalg.cholesky(covariances)))
        self.at_estimate = self._whitened(linear_batches)

    def at(self, mean: Floats, effects: Floats) -> WhitenedLevels:
        """Those at another location. A subject that cannot be solved there has NaN for its levels."""
        self._study.check_for_stop()
        return self._whitened(self._linearised(mean, effects, quantities=()))

    def _linearised(self, mean: Floats, effects: Floats, quantities: Sequence[str]) -> list[LinearBatch]:
        study = self._study
        centres = study.centres_at(np.tile(mean, (len(study.data.subjects), 1)))
        pairs = zip(study.batches, centres, strict=True)
        return [study.linearised(batch, centre, effects, quantities) for batch, centre in pairs]

    def _whitened(self, linear_batches: list[LinearBatch]) -> WhitenedLevels:
        levels = []
        slopes = []
        for whitener, linear in zip(self._whiteners, linear_batches, strict=True):
            along_effects = linear.effect_slopes / self._study.effect_units
            own_slopes = np.concatenate([linear.parameter_slopes, along_effects], axis=2)
            levels.append((whitener @ linear.predictions[:, :, None]).ravel())
            slopes.append(np.concatenate(whitener @ own_slopes))
        return WhitenedLevels(np.concatenate(levels), np.concatenate(slopes))
