"""Sets the advised amount against the patient's own doses and the study's.

The arithmetic answers any question that it is asked, so a slip in the file or in the aim gives a dose as confidently
as the right input does. What gives such a dose away is that no one has been given the like.

Patients differ so much that a large change of dose is often right. So the change is taken apart. One part is what the
aim would ask of a typical patient, which varies little unless the aim or a covariate has slipped. The other is what the
patient's levels add, and the population says how unusual that is.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import Window
from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_steady_state import steady_plans
from npsa.analyses.patient.level_checks import LevelsToPopulation
from npsa.analyses.patient.own_doses import OwnDoses
from npsa.inputs.studied import DoseRoute, Studied, readable, times
from npsa.results.statistics import weighted_median
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Dose

# These are pairs of ratios between which nothing is suspected. The first three are of the advised daily dose to the
# patient's own. The last is of the aim to what a typical patient has on those doses; a tenfold slip always leaves it.
_ANY_CHANGE = (1 / 8, 5.0)
_LARGE_CHANGE = (1 / 3, 3.0)
_MODEST_CHANGE = (0.6, 1.7)
_USUAL_AIM = (0.28, 2.8)
_FAR_MORE_AT_ONCE = 4.0  # times the patient's largest dose, which leaves room for a load
_FAR_BELOW_THE_LEVELS = 4.0  # times: the advised peak under that of a load
_FAR_ABOVE_THE_LEVELS = 2.5  # times: the advised trough over the patient's recent peak
_A_LOAD = 1.5  # times the dose that goes on
_LOAD_ABOVE_THE_STUDY = 1.2  # times the study's largest dose
_ABSURD = 10.0  # times the patient's own dose
_ABSURD_FOR_THE_STUDY = 6.0  # times the study's largest dose
_FAR_APART = 4.5  # times the advised interval: doses so far apart have no daily dose to compare with
_TYPICAL_PATIENTS = 200
_OF_THE_FILE = "the unit and the decimal point of each OUT, DOSE and covariate"


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """The advice, as the guards need it.

    - `plan` has the patient as the file does, with the chosen interval.
    - `begins` is the time of the first dose, after any hold.
    - `largest` is the largest single dose, and `repeated` the one that goes on. That is 0 if a dose only tops up.
    - `judged` is the row of figures by which the advice was chosen.
    - `aim_to_typical` is the ratio of the aim to what a typical patient has on the patient's own doses.
    - `recent_peak` is the highest level that the patient's last few doses gave, if doses raise the output.
    """

    plan: DosePlan
    begins: float
    largest: float
    repeated: float
    judged: pd.Series
    own: OwnDoses | None
    levels: LevelsToPopulation | None
    aim_to_typical: float | None
    recent_peak: float | None

    def dose(self, amount: float) -> Dose:
        return Dose(self.plan.start, amount, self.plan.input - 1, self.plan.duration)


@dataclass(frozen=True)
class _Far:
    """A sentence that says how far the advice is from something."""

    words: str
    is_absurd: bool = False


def aim_to_typical(patient: PatientModel, plan: DosePlan, own: OwnDoses | None, goal: Goal) -> float | None:
    """The ratio of the aim to the population's median at steady state, on the daily dose that the patient has."""
    if own is None or own.rate is None or own.may_be_loading:
        return None
    points = patient.fitted.distribution.draw(_TYPICAL_PATIENTS, np.random.default_rng(0))
    typical = PatientModel(patient.fitted, points, np.full(len(points), 1 / len(points)), patient.threads)
    steady = steady_plans(typical, [plan])
    if steady is None:
        return None
    [response] = typical.responses([DoseTrial.repeating(steady[0], own.rate * plan.interval)], with_peak=False)
    [median] = weighted_median(response[0].T, typical.weights)
    return goal.centre / float(median) if 0 < median < np.inf else None


def recent_peak(patient: PatientModel, plan: DosePlan, own: OwnDoses | None) -> float | None:
    if own is None or own.recent is None:
        return None
    [recorded] = plan.data.subjects
    first, last = own.recent
    window = Window.of(recorded, len(recorded.occasions) - 1, first, last + plan.interval, 100)
    few = patient.thinned(_TYPICAL_PATIENTS)
    return float(weighted_median(few.levels_without_doses(plan, window.times), few.weights).max())


def amount_messages(proposal: Proposal, studied: Studied) -> Iterator[str]:
    """One message for all that the amount is far from, with the likely cause. An absurd amount is a stop."""
    from_own = _against_own_doses(proposal)
    from_study = _against_the_study(proposal, studied)
    # Where the patient's own doses and levels account for the amount, it only has to be known that it is unusual.
    is_accounted_for = from_own is None and proposal.own is not None and proposal.levels is not None
    largest = proposal.dose(proposal.largest)
    known = studied.amounts_of(DoseRoute.of(largest))

    if from_own or (from_study and (from_study.is_absurd or not is_accounted_for)):
        far = [each for each in (from_own, from_study) if each is not None]
        level = Level.STOP if any(each.is_absurd for each in far) else Level.WARNING
        yield Note(" ".join([*(each.words for each in far), _likely_cause(proposal)]), Kind.EXTRAPOLATION, level)
    elif known and _is_a_load(proposal) and studied.size(largest) > _LOAD_ABOVE_THE_STUDY * known[1]:
        text = (
            f"The loading dose of {readable(proposal.largest)} is above the largest dose in {studied.source}, "
            f"{known[1]:g}. Limit it with `max_dose`, or give `same_dose=True` for a regimen with no load."
        )
        yield Note(f"{text} {_likely_cause(proposal)}", Kind.EXTRAPOLATION)
    elif from_study:
        yield Note(from_study.words, Kind.EXTRAPOLATION, Level.NOTE)
    elif known and studied.size(largest) > known[1]:
        yield Note(f"A dose is above the largest in {studied.source}, {known[1]:g}.", Kind.EXTRAPOLATION, Level.NOTE)
    elif proposal.own is None and not studied.amounts and studied.amounts_by_any_route is None:
        # With no dose to compare with, a slip in the aim gives a lethal amount as readily as a right one.
        text = (
            f"NOTHING IS KNOWN TO CHECK THIS AMOUNT AGAINST: the patient has had no such dose, and {studied.source} "
            f"has no row named dose. Check it against a formulary. The aim was taken for {_aim_words(proposal.plan)}."
        )
        yield Note(text, Kind.EXTRAPOLATION)


def _is_a_load(proposal: Proposal) -> bool:
    return proposal.largest > _A_LOAD * proposal.repeated > 0


def _against_the_study(proposal: Proposal, studied: Studied) -> _Far | None:
    largest = proposal.dose(proposal.largest)
    known = studied.amounts_of(DoseRoute.of(largest))
    if known is None:
        return None
    ratio = studied.size(largest) / known[1]
    # A dose that only tops up may be as small as it likes, so only one that is repeated can be too small.
    compared = largest if ratio > 1 else proposal.dose(proposal.repeated)
    problem = studied.dose_problem(compared)
    if problem is None:
        return None
    return _Far(f"A dose of {readable(compared.amount)} is {problem}.", is_absurd=ratio >= _ABSURD_FOR_THE_STUDY)


def _against_own_doses(proposal: Proposal) -> _Far | None:
    own = proposal.own
    if own is None:
        return None
    plan = proposal.plan
    is_comparable = own.interval is None or own.interval < _FAR_APART * plan.interval
    if proposal.repeated and own.rate is not None and is_comparable:
        rate = proposal.repeated / plan.interval
        ratio = rate / own.rate
        if _is_suspect(ratio, proposal) and (ratio > 1 or not own.may_be_loading):
            how = f"{times(ratio)} the patient's own" if ratio > 1 else f"{ratio:.0%} of the patient's own"
            daily = f"{readable(rate * plan.timeline.day)} against {readable(own.rate * plan.timeline.day)}"
            return _Far(f"The daily dose is {how}: {daily}.", is_absurd=ratio >= _ABSURD)
        if proposal.largest == proposal.repeated:
            return _against_own_levels(proposal, own)
    ratio = proposal.largest / own.largest
    if ratio > _FAR_MORE_AT_ONCE:
        words = f"A dose of {readable(proposal.largest)} is {times(ratio)} the patient's largest, {own.largest:g}."
        return _Far(words, is_absurd=ratio >= _ABSURD)
    return _against_own_levels(proposal, own)


def _is_suspect(change: float, proposal: Proposal) -> bool:
    """`change` is the ratio of the advised daily dose to the patient's own."""
    if not _is_between(change, _ANY_CHANGE):
        return True
    # A patient whose doses were adjusted long ago is far from the typical one, and needs no change.
    is_changed = not _is_between(change, _MODEST_CHANGE)
    is_aim_odd = not _is_between(proposal.aim_to_typical or change, _USUAL_AIM)
    if is_changed and is_aim_odd:
        return True
    if proposal.levels is None or not proposal.levels.are_far:
        return False
    if proposal.levels.are_unusual:
        return is_changed or is_aim_odd
    return not _is_between(change, _LARGE_CHANGE)


def _is_between(ratio: float, ends: tuple[float, float]) -> bool:
    return ends[0] <= ratio <= ends[1]


def _against_own_levels(proposal: Proposal, own: OwnDoses) -> _Far | None:
    """After a load the doses so far are a poor guide to a regimen, but the levels that they gave are a good one."""
    had = proposal.recent_peak
    if had is None:
        return None
    peak = float(proposal.judged["peak"])
    if own.may_be_loading and proposal.repeated and 0 < peak < had / _FAR_BELOW_THE_LEVELS:
        return _Far(f"The doses lead to a peak of only {readable(peak)}, where the patient's own gave {readable(had)}.")

    # Without a load, the levels may rise that far on the very doses that the patient has.
    trough = float(proposal.judged["trough"])
    if own.largest > _A_LOAD * proposal.repeated and trough > _FAR_ABOVE_THE_LEVELS * had > 0:
        return _Far(
            f"The doses lead to a trough of {readable(trough)}, where the patient's own gave at most {readable(had)}."
        )
    return None


def _likely_cause(proposal: Proposal) -> str:
    """Both the file and the aim are named, and the likelier first."""
    of_the_aim = (
        f"the unit and the decimal point of the target or the window, which is taken for {_aim_words(proposal.plan)}"
    )
    levels = proposal.levels
    if levels is None or not levels.are_far:
        return f"Check {of_the_aim}. Then check {_OF_THE_FILE}."
    how = times(levels.ratio) if levels.ratio > 1 else f"{times(1 / levels.ratio)} lower than"
    return f"The levels are {how} the population's on such doses. Check {_OF_THE_FILE}. Then check {of_the_aim}."


def _aim_words(plan: DosePlan) -> str:
    if plan.measure == "auc":
        return f"the {plan.auc_name}. If it is meant for a level, leave out `measure`"
    if plan.after is None:
        return "the trough. If it is meant for the peak add `after`, and if for an AUC add `measure='auc24'`"
    return f"the level {plan.timeline.length(plan.after)} after a dose (`after`)"
