"""The data and the model of a finished run, as that run took them."""

from dataclasses import fields, replace

from io_pmetrics.data_file import parse_data
from io_pmetrics.model_file import parse_model
from npsa.result import Result
from pkmodels.model import Model
from pkmodels.subjects import Conventions, Data


def saved_conventions(result: Result) -> Conventions:
    return Conventions(**{item.name: result.settings.get(item.name, item.default) for item in fields(Conventions)})


def saved_data(result: Result) -> Data:
    return parse_data(result._inputs["data.csv"], result.settings["data"], saved_conventions(result))


def saved_model(result: Result) -> Model:
    """Its fixed effects, and its gamma or lambda, start at the fitted values."""
    model, ranges = parse_model(result._inputs["model.txt"], result.settings["model"]), result.settings["ranges"]
    effects = tuple(
        replace(effect, lower=ranges[effect.name][0], upper=ranges[effect.name][1], start=result.fixed[effect.name])
        for effect in model.fixed_effects
    )
    fitted = [lambda_ if gamma is None else gamma for gamma, lambda_ in zip(result.gamma, result.lambda_, strict=True)]
    scales = tuple(replace(scale, value=value or 0.0) for scale, value in zip(model.error.scales, fitted, strict=False))
    return replace(
        model, fixed_effects=effects, error=replace(model.error, scales=scales, sd_from=result.settings["sd_from"])
    )
