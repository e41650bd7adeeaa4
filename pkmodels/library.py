"""Ready-made models. The `STRUCTURES` have Pmetrics 3's names and parameters, and the others are built on them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import StrEnum
from itertools import product

from pkmodels.compartments import Compartments
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, suggestion
from pkmodels.expressions import ZERO, Expr
from pkmodels.model import Covariate, Model, Parameter, amount, covariate, parameter, rate

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Structure:
    """The names of a compartment model's parameters, by role.

    Each pair in `exchange` is two rate constants or, where `elimination` is a clearance, a clearance and a volume.
    """

    advan: int
    depot: bool
    elimination: str
    exchange: tuple[tuple[str, str], ...]
    volume: str

    @property
    def names(self) -> tuple[str, ...]:
        absorption = ["ka"] if self.depot else []
        return (*absorption, self.elimination, *(name for pair in self.exchange for name in pair), self.volume)

    @property
    def needed(self) -> list[str]:
        """The parameters that its rate constants need. The volume is among them only with clearances."""
        return [each for each in self.names if each != self.volume or self.elimination == "cl"]

    @property
    def aliases(self) -> list[str]:
        """The names that NONMEM has for this structure."""
        if self.elimination == "ke":
            return [f"advan{self.advan}", f"advan{self.advan}_trans1"]
        return [f"advan{self.advan}_trans{4 if self.exchange else 2}"]

    def compartments(self, values: Mapping[str, Expr]) -> Compartments:
        ka = values["ka"] if self.depot else None
        elimination = values[self.elimination]
        pairs = [(values[first], values[second]) for first, second in self.exchange]
        if self.elimination != "cl":
            return Compartments(elimination, ka, tuple(pairs))
        volume = values[self.volume]
        return Compartments(elimination / volume, ka, tuple((q / volume, q / own) for q, own in pairs))


STRUCTURES = {
    "one_comp_iv": Structure(1, False, "ke", (), "v"),
    "one_comp_iv_cl": Structure(1, False, "cl", (), "v"),
    "one_comp_bolus": Structure(2, True, "ke", (), "v"),
    "one_comp_bolus_cl": Structure(2, True, "cl", (), "v"),
    "two_comp_iv": Structure(3, False, "ke", (("k12", "k21"),), "v"),
    "two_comp_iv_cl": Structure(3, False, "cl", (("q", "v2"),), "v1"),
    "two_comp_bolus": Structure(4, True, "ke", (("k23", "k32"),), "v"),
    "two_comp_bolus_cl": Structure(4, True, "cl", (("q", "v3"),), "v2"),
    "three_comp_iv": Structure(11, False, "ke", (("k12", "k21"), ("k13", "k31")), "v"),
    "three_comp_iv_cl": Structure(11, False, "cl", (("q2", "v2"), ("q3", "v3")), "v1"),
    "three_comp_bolus": Structure(12, True, "ke", (("k23", "k32"), ("k24", "k42")), "v"),
    "three_comp_bolus_cl": Structure(12, True, "cl", (("q3", "v3"), ("q4", "v4")), "v2"),
}
TRANSIT_COMPARTMENTS = 3
"""How many a dose passes before the depot. With a fixed number, the model is linear and takes any number of doses."""


class Absorption(StrEnum):
    """How a bolus reaches the central compartment. The values are the words of the models' names."""

    NONE = "iv"
    FIRST_ORDER = "bolus"
    TRANSIT = "transit"
    ZERO_ORDER = "zero_order"


@dataclass(frozen=True)
class CompartmentModel:
    """One of the `STRUCTURES`, whose name is `base`, perhaps with another absorption or with saturable elimination.

    Transit absorption adds the mean transit time `mtt`, and zero-order absorption has the duration `d1`. Saturable
    elimination has `vmax`, an amount per time, and the concentration `km` in place of the clearance.
    """

    base: str
    absorption: Absorption
    is_saturable: bool = False

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.base]

    @property
    def names(self) -> tuple[str, ...]:
        names = list(self.structure.names)
        if self.is_saturable:
            place = names.index("cl")
            names[place : place + 1] = ["vmax", "km"]
        if self.absorption == Absorption.TRANSIT:
            names.insert(0, "mtt")
        if self.absorption == Absorption.ZERO_ORDER:
            names.insert(0, "d1")
        return tuple(names)

    @property
    def transit_compartments(self) -> int:
        return TRANSIT_COMPARTMENTS if self.absorption == Absorption.TRANSIT else 0

    def equations(self, values: Mapping[str, Expr]) -> tuple[list[Expr], Expr, Compartments | None]:
        """The derivatives, the concentration, and the same system in the form with an exact solution, if it has one.

        The transit compartments come first, then any depot, the central compartment and the peripheral ones.
        """
        chain = self.transit_compartments
        central = chain + (1 if self.structure.depot else 0)
        concentration = amount(central) / values[self.structure.volume]
        if self.is_saturable:
            values = {**values, "cl": values["vmax"] / (values["km"] + concentration)}
        system = self.structure.compartments(values)
        derivatives = system.derivatives([amount(chain + k) for k in range(system.size)], rate(0))
        if chain:
            flows = [chain / values["mtt"] * amount(k) for k in range(chain)]
            passing = [inflow - outflow for inflow, outflow in zip([ZERO, *flows], flows, strict=False)]
            derivatives = [*passing, flows[-1] + derivatives[0], *derivatives[1:]]
        return derivatives, concentration, None if chain or self.is_saturable else system


_COUNTS = ("one", "two", "three")
MOST_COMPARTMENTS = len(_COUNTS)


def compartment_model_name(compartments: int, absorption: Absorption, is_saturable: bool = False) -> str:
    """The name of the model in terms of clearances that has so many compartments, without those of its absorption."""
    return f"{_COUNTS[compartments - 1]}_comp_{absorption}_{'mm' if is_saturable else 'cl'}"


def _compartment_models() -> dict[str, CompartmentModel]:
    models = {}
    for name, structure in STRUCTURES.items():
        models[name] = CompartmentModel(name, Absorption.FIRST_ORDER if structure.depot else Absorption.NONE)
    for is_saturable, absorption, count in product((False, True), Absorption, range(1, MOST_COMPARTMENTS + 1)):
        has_depot = absorption in (Absorption.FIRST_ORDER, Absorption.TRANSIT)
        base = compartment_model_name(count, Absorption.FIRST_ORDER if has_depot else Absorption.NONE)
        name = compartment_model_name(count, absorption, is_saturable)
        models[name] = CompartmentModel(base, absorption, is_saturable)
    return models


COMPARTMENT_MODELS = _compartment_models()
_ALIASES = {alias: name for name, structure in STRUCTURES.items() for alias in structure.aliases}
# A compartment model gets a lag, or a bioavailability, by being given a parameter with one of these names.
_LAGS, _FRACTIONS = ("tlag", "tlag1", "lag", "lag1"), ("fa", "fa1", "f", "f1")
_VORICONAZOLE_RANGES = {
    "ka": (0.1, 10.0),
    "vmax0": (0.5, 40.0),
    "km": (1.0, 40.0),
    "vc0": (0.3, 4.0),
    "fa1": (0.1, 1.0),
    "kcp": (0.05, 10.0),
    "kpc": (0.05, 10.0),
}
NAMES = (*COMPARTMENT_MODELS, "voriconazole")


def library_name(text: str) -> str | None:
    """The model that a name or an alias stands for, in any case."""
    name = _ALIASES.get(text.lower(), text.lower())
    return name if name in NAMES else None


def library_model(name: str, ranges: Ranges, error: ErrorModel) -> Model:
    """Build a library model. Only `voriconazole` has ranges of its own, which `ranges` may replace."""
    if name not in COMPARTMENT_MODELS:
        return _voriconazole(_parameters(name, {**_VORICONAZOLE_RANGES, **ranges}), error)
    parameters = _parameters(name, ranges)
    values = {item.name: parameter(index) for index, item in enumerate(parameters)}
    derivatives, concentration, system = COMPARTMENT_MODELS[name].equations(values)
    return Model(
        parameters,
        tuple(derivatives),
        (concentration,),
        error,
        compartments=system,
        lag=dict(enumerate(values[key] for key in _LAGS if key in values)),
        duration={0: values["d1"]} if "d1" in values else {},
        bioavailability=dict(enumerate(values[key] for key in _FRACTIONS if key in values)),
        source=name,
    )


def parameter_names(name: str, offered: Collection[str] = ()) -> tuple[str, ...]:
    """A library model's parameter names, with a lag and a bioavailability if those are among the names `offered`."""
    if name not in COMPARTMENT_MODELS:
        return tuple(_VORICONAZOLE_RANGES)
    optional = [[key for key in keys if key in offered][:1] for keys in (_LAGS, _FRACTIONS)]
    return (*COMPARTMENT_MODELS[name].names, *optional[0], *optional[1])


def default_error(name: str) -> ErrorModel | None:
    """The error model that comes with a library model, or None if the user must give one."""
    if name in COMPARTMENT_MODELS:
        return None
    return ErrorModel((ErrorScale("gamma", 1.0, True),), (OutputAssay((0.02, 0.1, 0.0, 0.0)),), "prediction")


def _parameters(model: str, ranges: Ranges) -> tuple[Parameter, ...]:
    names = parameter_names(model, ranges)
    for name in ranges:
        if name not in names:
            known = ", ".join(parameter_names(model))
            if model in COMPARTMENT_MODELS:
                known += ", and optionally tlag and fa"
            raise InputError(f"{model} has no parameter '{name}'; it has {known}.{suggestion(name, names)}")
    if missing := [name for name in names if name not in ranges]:
        raise InputError(
            f"{model} needs a range for {', '.join(missing)}. Give each as `ranges={{'{missing[0]}': (LOW, HIGH)}}`."
        )
    return tuple(Parameter(name, *ranges[name]) for name in names)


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
        source="voriconazole",
    )
