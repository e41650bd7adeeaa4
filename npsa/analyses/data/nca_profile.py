"""One row of a non-compartmental analysis: the levels that follow a dose, and what is worked out from them."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from npsa.analyses.data.nca import (
    FEWEST_TERMINAL,
    NO_TERMINAL,
    Terminal,
    areas,
    falls,
    level_after_bolus,
    level_at,
    terminal_phase,
)
from npsa.analyses.data.nca_dosing import Dosing
from npsa.inputs.administrations import measured_level
from pkmodels.arrays import Booleans, Floats
from pkmodels.regimen import tidy
from pkmodels.subjects import Censoring, Observation

FEWEST_SAMPLES = 3
UNKNOWN_ROUTE = "unknown"
_HALF_LIVES_TO_STEADY = 5
# These two are shares of the dosing interval, by which a sample may come before its start or its end.
_NEAR_ENOUGH_TO_MOVE = 0.05
_NEAR_ENOUGH_TO_EXTRAPOLATE = 0.25
_WASHED_OUT = 0.02  # An earlier period may add this share to the area.
_HALF_LIVES_TO_WASH_OUT = 3
_MUCH_BEFORE = 0.05  # of the peak
_MUCH_EXTRAPOLATED = 0.2
_BUILDS_UP = 1.5  # times the first level after the dose, which is too much for noise
_POOR_R2 = 0.8
_SHORT_SPAN = 1.5  # half-lives


@dataclass(frozen=True)
class Profile:
    """One output's levels after a dose, at times that count from the dose.

    `earlier` is the last level up to the dose and since the one before, and `earlier_by` how long before it was drawn.
    Both are NaN if there is none.
    """

    dosing: Dosing
    samples: list[Observation]
    times: Floats
    levels: Floats
    earlier: float
    earlier_by: float

    @property
    def peak(self) -> int:
        return int(self.levels.argmax())

    @property
    def rises_after_the_dose(self) -> bool:
        """Whether the peak comes later than the first sample after the whole dose has been given."""
        return self.peak > int(np.searchsorted(self.times, self.dosing.duration))

    @property
    def interval(self) -> float:
        """The span against which a sample is judged to be near the dose."""
        gaps = [gap for gap in (self.dosing.since_last_start, self.dosing.tau) if math.isfinite(gap)]
        return min(gaps, default=self.times[-1])

    @property
    def predose(self) -> float:
        """The level of a sample at the dose or a little before it, or NaN."""
        return self.earlier if self.earlier_by <= _NEAR_ENOUGH_TO_MOVE * self.interval else math.nan


def samples_after(dosing: Dosing, samples: list[Observation]) -> list[Observation]:
    """Those up to the next dose. A sample at a dose's time comes just before it."""
    return samples[bisect_right(samples, dosing.time, key=_time) : bisect_right(samples, dosing.until, key=_time)]


def profile_after(dosing: Dosing, samples: list[Observation]) -> Profile | None:
    """The profile among an occasion's measured samples of one output, or None if too few levels are measurable."""
    own = samples_after(dosing, samples)
    times, levels = _measurable(own, dosing.time)
    if np.count_nonzero(levels) < FEWEST_SAMPLES:
        return None

    earlier = math.nan
    earlier_by = math.nan
    first = bisect_right(samples, dosing.time, key=_time)
    if first > 0:
        repeats = samples[bisect_left(samples, samples[first - 1].time, key=_time) : first]
        usable = [measured_level(sample) for sample in repeats if sample.censoring != Censoring.ABOVE]
        before_dose = tidy(dosing.time - repeats[0].time)
        if usable and before_dose < tidy(dosing.since_last_start):
            earlier = float(np.mean(usable))
            earlier_by = before_dose
    return Profile(dosing, own, times, levels, earlier, earlier_by)


def _time(sample: Observation) -> float:
    return sample.time


def _measurable(samples: list[Observation], since: float) -> tuple[Floats, Floats]:
    """A level below the limit is 0 before the first measurable one, and is left out after it. Repeats are averaged."""
    by_time: dict[float, list[float]] = {}
    has_begun = False
    for sample in samples:
        level = measured_level(sample)
        if sample.censoring != Censoring.ABOVE and (level > 0 or not has_begun):
            by_time.setdefault(tidy(sample.time - since), []).append(level)
        has_begun |= level > 0
    return np.array(list(by_time)), np.array([np.mean(own) for own in by_time.values()])


def analysed(profile: Profile, bolus: str, is_the_drug: bool, is_formed: bool) -> dict[str, object]:
    """The profile's columns of the table.

    `bolus` is the route of doses with no duration, which may be unknown. The output `is_the_drug` if it measures what
    was given, and `is_formed` if it builds up after a dose into a vein, as a metabolite does.
    """
    dosing = profile.dosing
    is_absorbed = bool(dosing.bolus) and bolus == "oral"
    lacks_route = bool(dosing.bolus) and bolus == UNKNOWN_ROUTE
    route = "infusion" if dosing.duration and not (is_absorbed or lacks_route) else bolus
    # A drug cannot be absent after a bolus into a vein and then build up, so such an output is formed from it.
    builds_up_from_0 = profile.levels[0] == 0 and profile.peak > np.flatnonzero(profile.levels)[0]
    is_formed = is_formed or (builds_up_from_0 and route == "iv")
    jumps = bool(dosing.bolus) and bolus == "iv" and not is_formed

    usable = (profile.levels > 0) | (not jumps)
    times = profile.times[usable]
    levels = profile.levels[usable]
    peak = int(levels.argmax())
    terminal = _terminal(dosing, times, levels, may_use_peak=not (is_absorbed or is_formed))
    state = _state(profile, terminal)
    before = _level_before(profile, state, terminal)
    if jumps:
        curve_times, curve = _curve_with_jump(dosing, times, levels, before, terminal)
    else:
        # With no route it is not known whether the curve starts at its lowest or its highest, so it has no area.
        start = math.nan if lacks_route and not is_formed else before
        curve_times = np.append(0, times)
        curve = np.append(start, levels)

    exposure = _exposure(dosing, state, curve_times, curve, terminal)
    has_two_routes = bool(dosing.other_inputs) or (is_absorbed and dosing.duration > 0)
    if has_two_routes:
        exposure |= {"cl": math.nan, "vz": math.nan, "vss": math.nan, "mrt": math.nan}
    is_in_vein = route in ("iv", "infusion") and not is_formed
    once_given = levels[times >= dosing.duration]
    builds_up = is_in_vein and len(once_given) > 0 and once_given.max() > _BUILDS_UP * once_given[0]
    if not is_in_vein or builds_up or not is_the_drug:
        # The mean residence time then includes that of absorption, or of the parent drug.
        exposure["vss"] = math.nan

    is_extrapolated_start = math.isnan(profile.predose) and math.isfinite(before) and state == "later dose"
    misses_the_end = dosing.duration > 0 and np.abs(times / dosing.duration - 1).min() > 0.2
    has_carry_over = dosing.is_first_by_route and state == "later dose"
    doubts = {
        "infusions overlap": dosing.overlaps,
        "the drug was given by two routes at once, so there is no clearance": has_two_routes,
        "a dose by another route may not have washed out": has_carry_over,
        "no terminal phase": not terminal.points,
        "the peak is on the terminal line": terminal.points > _after_the_peak(dosing, times, levels).sum(),
        "the last level rises": levels[-1] > levels[-2],
        "a poor terminal line": terminal.adjusted_r2 < _POOR_R2,
        f"the terminal line spans under {_SHORT_SPAN} half-lives": terminal.span < _SHORT_SPAN * terminal.half_life,
        f"over {_MUCH_EXTRAPOLATED:.0%} extrapolated": exposure["extrapolated"] > _MUCH_EXTRAPOLATED,
        "the first level is the highest, so the peak was missed": (is_absorbed or is_formed) and peak == 0,
        "the route is not known, so neither are the areas": lacks_route and not is_formed,
        "the level before the dose is not known": math.isnan(curve[0] if jumps else before),
        "the level before the dose is extrapolated": is_extrapolated_start and not jumps,
        "drug was there before the first dose": state == "first dose" and before > _MUCH_BEFORE * levels[peak],
        "the level after the bolus is estimated under an infusion": jumps and dosing.duration > 0,
        "the level is taken back to the bolus, which is wrong for a metabolite": jumps and not is_the_drug,
        "levels rise after a bolus into a vein": jumps and route == "iv" and levels[peak] > 1.2 * levels[0],
        "levels go on rising after the infusion, as a metabolite's do": builds_up and route == "infusion",
        "a level below the limit just after the bolus was left out": not usable.all(),
        "no sample at the infusion's end": misses_the_end,
        "a level above the limit was left out": any(each.censoring == Censoring.ABOVE for each in profile.samples),
    }
    return {
        "dose_time": dosing.time,
        "dose": dosing.amount,
        "route": route,
        "state": state,
        "tau": dosing.tau,
        "samples": len(times) + int(math.isfinite(profile.predose)),
        "cmax": levels[peak],
        "tmax": times[peak],
        "clast": levels[-1],
        "tlast": times[-1],
        "lambda_z": terminal.rate,
        "half_life": terminal.half_life,
        "terminal_points": terminal.points,
        "adjusted_r2": terminal.adjusted_r2,
        **exposure,
        "note": "; ".join(words for words, holds in doubts.items() if holds),
    }


def _after_the_peak(dosing: Dosing, times: Floats, levels: Floats) -> Booleans:
    """Which levels come after both the peak and the end of the dose. PKNCA draws its terminal line through these."""
    return times > max(times[levels.argmax()], dosing.duration)


def _terminal(dosing: Dosing, times: Floats, levels: Floats, may_use_peak: bool) -> Terminal:
    if dosing.overlaps:
        return NO_TERMINAL
    chosen = _after_the_peak(dosing, times, levels)
    if may_use_peak and chosen.sum() < FEWEST_TERMINAL:
        # Once a dose into a vein has ended nothing feeds the peak, so it is better than having no line.
        chosen = times >= max(times[levels.argmax()], dosing.duration)
    return terminal_phase(times[chosen], levels[chosen])


def _state(profile: Profile, terminal: Terminal) -> str:
    dosing = profile.dosing
    if dosing.is_first_by_route:
        is_alone = not dosing.follows_a_dose or _has_washed_out(profile, terminal)
        return "first dose" if is_alone else "later dose"
    is_steady = dosing.regular_for == math.inf or dosing.regular_for >= _HALF_LIVES_TO_STEADY * terminal.half_life
    return "steady state" if is_steady and not dosing.overlaps else "later dose"


def _has_washed_out(profile: Profile, terminal: Terminal) -> bool:
    """Whether too little is left of the doses by other routes to matter."""
    dosing = profile.dosing
    # A level of 0 soon after a dose may only mean that its absorption has not begun.
    if dosing.since_last_end < 0 or dosing.since_last_end < _HALF_LIVES_TO_WASH_OUT * terminal.half_life:
        return False
    if not terminal.points:
        return bool(profile.earlier <= _WASHED_OUT * profile.levels.max())

    if math.isfinite(profile.predose):
        left = profile.predose
    elif profile.earlier_by <= dosing.since_last_end:
        left = profile.earlier * math.exp(-terminal.rate * profile.earlier_by)
    else:
        # The earlier dose was not sampled, so it is taken to have had a peak like this one's.
        left = profile.levels.max() * math.exp(-terminal.rate * dosing.since_last_end)
    area, _ = areas(profile.times, profile.levels)
    return bool(left <= _WASHED_OUT * (terminal.rate * area + profile.levels[-1]))


def _level_before(profile: Profile, state: str, terminal: Terminal) -> float:
    """The level just before the dose, or NaN if it cannot be known."""
    dosing = profile.dosing
    if math.isfinite(profile.predose):
        return profile.predose
    if state == "first dose":
        return 0.0
    if state == "steady state" and profile.times[0] <= dosing.tau:
        trough = _trough(dosing.tau, profile.times, profile.levels, terminal)
        if math.isfinite(trough):
            return trough
    if profile.earlier_by <= min(_NEAR_ENOUGH_TO_EXTRAPOLATE * profile.interval, dosing.since_last_end):
        return profile.earlier * math.exp(-terminal.rate * profile.earlier_by)
    return math.nan


def _curve_with_jump(
    dosing: Dosing, times: Floats, levels: Floats, before: float, terminal: Terminal
) -> tuple[Floats, Floats]:
    """The times and levels from the start of a dose that has a bolus into a vein."""
    later = times > dosing.bolus_at
    top = _level_after_bolus(dosing, times[later], levels[later], before, terminal) if later.any() else math.nan
    if not dosing.bolus_at:
        return np.append(0, times), np.append(top, levels)
    # The infusion began first. The little that it adds between the last level and the bolus is left out.
    early_levels = [before, *levels[~later]]
    return (
        np.array([0, *times[~later], dosing.bolus_at, dosing.bolus_at, *times[later]]),
        np.array([*early_levels, min(early_levels[-1], top), top, *levels[later]]),
    )


def _level_after_bolus(dosing: Dosing, times: Floats, levels: Floats, before: float, terminal: Terminal) -> float:
    """The level just after a bolus into a vein, from those that follow it. An infusion may go with the bolus."""
    falls_under_infusion = len(times) > 1 and times[1] <= dosing.duration and falls(levels[0], levels[1])
    if not dosing.duration or falls_under_infusion:
        return level_after_bolus(times - dosing.bolus_at, levels)

    # The first two levels say nothing of the bolus. So the first is shared between the bolus and the infusion, by how
    # much of each would be in one compartment at that time.
    rate = terminal.rate if terminal.points else 0.0
    from_this_dose = np.maximum(levels[0] - before * math.exp(-rate * times[0]), 0)
    level_per_amount = from_this_dose / _in_one_compartment(dosing, times[0], rate)
    return float(before + level_per_amount * _in_one_compartment(dosing, dosing.bolus_at, rate))


def _in_one_compartment(dosing: Dosing, time: float, rate: float) -> float:
    """How much of a bolus and its infusion is left at a time from the bolus on, with this `rate` of elimination."""
    left = dosing.bolus * math.exp(-rate * (time - dosing.bolus_at))
    infused_until = min(time, dosing.duration)
    infused_for = infused_until - dosing.infusion_at
    if infused_for <= 0:
        return left
    infusion_rate = (dosing.amount - dosing.bolus) / (dosing.duration - dosing.infusion_at)
    if not rate:
        return left + infusion_rate * infused_for
    at_its_end = infusion_rate / rate * -math.expm1(-rate * infused_for)
    return left + at_its_end * math.exp(-rate * (time - infused_until))


def _trough(tau: float, times: Floats, levels: Floats, terminal: Terminal) -> float:
    """The level at the end of the interval. With no line to follow, a sample a little before it stands for it."""
    if not terminal.points and (1 - _NEAR_ENOUGH_TO_MOVE) * tau <= times[-1] <= tau:
        return levels[-1]
    return level_at(tau, times, levels, terminal.rate)


def _exposure(dosing: Dosing, state: str, times: Floats, levels: Floats, terminal: Terminal) -> dict[str, float]:
    """Only a first dose or a steady state gives a clearance. After absorption it is over the bioavailability."""
    rate = terminal.rate
    tau = dosing.tau
    auc, aumc = areas(times, levels)
    found = {"auc_last": auc, "extrapolated": math.nan}
    if math.isfinite(tau):
        trough = _trough(tau, times, levels, terminal)
        within = times < tau
        auc_tau, aumc_tau = areas(np.append(times[within], tau), np.append(levels[within], trough))
        found |= {"auc_tau": auc_tau, "cavg": auc_tau / tau, "ctrough": trough}
        found["extrapolated"] = float(np.maximum(1 - auc / auc_tau, 0))

    if state == "first dose":
        whole = auc + levels[-1] / rate
        moment = aumc + levels[-1] / rate * (times[-1] + 1 / rate)
        found |= {"auc_inf": whole, "extrapolated": 1 - auc / whole}
    elif state == "steady state":
        whole = auc_tau
        moment = aumc_tau + tau * trough / rate
    else:
        return found
    clearance = dosing.amount / whole
    residence_time = moment / whole - dosing.delay
    return found | {"cl": clearance, "vz": clearance / rate, "mrt": residence_time, "vss": clearance * residence_time}
