"""The doses that follow from one reading of a patient's levels, and the table that sets two readings side by side.

`ChosenDoses` has the advised amounts in `trial.amounts`. Its `judged` row is that of the dose that goes on, or else of
the last. A hold is a wait before the first dose, and its `until` is None if the drug does not wear off.
"""

import math
from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_request import DoseRequest, answered
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.dose_tables import rounded_amount
from npsa.analyses.patient.what_if import Supposition
from npsa.results.statistics import weighted_quantile
from pkmodels.errors import InputError

_MATERIALLY = 1.1  # One dose is materially higher than another by this factor.
_LEVEL_SHARES = {"level_now": 0.5, "p05": 0.05, "p95": 0.95}
_FIGURES = (*_LEVEL_SHARES, "first_dose", "dose", "interval", "hold_until", "clearance_factor")


@dataclass(frozen=True)
class ReadingDoser:
    """Answers the `request` under other posteriors. `plan` has the whole history, and doses act in `direction`."""

    request: DoseRequest
    plan: DosePlan
    direction: Direction

    def doses(self, supposition: Supposition) -> ChosenDoses | None:
        """The doses that would be advised, or None if none can be found."""
        if not supposition.is_possible:
            return None
        return self.doses_for(supposition.patient(self.request.threads))

    def doses_for(self, patient: PatientModel) -> ChosenDoses | None:
        try:
            _, chosen = answered(patient, self.request, self.direction)
        except InputError:  # So unusual a patient may be beyond what can be solved.
            return None
        return chosen

    def is_materially_higher(self, advised: ChosenDoses, other: ChosenDoses, factor: float = _MATERIALLY) -> bool:
        """Whether the advice gives more drug than the other doses by this factor, in the long run or at first."""
        if self.has_higher_lasting_rate(advised, other, factor):
            return True
        # A first dose may only top up, so a change in it is set against the dose that goes on too.
        other_first_rate = self._first_rate(other)
        margin = (factor - 1) * max(other_first_rate, _lasting_rate(other))
        return self._first_rate(advised) > other_first_rate + margin

    def has_higher_lasting_rate(self, advised: ChosenDoses, other: ChosenDoses, factor: float) -> bool:
        return _lasting_rate(advised) > factor * _lasting_rate(other)

    def _first_rate(self, chosen: ChosenDoses) -> float:
        """The first dose over the time from the start to the second, which a hold makes longer."""
        plan = chosen.trial.plan
        if chosen.hold is None:
            return float(chosen.trial.amounts[0]) / plan.interval
        if chosen.hold.until is None:
            return 0.0
        return float(chosen.trial.amounts[0]) / (chosen.hold.until - self.plan.start + plan.interval)

    def figures(self, supposition: Supposition | None) -> dict[str, float]:
        """The level at the start and the doses, for a row of the table. They are NaN where there are none to give."""
        figures = dict.fromkeys(_FIGURES, math.nan)
        chosen = None if supposition is None else self.doses(supposition)
        if supposition is None or chosen is None:
            return figures
        patient = supposition.patient(self.request.threads)
        levels = patient.levels_without_doses(self.plan, np.array([self.plan.start]))
        for name, share in _LEVEL_SHARES.items():
            figures[name] = float(weighted_quantile(levels, patient.weights, share)[0])

        has_ceiling = bool(self.request.aim.ceilings)
        figures["first_dose"] = rounded_amount(float(chosen.trial.amounts[0]), self.request.rules, has_ceiling)
        figures["dose"] = rounded_amount(float(chosen.judged["dose"]), self.request.rules, has_ceiling)
        figures["interval"] = chosen.trial.plan.interval
        figures["clearance_factor"] = supposition.change
        if chosen.hold is not None:
            figures["first_dose"] = 0.0
            figures["hold_until"] = math.inf if chosen.hold.until is None else chosen.hold.until
        return figures


def _lasting_rate(chosen: ChosenDoses) -> float:
    return float(chosen.judged["dose"]) / chosen.trial.plan.interval
