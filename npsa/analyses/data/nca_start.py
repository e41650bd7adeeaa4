"""Finds where a profile's curve starts: the state of its regimen, the level before the dose, and the jump of a bolus.

A profile is one output's levels after one dose, at times that count from the dose. Its terminal phase has a `rate`
and a `half_life` of NaN, and 0 `points`, if no terminal line was found. Every comparison with those is then false.

A profile's `earlier` is the last `level` since the dose before, with its `time_to_dose`. `predose_level` is that level
if it was drawn at the dose or just before. Each is NaN if there is none. `interval` is the shorter of the dosing
intervals before and after the dose, or with neither, the profile's length.

Its `dosing` is all that one input gives at one time. `bolus_offset` and `infusion_offset` are the times from its start
to its bolus and to its infusion, and `duration` runs to the end of that infusion, or is 0. `tau` is the dosing
interval. `regular_for` is how long like doses have come at that interval, and is infinite if the data mark a steady
state. `is_first_by_route` marks the input's first bolus or first infusion in the occasion, and `follows_a_dose` that
the drug was given before by any route. `since_last_end` counts from the end of that dose, and is negative while it
runs. `infusions_overlap` means that an earlier infusion is still running, or that this one outlasts its interval.
"""

import math

import numpy as np

from npsa.analyses.data.nca import TerminalPhase, areas, back_extrapolated_level, falls, level_at
from npsa.analyses.data.nca_dosing import Dosing
from npsa.analyses.data.nca_profile import NEAR_ENOUGH_TO_MOVE, Profile
from pkmodels.arrays import Floats

# These are the values of the table's column `state`.
FIRST_DOSE = "first dose"
STEADY_STATE = "steady state"
LATER_DOSE = "later dose"

_HALF_LIVES_TO_STEADY_STATE = 5
_HALF_LIVES_TO_WASH_OUT = 3
_MOST_CARRY_OVER = 0.02  # An earlier period has washed out if it adds no more than this share to the area.
_NEAR_ENOUGH_TO_EXTRAPOLATE = 0.25  # A level is carried on to the dose over at most this share of the dosing interval.


def dosing_state(profile: Profile, terminal: TerminalPhase) -> str:
    """Whether the dose counts as a "first dose", is at "steady state", or is a "later dose" that is neither."""
    dosing = profile.dosing
    if dosing.is_first_by_route:
        if not dosing.follows_a_dose or _has_washed_out(profile, terminal):
            return FIRST_DOSE
        return LATER_DOSE
    is_marked_as_steady = dosing.regular_for == math.inf
    has_gone_on_long = dosing.regular_for >= _HALF_LIVES_TO_STEADY_STATE * terminal.half_life
    if (is_marked_as_steady or has_gone_on_long) and not dosing.infusions_overlap:
        return STEADY_STATE
    return LATER_DOSE


def _has_washed_out(profile: Profile, terminal: TerminalPhase) -> bool:
    """Whether too little is left of the doses by other routes to matter."""
    washout_time = profile.dosing.since_last_end
    earlier = profile.earlier
    # A level of 0 soon after a dose may only mean that its absorption has not begun.
    if washout_time < 0 or washout_time < _HALF_LIVES_TO_WASH_OUT * terminal.half_life:
        return False
    if not terminal.points:
        return bool(earlier.level <= _MOST_CARRY_OVER * profile.levels.max())

    if math.isfinite(profile.predose_level):
        level_left = profile.predose_level
    elif earlier.time_to_dose <= washout_time:
        level_left = earlier.level * math.exp(-terminal.rate * earlier.time_to_dose)
    else:
        # The earlier dose was not sampled, so it is taken to have had a peak like this one's.
        level_left = profile.levels.max() * math.exp(-terminal.rate * washout_time)
    # The two sides are the area of what is left and the profile's whole area, each times the terminal rate.
    auc = areas(profile.times, profile.levels).auc
    return bool(level_left <= _MOST_CARRY_OVER * (terminal.rate * auc + profile.levels[-1]))


def level_before_dose(profile: Profile, state: str, terminal: TerminalPhase) -> float:
    """The level just before the dose, or NaN if it cannot be known.

    In order of preference it is measured, 0 for a first dose, the next trough at steady state, or extrapolated.
    """
    dosing = profile.dosing
    if math.isfinite(profile.predose_level):
        return profile.predose_level
    if state == FIRST_DOSE:
        return 0.0
    if state == STEADY_STATE and profile.times[0] <= dosing.tau:
        trough = trough_level(dosing.tau, profile.times, profile.levels, terminal)
        if math.isfinite(trough):
            return trough
    earlier = profile.earlier
    if earlier.time_to_dose <= min(_NEAR_ENOUGH_TO_EXTRAPOLATE * profile.interval, dosing.since_last_end):
        return earlier.level * math.exp(-terminal.rate * earlier.time_to_dose)
    return math.nan


def trough_level(tau: float, times: Floats, levels: Floats, terminal: TerminalPhase) -> float:
    """The level at the end of the interval `tau`. With no line to follow, a sample a little before it stands for it."""
    ends_a_little_early = (1 - NEAR_ENOUGH_TO_MOVE) * tau <= times[-1] <= tau
    if ends_a_little_early and not terminal.points:
        return levels[-1]
    return level_at(tau, times, levels, terminal.rate)


def curve_with_jump(
    dosing: Dosing, times: Floats, levels: Floats, level_before: float, terminal: TerminalPhase
) -> tuple[Floats, Floats]:
    """The times and the levels from the start of a dose that has a bolus into a vein, with the jump at that bolus."""
    is_after = times > dosing.bolus_offset
    after_bolus = math.nan
    if is_after.any():
        after_bolus = _level_after_bolus(dosing, times[is_after], levels[is_after], level_before, terminal)
    if not dosing.bolus_offset:
        return np.append(0, times), np.append(after_bolus, levels)

    # The infusion began first. The little that it adds between the last level and the bolus is left out.
    early_levels = [level_before, *levels[~is_after]]
    before_bolus = min(early_levels[-1], after_bolus)
    curve_times = np.array([0, *times[~is_after], dosing.bolus_offset, dosing.bolus_offset, *times[is_after]])
    curve_levels = np.array([*early_levels, before_bolus, after_bolus, *levels[is_after]])
    return curve_times, curve_levels


def _level_after_bolus(
    dosing: Dosing, times: Floats, levels: Floats, level_before: float, terminal: TerminalPhase
) -> float:
    """The level just after a bolus into a vein, from those that follow it. An infusion may go with the bolus.

    With no infusion, or if the levels fall during it, they are extrapolated back log-linearly to the bolus.
    """
    falls_during_infusion = len(times) > 1 and times[1] <= dosing.duration and falls(levels[0], levels[1])
    if not dosing.duration or falls_during_infusion:
        return back_extrapolated_level(times - dosing.bolus_offset, levels)

    # The first two levels say nothing of the bolus. So the first is shared between the bolus and the infusion, by how
    # much of each would be in one compartment at that time.
    rate = terminal.rate if terminal.points else 0.0
    from_earlier_doses = level_before * math.exp(-rate * times[0])
    from_this_dose = np.maximum(levels[0] - from_earlier_doses, 0)
    level_per_amount = from_this_dose / _amount_in_one_compartment(dosing, times[0], rate)
    return float(level_before + level_per_amount * _amount_in_one_compartment(dosing, dosing.bolus_offset, rate))


def _amount_in_one_compartment(dosing: Dosing, time: float, rate: float) -> float:
    """How much of a bolus and its infusion is left at a time from the bolus on, with this `rate` of elimination."""
    from_bolus = dosing.bolus_amount * math.exp(-rate * (time - dosing.bolus_offset))
    infused_until = min(time, dosing.duration)
    infused_for = infused_until - dosing.infusion_offset
    if infused_for <= 0:
        return from_bolus
    infusion_rate = (dosing.amount - dosing.bolus_amount) / (dosing.duration - dosing.infusion_offset)
    if not rate:
        return from_bolus + infusion_rate * infused_for
    at_end_of_infusing = infusion_rate / rate * -math.expm1(-rate * infused_for)
    return from_bolus + at_end_of_infusing * math.exp(-rate * (time - infused_until))
