"""Sets the advised amount against the patient's own doses and the study's.

The arithmetic answers any question that it is asked, so a slip in the file or in the aim gives a dose as confidently
as the right input does. What gives such a dose away is that no one has been given the like.

Patients differ so much that a large change of dose is often right. So the change is taken apart. One part is what the
aim would ask of a typical patient, which varies little unless the aim or a covariate has slipped. The other is what the
patient's levels add, and the population says how unusual that is.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. A slip is a typing error or a wrong unit. A `Note` is a string that is a warning unless it
names another level. A stop withholds the advice.

A `Proposal` is the advice with those yardsticks:

- `largest` is the largest advised amount, and `repeated` the one that goes on, or 0 if there is only a single dose.
  `dose(amount)` is a dose by the advised route. `judged` has the mean trough and peak that the advice leads to.
- `recent` is None if the patient has had no dose of this input. Its `rate` is an amount per unit of time, and it
  `may_be_loading` if the doses were too few to tell a load from a regimen.
- `recent_peak` is the highest median level that the patient's last few doses gave.
- `levels` has the `ratio` of the measured levels to the population's on the same doses, and is None without any. They
  `are_far` if that is beyond threefold either way, and `are_unusual` if one has a two-sided chance below 2%.
- `aim_to_typical` is the ratio of the aim to the population's median at steady state on the patient's daily dose. It
  is None if that is not known.

`Studied` is what is known of the doses behind the population, from the fitted data or from a paper. Its `size` of a
dose is the amount, or one day's share of an infusion that runs for longer.
"""

from dataclasses import dataclass
from typing import NamedTuple

from npsa.analyses.patient.proposal import Proposal
from npsa.analyses.patient.recent_doses import RecentDoses
from npsa.inputs.studied import DoseRoute, Studied, readable, times
from pkmodels.notes import Kind, Level, Note


class _RatioRange(NamedTuple):
    """The ratios between which nothing is suspected."""

    low: float
    high: float

    def includes(self, ratio: float) -> bool:
        return self.low <= ratio <= self.high


# Beyond this, the ratio of the advised daily dose to the patient's own is suspect whatever else holds.
_ANY_CHANGE = _RatioRange(1 / 8, 5.0)
# Beyond this, it is suspect if the patient's levels are far from the population's.
_LARGE_CHANGE = _RatioRange(1 / 3, 3.0)
# Beyond this, it is suspect if the aim is odd, or the levels are both far from the population's and unusual.
_MODEST_CHANGE = _RatioRange(0.6, 1.7)
# The usual ratio of the aim to what a typical patient has on the patient's doses. A tenfold slip always leaves it.
_USUAL_AIM = _RatioRange(0.28, 2.8)
# A single dose may be this many times the patient's largest, which leaves room for a load.
_FAR_MORE_AT_ONCE = 4.0
# The advised peak may be this many times lower than that of the patient's load.
_FAR_BELOW_THE_LEVELS = 4.0
# The advised trough may be this many times the patient's recent peak.
_FAR_ABOVE_THE_LEVELS = 2.5
# A dose is a load if it is over this many times the dose that goes on.
_A_LOAD = 1.5
# A load may be this many times the study's largest dose.
_LOAD_ABOVE_THE_STUDY = 1.2
# This many times the patient's own dose is a stop.
_ABSURD = 10.0
# This many times the study's largest dose is a stop.
_ABSURD_FOR_THE_STUDY = 6.0
# Doses that are this many advised intervals apart have no daily dose to compare with.
_FAR_APART = 4.5
_OF_THE_FILE = "the unit and the decimal point of each OUT, DOSE and covariate"


@dataclass(frozen=True)
class _OddAmount:
    """A sentence that says how far the advice is from a yardstick. If it `is_absurd`, the advice is withheld."""

    words: str
    is_absurd: bool = False


def amount_messages(proposal: Proposal, studied: Studied) -> list[str]:
    """At most one message, for all that the amount is far from, with the likely cause. An absurd amount is a stop.

    The first of these that applies is given: a warning or a stop for an amount that is far from the patient's own
    doses, or far from the study's with nothing to account for it; a warning of a load above the study's doses; a note
    of another amount beyond those; and a warning that there is no dose to compare with.
    """
    from_own_doses = _against_own_doses(proposal)
    from_the_study = _against_the_study(proposal, studied)
    # Where the patient's own doses and levels account for the amount, it only has to be known that it is unusual.
    is_accounted_for = proposal.recent is not None and proposal.levels is not None
    is_unexplained = from_the_study is not None and (from_the_study.is_absurd or not is_accounted_for)
    if from_own_doses is not None or is_unexplained:
        oddities = [each for each in (from_own_doses, from_the_study) if each is not None]
        sentences = [each.words for each in oddities]
        level = Level.STOP if any(each.is_absurd for each in oddities) else Level.WARNING
        return [Note(" ".join([*sentences, _likely_cause(proposal)]), Kind.EXTRAPOLATION, level)]

    largest = proposal.dose(proposal.largest)
    most_studied = _largest_studied(proposal, studied)
    is_a_load = proposal.largest > _A_LOAD * proposal.repeated > 0
    if most_studied is not None and is_a_load and studied.size(largest) > _LOAD_ABOVE_THE_STUDY * most_studied:
        text = (
            f"The loading dose of {readable(proposal.largest)} is above the largest dose in {studied.source}, "
            f"{most_studied:g}. Limit it with `max_dose`, or give `same_dose=True` for a regimen with no load."
        )
        return [Note(f"{text} {_likely_cause(proposal)}", Kind.EXTRAPOLATION)]
    if from_the_study is not None:
        return [Note(from_the_study.words, Kind.EXTRAPOLATION, Level.NOTE)]
    if most_studied is not None and studied.size(largest) > most_studied:
        text = f"A dose is above the largest in {studied.source}, {most_studied:g}."
        return [Note(text, Kind.EXTRAPOLATION, Level.NOTE)]

    knows_studied_doses = bool(studied.amounts) or studied.amounts_by_any_route is not None
    if proposal.recent is None and not knows_studied_doses:
        # With no dose to compare with, a slip in the aim gives a lethal amount as readily as a right one.
        text = (
            f"NOTHING IS KNOWN TO CHECK THIS AMOUNT AGAINST: the patient has had no such dose, and {studied.source} "
            f"has no row named dose. Check it against a formulary. The aim was taken for {_aim_words(proposal)}."
        )
        return [Note(text, Kind.EXTRAPOLATION)]
    return []


def _largest_studied(proposal: Proposal, studied: Studied) -> float | None:
    """The largest dose that the study gave by the advised route, if that is known."""
    studied_range = studied.amounts_of(DoseRoute.of(proposal.dose(proposal.largest)))
    if studied_range is None:
        return None
    _, largest = studied_range
    return largest


def _against_the_study(proposal: Proposal, studied: Studied) -> _OddAmount | None:
    """How far a dose is above the study's largest or below its smallest, if it is far.

    Far is over 3 times the largest, or under a fifth of the smallest. `dose_problem` words that, and is None otherwise.
    """
    most_studied = _largest_studied(proposal, studied)
    if most_studied is None:
        return None
    largest = proposal.dose(proposal.largest)
    ratio = studied.size(largest) / most_studied
    # A dose that only tops up may be as small as it likes, so only one that is repeated can be too small.
    compared = largest if ratio > 1 else proposal.dose(proposal.repeated)
    problem = studied.dose_problem(compared)
    if problem is None:
        return None
    words = f"A dose of {readable(compared.amount)} is {problem}."
    return _OddAmount(words, is_absurd=ratio >= _ABSURD_FOR_THE_STUDY)


def _against_own_doses(proposal: Proposal) -> _OddAmount | None:
    """The first of these that is far from the patient's own: the daily dose, the largest dose, or the levels."""
    recent = proposal.recent
    if recent is None:
        return None
    is_comparable = recent.interval is None or recent.interval < _FAR_APART * proposal.plan.interval
    if proposal.repeated and recent.rate is not None and is_comparable:
        from_daily_dose = _against_own_daily_dose(proposal, recent.rate, recent.may_be_loading)
        if from_daily_dose is not None:
            return from_daily_dose
        if proposal.largest == proposal.repeated:
            # With no load, a usual daily dose leaves nothing to ask of the single doses.
            return _against_own_levels(proposal, recent)

    ratio = proposal.largest / recent.largest
    if ratio > _FAR_MORE_AT_ONCE:
        words = f"A dose of {readable(proposal.largest)} is {times(ratio)} the patient's largest, {recent.largest:g}."
        return _OddAmount(words, is_absurd=ratio >= _ABSURD)
    return _against_own_levels(proposal, recent)


def _against_own_daily_dose(proposal: Proposal, recent_rate: float, may_be_loading: bool) -> _OddAmount | None:
    """How the daily dose differs from the patient's, if that is suspect. After a load, a cut is to be expected."""
    rate = proposal.repeated / proposal.plan.interval
    ratio = rate / recent_rate
    if not _is_suspect(ratio, proposal) or (ratio <= 1 and may_be_loading):
        return None
    how_much = times(ratio) if ratio > 1 else f"{ratio:.0%} of"
    day = proposal.plan.timeline.day
    daily_doses = f"{readable(rate * day)} against {readable(recent_rate * day)}"
    return _OddAmount(f"The daily dose is {how_much} the patient's own: {daily_doses}.", is_absurd=ratio >= _ABSURD)


def _is_suspect(change: float, proposal: Proposal) -> bool:
    """Whether a `change`, the ratio of the advised daily dose to the patient's own, suggests a slip.

    A vast change does by itself. Otherwise it takes two of these: a change of dose, an odd aim, and levels that are far
    from the population's and unusual in it. Levels that are far but not unusual count only beside a large change.
    """
    if not _ANY_CHANGE.includes(change):
        return True
    # A patient whose doses were adjusted long ago is far from the typical one, and needs no change.
    is_changed = not _MODEST_CHANGE.includes(change)
    # Where the aim's own ratio is not known, the change of dose stands in for it.
    is_aim_odd = not _USUAL_AIM.includes(proposal.aim_to_typical or change)
    if is_changed and is_aim_odd:
        return True
    if proposal.levels is None or not proposal.levels.are_far:
        return False
    if proposal.levels.are_unusual:
        return is_changed or is_aim_odd
    return not _LARGE_CHANGE.includes(change)


def _against_own_levels(proposal: Proposal, recent: RecentDoses) -> _OddAmount | None:
    """How far the advised levels are from those that the patient's load gave, if they are far.

    After a load the doses so far are a poor guide to a regimen, but the levels that they gave are a good one.
    """
    recent_peak = proposal.recent_peak
    if recent_peak is None:
        return None
    peak = float(proposal.judged["peak"])
    if recent.may_be_loading and proposal.repeated and 0 < peak < recent_peak / _FAR_BELOW_THE_LEVELS:
        return _OddAmount(
            f"The doses lead to a peak of only {readable(peak)}, where the patient's own gave {readable(recent_peak)}."
        )

    # Without a load, the levels may rise that far on the very doses that the patient has.
    # A dose far above the advised one is taken for a load, and so is any dose where only a single one is advised.
    had_a_load = recent.largest > _A_LOAD * proposal.repeated
    trough = float(proposal.judged["trough"])
    if had_a_load and trough > _FAR_ABOVE_THE_LEVELS * recent_peak > 0:
        return _OddAmount(
            f"The doses lead to a trough of {readable(trough)}, where the patient's own gave at most "
            f"{readable(recent_peak)}."
        )
    return None


def _likely_cause(proposal: Proposal) -> str:
    """Sentences that say what to check. Both the file and the aim are named, and the likelier first."""
    of_the_aim = (
        f"the unit and the decimal point of the target or the window, which is taken for {_aim_words(proposal)}"
    )
    levels = proposal.levels
    if levels is None or not levels.are_far:
        return f"Check {of_the_aim}. Then check {_OF_THE_FILE}."
    how_far = times(levels.ratio) if levels.ratio > 1 else f"{times(1 / levels.ratio)} lower than"
    return f"The levels are {how_far} the population's on such doses. Check {_OF_THE_FILE}. Then check {of_the_aim}."


def _aim_words(proposal: Proposal) -> str:
    """The measure that the aim was taken for, and for a trough or an AUC, what to write if another was meant.

    `as_option` spells the aim as the option `targets`, for its own measure or for the one that is passed.
    """
    plan = proposal.plan
    aim = proposal.aim
    if plan.measure.is_auc:
        return f"the {plan.auc_name}. If it is meant for the trough, write {aim.as_option('trough')}"
    if plan.measure.after is not None:
        return f"the level {plan.timeline.length(plan.measure.after)} after a dose ({aim.as_option()})"
    return (
        f"the trough. If it is meant for the peak write {aim.as_option('level at TIME')}, and if for an AUC write "
        f"{aim.as_option('auc24')}"
    )
