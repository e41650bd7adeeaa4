"""Quantities that follow from a model's parameters: its secondary variables, half-life, clearance and volume."""

import math
import re
from collections.abc import Sequence

import numpy as np

from io_pmetrics.models.reader import secondary_variables
from io_pmetrics.models.writer import model_text
from npsa.analyses.covariates.columns import usual_value
from npsa.analyses.disposition import (
    Delivery,
    Disposition,
    DispositionRoute,
    Response,
    at_state,
    disposition_of,
    half_lives,
    most_direct_delivery,
    response,
)
from npsa.analyses.formulae import Formulae
from npsa.analyses.units import Powers, Units, doses_match_levels, in_litres, written
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.expressions import Expr, indices, substitute
from pkmodels.model import covariate, parameter

APPARENT = "apparent "
CLEARANCE = "clearance"
VOLUME = "volume at steady state"
_VOLUME_POWERS: Powers = {"dose": 1, "1": -1}
# A factor on the dose that lies outside these is no bioavailability, not even a relative one.
_LEAST_FRACTION = 0.005
_MOST_FRACTION = 2.0


class Derived:
    """The derived quantities of a subject whose covariates have the study's usual values, which `covariates` has.

    The clearance is the dose over the first output's AUC, and the volume is that times the mean residence time. They
    are called apparent if they are over a bioavailability or another factor of the model's.
    """

    def __init__(self, fitted: Population) -> None:
        model = fitted.model
        self._model = model
        self._labels = fitted.origin.labels
        usual = {k: usual_value(fitted.data, each) for k, each in model.used_covariates.items()}
        self.covariates = {model.covariates[k].name: value for k, value in usual.items()}
        self._formulae = Formulae(model, usual)
        self._secondary = {
            f"{name} with covariates" if name in model.names else name: value
            for name, value in secondary_variables(model_text(model)).items()
            # The writer of model files numbers the variables that it makes up.
            if indices([value], "parameter") and self._formulae.are_steady([value]) and not re.fullmatch(r"z\d+", name)
        }

        # The first row is a typical subject, and each other row halves one of its parameters. That shows which
        # of them is a volume, and which is a factor on the dose.
        typical = fitted.rows(np.average(fitted.distribution.points, axis=0, weights=fitted.distribution.weights)[None])
        self._probes = np.vstack([typical, typical * (1 - np.eye(typical.size) / 2)])
        doses = [dose for subject in fitted.data.subjects for dose in subject.doses if dose.amount]
        self._routes = {DispositionRoute(dose.input, is_bolus=not dose.duration) for dose in doses}
        self._fractions = {input for input, factor in model.bioavailability.items() if self._is_fraction(factor)}
        self._units = Units(model, self._labels, usual, list(self._secondary.values()), self._routes, self._fractions)

    def unit(self, name: str) -> str:
        """The user's own, or else the one that the formulae imply."""
        names = [each.name for each in self._model.unknowns]
        if name in names or name in self._secondary:
            node = parameter(names.index(name)) if name in names else self._secondary[name]
            return self._labels.unit(name) or self._units.of(node)
        quantity = name.partition(" of output ")[0].removeprefix(APPARENT)
        if quantity == "half-life":
            return written({"time": 1}, self._labels)
        powers = _VOLUME_POWERS | {"time": -1} if quantity == CLEARANCE else _VOLUME_POWERS
        return self._converted(powers)[1]

    def values(self, rows: Floats) -> dict[str, Floats]:
        """For rows of parameters and fixed effects. A quantity that cannot be derived is left out."""
        found = dict(zip(self._secondary, self._formulae.values(list(self._secondary.values()), rows), strict=True))
        for output in range(len(self._model.outputs)):
            disposition = disposition_of(self._formulae, output)
            if disposition is None:
                continue
            half_life = half_lives(self._formulae, disposition, rows)
            if half_life is None:
                continue
            own = {"half-life": half_life}
            # Another output may be in other amounts than the doses, or be no concentration.
            if output == 0:
                own |= self._clearances_and_volumes(disposition, rows)
            suffix = f" of output {output + 1}" if len(self._model.outputs) > 1 else ""
            found |= {name + suffix: values for name, values in own.items()}
        return found

    def _clearances_and_volumes(self, disposition: Disposition, rows: Floats) -> dict[str, Floats]:
        delivery = most_direct_delivery(self._formulae, disposition, self._routes)
        if delivery is None or half_lives(self._formulae, disposition, self._probes) is None:
            return {}
        found = response(self._formulae, disposition, delivery, rows)
        probed = response(self._formulae, disposition, delivery, self._probes)
        if found is None or probed is None:
            return {}
        if _is_power_of(1000, probed.bioavailability * probed.arriving * probed.scale):
            # The output is an amount, so the model has no volume.
            return {}

        factors = self._factors_on_clearance(disposition, delivery, probed, found.bioavailability)
        quantities = {}
        for prefix, factor in factors.items():
            clearance = factor / found.area
            volume = clearance * found.residence_time
            quantities[prefix + CLEARANCE] = clearance * self._converted(_VOLUME_POWERS | {"time": -1})[0]
            quantities[prefix + VOLUME] = volume * self._converted(_VOLUME_POWERS)[0]
        return quantities

    def _factors_on_clearance(
        self, disposition: Disposition, delivery: Delivery, probed: Response, bioavailability: Floats
    ) -> dict[str, Floats | float]:
        """For each clearance that can be given, the start of its name and what dose / AUC is multiplied by."""
        after_fa = probed.arriving * probed.scale
        fa_converts_units = self._only_converts_units(probed.bioavailability, [delivery.bioavailability])
        fa_holds_the_volume = _is_power_of(1000, after_fa) or bool(_going_as(-1, probed.bioavailability))
        if fa_converts_units or fa_holds_the_volume:
            if self._hides_a_factor(disposition, delivery, probed, probed.bioavailability * after_fa):
                return {APPARENT: 1.0}
            return {"": 1.0}
        if delivery.route.input in self._fractions and not self._hides_a_factor(
            disposition, delivery, probed, after_fa
        ):
            return {"": bioavailability, APPARENT: 1.0}
        return {APPARENT: 1.0}

    def _hides_a_factor(self, disposition: Disposition, delivery: Delivery, probed: Response, level: Floats) -> bool:
        """Whether the first `level` that a unit of dose would give is more than a change of units over a volume.

        The factor may then be a bioavailability, a fraction that is metabolised or one that is unbound.
        """
        on_the_way = [*delivery.entry, *(flow for row in delivery.flows for flow in row)]
        output_has_the_volume = bool(indices([disposition.scale], "parameter"))
        if output_has_the_volume and not self._only_converts_units(probed.arriving, on_the_way):
            return True
        if _going_as(1, level) - indices(disposition.entries, "parameter"):
            return True
        volumes = _going_as(-1, level)
        others = set(range(len(level) - 1)) - volumes - _going_as(0, level)
        has_covariates = indices([delivery.bioavailability, *on_the_way, disposition.scale], "covariate")
        if len(volumes) == 1 and not others and not has_covariates:
            return not _is_power_of(10, level * self._probes[:, volumes.pop()])
        return False

    def _only_converts_units(self, values: Floats, formulae: Sequence[Expr]) -> bool:
        """Whether a factor is a power of 1000, perhaps times its covariates, as for doses in g or in mg/kg."""
        size = math.prod(self._formulae.usual[k] for k in indices(formulae, "covariate"))
        return _is_power_of(1000, values) or (size != 0 and _is_power_of(1000, values / size))

    def _is_fraction(self, factor: Expr) -> bool:
        """Whether FA is the share of the dose that is absorbed, and not a change of units, a body size or 1 / V."""
        [steady] = at_state([factor], 1.0)
        sizes = [k for k, value in self._formulae.usual.items() if value not in (0, 1)]
        [if_larger] = substitute([steady], {covariate(k): 2 * covariate(k) for k in sizes})
        values, larger = self._formulae.values([steady, if_larger], self._probes)
        return bool(
            _LEAST_FRACTION < values[0] <= _MOST_FRACTION
            and larger[0] < 1.9 * values[0]
            and not _going_as(-1, values)
            and doses_match_levels(self._labels)
        )

    def _converted(self, powers: Powers) -> tuple[float, str]:
        """The factor and the unit of a clearance or a volume: litres, unless a parameter has the data's own volume."""
        own_volume = written(_VOLUME_POWERS, self._labels).partition("/")[0]
        if any(self.unit(each.name).partition("/")[0] == own_volume for each in self._model.unknowns):
            return 1.0, written(powers, self._labels)
        return in_litres(powers, self._labels)


def _going_as(power: int, probed: Floats) -> set[int]:
    """The parameters to whose `power` a quantity is proportional, from its values at the probes."""
    return set(np.flatnonzero(np.isclose(probed[1:], 0.5**power * probed[0], rtol=1e-6, atol=0)).tolist())


def _is_power_of(base: float, probed: Floats) -> bool:
    """Whether a quantity is one whole power of the base, whatever the parameters are."""
    if not (probed > 0).all():
        return False
    powers = np.log(probed) / np.log(base)
    return bool(np.allclose(powers, powers[0].round(), rtol=0, atol=1e-7))
