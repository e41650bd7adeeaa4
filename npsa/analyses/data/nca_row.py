"""Works out one row of a non-compartmental analysis from a profile, which is one output's levels after one dose.

A number that cannot be known is NaN, and so is all that is computed from it. Every comparison with it is false.

A profile's `times` count from the start of the dose. A level of 0 is one below the limit of quantification, before the
first that is measurable. `predose_level` is that of a sample at the dose or just before it, or NaN.

Its `dosing` is all that one input gives at one time. `bolus_amount` is the part of that with no duration, and
`duration` runs to the end of its infusions, or is 0. `tau` is the dosing interval, or NaN, and `mean_input_time` is the
mean time that the amount takes to be given. `other_inputs` are those that give the same drug at the same time.
`is_first_by_route` marks the input's first bolus or first infusion in the occasion. `infusions_overlap` means that an
earlier infusion is still running, or that this one outlasts its interval.

A dose's state is "first dose" if it is the first by its route and any other has washed out. It is "steady state" if the
data mark it so or its regimen has gone on for five half-lives, and otherwise "later dose". A terminal phase has the
`rate` lambda z, the number of its `points`, which is 0 if there is no line, and the time that they `span`.
"""

import math
from dataclasses import dataclass

import numpy as np

from npsa.analyses.data.nca import FEWEST_TERMINAL_POINTS, NO_TERMINAL_PHASE, TerminalPhase, areas, terminal_phase
from npsa.analyses.data.nca_dosing import Dosing
from npsa.analyses.data.nca_profile import Profile
from npsa.analyses.data.nca_route import UNKNOWN_ROUTE
from npsa.analyses.data.nca_start import (
    FIRST_DOSE,
    LATER_DOSE,
    STEADY_STATE,
    curve_with_jump,
    dosing_state,
    level_before_dose,
    trough_level,
)
from pkmodels.arrays import Booleans, Floats
from pkmodels.subjects import Censoring

_BUILD_UP_FACTOR = 1.5  # A rise by this factor after a dose into a vein has ended is too much for noise.

# Beyond each of these limits, the row gets a caveat in its column `note`.
_LEAST_R2 = 0.8  # the adjusted R² of the terminal line
_LEAST_HALF_LIVES = 1.5  # the span of the terminal line
_MOST_EXTRAPOLATED = 0.2  # the share of the area that lies after the last level
_MOST_BEFORE_FIRST_DOSE = 0.05  # the level before a first dose, as a share of the peak
_MOST_RISE_AFTER_BOLUS = 1.2  # the peak after a bolus into a vein, over the first level
_MOST_FROM_INFUSION_END = 0.2  # the time from an infusion's end to the nearest sample, as a share of its duration


@dataclass(frozen=True)
class _DrugEntry:
    """How the substance that a profile measures gets into the blood."""

    route: str  # "iv", "infusion", "oral" or "unknown"
    is_the_drug: bool  # whether it is what was given
    is_formed: bool  # whether it is formed from what was given, as a metabolite is
    is_absorbed: bool  # whether the dose has a bolus that is absorbed
    lacks_route: bool  # whether the dose has a bolus whose route is not known
    jumps: bool  # whether the level jumps at a bolus into a vein
    has_two_routes: bool  # whether the drug is given by two routes at once

    @property
    def is_straight_into_vein(self) -> bool:
        return self.route in ("iv", "infusion") and not self.is_formed


@dataclass(frozen=True)
class _ProfileCurve:
    """A profile as it is analysed: the levels that are used, and the curve through them from the start of the dose."""

    dosing: Dosing
    times: Floats  # of the levels that are used, counted from the dose
    levels: Floats
    terminal: TerminalPhase
    state: str  # "first dose", "steady state" or "later dose"
    level_before: float  # just before the dose
    curve_times: Floats  # the same times, with time 0 and that of any jump
    curve_levels: Floats

    @property
    def peak_index(self) -> int:
        return int(self.levels.argmax())


def nca_row(profile: Profile, bolus_route: str, *, is_the_drug: bool, is_formed: bool) -> dict[str, object]:
    """The profile's columns of the table. Those that do not apply to its state are left out.

    `bolus_route` is the route of doses with no duration: "iv", "oral" or "unknown". The output `is_the_drug` if it
    measures what was given, and `is_formed` if it builds up after a dose into a vein, as a metabolite does.
    """
    dosing = profile.dosing
    entry = _drug_entry(profile, bolus_route, is_the_drug, is_formed)
    curve = _profile_curve(profile, entry)

    exposure = _areas_and_clearance(curve)
    if entry.has_two_routes:
        exposure |= {"cl": math.nan, "vz": math.nan, "vss": math.nan, "mrt": math.nan}
    if not entry.is_straight_into_vein or _builds_up_after_dose_into_vein(curve, entry) or not is_the_drug:
        # The mean residence time then includes that of absorption, or of the parent drug.
        exposure["vss"] = math.nan

    sample_count = len(curve.times)
    if math.isfinite(profile.predose_level):
        sample_count += 1
    return {
        "dose_time": dosing.time,
        "dose": dosing.amount,
        "route": entry.route,
        "state": curve.state,
        "tau": dosing.tau,
        "samples": sample_count,
        "cmax": curve.levels[curve.peak_index],
        "tmax": curve.times[curve.peak_index],
        "clast": curve.levels[-1],
        "tlast": curve.times[-1],
        "lambda_z": curve.terminal.rate,
        "half_life": curve.terminal.half_life,
        "terminal_points": curve.terminal.points,
        "adjusted_r2": curve.terminal.adjusted_r2,
        **exposure,
        "note": "; ".join(_caveats(profile, entry, curve, exposure["extrapolated"])),
    }


def _drug_entry(profile: Profile, bolus_route: str, is_the_drug: bool, is_formed: bool) -> _DrugEntry:
    """How the profile's substance gets into the blood, given the route of boluses and what is known of its output."""
    dosing = profile.dosing
    has_bolus = bool(dosing.bolus_amount)
    has_infusion = dosing.duration > 0
    is_absorbed = has_bolus and bolus_route == "oral"
    lacks_route = has_bolus and bolus_route == UNKNOWN_ROUTE
    route = bolus_route
    if has_infusion and not (is_absorbed or lacks_route):
        route = "infusion"

    # A drug cannot be absent after a bolus into a vein and then build up, so such an output is formed from it.
    first_measurable_index = np.flatnonzero(profile.levels)[0]
    builds_up_from_zero = profile.levels[0] == 0 and profile.peak_index > first_measurable_index
    if builds_up_from_zero and route == "iv":
        is_formed = True

    return _DrugEntry(
        route=route,
        is_the_drug=is_the_drug,
        is_formed=is_formed,
        is_absorbed=is_absorbed,
        lacks_route=lacks_route,
        jumps=has_bolus and bolus_route == "iv" and not is_formed,
        has_two_routes=bool(dosing.other_inputs) or (is_absorbed and has_infusion),
    )


def _profile_curve(profile: Profile, entry: _DrugEntry) -> _ProfileCurve:
    """Choose the profile's levels, find its terminal phase and its state, and take its curve back to time 0."""
    dosing = profile.dosing
    times = profile.times
    levels = profile.levels
    if entry.jumps:
        # A level below the limit just after a bolus into a vein cannot be right.
        is_measurable = levels > 0
        times = times[is_measurable]
        levels = levels[is_measurable]

    terminal = _terminal_phase_after_peak(
        dosing, times, levels, may_use_peak=not (entry.is_absorbed or entry.is_formed)
    )
    state = dosing_state(profile, terminal)
    # This is measured, or 0 for a first dose, or the next trough at steady state, or extrapolated, or else NaN.
    level_before = level_before_dose(profile, state, terminal)
    if entry.jumps:
        # The level just after the bolus is estimated from those that follow it.
        curve_times, curve_levels = curve_with_jump(dosing, times, levels, level_before, terminal)
    else:
        first_level = level_before
        if entry.lacks_route and not entry.is_formed:
            # With no route it is not known whether the curve starts at its lowest or its highest, so it has no area.
            first_level = math.nan
        curve_times = np.append(0, times)
        curve_levels = np.append(first_level, levels)
    return _ProfileCurve(dosing, times, levels, terminal, state, level_before, curve_times, curve_levels)


def _start_of_decline(dosing: Dosing, times: Floats, levels: Floats) -> float:
    """The time of the peak, or of the end of the dose if that is later."""
    return max(times[levels.argmax()], dosing.duration)


def _is_after_the_peak(dosing: Dosing, times: Floats, levels: Floats) -> Booleans:
    """Which levels come after both the peak and the end of the dose. PKNCA draws its terminal line through these."""
    return times > _start_of_decline(dosing, times, levels)


def _terminal_phase_after_peak(dosing: Dosing, times: Floats, levels: Floats, may_use_peak: bool) -> TerminalPhase:
    """The terminal phase among the levels after the peak. With `may_use_peak`, the peak joins them if they are few.

    There is none if infusions overlap.
    """
    if dosing.infusions_overlap:
        return NO_TERMINAL_PHASE
    is_chosen = _is_after_the_peak(dosing, times, levels)
    if may_use_peak and is_chosen.sum() < FEWEST_TERMINAL_POINTS:
        # Once a dose into a vein has ended nothing feeds the peak, so it is better than having no line.
        is_chosen = times >= _start_of_decline(dosing, times, levels)
    return terminal_phase(times[is_chosen], levels[is_chosen])


def _areas_and_clearance(curve: _ProfileCurve) -> dict[str, float]:
    """The table's columns of areas, and for a first dose or a steady state those of clearance, volumes and MRT.

    After absorption, the clearance and the volumes are over the bioavailability. `extrapolated` is the share of the
    area that lies after the last level.
    """
    times = curve.curve_times
    levels = curve.curve_levels
    rate = curve.terminal.rate
    tau = curve.dosing.tau
    auc_last, aumc_last = areas(times, levels)
    columns = {"auc_last": auc_last, "extrapolated": math.nan}

    if math.isfinite(tau):  # A steady state always has an interval.
        # This is the level at time tau, interpolated or else extrapolated along the terminal line.
        trough = trough_level(tau, times, levels, curve.terminal)
        is_within = times < tau
        auc_tau, aumc_tau = areas(np.append(times[is_within], tau), np.append(levels[is_within], trough))
        columns["auc_tau"] = auc_tau
        columns["cavg"] = auc_tau / tau
        columns["ctrough"] = trough
        columns["extrapolated"] = float(np.maximum(1 - auc_last / auc_tau, 0))

    if curve.state == FIRST_DOSE:
        auc_of_tail = levels[-1] / rate
        auc_of_dose = auc_last + auc_of_tail
        aumc_of_dose = aumc_last + auc_of_tail * (times[-1] + 1 / rate)
        columns["auc_inf"] = auc_of_dose
        columns["extrapolated"] = 1 - auc_last / auc_of_dose
    elif curve.state == STEADY_STATE:
        auc_of_dose = auc_tau
        aumc_of_dose = aumc_tau + tau * trough / rate
    else:
        return columns

    clearance = curve.dosing.amount / auc_of_dose
    mean_residence_time = aumc_of_dose / auc_of_dose - curve.dosing.mean_input_time
    columns["cl"] = clearance
    columns["vz"] = clearance / rate
    columns["mrt"] = mean_residence_time
    columns["vss"] = clearance * mean_residence_time
    return columns


def _builds_up_after_dose_into_vein(curve: _ProfileCurve, entry: _DrugEntry) -> bool:
    """Whether the dose went into a vein, and yet the levels clearly rise once all of it has been given."""
    if not entry.is_straight_into_vein:
        return False
    once_given = curve.levels[curve.times >= curve.dosing.duration]
    return bool(len(once_given) > 0 and once_given.max() > _BUILD_UP_FACTOR * once_given[0])


def _caveats(profile: Profile, entry: _DrugEntry, curve: _ProfileCurve, extrapolated_share: float) -> list[str]:
    """The reasons to distrust a row's numbers, as its column `note` words them."""
    applies = {
        **_dosing_caveats(entry, curve),
        **_terminal_phase_caveats(curve, extrapolated_share),
        **_start_of_curve_caveats(profile, entry, curve),
        **_sampling_caveats(profile, curve),
    }
    return [caveat for caveat in applies if applies[caveat]]


def _dosing_caveats(entry: _DrugEntry, curve: _ProfileCurve) -> dict[str, bool]:
    """Each caveat about the other doses, and whether it applies."""
    has_carry_over = curve.dosing.is_first_by_route and curve.state == LATER_DOSE
    return {
        "infusions overlap": curve.dosing.infusions_overlap,
        "the drug was given by two routes at once, so there is no clearance": entry.has_two_routes,
        "a dose by another route may not have washed out": has_carry_over,
    }


def _terminal_phase_caveats(curve: _ProfileCurve, extrapolated_share: float) -> dict[str, bool]:
    """Each caveat about the end of the curve, and whether it applies."""
    terminal = curve.terminal
    levels_after_peak = _is_after_the_peak(curve.dosing, curve.times, curve.levels).sum()
    is_short = terminal.span < _LEAST_HALF_LIVES * terminal.half_life
    return {
        "no terminal phase": not terminal.points,
        "the peak is on the terminal line": bool(terminal.points > levels_after_peak),
        "the last level rises": curve.levels[-1] > curve.levels[-2],
        "a poor terminal line": terminal.adjusted_r2 < _LEAST_R2,
        f"the terminal line spans under {_LEAST_HALF_LIVES} half-lives": is_short,
        f"over {_MOST_EXTRAPOLATED:.0%} extrapolated": extrapolated_share > _MOST_EXTRAPOLATED,
    }


def _start_of_curve_caveats(profile: Profile, entry: _DrugEntry, curve: _ProfileCurve) -> dict[str, bool]:
    """Each caveat about the curve from the dose to the peak, and whether it applies."""
    peak = curve.levels[curve.peak_index]
    missed_the_peak = (entry.is_absorbed or entry.is_formed) and curve.peak_index == 0
    first_level = curve.curve_levels[0] if entry.jumps else curve.level_before
    is_inferred = math.isnan(profile.predose_level) and math.isfinite(curve.level_before)
    is_extrapolated = is_inferred and curve.state == LATER_DOSE and not entry.jumps
    was_there_before = curve.state == FIRST_DOSE and curve.level_before > _MOST_BEFORE_FIRST_DOSE * peak
    rises_after_bolus = entry.jumps and entry.route == "iv" and peak > _MOST_RISE_AFTER_BOLUS * curve.levels[0]
    rises_after_infusion = entry.route == "infusion" and _builds_up_after_dose_into_vein(curve, entry)
    return {
        "the first level is the highest, so the peak was missed": missed_the_peak,
        "the route is not known, so neither are the areas": entry.lacks_route and not entry.is_formed,
        "the level before the dose is not known": math.isnan(first_level),
        "the level before the dose is extrapolated": is_extrapolated,
        "drug was there before the first dose": was_there_before,
        "the level after the bolus is estimated under an infusion": entry.jumps and curve.dosing.duration > 0,
        "the level is taken back to the bolus, which is wrong for a metabolite": entry.jumps and not entry.is_the_drug,
        "levels rise after a bolus into a vein": rises_after_bolus,
        "levels go on rising after the infusion, as a metabolite's do": rises_after_infusion,
    }


def _sampling_caveats(profile: Profile, curve: _ProfileCurve) -> dict[str, bool]:
    """Each caveat about samples that are missing or were left out, and whether it applies."""
    duration = curve.dosing.duration
    misses_infusion_end = duration > 0 and np.abs(curve.times / duration - 1).min() > _MOST_FROM_INFUSION_END
    has_level_above_limit = any(sample.censoring == Censoring.ABOVE for sample in profile.samples)
    return {
        "a level below the limit just after the bolus was left out": len(curve.levels) < len(profile.levels),
        "no sample at the infusion's end": misses_infusion_end,
        "a level above the limit was left out": has_level_above_limit,
    }
