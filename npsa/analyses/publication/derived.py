"""Quantities that follow from a model's parameters: its secondary variables, half-life, clearance and volume.

FA is a model's factor on the doses of an input. It is often a bioavailability, but may also convert units, scale the
dose by body size, or be 1/V. An output's disposition is the compartments that exchange with the one that it measures,
and a delivery is the way by which a dose gets there. `rows` each have the random parameters and then the fixed effects.

What part a parameter plays is found by probing. The first probe is a typical subject, and probe k + 1 is that subject
with parameter k halved. An array that is called `probed` has a quantity's value at each probe.

A formula is an `Expr`, and `indices(formulae, kind)` is the set of the numbers of the parameters or the covariates in
them. A model's `unknowns` are its random parameters and then its fixed effects, and its secondary variables are those
that its file defines by formulae. A covariate's usual value is its most common category, or else its rounded median.

A `UnitDoseResponse` has a value for each row in each field. `bioavailability` is FA, `arriving` is what reaches the
disposition for each unit of dose times FA, and `scale` is the output for each unit in the measured compartment, such as
1/V. `auc` is that of one unit of dose, to infinity. A delivery's `entry_and_flows` are the formulae that carry the dose
to the disposition, and a disposition's `matrix_entries` are its rate constants.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from io_pmetrics.models.reader import secondary_variables
from io_pmetrics.models.writer import model_text
from npsa.analyses.covariates.columns import reference_value
from npsa.analyses.publication.disposition import (
    Delivery,
    Disposition,
    DispositionRoute,
    UnitDoseResponse,
    at_state,
    disposition_of,
    half_lives,
    most_direct_delivery,
    unit_dose_response,
)
from npsa.analyses.publication.formulae import FormulaEvaluator
from npsa.analyses.publication.implied_units import ImpliedUnits
from npsa.analyses.units import Powers, UnitConversion, doses_match_levels, in_litres, unit_text
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.expressions import Expr, indices, substitute
from pkmodels.model import covariate, parameter

# The names of the quantities. That of an apparent clearance or volume starts with APPARENT.
APPARENT = "apparent "
CLEARANCE = "clearance"
VOLUME = "volume at steady state"
_HALF_LIFE = "half-life"

_VOLUME_POWERS: Powers = {"dose": 1, "1": -1}  # A volume is a dose over a level of output 1.
_CLEARANCE_POWERS: Powers = {"dose": 1, "1": -1, "time": -1}

# A factor on the dose that lies outside these is no bioavailability, not even a relative one.
_LEAST_FRACTION = 0.005
_MOST_FRACTION = 2.0
_NEARLY_DOUBLED = 1.9  # A factor on the dose that grows this much when the covariates are doubled is a body size.


class DerivedQuantities:
    """The derived quantities of a subject whose covariates have the study's usual values, which `covariates` has.

    The clearance is the dose over the first output's AUC, and the volume is that times the mean residence time. They
    are called apparent if they are over a bioavailability or another factor of the model's.
    """

    def __init__(self, population: Population) -> None:
        model = population.model
        self._model = model
        self._labels = population.origin.labels
        usual_covariates = {
            index: reference_value(population.data, used) for index, used in model.used_covariates.items()
        }
        self.covariates = {model.covariates[index].name: value for index, value in usual_covariates.items()}
        self._evaluator = FormulaEvaluator(model, usual_covariates)
        self._secondary_variables = _reportable_secondary_variables(self._evaluator)
        self._probes = _probes_of(population)

        doses = [dose for subject in population.data.subjects for dose in subject.doses if dose.amount]
        self._routes = {DispositionRoute(dose.input, is_bolus=not dose.duration) for dose in doses}
        self._fractional_inputs = {input for input, fa in model.bioavailability.items() if self._is_fraction(fa)}
        self._implied_units = ImpliedUnits(
            model,
            self._labels,
            usual_covariates=usual_covariates,
            other_formulae=list(self._secondary_variables.values()),
            routes=self._routes,
            fractional_inputs=self._fractional_inputs,
        )

    def unit(self, name: str) -> str:
        """The unit of a parameter or of a derived quantity: the user's own, or else the one that the formulae imply.

        `name` must be one of those. The unit is "" if the labels and the formulae do not settle it.
        """
        parameter_names = [unknown.name for unknown in self._model.unknowns]
        if name in parameter_names:
            return self._labels.unit(name) or self._implied_units.unit_of(parameter(parameter_names.index(name)))
        if name in self._secondary_variables:
            return self._labels.unit(name) or self._implied_units.unit_of(self._secondary_variables[name])

        quantity = name.partition(" of output ")[0].removeprefix(APPARENT)
        if quantity == _HALF_LIFE:
            return unit_text({"time": 1}, self._labels)
        if quantity == CLEARANCE:
            return self._conversion(_CLEARANCE_POWERS).unit
        return self._conversion(_VOLUME_POWERS).unit

    def values(self, rows: Floats) -> dict[str, Floats]:
        """Each derived quantity's value at each of the rows, by its name. One that cannot be derived is left out."""
        secondary_values = self._evaluator.values(list(self._secondary_variables.values()), rows)
        quantities = dict(zip(self._secondary_variables, secondary_values, strict=True))
        output_count = len(self._model.outputs)
        for output in range(output_count):
            suffix = f" of output {output + 1}" if output_count > 1 else ""
            for name, values in self._quantities_of_output(output, rows).items():
                quantities[name + suffix] = values
        return quantities

    def _quantities_of_output(self, output: int, rows: Floats) -> dict[str, Floats]:
        """An output's terminal half-life, and for output 0 its clearances and volumes, by name.

        It is empty unless the output's disposition is linear and decays at every row.
        """
        disposition = disposition_of(self._evaluator, output)
        if disposition is None:
            return {}
        half_life = half_lives(self._evaluator, disposition, rows)
        if half_life is None:
            return {}
        quantities = {_HALF_LIFE: half_life}
        # Another output may be in other amounts than the doses, or be no concentration.
        if output == 0:
            quantities |= self._clearances_and_volumes(disposition, rows)
        return quantities

    def _clearances_and_volumes(self, disposition: Disposition, rows: Floats) -> dict[str, Floats]:
        """The clearance and the volume at each row, by name: the true ones, the apparent ones, both, or neither.

        They are taken from the route with the least between the dose and the level, such as an infusion before a
        tablet. The volume is the clearance times the mean residence time, of which absorption is no part.
        """
        delivery = most_direct_delivery(self._evaluator, disposition, self._routes)
        if delivery is None or half_lives(self._evaluator, disposition, self._probes) is None:
            return {}
        response = unit_dose_response(self._evaluator, disposition, delivery, rows)
        probed = unit_dose_response(self._evaluator, disposition, delivery, self._probes)
        if response is None or probed is None:
            return {}
        output_is_an_amount = _is_power_of(1000, probed.bioavailability * probed.arriving * probed.scale)
        if output_is_an_amount:  # The model then has no volume.
            return {}

        factor_by_prefix = self._factors_on_clearance(disposition, delivery, probed, response.bioavailability)
        quantities = {}
        for prefix, factor in factor_by_prefix.items():
            clearance = factor / response.auc
            volume = clearance * response.residence_time
            quantities[prefix + CLEARANCE] = clearance * self._conversion(_CLEARANCE_POWERS).factor
            quantities[prefix + VOLUME] = volume * self._conversion(_VOLUME_POWERS).factor
        return quantities

    def _factors_on_clearance(
        self, disposition: Disposition, delivery: Delivery, probed: UnitDoseResponse, bioavailability: Floats
    ) -> dict[str, Floats | float]:
        """What dose / AUC is multiplied by for each clearance that can be given, by the start of that one's name.

        The key is "" for the true clearance, and APPARENT for the apparent one. The true one is given only if nothing
        but a known `bioavailability` or a change of units lies between the dose and the level.

        FA is the model's factor on each dose, and the AUC includes it. There are three cases.

        - FA is no bioavailability: it converts units (FA = 1000), or is the model's way to divide by the volume
          (FA = 1/V). Dose / AUC is then the true clearance, unless the level hides some other factor.
        - FA is a fraction (FA = F), and nothing else is hidden. Dose / AUC is CL/F, and times F it is the clearance.
        - Otherwise only the apparent clearance is known.
        """
        level_without_fa = probed.arriving * probed.scale
        fa_converts_units = self._only_converts_units(probed.bioavailability, [delivery.bioavailability])
        fa_holds_the_volume = _is_power_of(1000, level_without_fa) or bool(
            _proportional_to(probed.bioavailability, power=-1)
        )
        if fa_converts_units or fa_holds_the_volume:
            level = probed.bioavailability * level_without_fa
            if self._hides_a_factor(disposition, delivery, probed, level):
                return {APPARENT: 1.0}
            return {"": 1.0}

        fa_is_a_fraction = delivery.route.input in self._fractional_inputs
        if fa_is_a_fraction and not self._hides_a_factor(disposition, delivery, probed, level_without_fa):
            return {"": bioavailability, APPARENT: 1.0}
        return {APPARENT: 1.0}

    def _hides_a_factor(
        self, disposition: Disposition, delivery: Delivery, probed: UnitDoseResponse, probed_level: Floats
    ) -> bool:
        """Whether the level that a unit of dose gives on arrival has any factor besides 1/V and a change of units.

        `probed_level` is that level at each probe. The further factor may be a bioavailability, a fraction that is
        metabolised or one that is unbound.
        """
        # Where the output divides by the volume, any loss or gain on the dose's way there is such a factor.
        output_has_the_volume = bool(indices([disposition.scale], "parameter"))
        if output_has_the_volume and not self._only_converts_units(probed.arriving, delivery.entry_and_flows):
            return True

        # A parameter that multiplies the level, and has no part in the disposition's rates, is such a factor.
        multipliers = _proportional_to(probed_level, 1)
        if multipliers - indices(disposition.matrix_entries, "parameter"):
            return True

        # If the level is just a number over one volume, that number must be a power of ten.
        volumes = _proportional_to(probed_level, -1)
        without_effect = _proportional_to(probed_level, 0)
        all_parameters = set(range(len(probed_level) - 1))
        with_other_effects = all_parameters - volumes - without_effect
        covariates = indices([delivery.bioavailability, *delivery.entry_and_flows, disposition.scale], "covariate")
        if len(volumes) == 1 and not with_other_effects and not covariates:
            probed_volume = self._probes[:, volumes.pop()]
            return not _is_power_of(10, probed_level * probed_volume)
        return False

    def _only_converts_units(self, probed: Floats, formulae: Sequence[Expr]) -> bool:
        """Whether a factor is a power of 1000, perhaps times the covariates in its `formulae`.

        That is so for doses that are written in g, or in mg/kg.
        """
        if _is_power_of(1000, probed):
            return True
        body_size = math.prod(self._evaluator.usual_covariates[index] for index in indices(formulae, "covariate"))
        return body_size != 0 and _is_power_of(1000, probed / body_size)

    def _is_fraction(self, fa: Expr) -> bool:
        """Whether an FA is the share of the dose that is absorbed, and not a change of units, a body size or 1/V."""
        # Any time, amount or infusion rate in the formula is set to 1.
        [time_invariant_fa] = at_state([fa], value=1.0)
        # A covariate that is usually 0 or 1 marks a category, and is no size.
        sizes = [index for index, value in self._evaluator.usual_covariates.items() if value not in (0, 1)]
        doubled_sizes = {covariate(index): 2 * covariate(index) for index in sizes}
        [fa_at_double_size] = substitute([time_invariant_fa], doubled_sizes)
        probed, probed_at_double_size = self._evaluator.values([time_invariant_fa, fa_at_double_size], self._probes)

        typical = probed[0]
        is_plausible = _LEAST_FRACTION < typical <= _MOST_FRACTION
        is_no_body_size = probed_at_double_size[0] < _NEARLY_DOUBLED * typical
        is_over_a_volume = bool(_proportional_to(probed, -1))
        # If doses are of mass and levels of moles, or the reverse, FA may be what converts them.
        return bool(is_plausible and is_no_body_size and not is_over_a_volume and doses_match_levels(self._labels))

    def _conversion(self, powers: Powers) -> UnitConversion:
        """The factor and the unit with which a clearance or a volume is reported.

        That is in litres, unless a parameter is in the volume that the doses over the levels give, such as mL.
        """
        volume_of_the_data = _numerator(unit_text(_VOLUME_POWERS, self._labels))
        if any(_numerator(self.unit(unknown.name)) == volume_of_the_data for unknown in self._model.unknowns):
            return UnitConversion(1.0, unit_text(powers, self._labels))
        return in_litres(powers, self._labels)


def _reportable_secondary_variables(evaluator: FormulaEvaluator) -> dict[str, Expr]:
    """The formulae of the model's own secondary variables that depend on a parameter and not on time, by name."""
    model = evaluator.model
    reportable = {}
    for name, formula in secondary_variables(model_text(model)).items():
        is_made_up = re.fullmatch(r"z\d+", name)  # The writer of model files numbers the variables that it makes up.
        if is_made_up or not indices([formula], "parameter") or not evaluator.are_time_invariant([formula]):
            continue
        if name in model.names:  # The model redefines a parameter, as in CL = CL * wt/70.
            reportable[f"{name} with covariates"] = formula
        else:
            reportable[name] = formula
    return reportable


def _probes_of(population: Population) -> Floats:
    """A row for the population's mean subject, and then one for each parameter or fixed effect with that one halved."""
    distribution = population.distribution
    mean_point = np.average(distribution.points, axis=0, weights=distribution.weights)
    typical = population.rows(mean_point[None])
    halving_one_each = 1 - np.eye(typical.size) / 2
    return np.vstack([typical, typical * halving_one_each])


def _proportional_to(probed: Floats, power: int) -> set[int]:
    """The indices of the parameters to whose `power` a quantity is proportional. Those of power 0 have no effect."""
    expected_when_halved = 0.5**power * probed[0]
    is_as_expected = np.isclose(probed[1:], expected_when_halved, rtol=1e-6, atol=0)
    return set(np.flatnonzero(is_as_expected).tolist())


def _is_power_of(base: float, probed: Floats) -> bool:
    """Whether a quantity is one whole power of the base, whatever the parameters are. That includes 1."""
    if not (probed > 0).all():
        return False
    powers = np.log(probed) / np.log(base)
    return bool(np.allclose(powers, powers[0].round(), rtol=0, atol=1e-7))


def _numerator(unit: str) -> str:
    """What a unit has before its first slash, such as the L of L/h."""
    return unit.partition("/")[0]
