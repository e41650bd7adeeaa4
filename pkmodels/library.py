"""Ready-made models. The compartment models have Pmetrics 3's names and parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pkmodels.compartments import Compartments
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, suggestion
from pkmodels.expressions import Expr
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
NAMES = (*STRUCTURES, "voriconazole")


def library_name(text: str) -> str | None:
    """The model that a name or an alias stands for, in any case."""
    name = _ALIASES.get(text.lower(), text.lower())
    return name if name in NAMES else None


def library_model(name: str, ranges: Ranges, error: ErrorModel) -> Model:
    """Build a library model. Only `voriconazole` has ranges of its own, which `ranges` may replace."""
    if name not in STRUCTURES:
        return _voriconazole(_parameters(name, {**_VORICONAZOLE_RANGES, **ranges}), error)
    parameters = _parameters(name, ranges)
    structure = STRUCTURES[name]
    values = {item.name: parameter(index) for index, item in enumerate(parameters)}
    system = structure.compartments(values)
    return Model(
        parameters,
        tuple(system.derivatives([amount(index) for index in range(system.size)], rate(0))),
        (amount(system.central) / values[structure.volume],),
        error,
        compartments=system,
        lag=dict(enumerate(values[key] for key in _LAGS if key in values)),
        bioavailability=dict(enumerate(values[key] for key in _FRACTIONS if key in values)),
        source=name,
    )


def parameter_names(name: str, offered: Collection[str] = ()) -> tuple[str, ...]:
    """A library model's parameter names, with a lag and a bioavailability if those are among the names `offered`."""
    if name not in STRUCTURES:
        return tuple(_VORICONAZOLE_RANGES)
    optional = [[key for key in keys if key in offered][:1] for keys in (_LAGS, _FRACTIONS)]
    return (*STRUCTURES[name].names, *optional[0], *optional[1])


def default_error(name: str) -> ErrorModel | None:
    """The error model that comes with a library model, or None if the user must give one."""
    if name in STRUCTURES:
        return None
    return ErrorModel((ErrorScale("gamma", 1.0, True),), (OutputAssay((0.02, 0.1, 0.0, 0.0)),), "prediction")


def _parameters(model: str, ranges: Ranges) -> tuple[Parameter, ...]:
    names = parameter_names(model, ranges)
    for name in ranges:
        if name not in names:
            known = ", ".join(parameter_names(model))
            if model in STRUCTURES:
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
