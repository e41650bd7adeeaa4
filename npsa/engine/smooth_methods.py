"""The methods that estimate the smooth population alone, with no nonparametric fit before it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from npsa.fitters.method import FitMethod, State
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import for_each_subject, with_fixed_effects
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.distributions import draw_parameters
from npsa.populations.estimation import EstimationState
from npsa.populations.scale import Scale
from npsa.populations.shapes import Shape
from npsa.populations.starts import guess_from_ranges
from npsa.results.run import Run
from pkmodels.arrays import Floats
from pkmodels.model import Model

_DRAWS_TRIED = 8


@dataclass(frozen=True, kw_only=True)
class SmoothState(State):
    """What a checkpoint keeps of such a fit. Its `cycle` is the number of rounds that have been taken."""

    estimation: EstimationState


@dataclass(frozen=True)
class SmoothMethod(FitMethod):
    """A mixture of normals, whose residual error and variation within subjects the data choose."""

    name: ClassVar[str] = "smooth"
    state_type = SmoothState
    max_cycles: int

    @property
    def shape(self) -> Shape:
        return Shape.MIXTURE


@dataclass(frozen=True)
class LogNormalMethod(SmoothMethod):
    """One normal of the parameters' logarithms, with no tails, and with no correlations if it is `diagonal`."""

    name: ClassVar[str] = "lognormal"
    diagonal: bool

    @property
    def shape(self) -> Shape:
        return Shape.DIAGONAL if self.diagonal else Shape.LOGNORMAL


SMOOTH_METHODS_BY_NAME = {method.name: method for method in (SmoothMethod, LogNormalMethod)}


def shape_of(run: Run) -> Shape:
    """The shape that the run's method gives to its smooth population."""
    if run.method != LogNormalMethod.name:
        return Shape.MIXTURE
    return Shape.DIAGONAL if run.settings.get("diagonal") else Shape.LOGNORMAL


def with_sd_from_prediction_if_possible(accuracy: Accuracy) -> Model:
    """The model as these methods take it, unless it says where its SD comes from.

    An SD from the observation trusts low levels more than high ones, and so biases the population. It stays only if
    some level would have no SD otherwise, as one before the first dose has under a purely proportional error.
    """
    model = accuracy.system.model
    if model.error.states_sd_from:
        return model
    scale = Scale(model.parameters)
    points = draw_parameters(guess_from_ranges(scale), scale, _DRAWS_TRIED, np.random.default_rng(0))
    by_subject: dict[int, Floats] = {}
    for_each_subject([accuracy.for_search()], with_fixed_effects(model, points), by_subject.__setitem__)
    predictions = np.hstack([by_subject[number] for number in sorted(by_subject)])

    error = ResidualError.of(accuracy.system.data, model).of_true_values()
    largest_sds = np.nan_to_num(error.sd(predictions)).max(axis=0)
    is_measured = ~np.isnan(error.samples["value"])
    if (largest_sds[is_measured] > 0).all():
        return model.with_sd_from("prediction")
    return model
