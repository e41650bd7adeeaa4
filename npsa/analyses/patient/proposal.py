"""The doses that were chosen, together with the yardsticks that the guards set them against.

The guards are the checks that search the advice for signs of a typing error or a wrong unit. The aim is a target value,
a window (a therapeutic range) or both, for one measure: the trough, the level at a set time after a dose, or an AUC.
Its `centre` is the target, or else the middle of the window. A plan is one patient's data with the times and the route
of the future doses, but not their amounts. Its `doses` is their number. A hold is a wait before the first dose, while
too much drug wears off.

The `patient` is the model at the weighted points (sets of parameter values) of the patient's posterior. `ChosenDoses`
has the advised amounts in `trial.amounts`, and a `maintenance` regimen if a single dose is followed by one. Its
`judged` row is that of the dose that goes on, or else of the last. The recent doses have a `rate` per unit of time, and
a `period` from the first to the last of them. They `may_be_loading` if they were too few to tell a load from a regimen.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import Window
from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_steady_state import steady_plans
from npsa.analyses.patient.level_checks import LevelsToPopulation
from npsa.analyses.patient.recent_doses import RecentDoses, recent_doses
from npsa.results.statistics import weighted_median
from pkmodels.subjects import Dose

# This many points, of the population or of the patient's posterior, are enough for a median.
_POINTS = 200
_GRID_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """The advice, as the guards need it.

    - `plan` has the patient as the file does, with the chosen interval, and `aim` the conditions to meet.
    - `begins` is the time of the first dose, after any hold.
    - `largest` is the largest single dose, and `repeated` the one that goes on. That is 0 if a dose only tops up.
    - `judged` is the row of figures by which the advice was chosen, with the `median` of the aimed measure and the
      mean `trough` and `peak`.
    - `recent` describes the doses of this input that the patient has had, if any.
    - `levels` says how many times the population's the patient's levels are, if any was measured.
    - `aim_to_typical` is the ratio of the aim to what a typical patient has on the patient's recent doses.
    - `recent_peak` is the highest median level that the patient's last few doses gave, if doses raise the output.
    """

    plan: DosePlan
    aim: DoseAim
    begins: float
    largest: float
    repeated: float
    judged: pd.Series
    recent: RecentDoses | None
    levels: LevelsToPopulation | None
    aim_to_typical: float | None
    recent_peak: float | None

    def dose(self, amount: float) -> Dose:
        """A dose of this amount, by the advised route."""
        return Dose(self.plan.start, amount, self.plan.input - 1, self.plan.duration)


def proposal_of(
    patient: PatientModel,
    plan: DosePlan,
    chosen: ChosenDoses,
    aim: DoseAim,
    levels: LevelsToPopulation | None,
    direction: Direction,
) -> Proposal:
    """Gather what the guards need. `plan` is the chosen one, but with the patient as the file has them."""
    recent = recent_doses(plan)
    is_regimen = chosen.maintenance is not None or plan.one_amount or plan.doses > 1
    last_amount = float(chosen.judged["dose"])
    return Proposal(
        plan=plan,
        aim=aim,
        begins=chosen.trial.plan.start,
        largest=max(float(chosen.trial.amounts.max()), last_amount),
        repeated=last_amount if is_regimen else 0.0,
        judged=chosen.judged,
        recent=recent,
        levels=levels,
        aim_to_typical=_aim_to_typical(patient, plan, recent, aim),
        recent_peak=_recent_peak(patient, plan, recent) if direction == Direction.RAISE else None,
    )


def _aim_to_typical(patient: PatientModel, plan: DosePlan, recent: RecentDoses | None, aim: DoseAim) -> float | None:
    """The ratio of the aim to the population's median at steady state, on the daily dose that the patient has.

    It is None if the patient has no regular daily dose, or if that leads to no steady state.
    """
    if recent is None or recent.rate is None or recent.may_be_loading:
        return None
    points = patient.population.distribution.draw(_POINTS, np.random.default_rng(0))
    equal_weights = np.full(len(points), 1 / len(points))
    typical_patient = PatientModel(patient.population, points, equal_weights, patient.threads)
    steady = steady_plans(typical_patient, [plan])
    if steady is None:
        return None

    same_daily_dose = DoseTrial.repeating(steady[0], recent.rate * plan.interval)
    response = typical_patient.response(same_daily_dose, with_peak=False)
    [median] = weighted_median(response.measure.T, equal_weights)
    if not 0 < median < np.inf:
        return None
    return aim.centre / float(median)


def _recent_peak(patient: PatientModel, plan: DosePlan, recent: RecentDoses | None) -> float | None:
    """The highest median level from the patient's last few doses until one interval after them.

    It is None unless they are single doses of the last occasion, and not a steady state or a continuous infusion.
    """
    if recent is None or recent.period is None:
        return None
    first_dose, last_dose = recent.period
    last_block = len(plan.subject.occasions) - 1
    window = Window.of(plan.subject, last_block, first_dose, last_dose + plan.interval, _GRID_STEPS)
    rough_patient = patient.thinned(_POINTS)
    # Only the future doses are left out. The patient's own are given.
    levels = rough_patient.levels_without_doses(plan, window.times)
    return float(weighted_median(levels, rough_patient.weights).max())
