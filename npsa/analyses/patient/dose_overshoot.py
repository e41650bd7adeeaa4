"""Whether doses that meet their aim go on to carry the output past it.

An effect, or the level of a drug that is absorbed slowly, lags behind the doses. A dose that brings it to the target
within one interval is then far too large, and nothing in that interval shows it. Nor does a regimen's first day show
what the patient's earlier doses have yet to do.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. Its `centre` is the target, or else the middle of the window. Its `accepted` range is the
window, or else that within a factor of NEAR_A_TARGET (1.5) of the target.

`ChosenDoses` has the advised amounts in `trial.amounts`. It `goes_on` if it ends in a regimen that is continued, and
`judged` is the row of figures of that regimen, or else of the last dose. A plan is one patient's data with the times
and the route of the future doses, but not their amounts. Its `ends` are the times at which each dose's measure is
taken.
"""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_aim import NEAR_A_TARGET, DoseAim
from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.studied import readable
from npsa.results.statistics import weighted_median
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

# This many of the posterior's points are enough for a median.
_POINTS = 200
# An overshoot must go this share of the aim further than the tables show, which is more than so few points can be off.
_NOTABLY = 0.05


@dataclass(frozen=True)
class Overshoot:
    """The furthest that the output goes past the aim, after the doses that the tables show.

    `words` give that value and its time. It `is_far` past the target, or else it only leaves the window.
    """

    words: str
    is_far: bool

    def warning(self, remedy: str) -> Note:
        """The warning of this overshoot, which ends with the sentence `remedy`."""
        text = f"THE OUTPUT GOES PAST THE AIM AFTERWARDS, to {self.words}, since it follows the doses slowly. {remedy}"
        return Note(text, Kind.ADVICE)

    @property
    def note_on_leaving_out_the_load(self) -> Note:
        text = (
            "No loading dose is advised, so the target is reached only by degrees. The output follows the doses "
            f"slowly, and a first dose that was large enough to reach it at once would carry it on to {self.words}."
        )
        return Note(text, Kind.ADVICE, Level.NOTE)


def overshoot_after(
    patient: PatientModel, longer_plan: DosePlan, chosen: ChosenDoses, aim: DoseAim, direction: Direction
) -> Overshoot | None:
    """Follow the posterior's median past the chosen doses, and give the overshoot if there is one.

    `longer_plan` is the chosen plan with further doses. They are those of the regimen that goes on, or else nothing.
    `direction` is 1 if doses raise the output, and -1 if they lower it.

    An overshoot goes notably further than the advised doses and the judged row show. It also leaves the accepted range,
    or passes the target by the factor NEAR_A_TARGET, which makes it far. The result is None too if the model cannot be
    solved for so long.
    """
    advised = chosen.trial.amounts
    further_amount = float(chosen.judged["dose"]) if chosen.goes_on else 0.0
    amounts = np.append(advised, np.full(longer_plan.doses - len(advised), further_amount))
    rough_patient = patient.thinned(_POINTS)
    try:
        response = rough_patient.response(DoseTrial(longer_plan, amounts), with_peak=False)
    except InputError:  # What grows once the doses end, as bacteria do, may overflow in so long a time.
        return None
    medians = weighted_median(response.measure.T, rough_patient.weights)
    furthest_dose = int(np.nan_to_num(direction * medians, nan=-np.inf).argmax())
    furthest = medians[furthest_dose]

    def goes_past(value: float, margin: float = 0.0) -> bool:
        return bool(direction * (furthest - value) > margin)

    # What happens up to the last advised dose is in the tables, and so is the steady state.
    shown = [*medians[: len(advised)], float(chosen.judged["median"])]
    if not all(goes_past(value, _NOTABLY * aim.centre) for value in shown):
        return None

    far_end = aim.accepted.high if direction == Direction.RAISE else aim.accepted.low
    is_far = aim.target is not None and goes_past(aim.target * NEAR_A_TARGET**direction)
    if not (goes_past(far_end) or is_far):
        return None
    when = longer_plan.timeline.at(longer_plan.ends[furthest_dose])
    return Overshoot(f"about {readable(furthest)} at {when}", is_far)
