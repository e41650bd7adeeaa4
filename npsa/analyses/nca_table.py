"""Cuts a study into profiles, one for each dose that was sampled, and analyses each without a model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from npsa.analyses.nca import NO_TERMINAL, Terminal, areas, level_after_bolus, level_at, terminal_phase
from npsa.inputs.sampling_times import rises_after_boluses
from pkmodels.arrays import Floats
from pkmodels.errors import Faults, InputError, listing, located
from pkmodels.matching import check_regimens
from pkmodels.notes import Kind, Note, noted
from pkmodels.regimen import dose_times
from pkmodels.subjects import Censoring, Data, Observation, Occasion

COLUMNS = [
    *(
        "id",
        "block",
        "outeq",
        "dose_time",
        "dose",
        "route",
        "state",
        "tau",
        "samples",
        "cmax",
        "tmax",
        "clast",
        "tlast",
    ),
    *("auc_last", "auc_inf", "auc_tau", "extrapolated", "lambda_z", "terminal_points", "adjusted_r2", "half_life"),
    *("cl", "vz", "vss", "mrt", "cavg", "ctrough", "note"),
]
_FEWEST_SAMPLES = 3
_HALF_LIVES_TO_STEADY = 5
_ON_TIME = 0.1  # doses are regular if their gaps differ by less than this share
_LIKE_DOSES = 1.25
_REGULAR_GAPS = 4  # that are looked at
_MUCH_EXTRAPOLATED, _POOR_R2, _SHORT_SPAN = 0.2, 0.8, 1.5


@dataclass(frozen=True)
class _Dosing:
    """All doses of one input at one time. `delay` is the mean time that they take to be given.

    `tau` is the interval that follows, and `kept_up` how long this regimen has gone on: for ever at steady state.
    """

    time: float
    amount: float
    duration: float
    delay: float
    tau: float
    kept_up: float
    is_first: bool
    until: float
    overlaps: bool  # whether an earlier infusion is still running, or this one outlasts its interval


@dataclass(frozen=True)
class Nca:
    table: pd.DataFrame
    warnings: list[str]


def nca_table(data: Data, input: int, bolus: str | None) -> Nca:
    """`input` counts from 1. The table may be empty."""
    check_regimens(data, faults := Faults())
    faults.raise_any()
    inputs = sorted({dose.input + 1 for subject in data.subjects for dose in subject.doses if dose.amount})
    if input not in inputs:
        raise InputError(located(f"has no dose of input {input}. It has {listing(inputs) or 'none'}.", data.source))
    outputs = sorted({each.output for subject in data.subjects for each in subject.observations})
    route = bolus or ("oral" if rises_after_boluses(data, outputs[0]) else "iv")
    rows = [
        {"id": subject.id, "block": block, "outeq": output + 1, **row}
        for subject in data.subjects
        for block, occasion in enumerate(subject.occasions, start=1)
        for dosing in _dosings(occasion, input - 1)
        for output in outputs
        if (row := _analysed(dosing, _samples(occasion, output, dosing), route))
    ]
    table, warnings = pd.DataFrame(rows, columns=COLUMNS), noted(Kind.INPUT, data.notes)
    if bolus is None and route in set(table["route"]):
        why = "be absorbed, since levels rise" if route == "oral" else "go into a vein, since levels do not rise"
        warnings.append(Note(f"Doses with no duration were taken to {why} after them. --bolus says which.", Kind.INPUT))
    if len(inputs) > 1 or len(outputs) > 1:
        text = f"Each output is set against the doses of input {input}. Clearance and volumes hold only for that drug."
        warnings.append(Note(text, Kind.INPUT))
    if missing := [subject.id for subject in data.subjects if subject.id not in set(table["id"])]:
        text = f"Subject {listing(missing)} has no dose with {_FEWEST_SAMPLES} measurable levels, and so has no row."
        warnings.append(Note(text, Kind.INPUT))
    if doubtful := (table["note"] != "").sum():
        warnings.append(Note(f"{doubtful} of {len(table)} profile(s) have a doubt in the column note.", Kind.INPUT))
    return Nca(table, warnings)


def _dosings(occasion: Occasion, input: int) -> Iterator[_Dosing]:
    rows = [dose for dose in occasion.doses if dose.input == input and dose.amount]
    singles = sorted(((time, dose) for dose in rows for time in dose_times(dose)), key=lambda pair: pair[0])
    groups = [(time, [dose for _, dose in own]) for time, own in groupby(singles, key=lambda pair: pair[0])]
    cycles = {(dose.time, dose.interval) for dose in rows if dose.steady_state}
    last, infused_until, gaps = None, -math.inf, list[float]()
    for (time, doses), (following, _) in pairwise([*groups, (math.inf, [])]):
        amount, duration = sum(dose.amount for dose in doses), max(dose.duration for dose in doses)
        gaps += [time - last.time] if last else []
        is_regular = bool(gaps) and max(gaps[-_REGULAR_GAPS:]) <= (1 + _ON_TIME) * min(gaps[-_REGULAR_GAPS:])
        tau, kept_up = following - time if following < math.inf else math.nan, 0.0
        if len(cycles) > 1:  # steady states of several rows share the day, so no one dose stands for them
            following = min(following, *(time + ((start - time) % every or every) for start, every in cycles))
            tau = following - time
        elif steady := [dose.interval for dose in doses if dose.steady_state]:
            tau, kept_up = steady[0], math.inf if following >= time + steady[0] else 0.0
        elif last and (last.amount, last.duration) == (amount, duration):
            on_time = abs(gaps[-1] - last.tau) <= _ON_TIME * gaps[-1] and not tau < (1 - _ON_TIME) * gaps[-1]
            kept_up = last.kept_up + gaps[-1] if on_time and is_regular else 0.0
            if kept_up and not tau <= (1 + _ON_TIME) * gaps[-1]:  # the regimen ends here, and a washout follows
                tau = gaps[-1]
        delay = sum(dose.amount * dose.duration / 2 for dose in doses) / amount
        is_first, overlaps = not (last or cycles), infused_until > time + 1e-9 or duration > tau + 1e-9
        last = _Dosing(
            time, amount, duration, delay, min(tau, following - time), kept_up, is_first, following, overlaps
        )
        infused_until = max(infused_until, time + duration)
        yield last


def _samples(occasion: Occasion, output: int, dosing: _Dosing) -> list[Observation]:
    """A sample at a dose's time comes just before it, so it ends one profile and starts the next."""
    own = (each for each in occasion.observations if each.output == output and each.value is not None)
    return [each for each in own if dosing.time <= each.time <= dosing.until]


def _measurable(samples: list[Observation], since: float) -> tuple[Floats, Floats]:
    """A level below the limit is 0 before the first measurable one, and is left out after it. Repeats are averaged."""
    by_time: dict[float, list[float]] = {}
    has_begun = False
    for each in samples:
        is_below = each.censoring == Censoring.BELOW or (each.value or 0) <= 0
        if each.censoring != Censoring.ABOVE and not (is_below and has_begun):
            by_time.setdefault(each.time - since, []).append(0.0 if is_below else each.value or 0)
        has_begun |= not is_below and each.time > since
    return np.array(list(by_time)), np.array([np.mean(own) for own in by_time.values()])


def _analysed(dosing: _Dosing, samples: list[Observation], bolus: str) -> dict[str, object]:
    times, levels = _measurable(samples, dosing.time)
    route, before = "infusion" if dosing.duration else bolus, levels[times == 0]
    usable = (times > 0) & ((levels > 0) | (route != "iv"))
    times, levels = times[usable], levels[usable]
    if np.count_nonzero(levels) < _FEWEST_SAMPLES:
        return {}
    peak = int(levels.argmax())
    # A peak that is still being fed lies off the terminal line.
    falling = (times >= dosing.duration) & (np.arange(len(times)) >= peak + (route == "oral"))
    terminal = NO_TERMINAL if dosing.overlaps else terminal_phase(times[falling], levels[falling])
    is_steady = dosing.kept_up == math.inf or dosing.kept_up >= _HALF_LIVES_TO_STEADY * terminal.half_life
    is_steady &= not dosing.overlaps
    state = "first dose" if dosing.is_first else "steady state" if is_steady else "later dose"
    start = before[0] if len(before) else 0.0 if dosing.is_first else math.nan
    if route == "iv":
        start = level_after_bolus(times, levels)
    elif is_steady and not len(before) and times[0] <= dosing.tau:
        start = level_at(dosing.tau, times, levels, terminal.rate)
    row = {
        **{"dose_time": dosing.time, "dose": dosing.amount, "route": route, "state": state, "tau": dosing.tau},
        **{"samples": len(times) + len(before), "cmax": levels[peak], "tmax": times[peak]},
        **{"clast": levels[-1], "tlast": times[-1], "lambda_z": terminal.rate, "half_life": terminal.half_life},
        **{"terminal_points": terminal.points, "adjusted_r2": terminal.adjusted_r2},
        **(exposure := _exposure(dosing, state, route, np.append(0, times), np.append(start, levels), terminal)),
    }
    doubts = {
        "infusions overlap": dosing.overlaps,
        "no terminal phase": not terminal.points,
        "the last level rises": levels[-1] > levels[-2],
        "a poor terminal line": terminal.adjusted_r2 < _POOR_R2,
        f"the terminal line spans under {_SHORT_SPAN} half-lives": terminal.span < _SHORT_SPAN * terminal.half_life,
        f"over {_MUCH_EXTRAPOLATED:.0%} extrapolated": exposure["extrapolated"] > _MUCH_EXTRAPOLATED,
        "the first level is the highest, so the peak was missed": route == "oral" and peak == 0,
        "the level before the dose is not known": math.isnan(start),
        "drug was there before the first dose": dosing.is_first and before.sum() > 0.05 * levels[peak],
        "no sample at the infusion's end": bool(dosing.duration) and np.abs(times / dosing.duration - 1).min() > 0.2,
        "a level above the limit was left out": any(each.censoring == Censoring.ABOVE for each in samples),
    }
    return row | {"note": "; ".join(words for words, holds in doubts.items() if holds)}


def _exposure(
    dosing: _Dosing, state: str, route: str, times: Floats, levels: Floats, terminal: Terminal
) -> dict[str, float]:
    """Only a first dose or a steady state gives a clearance. After absorption it is over the bioavailability."""
    rate, tau, (auc, aumc) = terminal.rate, dosing.tau, areas(times, levels)
    found = {"auc_last": auc, "extrapolated": math.nan}
    if math.isfinite(tau):
        within = np.append(times[times < tau], tau)
        trough = level_at(tau, times, levels, rate)
        auc_tau, aumc_tau = areas(within, np.append(levels[times < tau], trough))
        found |= {"auc_tau": auc_tau, "cavg": auc_tau / tau, "ctrough": trough}
        found["extrapolated"] = float(np.maximum(1 - auc / auc_tau, 0))
    if state == "first dose":
        whole = auc + levels[-1] / rate
        found |= {"auc_inf": whole, "extrapolated": 1 - auc / whole}
        stay = (aumc + levels[-1] / rate * (times[-1] + 1 / rate)) / whole
    elif state == "steady state":
        whole, stay = auc_tau, (aumc_tau + tau * trough / rate) / auc_tau
    else:
        return found
    clearance, stay = dosing.amount / whole, stay - dosing.delay
    return found | {
        "cl": clearance,
        "vz": clearance / rate,
        "mrt": stay,
        "vss": math.nan if route == "oral" else clearance * stay,
    }


def nca_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure's median, range and geometric mean, among the profiles of one output, route and state.

    Where their doses differ much, levels and areas are per unit of dose.
    """
    rows = []
    for (outeq, route, state), own in table.groupby(["outeq", "route", "state"]):
        doses_differ = bool(own["dose"].max() > _LIKE_DOSES * own["dose"].min())
        for name in ("cmax", "tmax", "auc_last", "auc_inf", "auc_tau", "half_life", "cl", "vz", "vss", "ctrough"):
            per_dose = doses_differ and name.startswith(("cmax", "auc", "ctrough"))
            if len(values := (own[name].astype(float) / (own["dose"] if per_dose else 1)).dropna()):
                logs = np.log(values[values > 0])
                spread = values.median(), values.min(), values.max(), np.exp(logs.mean()), np.expm1(logs.var()) ** 0.5
                rows.append((outeq, route, state, name + " / dose" * per_dose, len(values), *spread))
    names = ["outeq", "route", "state", "measure", "n", "median", "least", "most", "geometric_mean", "geometric_cv"]
    return pd.DataFrame(rows, columns=names)
