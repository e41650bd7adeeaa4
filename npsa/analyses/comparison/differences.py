"""What differs between the models of some runs, in words for the table of a comparison.

Gamma multiplies the assay's SD, and lambda is added to it in quadrature. Each is one of an error model's `scales`, and
its `families` are the distributions of the residual error. A model's `names` are those of its random parameters, and
its `unknowns` are those parameters and its fixed effects. `reading_options` gives, as texts, a run's options for how
the data were read and the SD was taken. A run has "pmetrics" in its settings if it was imported from Pmetrics, and an
empty table `pred` if it has no PK model.
"""

from collections.abc import Mapping

from io_pmetrics.models.within_block import variation_statements
from npsa.inputs.smooth_request import SmoothRequest
from npsa.populations.run_origin import population_of
from npsa.populations.smooth import request_in_force, request_last_made
from npsa.results.comparison import ModelFeatures
from npsa.results.error_words import distribution_words
from npsa.results.run import Run, has_support_points, reading_options
from pkmodels.errors import listing
from pkmodels.model import Model

_MOST_NAMES_LISTED = 20


def model_features(runs: Mapping[str, Run]) -> dict[str, ModelFeatures]:
    """A description of each run's model, by the run's name, if the models differ.

    It is empty if the runs differ only in their search for support points, seed or ranges, or if one of them has
    no PK model. Where a run was imported from Pmetrics, models count as different only if their parameters have other
    names.
    """
    if any(run.pred.empty for run in runs.values()):
        return {}
    populations = {name: population_of(run) for name, run in runs.items()}
    models = {name: population.model for name, population in populations.items()}
    requests = {name: request_in_force(population) for name, population in populations.items()}
    identities: set[tuple[object, ...]]
    if any("pmetrics" in run.settings for run in runs.values()):
        # A model that came back from Pmetrics has its formulae in other brackets, so only its parameters can tell.
        identities = {tuple(sorted(model.names)) for model in models.values()}
    else:
        identities = {_identity(models[name], run) for name, run in runs.items()}
    were_asked_alike = len({request_last_made(population) for population in populations.values()}) == 1
    have_one_kind_of_population = len({_population_words(run) for run in runs.values()}) == 1
    if len(identities) == 1 and were_asked_alike and have_one_kind_of_population:
        return {}
    features = {name: _features(models[name], run) for name, run in runs.items()}
    if len(set(requests.values())) == 1:
        return features
    return {name: _with_request(features[name], requests[name], models[name]) for name in runs}


def _with_request(features: ModelFeatures, request: SmoothRequest, model: Model) -> ModelFeatures:
    """The features with what was asked of the smooth population. Each term that is stated adds to the size."""
    words = {
        "Variation within subjects": "; ".join(variation_statements(request.variation)),
        "Smooth population's error": request.residual_error,
    }
    return ModelFeatures(
        words={**features.words, **words},
        size=features.size + len(request.variation.terms),
        keeps_sd_from_observation=request.residual_error == "model" and model.error.sd_from == "observation",
    )


def _identity(model: Model, run: Run) -> tuple[object, ...]:
    """A value that is equal for two runs if they have the same equations and error model, and read their data alike.

    Equal formulae are one object, so they can be compared as they are.
    """
    # The value of a gamma or a lambda is part of the model only if it is held fixed.
    error_scales = [(name, each.value if each.fixed else None) for name, each in model.error.named_scales.items()]
    covariates = [(covariate.name, covariate.carry_forward) for covariate in model.used_covariates.values()]
    return (
        *model.expressions,
        *model.bolus_compartments.items(),
        *error_scales,
        distribution_words(model.error),
        *model.error.assays,
        *covariates,
        *reading_options(run),
    )


def _features(model: Model, run: Run) -> ModelFeatures:
    """Words for each aspect of a run's model, and its size: its count of parameters, fixed effects and covariates."""
    fixed_effects = [effect.name for effect in model.fixed_effects]
    covariates = [covariate.name for covariate in model.used_covariates.values()]
    words = {
        "Population": _population_words(run),
        "Structure": _structure_words(model),
        "Lag": "yes" if model.lag else "no",
        "Random parameters": listing(model.names, _MOST_NAMES_LISTED),
        "Fixed effects": listing(fixed_effects, _MOST_NAMES_LISTED) or "none",
        "Covariates": listing(covariates, _MOST_NAMES_LISTED) or "none",
        "Error": _error_words(model),
        "Assay": _assay_words(model),
        "Options": " ".join(reading_options(run)) or "none",
    }
    return ModelFeatures(words, size=len(model.unknowns) + len(covariates))


def _population_words(run: Run) -> str:
    if has_support_points(run):
        return "support points, and a smooth mixture"
    return "one log-normal" if run.method == "lognormal" else "a smooth mixture"


def _structure_words(model: Model) -> str:
    """The model's compartments if it is a standard compartmental one, and otherwise its kind of equations."""
    system = model.compartments
    if system:
        # There is a central compartment, and `exchange` has a pair of rate constants for each peripheral one.
        words = f"{1 + len(system.exchange)} compartment(s)"
        if system.ka is not None:
            words += " and a depot"
        if model.duration:
            words += ", with zero-order absorption"
        return words
    if model.explicit:
        return "explicit formulae"
    return f"{len(model.derivatives)} differential equation(s)"


def _error_words(model: Model) -> str:
    """Whether each residual error has a gamma, a lambda or both, with its value if that is held fixed.

    The distributions follow in brackets, unless all are normal.
    """
    scales = []
    for scale in model.error.named_scales.values():
        if scale.fixed:
            scales.append(f"{scale.kind} held at {scale.value:g}")
        else:
            scales.append(scale.kind)
    words = listing(scales)
    if distribution_words(model.error) != "normal":
        words += f" ({distribution_words(model.error)})"
    return words


def _assay_words(model: Model) -> str:
    """The coefficients of each output's assay error polynomial."""
    polynomials = []
    for assay in model.error.assays:
        polynomials.append(listing(f"{coefficient:g}" for coefficient in assay.coefficients))
    return "; ".join(polynomials)
