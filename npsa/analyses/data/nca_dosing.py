"""Each dose of an occasion as non-compartmental analysis sees it: its interval, and what was given before it."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from npsa.inputs.administrations import Administration, grouped_by_time
from pkmodels.regimen import dose_times, tidy
from pkmodels.subjects import Dose, Occasion

_ON_TIME = 0.1  # Doses are regular if their gaps differ by less than this share.
_REGULAR_GAPS = 4  # So many of the latest gaps are looked at.
# Two rows are one dose if they start within both of two limits: in hours, and as a share of the time that follows.
_BOLUS_WITH_INFUSION = (0.5, 0.1)
_SPLIT_DOSE = (0.1, 0.01)


@dataclass(frozen=True)
class Dosing:
    """All the doses of one input that are given together, and their place among the drug's other doses."""

    time: float
    amount: float
    bolus: float  # the part of the amount that has no duration
    bolus_at: float  # how long after the start of the dose that part is given
    infusion_at: float  # the same for the start of the infusion
    duration: float  # from the start of the dose to the end of its infusions, or 0 if it has none
    delay: float  # the mean time that the amount takes to be given
    until: float  # when the drug is next given, by any input
    tau: float  # the dosing interval, or NaN if there is none
    regular_for: float  # how long this regimen has gone on, which is for ever at steady state
    since_last_start: float  # from the start of the drug's last dose, or infinite if there was none
    since_last_end: float  # the same from the end of its infusions, and negative while one is running
    is_first_by_route: bool  # whether it is the input's first bolus, or its first infusion
    overlaps: bool  # whether an earlier infusion is still running, or this one outlasts its interval
    other_inputs: frozenset[int]  # those that give the same drug at the same time

    @property
    def follows_a_dose(self) -> bool:
        return math.isfinite(self.since_last_start)


def dosings(occasion: Occasion, input: int, same_drug: Collection[int], hour: float) -> Iterator[Dosing]:
    """The doses of `input`. Those of the other inputs of the `same_drug` end its profiles and break its regimens.

    `hour` is the length of one in the data's unit of time.
    """
    rows = [dose for dose in occasion.doses if dose.input in same_drug and dose.amount]
    given = grouped_by_time([replace(dose, time=time) for dose in rows for time in dose_times(dose)])
    last_sample = max((sample.time for sample in occasion.observations), default=occasion.start)
    given = _with_near_doses_joined(given, last_sample, hour)
    cycles = {(each.time, dose.interval) for each in given for dose in each.doses if dose.steady_state}
    routes_so_far = {_route(dose) for dose in rows if dose.steady_state}
    last_start = max((_last_of_cycle(*cycle, given[0].time) for cycle in cycles), default=-math.inf)
    last_end = last_start
    if cycles:
        last_end += max(dose.duration for dose in rows if dose.steady_state)
    infused_until = -math.inf
    regular_for = 0.0
    tau = math.nan

    for place, current in enumerate(given):
        time = current.time
        until = given[place + 1].time if place + 1 < len(given) else math.inf
        if len(cycles) > 1:
            # The steady states of several rows share the day, so no one dose stands for them.
            until = min(until, *(time + ((start - time) % every or every) for start, every in cycles))
            tau = tidy(until - time)
        else:
            recent = given[max(place - _REGULAR_GAPS, 0) : place + 1]
            tau, regular_for = _interval(recent, until, tau, regular_for)

        own = [dose for dose in current.doses if dose.input == input]
        if own:
            amount = sum(dose.amount for dose in own)
            boluses = [dose for dose in own if not dose.duration]
            infusions = [dose for dose in own if dose.duration]
            duration = max((tidy(dose.time - time) + dose.duration for dose in infusions), default=0.0)
            input_changes = place + 1 < len(given) and input not in given[place + 1].inputs
            yield Dosing(
                time=time,
                amount=amount,
                bolus=sum(dose.amount for dose in boluses),
                bolus_at=tidy(boluses[0].time - time) if boluses else 0.0,
                infusion_at=tidy(infusions[0].time - time) if infusions else 0.0,
                duration=duration,
                delay=sum(dose.amount * (dose.time - time + dose.duration / 2) for dose in own) / amount,
                until=until,
                tau=math.nan if input_changes and not regular_for else tau,
                regular_for=regular_for,
                since_last_start=time - last_start,
                since_last_end=time - last_end,
                is_first_by_route=routes_so_far.isdisjoint(map(_route, own)),
                overlaps=infused_until > time + 1e-9 or duration > tau + 1e-9,
                other_inputs=frozenset(current.inputs - {input}),
            )
        routes_so_far.update(map(_route, current.doses))
        infused_until = max(infused_until, *(dose.time + dose.duration for dose in current.doses))
        last_start = time
        last_end = infused_until


def _with_near_doses_joined(given: list[Administration], last_sample: float, hour: float) -> list[Administration]:
    """Rows of one input that start minutes apart, as a bolus and its infusion do, are one dose from the earlier on."""
    joined: list[Administration] = []
    for place, current in enumerate(given):
        end = given[place + 1].time if place + 1 < len(given) else last_sample
        if joined and _are_one_dose(joined[-1], current, end, hour):
            joined[-1] = Administration(joined[-1].time, (*joined[-1].doses, *current.doses))
        else:
            joined.append(current)
    return joined


def _are_one_dose(first: Administration, second: Administration, end: float, hour: float) -> bool:
    """`end` is the time of the dose that follows them, or else of the last sample."""
    if len(first.inputs | second.inputs) > 1:
        return False
    routes_differ = set(map(_route, first.doses)).isdisjoint(map(_route, second.doses))
    hours, share = _BOLUS_WITH_INFUSION if routes_differ else _SPLIT_DOSE
    return tidy(second.time - first.time) <= min(hours * hour, share * (end - first.time))


def _route(dose: Dose) -> tuple[int, bool]:
    return dose.input, dose.duration > 0


def _last_of_cycle(start: float, interval: float, before: float) -> float:
    """The time of the last dose, before this time, of a steady state that has one at `start`."""
    return before - ((before - start) % interval or interval)


def _interval(recent: list[Administration], until: float, last_tau: float, regular_for: float) -> tuple[float, float]:
    """The dosing interval of the last of the `recent` doses, and how long its regimen has gone on.

    `last_tau` and `regular_for` are the same for the dose before it.
    """
    current = recent[-1]
    to_next = tidy(until - current.time)
    tau = to_next if math.isfinite(to_next) else math.nan

    steady = [dose for dose in current.doses if dose.steady_state]
    if steady:
        interval = steady[0].interval
        has_extra_dose = len(steady) < len(current.doses)
        if has_extra_dose or to_next < tidy(interval):
            return min(interval, to_next), 0.0
        return interval, math.inf

    if len(recent) < 2 or not _are_alike(recent[-2], current):
        return tau, 0.0
    gaps = [tidy(later.time - earlier.time) for earlier, later in pairwise(recent)]
    gap = gaps[-1]
    is_regular = max(gaps) <= (1 + _ON_TIME) * min(gaps) and abs(gap - last_tau) <= _ON_TIME * gap
    if not is_regular or to_next < (1 - _ON_TIME) * gap:
        return tau, 0.0
    if to_next > (1 + _ON_TIME) * gap:
        # The regimen ends here, and a washout follows.
        return gap, regular_for + gap
    return tau, regular_for + gap


def _are_alike(first: Administration, second: Administration) -> bool:
    """Whether they give the same in the same way, however that is split into rows."""
    return _amounts_given(first) == _amounts_given(second)


def _amounts_given(administration: Administration) -> dict[tuple[int, float], float]:
    amounts: dict[tuple[int, float], float] = {}
    for dose in administration.doses:
        way = (dose.input, dose.duration)
        amounts[way] = tidy(amounts.get(way, 0.0) + dose.amount)
    return amounts
