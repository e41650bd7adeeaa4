"""Ready-made models. The compartment models have Pmetrics 3's names and parameters."""

from collections.abc import Mapping
from dataclasses import replace

from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, suggestion
from pkmodels.model import (
    Covariate,
    ErrorModel,
    Model,
    OutputAssay,
    Parameter,
    amount,
    covariate,
    parameter,
    rate,
)

Ranges = Mapping[str, tuple[float, float]]

# The order tells the roles: [Ka], elimination, [exchange, exchange or its volume], central volume.
_COMPARTMENT_MODELS = {
    "one_comp_iv": ("ke", "v"),
    "one_comp_iv_cl": ("cl", "v"),
    "one_comp_bolus": ("ka", "ke", "v"),
    "one_comp_bolus_cl": ("ka", "cl", "v"),
    "two_comp_iv": ("ke", "k12", "k21", "v"),
    "two_comp_iv_cl": ("cl", "q", "v2", "v1"),
    "two_comp_bolus": ("ka", "ke", "k23", "k32", "v"),
    "two_comp_bolus_cl": ("ka", "cl", "q", "v3", "v2"),
}
_VORICONAZOLE_RANGES = {
    "ka": (0.1, 10.0),
    "vmax0": (0.5, 40.0),
    "km": (1.0, 40.0),
    "vc0": (0.3, 4.0),
    "fa1": (0.1, 1.0),
    "kcp": (0.05, 10.0),
    "kpc": (0.05, 10.0),
}
NAMES = (*_COMPARTMENT_MODELS, "voriconazole")


def library_model(name: str, ranges: Ranges, error: ErrorModel) -> Model:
    """Build a library model. Only `voriconazole` has ranges of its own, which `ranges` may replace."""
    if name == "voriconazole":
        return replace(_voriconazole(_parameters(name, _VORICONAZOLE_RANGES, ranges), error), source=name)
    return replace(_compartment_model(_parameters(name, {}, ranges), error), source=name)


def parameter_names(name: str) -> tuple[str, ...]:
    return _COMPARTMENT_MODELS.get(name) or tuple(_VORICONAZOLE_RANGES)


def default_error(name: str) -> ErrorModel | None:
    """The error model that comes with a library model; an assay's error is otherwise the user's to give."""
    if name == "voriconazole":
        return ErrorModel("gamma", 1.0, True, (OutputAssay((0.02, 0.1, 0.0, 0.0)),), "prediction")
    return None


def _parameters(model: str, defaults: Ranges, given: Ranges) -> tuple[Parameter, ...]:
    names = parameter_names(model)
    ranges = {**defaults, **given}
    for name in ranges:
        if name not in names:
            raise InputError(f"{model} has no parameter '{name}'; it has {', '.join(names)}.{suggestion(name, names)}")
    if missing := [name for name in names if name not in ranges]:
        raise InputError(
            f"{model} needs a range for {', '.join(missing)}. Give each as --range {missing[0]}=LOW:HIGH "
            "(in Python, ranges=)."
        )
    return tuple(Parameter(name, *ranges[name]) for name in names)


def _compartment_model(parameters: tuple[Parameter, ...], error: ErrorModel) -> Model:
    values = {item.name: parameter(index) for index, item in enumerate(parameters)}
    ka = values.pop("ka", None)
    elimination, *exchange, volume = values.values()
    if "cl" in values:
        elimination = elimination / volume
        exchange = [exchange[0] / volume, exchange[0] / exchange[1]] if exchange else []
    system = Compartments(elimination, ka, (exchange[0], exchange[1]) if exchange else None)
    derivatives = system.derivatives([amount(index) for index in range(system.size)], rate(0))
    return Model(parameters, tuple(derivatives), (amount(system.central) / volume,), error, compartments=system)


def _voriconazole(parameters: tuple[Parameter, ...], error: ErrorModel) -> Model:
    """Chen et al. (2023), Example 4: two compartments, a depot and Michaelis-Menten elimination."""
    ka, vmax0, km, vc0, fa1, kcp, kpc = map(parameter, range(7))
    depot, central, peripheral = map(amount, range(3))
    weight = covariate(0)
    volume = vc0 * weight
    eliminated = vmax0 * weight**0.75 * central / (km * volume + central)
    distributed = kcp * central - kpc * peripheral
    return Model(
        parameters,
        (-(ka * depot), ka * depot + rate(0) - eliminated - distributed, distributed),
        (central / volume,),
        error,
        covariates=(Covariate("wt"),),
        bioavailability={0: fa1},
    )
