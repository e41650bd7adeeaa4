"""A finished run as a model to compute with: its data, its model at the fitted values, and its distribution."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from io_pmetrics.data_file import parse_data
from io_pmetrics.model_file import parse_model
from npsa.inputs import TableSource, read_data
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.residual_error import standard_deviations
from npsa.likelihood.samples import sample_table
from npsa.predictions import with_fixed_effects
from pkmodels.arrays import Floats
from pkmodels.errors import Faults, InputError
from pkmodels.model import Model
from pkmodels.subjects import Conventions, Data

if TYPE_CHECKING:
    from npsa.result import Result


class Fitted:
    def __init__(self, result: Result) -> None:
        if result.pred.empty:
            raise InputError("this needs a run of a PK model. A CustomLikelihood has no predictions.")
        self.result, settings = result, result.settings
        self.points, self.weights = result.theta.drop(columns="prob").to_numpy(float), result.theta["prob"].to_numpy()
        self.conventions = Conventions(**{f.name: settings.get(f.name, f.default) for f in fields(Conventions)})

    @cached_property
    def data(self) -> Data:
        return parse_data(self.result._inputs["data.csv"], self.result.settings["data"], self.conventions)

    @cached_property
    def model(self) -> Model:
        """Its fixed effects, and its gamma or lambda, start at the fitted values."""
        result, ranges = self.result, self.result.settings["ranges"]
        model = parse_model(result._inputs["model.txt"], result.settings["model"])
        effects = tuple(
            replace(effect, lower=ranges[effect.name][0], upper=ranges[effect.name][1], start=result.fixed[effect.name])
            for effect in model.fixed_effects
        )
        fitted = [gamma or lambda_ or 0.0 for gamma, lambda_ in zip(result.gamma, result.lambda_, strict=True)]
        scales = tuple(replace(scale, value=value) for scale, value in zip(model.error.scales, fitted, strict=False))
        error = replace(model.error, scales=scales, sd_from=result.settings["sd_from"])
        return replace(model, fixed_effects=effects, error=error)

    @property
    def posterior(self) -> Floats:
        """A row per subject."""
        return self.result.posterior["prob"].to_numpy().reshape(-1, len(self.points))

    def read(self, source: TableSource | Data, sheet: str | None = None, date_order: str | None = None) -> Data:
        """Other data, under the run's readings of ADDL, covariates and initial amounts."""
        if isinstance(source, Data):
            return read_data(source, sheet=sheet, date_order=date_order)
        return read_data(source, sheet=sheet, **asdict(replace(self.conventions, date_order=date_order)))

    def bound_to(self, data: Data) -> Accuracy:
        return Accuracy(data, self.model, "auto")

    def rows(self, points: Floats) -> Floats:
        return with_fixed_effects(self.model, points)

    def sd(self, data: Data, predictions: Floats, sd_from: str | None = None) -> Floats:
        """The error model's SD for predictions that have a column for each of the data's observation rows."""
        model, faults = self.model.with_error_fixed(), Faults()
        samples = sample_table(data, model.with_sd_from(sd_from), faults)
        faults.raise_any()
        return standard_deviations(samples, predictions, np.zeros(1))

    def with_noise(self, data: Data, predictions: Floats, rng: np.random.Generator) -> Floats:
        """An assay errs about the true value, whatever the likelihood took its SD from."""
        return predictions + self.sd(data, predictions, "prediction").clip(0) * rng.normal(size=predictions.shape)
