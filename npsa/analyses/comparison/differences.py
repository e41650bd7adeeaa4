"""What differs between the models of some runs."""

from collections.abc import Mapping

from npsa.populations.run_origin import population_of
from npsa.results.comparison import ModelFeatures
from npsa.results.run import Run, reading_options
from pkmodels.errors import listing
from pkmodels.model import Model


def model_features(runs: Mapping[str, Run]) -> dict[str, ModelFeatures]:
    """Of each run; or of none, if they have one model and differ only in method, seed or ranges."""
    if any(run.pred.empty for run in runs.values()):
        return {}
    models = {name: population_of(run).model for name, run in runs.items()}
    # A model that came back from Pmetrics has its formulae in other brackets, so only its parameters can tell.
    by_names = any("pmetrics" in run.settings for run in runs.values())
    kinds = {tuple(sorted(models[name].names)) if by_names else _identity(models[name], runs[name]) for name in runs}
    return {name: _features(models[name], runs[name]) for name in runs} if len(kinds) > 1 else {}


def _identity(model: Model, run: Run) -> tuple[object, ...]:
    """Equal formulae are one object, so they can be compared as they are."""
    held = [(scale.kind, scale.value if scale.fixed else None) for scale in model.error.scales]
    carried = [(each.name, each.carry_forward) for each in model.used_covariates.values()]
    routes = model.bolus_compartments.items()
    families = [model.error.family_name(output) for output in range(len(model.error.assays))]
    return (*model.expressions, *routes, *held, *families, *model.error.assays, *carried, *reading_options(run))


def _features(model: Model, run: Run) -> ModelFeatures:
    system, covariates = model.compartments, [each.name for each in model.used_covariates.values()]
    structure = "explicit formulae" if model.explicit else f"{len(model.derivatives)} differential equation(s)"
    if system:
        structure = f"{1 + len(system.exchange)} compartment(s)" + (" and a depot" if system.ka is not None else "")
    scales = [scale.kind + (f" held at {scale.value:g}" if scale.fixed else "") for scale in model.error.scales]
    words = {
        "Structure": structure,
        "Lag": "yes" if model.lag else "no",
        "Random parameters": listing(model.names, 20),
        "Fixed effects": listing((each.name for each in model.fixed_effects), 20) or "none",
        "Covariates": listing(covariates, 20) or "none",
        "Error": listing(scales),
        "Assay": "; ".join(listing(f"{c:g}" for c in assay.coefficients) for assay in model.error.assays),
        "Options": " ".join(reading_options(run)) or "none",
    }
    return ModelFeatures(words, len(model.unknowns) + len(covariates))
