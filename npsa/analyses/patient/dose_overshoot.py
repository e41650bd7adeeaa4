"""Whether doses that meet their aim go on to carry the output past it.

An effect, or the level of a drug that is absorbed slowly, lags behind the doses. A dose that brings it to the target
within one interval is then far too large, and nothing in that interval shows it. Nor does a regimen's first day show
what the patient's earlier doses have yet to do.
"""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_choice import Chosen
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_goal import NEAR_A_TARGET, Goal
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.studied import readable
from npsa.results.statistics import weighted_median
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

_POINTS = 200  # are enough for a median
_NOTABLY = 0.05  # of the aim: further than the tables show, by more than so few points can be off


@dataclass(frozen=True)
class Overshoot:
    """`words` say where the output goes. It `is_far` past the target, or else it only leaves the window."""

    words: str
    is_far: bool

    def warning(self, remedy: str) -> Note:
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
    patient: PatientModel, longer: DosePlan, chosen: Chosen, goal: Goal, direction: Direction
) -> Overshoot | None:
    """`longer` is the chosen plan with more doses. They are those of the regimen that goes on, or else nothing."""
    advised = chosen.trial.amounts
    following = float(chosen.judged["dose"]) if chosen.goes_on else 0.0
    amounts = np.append(advised, np.full(longer.doses - len(advised), following))
    few = patient.thinned(_POINTS)
    try:
        [response] = few.responses([DoseTrial(longer, amounts)], with_peak=False)
    except InputError:  # What grows once the doses end, as bacteria do, may overflow in so long a time.
        return None
    medians = weighted_median(response[0].T, few.weights)
    furthest = int(np.nan_to_num(direction * medians, nan=-np.inf).argmax())

    def goes_past(value: float, margin: float = 0.0) -> bool:
        return bool(direction * (medians[furthest] - value) > margin)

    # What happens up to the last advised dose is in the tables, and so is the steady state.
    shown = [*medians[: len(advised)], float(chosen.judged["median"])]
    if not all(goes_past(value, _NOTABLY * goal.centre) for value in shown):
        return None
    bottom, top = goal.accepted
    leaves_the_aim = goes_past(top if direction == Direction.RAISE else bottom)
    is_far = goal.target is not None and goes_past(goal.target * NEAR_A_TARGET**direction)
    if not (leaves_the_aim or is_far):
        return None
    words = f"about {readable(medians[furthest])} at {longer.timeline.at(longer.ends[furthest])}"
    return Overshoot(words, is_far)
